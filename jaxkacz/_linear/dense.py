"""Least squares on a dense matrix, by way of the triangle of its QR factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.lapack import cholesky, qr, solve_triangular
from jaxkacz._linear.operator import reciprocal
from jaxkacz._numerics.control import cond, select, while_loop
from jaxkacz._numerics.vectors import column_norms, norm, ratio

# Up to this many unknowns, factoring J is about as fast as iterating on a well-conditioned one.
SMALL, SMALL_ENTRIES = 64, 2**18
# Up to these sizes it is the last resort.
_MOST_UNKNOWNS, _MOST_ENTRIES = 4096, 2**25


def fits(equations: int, unknowns: int) -> bool:
    return unknowns <= _MOST_UNKNOWNS and equations * unknowns <= _MOST_ENTRIES


def _cholesky(gram: Array) -> Array:
    """Of a Gram matrix with a unit diagonal. The ridge outweighs its rounding errors."""
    ridge = 8 * len(gram) * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    return cholesky(gram + ridge)


def triangle(matrix: Array, sharded: bool = False) -> Array:
    """The square R of A = QR. Householder's QR would gather sharded rows."""
    rows, size = matrix.shape
    if not sharded:
        return jnp.pad(qr(matrix), ((0, max(size - rows, 0)), (0, 0)))
    # Each round leaves a better conditioned matrix to the next.
    product = identity = jnp.eye(size, dtype=matrix.dtype)
    used = column_norms(matrix) > 0
    for _ in range(3):
        columns = reciprocal(column_norms(matrix))[None]
        factor = _cholesky((matrix * columns).T @ (matrix * columns)) / columns
        matrix, product = matrix @ solve_triangular(factor, identity), factor @ product
    return jnp.where(used[None], product, 0)


def solve(matrix: Array, target: Array, sharded: bool) -> Array:
    """About A⁺ target, for A with columns near unit size. A ridge keeps a singular A harmless."""
    size, whole = matrix.shape[1], jnp.column_stack([matrix, target])
    ridge = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.eye(size, size + 1, dtype=matrix.dtype)
    R = triangle(jnp.concatenate([triangle(whole, True) if sharded else whole, ridge]))
    return solve_triangular(R[:size, :size], R[:size, size])


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """A tall matrix with each column divided by its norm, and those norms."""
    ones = jnp.ones(len(matrix), matrix.dtype)  # a product sums faster than a reduction does
    rough = ones @ jnp.abs(matrix)
    norms = rough * jnp.sqrt(ones @ jnp.square(matrix * ratio(1, rough)[None]))
    return matrix * ratio(1, norms)[None], norms


def whitener(matrix: Array, used: Array, sharded: bool) -> Array:
    """An invertible R with RᵀR ≈ AᵀA, for A with unit columns, or zero ones where not `used`."""
    eps, spare = jnp.finfo(matrix.dtype).eps, jnp.diag(~used).astype(matrix.dtype)
    rough = _cholesky(matrix.T @ matrix + spare)

    def least(R: Array) -> Array:
        return jnp.min(jnp.abs(jnp.diagonal(R)))

    def by_qr() -> Array:
        exact = triangle(jnp.concatenate([triangle(matrix, sharded), spare]))
        return jnp.where(least(exact) > 32 * eps, exact, rough)  # if singular, keep the ridge

    return cond(~(least(rough) ** 2 > 1000 * len(rough) * eps), by_qr, lambda: rough)


def rough_triangle(matrix: Array, last: Array, sharded: bool) -> Array:
    """`triangle` of [matrix last], good to a few digits, and several times faster if it is tall."""
    (scaled, norms), size = unit_columns(matrix), norm(last)
    R = whitener(scaled, norms > 0, sharded)
    along = solve_triangular(R, ratio(last, size) @ scaled, transposed=True)
    column = size * jnp.append(along, jnp.sqrt(jnp.maximum(1 - along @ along, 0)))
    return jnp.column_stack([jnp.pad(R * norms[None], ((0, 1), (0, 0))), column])


class Step(NamedTuple):
    """Steps u for the model ‖Ru + c‖."""

    bounded: Array  # the best one within the radius
    full: Array
    gap: Array  # ‖R · full‖


class _Trial(NamedTuple):
    damping: Array
    step: Array
    slope: Array  # minus half the derivative of ‖step‖² in the damping, over ‖step‖²
    least: Array  # the smallest pivot


def gauss_newton(R: Array, c: Array, free: Array, eps: float, radius: Array | None = None) -> Step:
    """Minimise ‖Ru + c‖ over the `free` entries of u. R's columns have at most unit norm.

    The damping that meets the radius is found by Moré's iteration. A singular R gets a little of
    it in any case, which gives the shortest solution.
    """
    size, unit = len(c), norm(c)
    c = ratio(c, unit)
    spans = jnp.linalg.norm(R, axis=0)

    def solved(damping: Array, R: Array, c: Array) -> _Trial:
        pivots = jnp.abs(jnp.diagonal(R))
        least = jnp.min(jnp.where(free, ratio(pivots, spans), 1))
        R = jnp.where(jnp.diag(pivots == 0), 1, R)
        step = jnp.where(free, -solve_triangular(R, c), 0)
        back = solve_triangular(R, ratio(step, norm(step)), transposed=True)
        return _Trial(damping, step, back @ back, least)

    def damped(damping: Array) -> _Trial:
        ridge = jnp.diag(jnp.broadcast_to(jnp.where(free, jnp.sqrt(damping), 1), (size,)))
        kept = jnp.where(jnp.atleast_2d(free), R, 0)
        whole = triangle(jnp.block([[kept, c[:, None]], [ridge, jnp.zeros_like(c)[:, None]]]))
        return solved(damping, whole[:size, :size], whole[:size, size])

    def singular(trial: _Trial) -> Array:
        return (trial.damping == 0) & ~(trial.least > 32 * eps)

    def excess(trial: _Trial) -> Array:
        return jnp.zeros_like(unit) if radius is None else norm(trial.step) * (unit / radius)

    def proceed(carry: tuple[Array, _Trial, Array]) -> Array:
        turn, trial, _ = carry
        return (turn < 12) & (singular(trial) | (excess(trial) > 1.1))

    def refine(carry: tuple[Array, _Trial, Array]) -> tuple[Array, _Trial, Array]:
        turn, old, full = carry
        more = old.damping + ratio(excess(old) - 1, old.slope)
        new = damped(jnp.where(singular(old), 4 * eps, more))
        return turn + 1, new, select(singular(old), new.step, full)

    zero = jnp.zeros_like(unit)
    first = solved(zero, R, c) if free.ndim == 0 else damped(zero)
    _, last, full = while_loop(proceed, refine, (jnp.int32(0), first, first.step))
    return Step(
        last.step * (unit / jnp.maximum(excess(last), 1)), full * unit, norm(R @ full) * unit
    )
