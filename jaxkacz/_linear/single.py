"""Solves like `checked_solve`, but by one solver, which compiles in a fraction of the time.

Each serves a method that has found its root by a solver no stronger. The result is NaN unless true
products show it to be a solution.
"""

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.checked import ACCEPTED, Factored, eliminate_once, solution_or_nan
from jaxkacz._linear.operator import Operator
from jaxkacz._linear.refinement import accelerate
from jaxkacz._numerics.vectors import norm

_MOST_ITERATIONS = 10_000


def by_elimination(
    J: Operator, target: Array, eps: float, transposed: bool, known: Factored | None = None
) -> Array:
    """Gaussian elimination is backward stable, so it fails only if J is singular."""
    matrix = J.matrix().T if transposed else J.matrix()
    found, residual, rows, _ = eliminate_once(matrix, target, eps)
    return solution_or_nan(found, norm(rows * residual) <= eps**0.2 * norm(rows * target), target)


def by_iteration(
    J: Operator, target: Array, eps: float, transposed: bool, known: Factored | None = None
) -> Array:
    """Restarted GCR, which converges where Anderson acceleration does."""
    A = J.T if transposed else J
    found = accelerate(A, lambda residual: (residual, 0), target, 1, 4 * eps, _MOST_ITERATIONS)
    size, terms = norm(target), norm(A.row_norms(found.solution, probes=1))
    allowed = jnp.minimum(ACCEPTED * eps * (size + terms), eps**0.2 * size)
    return solution_or_nan(
        found.solution, norm(target - A.apply(found.solution)) <= allowed, target
    )
