"""Products with the Jacobian, and its entries, from whichever derivatives a function has."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import vary, varying_axes
from jaxkacz._backend.fusion import fusion_barrier
from jaxkacz._linear.operator import Linear, each
from jaxkacz._systems.layout import Layout
from jaxkacz._tracing.program import all_equations

T = TypeVar("T")

# The most Jacobian entries to hold where they stand in for a product: 128 MiB in float64.
DENSE_LIMIT = 2**24
# Repeating this many sines costs less than a kernel of their own.
_FEW = 9
# Up to this many unit vectors are a constant, and XLA then needs no kernels for their parts.
# Under `shard_map` a linear solve would mark that constant as varying twice.
_CONSTANT = 16


class Modes(NamedTuple):
    reverse: bool
    forward: bool
    has_sines: bool  # XLA takes them for cheap, and would work them out anew for each column of J


def failure(attempt: Callable[[Any], Any], argument: Any) -> Exception | None:
    """Other libraries refuse a derivative with errors of any kind."""
    try:
        jax.eval_shape(attempt, argument)
    except Exception as error:
        return error
    return None


def modes_of(function: Callable[[Any], Array], point: Any) -> Modes:
    def backward(point: Any) -> Any:
        value, pullback = jax.vjp(function, point)
        return pullback(value)

    used: set[str] = set()

    def forward(point: Any) -> None:
        used.update(primitives(jax.make_jaxpr(lambda p: jax.jvp(function, (p,), (p,)))(point)))
        if "custom_lin" in used:  # it can be traced, and fails only when it is lowered
            raise TypeError("A custom_vjp has no forward mode.")

    reverse_error, forward_error = failure(backward, point), failure(forward, point)
    if reverse_error and forward_error:
        raise TypeError(
            "F has no derivative that JAX can take, as with a bare jax.pure_callback. Give that "
            f"part one with jax.custom_vjp or jax.custom_jvp. JAX said: {reverse_error!r}"
        ) from reverse_error
    return Modes(reverse_error is None, forward_error is None, bool(used & {"sin", "cos", "tan"}))


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in all_equations(jaxpr)}


def with_held_factors(linear: Any, given: Any) -> Any:
    """What `jax.linearize` gave, with its arrays computed once, but for those that were `given`."""
    leaves, structure = jax.tree.flatten(linear)
    known = set(map(id, jax.tree.leaves(given)))
    own = {i: a for i, a in enumerate(leaves) if jnp.size(a) > _FEW and id(a) not in known}
    held = fusion_barrier(own) if own else own
    return jax.tree.unflatten(structure, [held.get(*pair) for pair in enumerate(leaves)])


def over_units(linear: Callable[[Array], Any], like: Array, each_takes: int) -> Any:
    """`linear` of every unit vector shaped `like`, stacked; as many at a time as memory allows."""

    def of_unit(index: Array) -> Any:
        unit = (jnp.arange(like.size, dtype=jnp.int32) == index).astype(like.dtype)
        return linear(vary(unit.reshape(like.shape), varying_axes(like)))

    if like.size <= _CONSTANT and like.size * each_takes <= DENSE_LIMIT and not varying_axes(like):
        units = np.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
        return each(linear, jnp.asarray(units))
    indices, group = jnp.arange(like.size, dtype=jnp.int32), max(1, 2 * DENSE_LIMIT // each_takes)
    if group >= like.size:
        return each(of_unit, indices)
    group = max(1, group // 32)
    groups = jnp.arange(-(-like.size // group) * group, dtype=jnp.int32).reshape(-1, group)
    found = lax.map(lambda indices: each(of_unit, indices), groups)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: like.size], found)


def vjp_by_columns(
    function: Callable[[Any], Array], point: Any
) -> tuple[Array, Callable[..., Any]]:
    """Like `jax.vjp`, from forward mode alone: one jvp for each input."""
    layout, value = Layout.of(point), function(point)
    flat = layout.flatten(point, value.dtype)

    def column(unit: Array) -> Array:
        return jax.jvp(lambda flat: function(layout.unflatten(flat)), (flat,), (unit,))[1].ravel()

    size = max(flat.size, value.size)
    held = over_units(column, flat, size) if flat.size * value.size <= DENSE_LIMIT else None

    def pullback(weights: Array) -> tuple[Any]:
        if held is None:
            pulled = over_units(lambda unit: column(unit) @ weights.ravel(), flat, size)
        else:
            pulled = held @ weights.ravel()
        return jax.linear_transpose(lambda tree: layout.flatten(tree, value.dtype), point)(pulled)

    return value, pullback


def transpose(linear: Callable[[Array], Any], like: Array, image: Any) -> Linear | None:
    """The transpose of a linear map, or None if JAX cannot see inside it.

    Applied to Jᵀw it gives Jv, also for a `custom_vjp`, which has no jvp.
    """

    def transposed(direction: Any) -> Array:
        return jax.linear_transpose(linear, like)(direction)[0]

    return None if failure(transposed, image) else transposed


def difference_step(x: Array, direction: Array, eps: float) -> Array:
    """How far along `direction` to look for a one-sided finite difference."""
    longest = jnp.max(jnp.abs(direction))
    return eps**0.5 * (1 + jnp.max(jnp.abs(x))) / jnp.where(longest > 0, longest, 1)
