"""Dense solves of [A b]. A batch of tiny ones is done in elementwise arithmetic.

LAPACK would be called once for each member, which takes longer than the work itself.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend import lapack
from jaxkacz._backend.batch_last import batch_last
from jaxkacz._backend.control import cond, is_placed, select, vary, varying_axes
from jaxkacz._backend.device import as_traced, by_device
from jaxkacz._backend.fusion import materialise
from jaxkacz._backend.marks import marked
from jaxkacz._linear.singular import has_lost_pivot, is_lost
from jaxkacz._numerics.vectors import ratio

# From here on LAPACK is as fast.
TINY = 12
# Up to this size a library call or a branch costs more than the arithmetic.
FEWEST = 4
# Up to this size a batch eliminates number by number, and so needs no loop.
_WRITTEN_OUT = 6


def _in_batches(alone: Callable[..., Any], together: Callable[..., Any]) -> Callable[..., Any]:
    """`alone`, but under `vmap` and for few unknowns `together`. Neither has a derivative."""

    def over_batch(size: int, batched: list[bool], *operands: Array) -> Any:
        plain = jax.vmap(together, [0 if own else None for own in batched])

        def innermost(*operands: Array) -> Any:
            pairs = zip(operands, batched, strict=True)
            last = (jnp.moveaxis(a, 0, -1) if own else a for a, own in pairs)
            results = batch_last(together, size, tuple(batched), *last)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

        cpu = plain if is_placed(operands) else innermost
        results = by_device(*operands, cpu=cpu, accelerator=plain)
        return results, jax.tree.map(lambda _: True, results)

    @marked
    def tiny_solve(*operands: Array) -> Any:
        either = jax.custom_batching.custom_vmap(alone)
        either.def_vmap(as_traced(over_batch))
        return (either if operands[0].shape[1] <= TINY + 1 else alone)(*lax.stop_gradient(operands))

    return tiny_solve


def gram(matrix: Array) -> Array:
    if len(matrix) <= FEWEST:
        return (matrix[:, :, None] * matrix[:, None]).sum(axis=0)
    return matrix.T @ matrix


class _Eliminated(NamedTuple):
    solution: Array
    least: Array  # pivot
    singular: Array  # whether a pivot is all rounding


def _in_a_loop(whole: Array, pivoting: bool) -> _Eliminated:
    """By Gauss and Jordan."""
    places = jnp.arange(len(whole), dtype=jnp.int32)

    def clear(carry: tuple[Array, ...], k: Array) -> tuple[Any, None]:
        matrix, removed, unused, least, singular = carry
        column, chosen = lax.dynamic_index_in_dim(matrix, k, 1, False), places == k
        if pivoting:
            (sizes,) = materialise(jnp.where(unused, jnp.abs(column), -1))
            (best,) = materialise(jnp.where(sizes == materialise(sizes.max())[0], places, 0).max())
            chosen = places == best
            row = jnp.where(chosen[:, None], matrix, 0).sum(axis=0)
        else:
            row = lax.dynamic_index_in_dim(matrix, k, 0, False)
        (row,) = materialise(row)
        pivot = lax.dynamic_index_in_dim(row, k, 0, False)
        terms = jnp.where(chosen, lax.dynamic_index_in_dim(removed, k, 1, False), 0).sum()
        # XLA multiplies by the reciprocal, and a later pivot would magnify what that left behind.
        row = jnp.where(jnp.arange(len(row), dtype=k.dtype) == k, 1, row / pivot)
        row, column = materialise(row, jnp.where(chosen, -1, column))
        taken = column[:, None] * row[None]
        matrix = (~chosen).astype(row.dtype)[:, None] * matrix - taken
        least, singular = jnp.minimum(least, pivot), singular | is_lost(pivot, terms)
        return (matrix, removed + jnp.abs(taken), unused & ~chosen, least, singular), None

    least = jnp.full((), jnp.inf, whole.dtype)
    start = whole, jnp.zeros_like(whole), jnp.ones(len(whole), bool), least, jnp.array(False)
    (matrix, _, _, least, singular), _ = lax.scan(clear, vary(start, varying_axes(whole)), places)
    found = (
        jnp.where(matrix[:, :-1] > 0.5, matrix[:, -1:], 0).sum(axis=0)
        if pivoting
        else matrix[:, -1]
    )
    return _Eliminated(jnp.where(jnp.isfinite(matrix[0, -1]), found, jnp.nan), least, singular)


def _backwards(upper: list[list[Any]]) -> Array:
    """Substitution number by number. Each row of [U b] begins at its diagonal entry."""
    found: list[Array] = []
    for pivot, *others, target in reversed(upper):
        found.insert(0, (target - sum(a * b for a, b in zip(others, found, strict=True))) / pivot)
    return jnp.stack(found)


def _written_out(whole: Array, pivoting: bool) -> _Eliminated:
    """Number by number. As in LAPACK, a row keeps its multipliers in the place of its zeros."""
    rows = [list(row) for row in whole]
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)) if pivoting else ():
            larger = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = select(larger, (rows[i], rows[k]), (rows[k], rows[i]))
        for row in rows[k + 1 :]:
            row[k] /= rows[k][k]
            pairs = zip(row[k + 1 :], rows[k][k + 1 :], strict=True)
            row[k + 1 :] = [a - row[k] * b for a, b in pairs]
    pivots = [row[k] for k, row in enumerate(rows)]
    terms = (sum(abs(row[j] * rows[j][k]) for j in range(k)) for k, row in enumerate(rows))
    return _Eliminated(
        _backwards([row[k:] for k, row in enumerate(rows)]),
        reduce(jnp.minimum, pivots),
        reduce(jnp.logical_or, map(is_lost, pivots, terms)),
    )


def _eliminated(whole: Array, pivoting: bool) -> _Eliminated:
    return (_written_out if len(whole) <= _WRITTEN_OUT else _in_a_loop)(whole, pivoting)


def _by_pivoting(whole: Array) -> tuple[Array, Array]:
    solution, _, singular = _eliminated(whole, pivoting=True)
    return solution, singular


def _substituted(rows: Array) -> Array:
    """The u with Uu = b, for the upper triangle of [U b]."""
    if len(rows) > FEWEST:
        return lapack.solve_triangular(rows[:, :-1], rows[:, -1])
    return _backwards([list(row)[index:] for index, row in enumerate(rows)])


def _by_lu(whole: Array) -> tuple[Array, Array]:
    """Elimination carries b along, so the order of the rows need not be known."""
    # A GPU factors a batch in one call only if the matrices are square.
    both = lapack.lu(jnp.pad(whole, ((0, 1), (0, 0))))[0][:-1]
    return _substituted(both), has_lost_pivot(both[:, :-1])


def _stacked(whole: Array, ridge: Array) -> Array:
    diagonal = np.eye(len(ridge), len(ridge) + 1) > 0
    return jnp.concatenate([whole, jnp.where(diagonal, jnp.sqrt(ridge)[:, None], 0)])


def _by_qr(whole: Array, ridge: Array) -> tuple[Array, Array]:
    R = lapack.qr(_stacked(whole, ridge))[:-1]
    pivots = jnp.where(np.eye(len(R), len(R) + 1) > 0, jnp.abs(R), jnp.inf)
    return _substituted(R), jnp.min(pivots, axis=1)


def by_gram_schmidt(matrix: Array, count: int, rank: int | None = None) -> tuple[Array, Array]:
    """A unit triangle T that makes the matrix's columns orthogonal to its first `count`, and their
    norms. In its modified form, that is as accurate as Householder's QR (Björck, 1967).

    `rank` is the number of rows above a ridge, if they are too few. Once they are used up,
    Householder's has zeros there, and rounding in their place would outweigh the ridge.
    """
    rows, size = matrix.shape
    places = jnp.arange(size, dtype=jnp.int32)

    def remove(carry: tuple[Array, Array, Array], k: Array) -> tuple[Any, None]:
        both, squares, used = carry
        column = lax.dynamic_index_in_dim(both, k, 1, False)
        if rank is not None:
            before = lax.dynamic_index_in_dim(matrix[:rank], k, 1, False)
            empty = is_lost(jnp.abs(column[:rank]).sum(), jnp.abs(before).sum()) | (used == rank)
            column = jnp.where(empty & (jnp.arange(len(column)) < rank), 0, column)
            used += ~empty
        products = (column[:rows, None] * both[:rows]).sum(axis=0)
        square = lax.dynamic_index_in_dim(products, k, 0, False)
        shares = jnp.where(places > k, ratio(products, square), 0)
        squares = jnp.where(places == k, square, squares)
        return (both - column[:, None] * shares[None], squares, used), None

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)])
    start = both, jnp.ones_like(matrix[0]), jnp.int32(0)
    (both, squares, _), _ = lax.scan(remove, vary(start, varying_axes(matrix)), places[:count])
    return both[rows:], jnp.sqrt(squares[:count])


def whitening(matrix: Array) -> Array:
    """A square T for which AT has about orthonormal columns. Those of A have norms of at most 1."""
    size = matrix.shape[1]
    identity = jnp.eye(size, dtype=matrix.dtype)
    ridge = float(jnp.finfo(matrix.dtype).eps) ** 0.5 * identity
    if size > TINY:
        return lapack.solve_triangular(lapack.cholesky(gram(matrix) + ridge), identity)
    triangle, norms = by_gram_schmidt(jnp.concatenate([matrix, jnp.sqrt(ridge)]), size)
    return triangle / norms[None]


def _by_normal_equations(whole: Array, ridge: Array) -> tuple[Array, Array]:
    """They square the condition number, so a member that would lose too much gets QR."""
    size, eps = len(ridge), jnp.finfo(whole.dtype).eps
    normal = gram(whole)[:-1] + jnp.where(np.eye(size, size + 1, dtype=bool), ridge[:, None], 0)
    found, least, _ = _eliminated(normal, pivoting=False)

    def careful() -> tuple[Array, Array]:
        rank = len(whole) if len(whole) < size else None
        triangle, norms = by_gram_schmidt(_stacked(whole, ridge), size, rank)
        return -triangle[:-1, -1], norms

    doubtful = ~(least > eps**0.625) & jnp.isfinite(normal.sum())
    return cond(doubtful, careful, lambda: (found, jnp.full(size, jnp.sqrt(least))))


# The u with Au = b, for a square A; and whether that is singular but for rounding.
solve = _in_batches(_by_lu, _by_pivoting)
# The u that minimises ‖Au - b‖² + Σ ridgeⱼuⱼ², and the pivots, or the least for them all.
# A has columns of norm ≤ 1.
least_squares = _in_batches(_by_qr, _by_normal_equations)
