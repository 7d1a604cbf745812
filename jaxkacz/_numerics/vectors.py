"""Inner products and norms of real arrays, safe from overflow."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._numerics.control import cond

# Below this size a branch costs more than the pass over the vector that it saves.
_BRANCH_FROM = 4096


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0. NaN passes through."""
    empty = jnp.equal(denominator, 0)
    return jnp.where(empty, 0, jnp.divide(numerator, jnp.where(empty, 1, denominator)))


def _rescaled_norm(vector: Array) -> Array:
    tiny = jnp.finfo(vector.dtype).tiny
    # XLA divides by multiplying with the reciprocal, which must not underflow either.
    scale = jnp.clip(jnp.max(jnp.abs(vector)), tiny, 1 / tiny)
    return scale * jnp.sqrt(jnp.sum(jnp.square(vector / scale)))


def _optimistic_norm(vector: Array) -> Array:
    limits = jnp.finfo(vector.dtype)
    square = inner(vector, vector)
    safe = (square > limits.tiny / limits.eps * vector.size) & (square < limits.max)
    return cond(~safe, lambda: _rescaled_norm(vector), lambda: jnp.sqrt(square))


@jax.jit
def norm(vector: Array) -> Array:
    """The 2-norm of all entries, right even where their squares overflow or vanish."""
    if vector.size < _BRANCH_FROM:
        return _rescaled_norm(vector)
    # On an accelerator a branch waits for the host.
    return lax.platform_dependent(vector, cpu=_optimistic_norm, default=_rescaled_norm)


def row_magnitudes(rows: Array) -> Array:
    """The size of each row of a `(k,)` or `(k, width)` array."""
    if rows.ndim == 1:
        return jnp.abs(rows)
    largest = jnp.max(jnp.abs(rows), axis=1)
    return largest * jnp.linalg.norm(ratio(rows, largest[:, None]), axis=1)


def per_row(values: Array, rows: Array) -> Array:
    """Shape one value a row so that it broadcasts against `rows`."""
    return values if rows.ndim == 1 else values[:, None]
