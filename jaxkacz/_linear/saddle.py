"""Checked solves of the system behind least squares and shortest solutions, for a tall A:

    ρ + Au = b,    Aᵀρ - Su = c,    with S symmetric and often zero.

Corrections come from the normal equations, but residuals from A itself, so the error falls to about
cond(A)·ε. The test is the size of the last correction, which is that error.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import one_at_a_time, vary, varying_axes, when, while_loop
from jaxkacz._backend.lapack import lu, solve_lu, solve_triangular
from jaxkacz._linear import dense, small
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.conjugate_gradients import conjugate_gradients
from jaxkacz._linear.operator import Linear, Operator, reciprocal
from jaxkacz._numerics.vectors import all_of, column_norms, inner, norm, ratio

_CG_LIMIT = 20_000
_ACCEPTED = 1e-2
# A batch runs a loop of known length far faster. These do for a condition number of up to 1e6.
_TINY_ITERATIONS = 3


class Saddle(NamedTuple):
    A: Operator
    curvature: Linear | None  # S
    triangle: Callable[[], Array] | None  # gives the R of A = QR, if that is affordable
    known: Linear | None  # about (AᵀA)⁻¹
    preconditioner: Linear | None = None  # a rougher one


class _Estimate(NamedTuple):
    solution: Array
    change: Array  # the size of the last correction
    error: Array  # the same, as a share of the solution
    failures: Array  # how many corrections were not half the one before


def normal_inverse(J: Operator, known: Factored, wide: bool) -> Linear:
    """(JᵀJ)⁻¹, or (JJᵀ)⁻¹ if `wide`, from a solver that gives J⁺."""
    zero = jnp.zeros((), J.source.dtype)
    solver, (scales, *_) = known
    plain = jax.tree.map(jnp.ones_like, scales)
    factors = solver.factor(J, plain, zero, zero)

    def inverse(vector: Array) -> Array:
        middle, _ = solver.solve(factors, J, vector, zero, not wide)
        return solver.solve(factors, J, middle, zero, wide)[0]

    return inverse


def _by_factoring(problem: Saddle, eps: float, shift: Array) -> tuple[Linear, Array]:
    """`shift` is added to the scaled diagonal, if there is an S."""
    assert problem.triangle is not None
    R = problem.triangle()
    norms = column_norms(R)
    if problem.curvature is None:
        return lambda g: solve_triangular(R, solve_triangular(R, g, transposed=True)), norms
    # S may make up for what A lacks, so A alone need not have full rank.
    identity = jnp.eye(len(R), dtype=R.dtype)
    S = lax.map(problem.curvature, vary(identity, varying_axes(R)))
    norms = jnp.maximum(norms, jnp.sqrt(jnp.abs(jnp.diagonal(S))))
    S += jnp.diag(shift * norms**2)
    ridge = jnp.diag((eps**0.75 + jnp.sqrt(shift)) * norms)
    inverse = solve_triangular(dense.triangle(jnp.concatenate([R, ridge])), identity)
    whitened = R @ inverse
    middle = lu(whitened.T @ whitened + inverse.T @ S @ inverse)
    return lambda g: inverse @ solve_lu(middle, g @ inverse), norms


def _by_elimination(problem: Saddle, eps: float) -> tuple[Linear, Array]:
    """For a tiny A. It loses the digits that squaring A does, and calls no LAPACK in a batch."""
    A, identity = problem.A.matrix(), jnp.eye(problem.A.source.size, dtype=problem.A.source.dtype)
    columns = reciprocal(column_norms(A))
    matrix = small.gram(A * columns[None])
    if problem.curvature is not None:
        matrix += columns[:, None] * jax.vmap(problem.curvature)(identity) * columns[None]

    def inverse(gradient: Array) -> Array:
        return columns * small.solve(jnp.column_stack([matrix, columns * gradient]))[0]

    return inverse, 1 / columns


def _by_gradients(problem: Saddle, eps: float, first: Array) -> tuple[Linear, Array]:
    """`first` is the first right-hand side."""
    A, curvature = problem.A, problem.curvature or jnp.zeros_like
    columns = reciprocal(A.T.row_norms(jnp.ones_like(A.image)))

    def normal(v: Array) -> Array:
        return columns * (A.transpose(A.apply(columns * v)) + curvature(columns * v))

    def inverse(gradient: Array) -> Array:
        size = norm(columns * gradient)
        target, limit = ratio(columns * gradient, size), min(8 * gradient.size + 50, _CG_LIMIT)
        rough = problem.preconditioner
        # J in blocks often has a null space, along which CG drifts if it chases rounding errors.
        floor = 0 if rough is None else ratio(eps**0.625 * norm(columns * first), size)
        aim = jnp.clip(floor, eps**0.5, _ACCEPTED / 2)
        found = conjugate_gradients(
            normal,
            target,
            lambda g: g if rough is None else rough(g / columns) / columns,
            limit,
            lambda at: inner(at.residual, at.residual) <= aim**2,
        ).solution
        # A solve that stops short gives a small correction, which would pass for a small error.
        return jnp.where(norm(normal(found) - target) <= _ACCEPTED, columns * size * found, jnp.nan)

    return problem.known or inverse, 1 / columns


def checked_saddle_solve(
    problem: Saddle, sides: tuple[Array, Array], eps: float
) -> tuple[Array, Array]:
    """ρ and u for the `sides` b and c, or NaN."""
    b, c = sides
    A, curvature = problem.A, problem.curvature or jnp.zeros_like
    unknown = jnp.full((), jnp.inf, c.dtype)
    nothing = _Estimate(jnp.zeros_like(c), unknown, unknown, jnp.int32(0))
    nothing = vary(nothing, varying_axes((b, c, A.image)))

    def by(prepare: Callable[[Saddle, float], tuple[Linear, Array]], count: int = 0) -> _Estimate:
        """Correct for as long as that helps, or `count` times."""
        inverse, norms = prepare(problem, eps)

        def refine(old: _Estimate) -> _Estimate:
            u = old.solution
            correction = inverse(A.transpose(b - A.apply(u)) - curvature(u) - c)
            size = jnp.maximum(norm(norms * (u + correction)), eps**0.5 * norm(b))
            change = norm(norms * correction)
            failures = old.failures + (~(change < old.change / 2)).astype(jnp.int32)
            return _Estimate(u + correction, change, ratio(change, size), failures)

        if count:
            end, _ = lax.scan(lambda at, _: (refine(at), None), nothing, jnp.arange(count))
        else:
            end = while_loop(lambda at: (at.failures < 2) & (at.error > eps**0.5), refine, nothing)
        # A huge part in the null space hides the errors of the rest.
        u = end.solution
        felt = norm(A.apply(u)) + norm(b) + jnp.sqrt(jnp.abs(u @ curvature(u)))
        return end._replace(error=jnp.where(eps**0.75 * norm(norms * u) > felt, jnp.inf, end.error))

    def factored(_: _Estimate) -> _Estimate:
        """A fit's data may leave a symmetry. A small shift then gives the shortest move, and the
        corrections still grow for a value that is not determined."""

        def attempt(carry: tuple[Array, _Estimate]) -> tuple[Array, _Estimate]:
            return carry[0] + 1, by(partial(_by_factoring, shift=carry[0] * eps**0.5))

        tries, start = 1 if problem.curvature is None else 2, (jnp.zeros_like(unknown), nothing)
        return while_loop(lambda c: (c[0] < tries) & ~(c[1].error <= _ACCEPTED), attempt, start)[1]

    def last_resort(estimate: _Estimate) -> _Estimate:
        return when(~(estimate.error <= _ACCEPTED), factored, estimate)

    if problem.triangle is not None and A.entries is not None and c.size <= small.TINY:
        estimate = by(_by_elimination, _TINY_ITERATIONS)
        estimate = when(~(estimate.error <= eps**0.5), factored, estimate)
    elif problem.triangle is not None and c.size <= dense.SMALL:
        estimate = factored(nothing)
    else:
        estimate = by(partial(_by_gradients, first=A.transpose(b) - c))
        estimate = estimate if problem.triangle is None else one_at_a_time(last_resort, estimate)
    u = jnp.where(estimate.error <= _ACCEPTED, estimate.solution, jnp.nan)
    u = jnp.where(all_of(b == 0) & all_of(c == 0), 0, u)
    return b - A.apply(u), u
