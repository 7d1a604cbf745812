"""Solves of a square system that are accurate to about cond(A)·ε, or NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import one_at_a_time, select, when, while_loop
from jaxkacz._linear import dense
from jaxkacz._linear.operator import Operator, equilibrate, reciprocal
from jaxkacz._linear.refinement import accelerate
from jaxkacz._linear.small import solve as eliminate
from jaxkacz._linear.solvers import CGLS, LU, BiCG, LinearSolver, Unpreconditioned
from jaxkacz._numerics.vectors import all_of, norm, ratio

# The backward error to accept, in units of ε.
ACCEPTED = 128


class Factored(NamedTuple):
    """A solver with factors of a matrix near A, left from finding the root."""

    solver: Any  # a `LinearSolver`, or the solver for blocks
    factors: Any


# Takes J, a target, ε, whether to transpose J, and any known factors.
SquareSolve = Callable[[Operator, Array, float, bool, Factored | None], Array]


class _Estimate(NamedTuple):
    solution: Array
    residual: Array
    weights: Array  # for each row, 1 over the size of its terms
    error: Array  # the backward error, in units of ε


def eliminate_once(matrix: Array, target: Array, eps: float) -> _Estimate:
    """One elimination, which is all that most small systems need, judged row by row."""
    rows = reciprocal(jnp.abs(matrix).sum(axis=1))
    found, _ = eliminate(rows[:, None] * jnp.column_stack([matrix, target]))
    products = matrix * found[None]
    residual, terms = target - products.sum(axis=1), jnp.abs(products).sum(axis=1)
    error = jnp.max(ratio(jnp.abs(residual), terms + jnp.abs(target))) / eps
    # Terms that cancel this much may come from the null space of a singular matrix.
    genuine = jnp.max(rows * terms) * eps**0.5 <= jnp.max(rows * jnp.abs(target))
    return _Estimate(found, residual, rows, jnp.where(genuine, 8 * error, jnp.inf))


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

    def refine(
        solver: LinearSolver,
        factors: Any,
        judge: Callable[[Array], _Estimate],
        rows: Array | int,
        aim: float,
    ) -> _Estimate:
        """Solve for the residual again and again, for as long as that helps."""
        # A long recurrence loses its last digits to rounding, and for an ill-conditioned A the aim
        # is met before them. So only a short one goes for all digits at once.
        least = 16 * eps if isinstance(solver, Unpreconditioned) else eps**0.62
        # Old factors get more iterations here than in a Newton step, which needs only two digits.
        most = 32 if solver.ages else solver.applications

        def again(carry: tuple[Array, _Estimate]) -> tuple[Array, _Estimate]:
            old, tolerance = carry[1], jnp.clip(ratio(aim / 2, carry[1].error), least, 0.1)
            weights = jnp.where(old.error < 1 / eps, old.weights, rows)
            rough = partial(solver.solve, factors, J, tolerance=tolerance, transposed=transposed)
            found = accelerate(A, rough, old.residual, weights, tolerance, most)
            new = judge(old.solution + found.solution)
            helps = (new.error < old.error / 2) & (found.left < jnp.sqrt(tolerance))
            return helps, select(new.error < old.error, new, old)

        nothing = _Estimate(jnp.zeros_like(target), target, jnp.ones_like(target), zero + jnp.inf)
        start = jnp.array(True), nothing
        return while_loop(lambda carry: carry[0] & (carry[1].error > aim), again, start)[1]

    def thoroughly(estimate: _Estimate | None) -> _Estimate:
        scales = equilibrate(J)
        rows, columns = scales.T if transposed else scales

        def judge(solution: Array) -> _Estimate:
            """No iteration gets the tiny entries of u right to their own size, so allow less."""
            sizes = jnp.abs(solution)
            return assess(solution, jnp.minimum(jnp.max(sizes), columns * jnp.max(sizes / columns)))

        def by(solver: LinearSolver) -> _Estimate:
            return refine(solver, solver.factor(J, scales, zero, zero), judge, rows, aim=4)

        def unless_solved(solver: LinearSolver, estimate: _Estimate) -> _Estimate:
            return when(~(estimate.error <= ACCEPTED), lambda _: by(solver), estimate)

        if estimate is None:
            return by(LU())
        estimate = judge(estimate.solution)
        for solver in (BiCG() if known is None else known.solver, CGLS()):
            estimate = unless_solved(solver, estimate)
        if dense.fits(target.size, target.size):
            estimate = one_at_a_time(partial(unless_solved, LU()), estimate)
        return estimate

    if small:
        estimate = eliminate_once(A.matrix(), target, eps)
        estimate = when(~(estimate.error <= ACCEPTED), lambda _: thoroughly(None), estimate)
    else:
        solver, factors = known or (Unpreconditioned(), None)
        factors = solver.renewed(factors, J)
        aim = ACCEPTED if eps < 1e-12 else 8  # float32 has no digits to spare
        estimate = refine(solver, factors, lambda u: assess(u, jnp.abs(u)), 1, aim)
        estimate = when(~(estimate.error <= ACCEPTED), thoroughly, estimate)
    return solution_or_nan(estimate.solution, estimate.error <= ACCEPTED, target)


def solution_or_nan(solution: Array, is_solved: Array, target: Array) -> Array:
    """A target of 0 needs no solve, so a failure that is masked out contributes nothing."""
    return jnp.where(all_of(target == 0), 0, jnp.where(is_solved, solution, jnp.nan))
