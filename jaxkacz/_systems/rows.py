"""A system given one row at a time."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._systems.gaps import as_numbers
from jaxkacz._systems.unknowns import lists_to_arrays

# Rows and residuals are numbered in 32 bits, with room for a block to run past the end.
MOST_RESIDUALS = 2 * 10**9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rows:
    """What `rows` returns: a pytree whose leaves are the data, callable as the whole F."""

    f: Callable[..., Any] = field(metadata={"static": True})
    data: Any

    def __call__(self, x: Any, *args: Any) -> Any:
        x = jax.tree.map(jnp.asarray, x)  # a NumPy array cannot be indexed by a traced row
        return jax.vmap(lambda row: self.f(x, row, *args))(self.data)


def count_rows(data: Any) -> int:
    """The length of the leading axis, which all leaves must share."""
    leaves = jax.tree.leaves_with_path(data)
    shapes = {f"data{jax.tree_util.keystr(path)}": np.shape(leaf) for path, leaf in leaves}
    lengths = {shape[0] if shape else 0 for shape in shapes.values()}
    if len(lengths) != 1 or 0 in lengths:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            "`data` takes arrays with a common leading axis of at least one row; "
            f"{found or 'it holds no array'}."
        )
    return lengths.pop()


def check_size(count: int, of: str) -> None:
    if count > MOST_RESIDUALS:
        raise ValueError(
            f"There are {count:,} {of}, and the limit is {MOST_RESIDUALS:,}. Take a sample of the "
            "data, or sum neighbouring rows."
        )


def rows(f: Callable[..., Any], data: Any) -> Rows:
    """Give F by rows, Fᵢ(x) = f(x, data[i], *args), so that a step evaluates only its sample.

    Worth it when m is much larger than n. If the rows share work, as in a stencil or an FFT,
    the whole F is faster.

    Args:
        f: Gives one row's residual, a scalar or a small array.
        data: A pytree of arrays, lists of numbers or pandas columns, with a common leading axis.
            Use `jnp.arange(m)` for a system that is defined by its row index. JAX arrays are not
            copied, nor on the CPU is a memory-mapped file.
    """
    if not callable(f):
        raise TypeError(f"`f` must be callable as f(x, row, *args); got {type(f).__name__}.")
    columns = isinstance(data, list) and all(isinstance(item, list) for item in data)
    if columns and len(set(map(len, data))) > 1:
        data = tuple(data)  # no matrix, so the error below gives the lengths
    data = lists_to_arrays(data)
    for column in jax.tree.leaves(data):  # before any is read or copied
        check_size(max(np.shape(column)[:1], default=0), "rows")
    data = jax.tree.map(_read_column, data)
    count_rows(data)
    return Rows(f, data)


def _read_column(column: Any) -> Any:
    if isinstance(column, jax.Array):
        return column
    array = as_numbers("data", column)
    if array.dtype.kind in "OSUMm":
        raise TypeError(
            f"`data` takes numbers; got a column of {array.dtype}. Code categories as integers, "
            "and dates as numbers."
        )
    if _is_mapped(array):
        with jax.core.eval_context():  # or a caller's trace would take in a copy
            return jax.device_put(array)  # on the CPU it shares the memory
    return jnp.asarray(array)


def _is_mapped(array: Any) -> bool:
    """Whether it is a view of a file. Other arrays are copied, since their owner may reuse them."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)
