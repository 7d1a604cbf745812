"""Check what the user gave and gather it into one pytree that can cross a `jit` boundary."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxkacz._numerics.control import vary, varying_axes
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.mesh import explicit_mesh, pieces
from jaxkacz._systems.rows import Rows, count_rows
from jaxkacz._systems.tracing import Signature, Trace, trace_function


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """F, with every array that it depends on."""

    parameters: list[Any]
    data: Any  # None for a whole F
    trace: Trace = field(metadata={"static": True})
    shards: int = field(metadata={"static": True})  # of the data's rows, or of any array

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """The residual and aux, in the user's structure."""
        if self.data is None:
            return self.trace(x, (), self.parameters)
        rows = vary(self.data, self.trace.varying)
        return jax.vmap(lambda row: self.trace(x, (row,), self.parameters))(rows)


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in value
    )


def _lists_to_arrays(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, list) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda v: _is_list_of_numbers(v) and len(v) > 0)


def read_start(x0: Any) -> Any:
    """`x0` as a pytree of real or complex arrays with definite dtypes."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            given, leaf = leaf, np.asarray(leaf)
            if leaf.dtype.kind in "OSUMm":
                raise TypeError(f"`x0` takes numbers, arrays or a pytree of them; got {given!r}.")
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if inexact else float)
        settled = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
        return leaf if settled else leaf.astype(dtype)

    start = jax.tree.map(convert, _lists_to_arrays(x0))
    if Layout.of(start).size == 0:
        raise ValueError("`x0` is empty; it takes at least one number.")
    return start


def _read_limit(limit: Any, start: Any, name: str) -> Any:
    """One side of the bounds with the structure of `x0`; its leaves broadcast against those."""
    missing = -np.inf if name == "lower" else np.inf

    def fit(bound: Any, leaf: Any) -> Any:
        bound = missing if bound is None else bound
        if jnp.issubdtype(jnp.result_type(bound), jnp.complexfloating):
            raise TypeError("it is complex")
        if np.broadcast_shapes(np.shape(bound), leaf.shape) != leaf.shape:
            raise ValueError(f"shape {np.shape(bound)} does not fit {leaf.shape}")
        return bound

    def spread(bound: Any, branch: Any) -> Any:
        return jax.tree.map(lambda leaf: fit(bound, leaf), branch)

    single = jax.tree_util.treedef_is_leaf(jax.tree.structure(start))
    if single and isinstance(limit, tuple):
        limit = list(limit)
    if not isinstance(start, list):
        limit = _lists_to_arrays(limit)
    try:
        return jax.tree.map(spread, limit, start, is_leaf=lambda value: value is None)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {name} side of `bounds` takes None, a real scalar or the shape of `x0`: {error}"
        ) from error


def read_bounds(bounds: Any, start: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("`bounds` takes a pair (lower, upper); either may be None.")
    if Layout.of(start).is_complex:
        raise TypeError("`bounds` needs a real `x0`: split it into real and imaginary parts.")
    lower, upper = _read_limit(bounds[0], start, "lower"), _read_limit(bounds[1], start, "upper")
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        traced = isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer)
        if not traced and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError("`bounds` takes lower ≤ upper in every entry, and no NaN.")
    return lower, upper


def _abstract(leaf: Any, varying: frozenset[Any], dropped: int = 0) -> jax.ShapeDtypeStruct:
    """The type of a leaf without its first `dropped` axes."""
    kind = jax.typeof(leaf)
    mesh = jax.sharding.get_abstract_mesh() if varying else kind.sharding.mesh
    spec = PartitionSpec(*tuple(kind.sharding.spec)[dropped:])
    return jax.ShapeDtypeStruct(
        kind.shape[dropped:],
        kind.dtype,
        sharding=None if mesh.empty else NamedSharding(mesh, spec),
        manual_axis_type=jax.sharding.ManualAxisType(varying=varying) if varying else None,
    )


def read_problem(F: Any, start: Any, args: Any, has_aux: bool, options: Any = None) -> Problem:
    """Trace F at the type of `start`. `options` are the other arrays that x will depend on."""
    if not callable(F):
        raise TypeError(f"`F` must be callable as F(x, *args), or jk.rows(...); got {F!r}.")
    args = args if isinstance(args, tuple) else (args,)
    function, data = (F.f, F.data) if isinstance(F, Rows) else (F, None)
    if data is not None:
        count_rows(data)

    mesh = explicit_mesh((start, data, args, options))

    def trace_with(varying: frozenset[Any]) -> tuple[Trace, list[Any]]:
        x = jax.tree.map(lambda leaf: _abstract(leaf, varying), start)
        row = jax.tree.map(lambda leaf: _abstract(leaf, varying | varying_axes(leaf), 1), data)
        signature = Signature(x, () if data is None else (row,), has_aux, mesh)
        return trace_function(function, args, signature)

    # Inside `shard_map`, x differs between devices as soon as anything that moves it does.
    varying = varying_axes((start, options))
    trace, parameters = trace_with(varying)
    if not trace.varying <= varying:
        trace, parameters = trace_with(varying | trace.varying)

    if data is None:
        shards = max(map(pieces, jax.tree.leaves((start, parameters))))
    else:
        shards = max(pieces(leaf, rows_only=True) for leaf in jax.tree.leaves(data))
    return Problem(parameters, data, trace, shards)
