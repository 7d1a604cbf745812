"""The interface of a linear solver, and the dense and matrix-free ones.

A solver need only be roughly right: `refinement.accelerate` corrects it with true products.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import one_at_a_time, when
from jaxkacz._backend.lapack import lu, solve_lu
from jaxkacz._linear.biconjugate import biconjugate_gradients
from jaxkacz._linear.cgls import LeastSquares, least_squares
from jaxkacz._linear.operator import Linear, Operator, Scales
from jaxkacz._linear.singular import has_lost_pivot, is_far
from jaxkacz._numerics.vectors import all_of, norm

_MAX_ITERATIONS = 20_000


class LinearSolver(ABC):
    # How many times it is applied in a row before that is given up, or it is factored anew.
    applications: ClassVar[int] = 1
    # Whether factors made at one point serve at the next, and whether new ones would do better.
    keeps: ClassVar[bool] = False
    ages: ClassVar[bool] = False
    damps: ClassVar[bool] = False  # whether `factor` heeds a shift and a damping
    # The factor by which a Newton step should reduce the linear residual.
    forcing: ClassVar[float] = 1e-3

    @property
    def stale_beyond(self) -> float:
        """The share of ‖F‖ that a step may leave for the old factors to be tried again."""
        return 0.25

    def blank(self, source: Array, scales: Scales) -> Any:
        """Arrays of the types that `factor` gives."""
        return scales

    def factor(self, A: Operator, scales: Scales, shift: Array, damping: Array) -> Any:
        """Arrays that stand for A + shift · diag(A), solved with this Marquardt damping."""
        return scales

    def normal_inverse(self, A: Operator, columns: Array) -> Linear | None:
        """About (AᵀA)⁻¹ for A's columns divided by these sizes, if it can tell without factors."""
        return None

    def renewed(self, factors: Any, A: Operator) -> Any:
        """The factors with which to solve to the last digit: new ones if those cost little."""
        return factors

    @abstractmethod
    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        """About A⁺ target, or (Aᵀ)⁺ target; and the products that it took."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Unpreconditioned(LinearSolver):
    """No solver at all, which does best where A is near a multiple of the identity."""

    applications: ClassVar[int] = 24

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        return target, 0


@jax.tree_util.register_static
@dataclass(frozen=True)
class LU(LinearSolver):
    """For a square A that fits in memory."""

    applications: ClassVar[int] = 8

    def factor(self, A: Operator, scales: Scales, shift: Array, damping: Array) -> Any:
        return scales, lu(scales.rows[:, None] * A.matrix() * scales.columns[None])

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        rows, columns = factors[0].T if transposed else factors[0]
        return columns * solve_lu(factors[1], rows * target, transposed), 0


@jax.tree_util.register_static
@dataclass(frozen=True)
class BiCG(LinearSolver):
    """For a square A. It does not square the condition number, but declines some spectra."""

    limit: ClassVar[int] = 6  # products for each unknown

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        A, scales = (A.T, factors.T) if transposed else (A, factors)
        found, iterations = biconjugate_gradients(A, scales, target, tolerance, self.limit)
        return found, 2 * iterations


@jax.tree_util.register_static
@dataclass(frozen=True)
class BiCGThenLU(BiCG):
    """For a square A that fits in memory, with LU as the last resort."""

    # A 1D grid needs about n iterations, and an LU takes longer than twice that many products.
    limit: ClassVar[int] = 2

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        found, products = super().solve(factors, A, target, tolerance, transposed)

        def by_normal_equations(nothing: Array) -> Array:
            """For a spectrum that BiCG declines, in about the time that LU would take."""
            end = _by_cgls(factors, A, target, tolerance, transposed, target.size // 8)
            return jnp.where(end.finished, end.solution, nothing)

        def directly(nothing: Array) -> Array:
            zero, (rows, columns) = (
                jnp.zeros((), target.dtype),
                factors.T if transposed else factors,
            )
            _, (both, _) = factored = LU().factor(A, factors, zero, zero)
            exact, _ = LU().solve(factored, A, target, zero, transposed)
            # If A is singular, that is huge along its null space, and solves nothing.
            left = (A.T if transposed else A).apply(exact) - target
            size, eps = norm(rows * target), float(jnp.finfo(target.dtype).eps)
            far = is_far(norm(exact / columns) / size, norm(A.source / columns) / size, eps)
            solved = (norm(rows * left) < 0.1 * size) & ~(has_lost_pivot(both) & far)
            return jnp.where(solved, exact, nothing)

        found = when(jnp.equal(products, 0), by_normal_equations, found)
        failed = all_of(found == 0)
        found = one_at_a_time(lambda pair: when(pair[0], directly, pair[1]), (failed, found))
        return found, products + jnp.where(failed, target.size, 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class CGLS(LinearSolver):
    """For any A. It is slow, but converges whatever the spectrum."""

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        iterations = min(8 * (A.image if transposed else A.source).size + 50, _MAX_ITERATIONS)
        found = _by_cgls(factors, A, target, tolerance, transposed, iterations)
        return found.solution, 2 * found.iterations


def _by_cgls(
    scales: Scales, A: Operator, target: Array, tolerance: Array, transposed: bool, limit: int
) -> LeastSquares:
    A, (rows, columns) = (A.T, scales.T) if transposed else (A, scales)
    scaled = A.scaled(rows, columns)
    found = least_squares(
        scaled.apply, scaled.transpose, rows * target, tolerance=tolerance, max_iterations=limit
    )
    return found._replace(solution=columns * found.solution)
