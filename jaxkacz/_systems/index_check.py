"""Warn of an index that JAX clamps in silence, as when the data counts from 1."""

import sys
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxkacz._tracing.capture import compiled
from jaxkacz._tracing.indexing import unguarded_indices
from jaxkacz._tracing.program import Captured


def warn_of_clamped_indices(function: Captured, data: Any, unknown_leaves: int) -> None:
    """`function` takes x, which has so many leaves, and then a row of `data` if there is any."""
    if not function.program.indexes:
        return
    for ends, size in _ranges(function, data, leaves=unknown_leaves):
        least, greatest, size = (np.asarray(number).item() for number in (*ends, size))
        if least < 0 or greatest >= size:
            index = greatest if greatest >= size else least - size  # JAX has added the size once
            warnings.warn(
                f"F reads index {index} of an axis of size {size}. JAX takes the nearest entry "
                "instead, and the result is for that F. Indices count from 0; if the nearest entry "
                "is meant, pass the index through jnp.clip.",
                RuntimeWarning,
                stacklevel=_callers_level(),
            )
            return


@compiled
def _ranges(function: Captured, data: Any, *, leaves: int) -> list[Any]:
    """For each index, its least and greatest values, and the size of its axis."""
    sizes: list[int] = []

    def of_row(row: list[Array]) -> list[Array]:
        found = unguarded_indices(function.program, function.values, [None] * leaves + row)
        sizes[:] = [size for _, size in found]
        return [index for index, _ in found]

    columns = jax.tree.leaves(data)
    indices = jax.vmap(of_row)(columns) if columns else of_row([])
    return list(zip(map(_range, indices), sizes, strict=True))


def _range(index: Array) -> tuple[Array, Array]:
    """One reduction with two results is one kernel, and quick to compile."""

    def wider(a: Any, b: Any) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.max(a[1], b[1])

    zero = np.zeros((), index.dtype)
    return lax.reduce((index, index), (zero, zero), wider, range(index.ndim))


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxkacz."):
        frame, level = frame.f_back, level + 1
    return level
