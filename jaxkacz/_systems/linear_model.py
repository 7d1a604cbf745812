"""F's linear model at a point, F + Jδ, and the damped Gauss-Newton steps that minimise it.

The Newton stage moves by these steps, and the test of a fit measures with them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.fusion import materialise
from jaxkacz._linear.operator import Operator, probe_vector
from jaxkacz._linear.steps import JacobianForm, Request, StepSolver
from jaxkacz._numerics.vectors import norm, ratio, totals
from jaxkacz._systems.system import System


class Step(NamedTuple):
    """A step δ, and what the model says of it. Lengths are in scaled columns, Dδ, over ‖F‖."""

    delta: Array
    slope: Array  # -FᵀJδ / ‖F‖²
    curvature: Array  # ‖Jδ‖² / ‖F‖²
    length: Array  # ‖Dδ‖ / ‖F‖
    x_length: Array  # ‖Dx‖ / ‖F‖
    terms: Array  # the size of the terms that cancel in F, over ‖F‖; rounding leaves ε of them
    exact: Array  # these three as in `Direction`
    singular: Array
    products: Array

    def predicted(self, share: ArrayLike = 1.0) -> Array:
        """The predicted reduction by this share of the step, as a share of ‖F‖²."""
        return (2 * self.slope - self.curvature * share) * share


class LinearModel(NamedTuple):
    system: System
    solver: StepSolver
    memory: Any  # the solver's
    J: Operator  # its `source` is x, and its `image` is F(x)
    columns: Array  # D

    @classmethod
    def of(
        cls,
        system: System,
        solver: StepSolver,
        J: Operator,
        memory: Any,
        is_first: ArrayLike = True,
        damped: ArrayLike = True,
        equilibrates: ArrayLike = False,
    ) -> "LinearModel":
        """With `is_first`, it uses nothing that is in the solver's memory."""
        flags = map(jnp.asarray, (is_first, damped, equilibrates))
        memory, columns = solver.prepare(J, memory, *flags)
        return cls(system, solver, memory, J, columns)

    @classmethod
    def at(cls, system: System, solver: StepSolver, x: Array, memory: Any) -> "LinearModel":
        return cls.of(system, solver, system.model(x, solver.form), memory)

    @property
    def weights(self) -> Array | None:
        """Those of the rows. Where there are any, ‖F‖ means the weighted norm."""
        return self.solver.weights(self.memory)

    def weighed(self, rows: Array) -> Array:
        return rows if self.weights is None else self.weights * rows

    def request(self, is_root: bool, damping: Array, damped: ArrayLike = True) -> Request:
        """For a thorough solve from scratch, in which the bounds hold what presses on them."""
        system, x, size = self.system, self.J.source, norm(self.weighed(self.J.image))
        free, zero = jnp.array(True), jnp.zeros((), x.dtype)
        bound_damping = zero
        if system.bounds is not None:
            downhill = -self.J.transpose(self.weighed(self.weighed(self.J.image) * ratio(1, size)))
            # An undamped step aims at a root, which needs no bound to hold it; unless m < n, when
            # it must choose one of many roots within the bounds.
            downhill = jnp.where(jnp.logical_or(damped, system.is_wide), downhill, 0)
            free = system.box.unblocked(x, downhill)
            bound_damping = jnp.where(free, system.box.damping(x, downhill, self.columns, size), 0)
        return Request(
            is_root=is_root,
            norm=size,
            columns=self.columns,
            free=free,
            damped=jnp.asarray(damped),
            damping=damping,
            bound_damping=bound_damping,
            shift=zero,
            contraction=zero + jnp.inf,
            forcing=zero,
            least_reduction=zero,
            radius=zero + jnp.inf,
            most_products=None,
        )

    def solve(self, request: Request) -> tuple[Any, Step]:
        """The solver's new memory, and the step."""
        J, inverse = self.J, ratio(1, request.norm)
        memory, found = self.solver.solve(J, self.memory, request, self.system.eps)
        change = J.apply(found.step) if found.change is None else found.change
        unit, change = self.weighed(J.image) * inverse, self.weighed(change) * inverse
        scales = request.columns * inverse
        products = totals([-unit * change, change * change])
        squares = totals([jnp.square(scales * found.step), jnp.square(scales * J.source)])
        slope, curvature, *squares = materialise(*products, *squares)
        length, x_length = map(jnp.sqrt, squares)
        return memory, Step(
            found.step,
            slope,
            curvature,
            length,
            x_length,
            norm(self.weighed(self._terms())) * inverse,
            jnp.asarray(found.exact),
            jnp.asarray(found.singular),
            jnp.asarray(found.products, slope.dtype),
        )

    def _terms(self) -> Array:
        """About |J||x|: the size of the terms in each equation."""
        J, x = self.J, self.J.source
        if J.entries is None:
            return J.apply(x * probe_vector(0, x))
        return Operator.of(jnp.abs(J.entries), x, J.image).apply(jnp.abs(x))

    def has_overshot(self, point: Array) -> Array:
        """For each unknown, whether the cost at another point rises along its move there."""
        _, gradient = self.system.gradient(point, norm(self.J.image))
        return jnp.sign(gradient) * jnp.sign(point - self.J.source) > 0

    def norms_at(self, x: Array) -> tuple[Array, Array]:
        """‖F‖ at another point: plain, and in this model's row weights."""
        if self.weights is None:
            return (self.system.norm(x),) * 2
        in_blocks = (
            self.solver.form is JacobianForm.BLOCKS
        )  # which have the equations in their own order
        residual = self.system.blocks(x).image if in_blocks else self.system.residual(x).ravel()
        return norm(residual), norm(self.weighed(residual))
