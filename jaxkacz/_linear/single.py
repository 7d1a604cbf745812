"""Solves like `checked_solve`, but by one solver, which compiles in a fraction of the time.

Each serves a method that has found its root by a solver no stronger. The result is NaN unless true
products show it to be a solution.
"""

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear import small
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator, reciprocal
from jaxkacz._linear.refinement import accelerate
from jaxkacz._numerics.vectors import norm

_MOST_ITERATIONS = 10_000


def by_elimination(
    J: Operator, target: Array, eps: float, transposed: bool, known: Factored | None = None
) -> Array:
    """Gaussian elimination is backward stable, so it fails only if J is singular."""
    matrix = J.matrix().T if transposed else J.matrix()
    rows = reciprocal(jnp.abs(matrix).sum(axis=1))
    found, _ = small.solve(rows[:, None] * jnp.column_stack([matrix, target]))
    left = norm(rows * (target - (matrix * found[None]).sum(axis=1)))
    return _if_solved(found, left <= eps**0.2 * norm(rows * target), target)


def by_iteration(
    J: Operator, target: Array, eps: float, transposed: bool, known: Factored | None = None
) -> Array:
    """Restarted GCR, which converges where Anderson acceleration does."""
    A = J.T if transposed else J
    found = accelerate(A, lambda residual: (residual, 0), target, 1, 4 * eps, _MOST_ITERATIONS)
    size, terms = norm(target), norm(A.row_norms(found.solution, probes=1))
    allowed = jnp.minimum(128 * eps * (size + terms), eps**0.2 * size)
    return _if_solved(found.solution, norm(target - A.apply(found.solution)) <= allowed, target)


def _if_solved(solution: Array, is_solved: Array, target: Array) -> Array:
    """A target of 0 needs no solve, so a failure that is masked out contributes nothing."""
    return jnp.where(norm(target) == 0, 0, jnp.where(is_solved, solution, jnp.nan))
