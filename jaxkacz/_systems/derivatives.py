"""Both products with the Jacobian, from whichever derivative a function has."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.operator import Linear
from jaxkacz._systems.layout import Layout

# The most Jacobian entries stored for an F without a vjp: 128 MiB in float64.
DENSE_LIMIT = 2**24


def failure(attempt: Callable[[Any], Any], argument: Any) -> Exception | None:
    try:
        jax.eval_shape(attempt, argument)
    except (ValueError, TypeError, NotImplementedError, AssertionError) as error:
        return error
    return None


def has_vjp(function: Callable[[Any], Array], point: Any) -> bool:
    """True for reverse mode, false for forward mode alone, and an error for neither."""

    def backward(point: Any) -> Any:
        value, pullback = jax.vjp(function, point)
        return pullback(value)

    if failure(backward, point) is None:
        return True
    if error := failure(lambda point: jax.jvp(function, (point,), (point,)), point):
        raise TypeError(
            "F has no derivative that JAX can take, as with a bare jax.pure_callback. Give that "
            f"part one with jax.custom_vjp or jax.custom_jvp. JAX said: {error}"
        ) from error
    return False


def dense_vjp(function: Callable[[Any], Array], point: Any) -> tuple[Array, Callable[[Array], Any]]:
    """Like `jax.vjp`, from forward mode alone: n jvps that fill a dense Jacobian."""
    layout, value = Layout.of(point), function(point)
    entries = layout.size * max(layout.size, value.size)
    if entries > DENSE_LIMIT:
        raise ValueError(
            "F has forward-mode derivatives only (it may hold a lax.while_loop), so it needs a "
            f"dense Jacobian: {entries:,} entries, over the limit of {DENSE_LIMIT:,}. Use lax.scan "
            "or a fori_loop of fixed length instead, or give the loop a jax.custom_vjp."
        )
    flat = layout.flatten(point, value.dtype)
    jacobian = jax.jacfwd(lambda flat: function(layout.unflatten(flat)))(flat)
    return value, jax.linear_transpose(lambda v: jacobian @ layout.flatten(v, value.dtype), point)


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
