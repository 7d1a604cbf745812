"""Solve A δ = r for a δ in a plane, where A is J with the parameter's column.

J is singular at a fold, but A with the plane's normal as one more row is not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.lapack import lu, solve_lu
from jaxkacz._linear.operator import Operator, equilibrate, extent, positive, reciprocal
from jaxkacz._linear.refinement import accelerate
from jaxkacz._linear.solvers import LinearSolver
from jaxkacz._linear.steps import JacobianForm
from jaxkacz._methods.newton_method import Preconditioned
from jaxkacz._numerics.vectors import all_of, inner

# Rows of one kind differ by less than this, and then one weight for all is the better guide.
_SAME_UNITS = 1e6
_LEAST_APPLICATIONS = 12
# Factoring anew pays once a solve takes more applications of the old factors than this.
_STALE_BEYOND = 5

# Takes r and the share of it that may be left. Gives δ, or NaN; and whether the factors are stale.
Inverse = Callable[[Array, Any], tuple[Array, Array]]


class Bordered(ABC):
    form: ClassVar[JacobianForm]  # of A, as `System.model` gives it

    def factor(self, A: Operator) -> Any:
        """What may serve at several points of the branch."""
        return None

    @abstractmethod
    def inverse(self, A: Operator, factors: Any, normal: Array, sizes: Array) -> Inverse:
        """`sizes` show the units of the unknowns."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Whole(Bordered):
    """By LU of the whole bordered matrix."""

    form: ClassVar[JacobianForm] = JacobianForm.MATRIX

    def inverse(self, A: Operator, factors: Any, normal: Array, sizes: Array) -> Inverse:
        matrix = jnp.vstack([A.matrix(), normal])
        sizes = positive(jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.5, sizes, 0))
        rows = reciprocal((jnp.abs(matrix) * sizes[None]).sum(axis=1))
        factored = lu(rows[:, None] * matrix)

        def solve(target: Array, tolerance: Any) -> tuple[Array, Array]:
            found = solve_lu(factored, rows * jnp.pad(target, (0, 1)))
            return jnp.where(all_of(target == 0), 0, found), jnp.array(False)

        return solve


def _without_parameter(A: Operator) -> Operator:
    return Operator(
        lambda v: A.apply(jnp.pad(v, (0, 1))), lambda w: A.transpose(w)[:-1], A.source[:-1], A.image
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByElimination(Bordered):
    """Block elimination with a solver for J alone, which so keeps its sparsity or preconditioner.

    That is unstable near a fold, so it only preconditions an iteration on true products.
    """

    rough: LinearSolver  # a `Preconditioned` takes and gives whole points

    form: ClassVar[JacobianForm] = JacobianForm.PRODUCTS

    def factor(self, A: Operator) -> Any:
        """J's own factors, weights for the rows, and a rough tangent."""
        J, zero = _without_parameter(A), jnp.zeros((), A.source.dtype)
        scales = equilibrate(J, probes=3)
        own, (most, spread) = self.rough.factor(J, scales, zero, zero), extent(scales.rows)
        along_parameter = jnp.zeros_like(A.source).at[-1].set(1)
        tangent = along_parameter - self._at_fixed_parameter(A, own, A.apply(along_parameter))
        return own, jnp.where(spread > _SAME_UNITS, scales.rows, most), tangent

    def _at_fixed_parameter(self, A: Operator, own: Any, target: Array) -> Array:
        if isinstance(self.rough, Preconditioned):
            return self.rough.inverse(A.source, target)
        tolerance = jnp.asarray(self.rough.forcing, target.dtype)
        found, _ = self.rough.solve(own, _without_parameter(A), target, tolerance, False)
        return jnp.pad(found, (0, 1))

    def inverse(self, A: Operator, factors: Any, normal: Array, sizes: Array) -> Inverse:
        own, weights, tangent = factors
        most = max(self.rough.applications, _LEAST_APPLICATIONS)

        def eliminate(target: Array) -> tuple[Array, int]:
            found = self._at_fixed_parameter(A, own, target)
            return found - inner(normal, found) / inner(normal, tangent) * tangent, 0

        def solve(target: Array, tolerance: Any) -> tuple[Array, Array]:
            found = accelerate(A, eliminate, target, weights, tolerance, most)
            is_solved = found.left <= jnp.sqrt(tolerance)
            is_stale = found.products > (_STALE_BEYOND if self.rough.ages else 0)
            return jnp.where(is_solved, found.solution, jnp.nan), is_stale

        return solve
