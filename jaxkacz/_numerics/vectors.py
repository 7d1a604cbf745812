"""Inner products and norms of real arrays, safe from overflow."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond, is_placed, when
from jaxkacz._backend.device import by_device

T = TypeVar("T")

# Below this size a branch costs more than the pass over the vector that it saves.
_BRANCH_FROM = 65
# XLA splits a longer reduction into several kernels on the CPU.
_ONE_KERNEL = 32
# Up to this size a reduction is written out. It then fuses with its neighbours, and has no reducer,
# whose variables XLA sets up at every call of the program, even in a branch that is not taken.
_WRITTEN_OUT = 12
# A running sum of more numbers loses digits that matter in float32.
_LONGEST_NARROW_SUM = 2**12


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b)


def is_zero(value: ArrayLike) -> Array:
    """A subnormal number counts as 0, since 1 over it is infinite. A CPU does that by itself."""
    return jnp.abs(value) < jnp.finfo(jnp.result_type(value, float)).tiny


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0. NaN passes through."""
    empty = is_zero(denominator)
    return jnp.where(empty, 0, jnp.divide(numerator, jnp.where(empty, 1, denominator)))


def typical(x: Array) -> Array:
    """Each entry as a guide to its own scale. A zero says nothing of that, and counts as 1."""
    return jnp.where(is_zero(x), 1, x)


def _is_short(values: Array) -> bool:
    return 0 < values.size <= _WRITTEN_OUT and not is_placed(values)


def _written_out(join: Callable[[Array, Array], Array], values: Array) -> Array:
    return reduce(join, jnp.unstack(values.ravel()))


def _is_joint(sums: Sequence[Array], maxima: Sequence[Array]) -> bool:
    rounded = (part for part in sums if not jnp.issubdtype(part.dtype, jnp.integer))
    narrow = any(part.dtype.itemsize < 8 and part.size > _LONGEST_NARROW_SUM for part in rounded)
    return not (narrow or is_placed((sums, maxima)))


def totals(sums: Sequence[Array], maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sums of some arrays and the maxima of others that are not negative, all of one size.

    XLA gives each reduction several kernels and a copy of its operand. A joint one takes one kernel
    and no memory, but is summed in order, and would be gathered from shards.
    """
    parts = tuple(part.ravel() for part in (*sums, *maxima))
    if all(map(_is_short, parts)):
        return *(_written_out(lax.add, a) for a in sums), *(
            _written_out(lax.max, a) for a in maxima
        )
    if not _is_joint(sums, maxima):
        return *map(jnp.sum, sums), *map(jnp.max, maxima)

    def join(left: Any, right: Any) -> tuple[Array, ...]:
        pairs = enumerate(zip(left, right, strict=True))
        return tuple(a + b if index < len(sums) else jnp.maximum(a, b) for index, (a, b) in pairs)

    return tuple(lax.reduce(parts, tuple(jnp.zeros((), part.dtype) for part in parts), join, (0,)))


def inners(*pairs: tuple[Array, Array]) -> tuple[Array, ...]:
    """The inner product of each pair, in one pass where `totals` can."""
    if len({a.size for a, _ in pairs}) == 1 and _is_joint([a for a, _ in pairs], ()):
        return totals([a * b for a, b in pairs])
    return tuple(inner(a, b) for a, b in pairs)


def largest(values: Array) -> Array:
    """Of values that are not negative. Unlike `jnp.max` on the CPU, it never overlooks NaN.

    It serves as a scale, and has no derivative.
    """
    values = lax.stop_gradient(values)
    if _is_short(values):
        return _written_out(lax.max, values)
    most, broken = totals((), [values, jnp.isnan(values)])
    return jnp.where(broken, jnp.nan, most)


def maximum(values: Array) -> Array:
    """The same, for values without NaN."""
    values = lax.stop_gradient(values)
    return jnp.max(values) if _WRITTEN_OUT < values.size <= _ONE_KERNEL else largest(values)


def any_of(mask: Array) -> Array:
    if _is_short(mask):
        return _written_out(lax.bitwise_or, mask)
    return jnp.any(mask) if mask.size <= _ONE_KERNEL else largest(mask.astype(jnp.float32)) > 0


def all_of(mask: Array) -> Array:
    return ~any_of(~mask)


@jax.jit
def norm(vector: Array) -> Array:
    """The 2-norm of all entries, right even where squares overflow or vanish (Blue, 1978)."""
    if vector.size == 1:
        return jnp.abs(vector).reshape(())
    up = _scale_up(vector)
    sums = totals([jnp.square(vector), _squares(vector, up), _squares(vector, 1 / up)])
    return _root_of(vector, *sums)


def _by_stacking(vector: Array) -> Array:
    """`norm` in fewer kernels on an accelerator."""
    scales = jnp.array([1, _scale_up(vector), 1 / _scale_up(vector)], vector.dtype)
    return _root_of(vector, *jax.vmap(lambda scale: _squares(vector, scale).sum())(scales))


def _scale_up(vector: Array) -> float:
    return 2.0 ** (jnp.finfo(vector.dtype).maxexp * 5 // 8)


def _squares(vector: Array, scale: ArrayLike) -> Array:
    # The minimum keeps XLA from squaring the scales first.
    return jnp.square(jnp.minimum(jnp.abs(vector) * scale, jnp.finfo(vector.dtype).max))


def _root_of(vector: Array, plain: Array, raised: Array, lowered: Array) -> Array:
    (large_enough, small_enough), up = _is_in_range(plain, vector.size), _scale_up(vector)
    square = jnp.where(small_enough, jnp.where(large_enough, plain, raised), lowered)
    scale = jnp.where(small_enough, jnp.where(large_enough, 1, 1 / up), up).astype(square.dtype)
    return jnp.sqrt(square) * scale


def _is_in_range(square: Array, size: int) -> tuple[Array, Array]:
    limits = jnp.finfo(square.dtype)
    return square > limits.tiny / limits.eps * size, square < limits.max


def _by_branching(vector: Array) -> Array:
    square = inner(vector, vector)
    large_enough, small_enough = _is_in_range(square, vector.size)
    return cond(~(large_enough & small_enough), lambda: norm(vector), lambda: jnp.sqrt(square))


@jax.jit
def quick_norm(vector: Array) -> Array:
    """`norm` in one pass over the vector, for tight loops. It takes longer to compile."""
    if vector.size < _BRANCH_FROM:
        return norm(vector)
    # On an accelerator a branch waits for the host.
    return by_device(vector, cpu=_by_branching, accelerator=_by_stacking)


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


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def finite_or(exact: T, differences: Callable[[], T]) -> T:
    """JAX's derivative may not be finite where F is, as in 0ᵇ. Finite differences replace those
    entries, and are computed only if there are any."""

    def replaced(exact: T) -> T:
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), exact, differences())

    total = reduce(jnp.add, map(jnp.sum, jax.tree.leaves(exact)))
    return when(~jnp.isfinite(total), replaced, exact)


def column_norms(matrix: Array) -> Array:
    sums = jnp.sum(jnp.abs(matrix), axis=0)  # several times faster than a maximum
    return sums * jnp.linalg.norm(matrix * ratio(1, sums)[None], axis=0)


def row_magnitudes(rows: Array) -> Array:
    """The size of each row of a `(k,)` or `(k, width)` array."""
    return jnp.abs(rows) if rows.ndim == 1 else column_norms(rows.T)


def per_row(values: Array, rows: Array) -> Array:
    """Shape one value a row so that it broadcasts against `rows`."""
    return values if rows.ndim == 1 else values[:, None]
