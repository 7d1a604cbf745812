"""Read the start and the bounds."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._systems.gaps import as_numbers, refuse_gaps
from jaxkacz._systems.layout import Layout


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in value
    )


def lists_to_arrays(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, list) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda v: _is_list_of_numbers(v) and len(v) > 0)


def read_start(x0: Any, name: str = "x0") -> Any:
    """`x0` as a pytree of real or complex arrays with definite dtypes."""

    def convert(path: Any, given: Any) -> Any:
        leaf = given if isinstance(given, jax.Array) else as_numbers(name, given)
        if jnp.issubdtype(leaf.dtype, jax.dtypes.extended) or leaf.dtype.kind in "OSUMm":
            got = f"got {given!r}."
            if path:
                got = (
                    f"{name}{jax.tree_util.keystr(path)} is {given!r}. Pass only the unknowns: "
                    "split a module with eqx.partition(module, eqx.is_inexact_array), and call "
                    "eqx.combine inside F."
                )
            raise TypeError(f"`{name}` takes numbers, arrays or a pytree of them; {got}")
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if inexact else float)
        settled = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
        return leaf if settled else leaf.astype(dtype)

    start = jax.tree.map_with_path(convert, lists_to_arrays(x0))
    if Layout.of(start).size == 0:
        raise ValueError(f"`{name}` is empty; it takes at least one number.")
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
    if single and isinstance(limit, tuple | list):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(limit))
        limit = (jnp if traced else np).asarray(limit)
    if not isinstance(start, list):
        limit = lists_to_arrays(limit)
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
    refuse_gaps("bounds", bounds)
    lower, upper = _read_limit(bounds[0], start, "lower"), _read_limit(bounds[1], start, "upper")
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        traced = isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer)
        if not traced and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError("`bounds` takes lower ≤ upper in every entry, and no NaN.")
    return lower, upper
