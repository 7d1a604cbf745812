"""Inner products and norms of real arrays, safe from overflow."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._numerics.control import cond

# Below this size a branch costs more than the pass over the vector that it saves.
_BRANCH_FROM = 65


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0. NaN passes through."""
    empty = jnp.equal(denominator, 0)
    return jnp.where(empty, 0, jnp.divide(numerator, jnp.where(empty, 1, denominator)))


def _choose(plain: Array, size: int) -> tuple[Array, Array]:
    """Whether a sum of squares is too small to trust, and whether it is too large."""
    limits = jnp.finfo(plain.dtype)
    return plain < limits.tiny / limits.eps * size, plain > limits.max


def _guarded_norm(vector: Array) -> Array:
    """Sum the squares at three scales in one pass, and keep the one that fits (Blue's method)."""
    limits = jnp.finfo(vector.dtype)
    up = 2.0 ** (limits.maxexp * 5 // 8)
    scales = jnp.array([1, up, 1 / up], vector.dtype)
    # The minimum keeps XLA from squaring the scales first.
    scaled = jnp.minimum(jnp.abs(vector.reshape(-1, 1)) * scales[None], limits.max)
    plain, raised, lowered = jnp.sum(jnp.square(scaled), axis=0)
    small, large = _choose(plain, vector.size)
    root = jnp.sqrt(jnp.where(small, raised, jnp.where(large, lowered, plain)))
    return jnp.where(small, root * (1 / up), jnp.where(large, root * up, root))


def _optimistic_norm(vector: Array) -> Array:
    square = inner(vector, vector)
    small, large = _choose(square, vector.size)
    return cond(small | large, lambda: _guarded_norm(vector), lambda: jnp.sqrt(square))


@jax.jit
def norm(vector: Array) -> Array:
    """The 2-norm of all entries, right even where their squares overflow or vanish."""
    if vector.size < _BRANCH_FROM:
        return _guarded_norm(vector)
    # On an accelerator a branch waits for the host.
    return lax.platform_dependent(vector, cpu=_optimistic_norm, default=_guarded_norm)


def column_norms(matrix: Array) -> Array:
    largest = jnp.max(jnp.abs(matrix), axis=0, keepdims=True)
    return largest[0] * jnp.linalg.norm(ratio(matrix, largest), axis=0)


def row_magnitudes(rows: Array) -> Array:
    """The size of each row of a `(k,)` or `(k, width)` array."""
    return jnp.abs(rows) if rows.ndim == 1 else column_norms(rows.T)


def per_row(values: Array, rows: Array) -> Array:
    """Shape one value a row so that it broadcasts against `rows`."""
    return values if rows.ndim == 1 else values[:, None]
