"""Solves of a square system that are accurate to about cond(A)·ε, or NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear import dense
from jaxkacz._linear.operator import Operator, equilibrate, reciprocal
from jaxkacz._linear.refinement import accelerate
from jaxkacz._linear.solvers import CGLS, LU, BiCG, LinearSolver, Unpreconditioned
from jaxkacz._numerics.control import one_at_a_time, select, when, while_loop
from jaxkacz._numerics.vectors import all_of, any_of, norm, ratio

# The backward error to accept, in units of ε.
_ACCEPTED = 128


class Factored(NamedTuple):
    """A solver with factors of a matrix near A, left from finding the root."""

    solver: LinearSolver
    factors: Any


class _Estimate(NamedTuple):
    solution: Array
    residual: Array
    weights: Array  # for each row, 1 over the size of its terms
    error: Array  # the backward error, in units of ε


def checked_solve(
    J: Operator, target: Array, eps: float, transposed: bool, known: Factored | None = None
) -> Array:
    """The u with Ju = target, or with Jᵀu = target. Solvers are tried in turn, cheapest first.

    The test is the backward error: each row's residual against the size of that row's terms, which
    depends on the units of neither.
    """
    small = target.size <= dense.SMALL and known is None
    if small:
        J = Operator.of(J.matrix(), J.source, J.image)
    A = J.T if transposed else J
    zero = jnp.zeros((), target.dtype)

    def assess(solution: Array, sizes: Array) -> _Estimate:
        residual = target - A.apply(solution)
        weights = reciprocal(A.row_norms(sizes, probes=2) + jnp.abs(target))
        error = norm(weights * residual) / (eps * target.size**0.5)
        # Along the null space of a singular A, a huge u has a small backward error too.
        genuine = norm(weights * residual) <= eps**0.2 * norm(weights * target)
        return _Estimate(solution, residual, weights, jnp.where(genuine, error, error + 1 / eps))

    def improve(solver: LinearSolver, factors: Any, old: _Estimate, weights: Any) -> Array:
        # A long recurrence loses its last digits to rounding, so it is restarted for those.
        least = 16 * eps if solver.applications > 1 else 10 * eps**0.7
        tolerance = jnp.clip(ratio(1, old.error), least, 0.1)
        rough = partial(solver.solve, factors, J, tolerance=tolerance, transposed=transposed)
        found = accelerate(A, rough, old.residual, weights, tolerance, solver.applications)
        return old.solution + found.solution

    def thoroughly(estimate: _Estimate) -> _Estimate:
        scales = equilibrate(J)
        columns = (scales.T if transposed else scales).columns

        def judge(solution: Array) -> _Estimate:
            """No iteration gets the tiny entries of u right to their own size, so allow less."""
            sizes = jnp.minimum(
                jnp.max(jnp.abs(solution)), columns * jnp.max(jnp.abs(solution) / columns)
            )
            return assess(solution, jnp.where(any_of(solution != 0), sizes, 0))

        def by(solver: LinearSolver, estimate: _Estimate) -> _Estimate:
            factors = solver.factor(J, scales, zero, zero)

            def refine(carry: tuple[Array, _Estimate]) -> tuple[Array, _Estimate]:
                old = carry[1]
                weights = jnp.where(
                    old.error < 1 / eps, old.weights, (scales.T if transposed else scales).rows
                )
                new = judge(improve(solver, factors, old, weights))
                return new.error < old.error / 2, select(new.error < old.error, new, old)

            start = jnp.array(True), estimate
            return while_loop(lambda carry: carry[0] & (carry[1].error > 4), refine, start)[1]

        # What a solver that failed has left behind would only spoil the next one's accuracy.
        def afresh(solver: LinearSolver) -> Callable[[_Estimate], _Estimate]:
            return lambda estimate: when(
                ~(estimate.error <= _ACCEPTED), lambda _: by(solver, nothing), estimate
            )

        if small:
            return by(LU(), nothing)
        estimate = judge(estimate.solution)
        for solver in (BiCG() if known is None else known.solver, CGLS()):
            estimate = afresh(solver)(estimate)
        if dense.fits(target.size, target.size):
            estimate = one_at_a_time(afresh(LU()), estimate)
        return estimate

    nothing = _Estimate(jnp.zeros_like(target), target, jnp.ones_like(target), zero + jnp.inf)
    if small:
        estimate = thoroughly(nothing)
    else:
        solver, factors = known or (Unpreconditioned(), None)
        solution = improve(solver, factors, nothing, 1)
        estimate = assess(solution, jnp.abs(solution))
        estimate = when(~(estimate.error <= _ACCEPTED), thoroughly, estimate)
    solved = estimate.error <= _ACCEPTED
    return jnp.where(all_of(target == 0), 0, jnp.where(solved, estimate.solution, jnp.nan))
