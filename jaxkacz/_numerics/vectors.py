"""Inner products and norms of real arrays, safe from overflow."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._numerics.control import cond, vary, varying_axes

T = TypeVar("T")

# Below this size a branch costs more than the pass over the vector that it saves.
_BRANCH_FROM = 65
# XLA splits a longer reduction into several kernels on the CPU.
_ONE_KERNEL = 32


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0. NaN passes through."""
    empty = jnp.equal(denominator, 0)
    return jnp.where(empty, 0, jnp.divide(numerator, jnp.where(empty, 1, denominator)))


def any_of(mask: Array) -> Array:
    """`jnp.any`, which XLA would split into several kernels on the CPU."""
    return jnp.any(mask) if mask.size <= _ONE_KERNEL else jnp.max(mask.astype(jnp.float32)) > 0


def all_of(mask: Array) -> Array:
    return ~any_of(~mask)


@jax.jit
def norm(vector: Array) -> Array:
    """The 2-norm of all entries, right even where their squares overflow or vanish."""
    if vector.size <= _ONE_KERNEL:
        return _at_three_scales(vector)
    tiny = jnp.finfo(vector.dtype).tiny
    # XLA divides by multiplying with the reciprocal, which must not underflow either.
    largest = jnp.max(jnp.abs(vector))
    scale = jnp.where(largest > 0, jnp.clip(largest, tiny, 1 / tiny), 1)
    return scale * jnp.sqrt(jnp.sum(jnp.square(vector / scale)))


def _is_in_range(square: Array, size: int) -> tuple[Array, Array]:
    limits = jnp.finfo(square.dtype)
    return square > limits.tiny / limits.eps * size, square < limits.max


def _by_branching(vector: Array) -> Array:
    square = inner(vector, vector)
    large_enough, small_enough = _is_in_range(square, vector.size)
    return cond(~(large_enough & small_enough), lambda: norm(vector), lambda: jnp.sqrt(square))


def _at_three_scales(vector: Array) -> Array:
    """Blue's method. A GPU takes the three sums in one kernel."""
    limits = jnp.finfo(vector.dtype)
    up = 2.0 ** (limits.maxexp * 5 // 8)
    scaled = jnp.abs(vector.reshape(-1, 1)) * jnp.array([[1, up, 1 / up]], vector.dtype)
    # The minimum keeps XLA from squaring the scales first.
    plain, raised, lowered = jnp.sum(jnp.square(jnp.minimum(scaled, limits.max)), axis=0)
    large_enough, small_enough = _is_in_range(plain, vector.size)
    square = jnp.where(small_enough, jnp.where(large_enough, plain, raised), lowered)
    return jnp.sqrt(square) * jnp.where(
        small_enough, jnp.where(large_enough, 1, 1 / up), up
    ).astype(square.dtype)


def totals(sums: Sequence[Array], maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sums of some vectors and the maxima of others, all of one size and none negative.

    Short ones take one kernel together.
    """
    parts = (*sums, *maxima)
    if parts[0].size > 12:
        return *map(jnp.sum, sums), *map(jnp.max, maxima)

    def join(left: Any, right: Any) -> tuple[Array, ...]:
        pairs = enumerate(zip(left, right, strict=True))
        return tuple(a + b if index < len(sums) else jnp.maximum(a, b) for index, (a, b) in pairs)

    axes = varying_axes(parts)
    zeros = tuple(jnp.zeros((), part.dtype) for part in parts)
    return tuple(lax.reduce(vary(parts, axes), vary(zeros, axes), join, (0,)))


@jax.jit
def quick_norm(vector: Array) -> Array:
    """`norm` in one pass over the vector, for tight loops. It takes longer to compile."""
    if vector.size < _BRANCH_FROM:
        return norm(vector)
    # On an accelerator a branch waits for the host.
    return lax.platform_dependent(vector, cpu=_by_branching, default=_at_three_scales)


def to_finite(tree: T) -> T:
    """With the largest number for infinity and NaN, which spares `debug_infs` and `debug_nans`."""

    def cleaned(leaf: Array) -> Array:
        real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.nan_to_num(leaf, nan=jnp.finfo(leaf.dtype).max) if real else leaf

    return jax.tree.map(cleaned, tree)


def from_finite(leaf: Array) -> Array:
    """The way back. Infinity ends an attempt just as NaN does."""
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return jnp.where(jnp.abs(leaf) == jnp.finfo(leaf.dtype).max, leaf * jnp.inf, leaf)


def column_norms(matrix: Array) -> Array:
    sums = jnp.sum(jnp.abs(matrix), axis=0)  # several times faster than a maximum
    return sums * jnp.linalg.norm(matrix * ratio(1, sums)[None], axis=0)


def row_magnitudes(rows: Array) -> Array:
    """The size of each row of a `(k,)` or `(k, width)` array."""
    return jnp.abs(rows) if rows.ndim == 1 else column_norms(rows.T)


def per_row(values: Array, rows: Array) -> Array:
    """Shape one value a row so that it broadcasts against `rows`."""
    return values if rows.ndim == 1 else values[:, None]
