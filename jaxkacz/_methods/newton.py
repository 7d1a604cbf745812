"""Newton steps by any linear solver, which is kept for as long as it works.

The variants differ in their safeguard. The last two need a solver that can shift and damp.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator, Scales, equilibrate, is_tame
from jaxkacz._linear.refinement import accelerate
from jaxkacz._linear.solvers import LinearSolver
from jaxkacz._methods.method import Context, Outlook, Report, Stage, Start
from jaxkacz._numerics.control import cond, vary, varying_axes, when, while_loop
from jaxkacz._numerics.vectors import norm, ratio
from jaxkacz._systems.system import System

# Shorten the step; add λ·diag(J), as an implicit time step does; add Marquardt's damping.
BACKTRACKING, TRANSIENT, DAMPED = range(3)

_SUFFICIENT_DECREASE = 1e-4
_SHORTEST = 1e-3
_FIRST_SHIFT, _FIRST_DAMPING, _MOST = 0.1, 1e-4, 1e4
# Steps allowed without halving the merit, by variant. A step also counts for each 500 products.
_ENDURANCE = (20, 100, 40)


class _Linear(NamedTuple):
    scales: Scales
    factors: Any


class _Memory(NamedTuple):
    x: Array  # the last point accepted
    norm: Array
    merit: Array  # the norm in scaled rows
    step: Array
    length: Array  # the share of the step to try next
    earlier: Array  # the step before this one, as a share of x
    regularization: Array  # λ
    variant: Array
    linear: _Linear
    mark: Array  # the merit at the last halving, and the work since
    idle: Array


def _weights(scales: Scales) -> Array:
    """Rows of like size are left alone: their plain norm is then the better guide."""
    return jnp.where(is_tame(scales.rows), 1, scales.rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton(Stage):
    solver: LinearSolver

    second_order: ClassVar[bool] = True

    def outlook(self, memory: _Memory) -> Outlook:
        return Outlook(memory.step, memory.norm, jnp.zeros_like(memory.norm))

    def factored(self, memory: _Memory) -> Factored | None:
        return Factored(self.solver, memory.linear.factors) if self.solver.keeps else None

    def init(self, system: System, start: Start) -> _Memory:
        x, one = start.x, jnp.ones((), system.dtype)
        scales = Scales(jnp.ones(system.equations, x.dtype), jnp.ones_like(x))
        linear = _Linear(scales, self.solver.blank(x, scales))
        first = jnp.array([0, _FIRST_SHIFT, _FIRST_DAMPING], x.dtype)[start.variant]
        unknown, zero = jnp.inf * one, 0 * one
        return _Memory(
            x,
            unknown,
            unknown,
            jnp.zeros_like(x),
            zero,
            unknown,
            first,
            start.variant,
            linear,
            unknown,
            zero,
        )

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        x = system.box.move(memory.x, memory.length * memory.step)
        J, variant = system.operator(x), memory.variant
        merit, columns = (
            norm(_weights(memory.linear.scales) * J.image),
            memory.linear.scales.columns,
        )
        stride = norm(memory.step / columns) / jnp.maximum(
            norm(x / columns), jnp.finfo(x.dtype).tiny
        )
        again = memory.length == 0  # the start, or the same point with another λ
        lower = merit < (1 - _SUFFICIENT_DECREASE * memory.length) * memory.merit
        # Rounding noise in F hides the last digits' progress, but the steps still shrink.
        polished = (stride < jnp.minimum(1e-2, memory.earlier / 2)) & (merit < 2 * memory.merit)
        accepted = again | lower | (polished & (memory.length == 1))
        accepted |= (variant == TRANSIENT) & (merit < 3 * memory.merit)

        def go_on() -> tuple[_Memory, Array]:
            fall = jnp.where(
                variant == TRANSIENT, 0.7 * jnp.minimum(ratio(merit, memory.merit), 2), 0.1
            )
            regularization = memory.regularization * jnp.where(again, 1, fall)
            size, fresh = norm(J.image), jnp.isinf(memory.norm)
            wanted = size > context.target
            tolerance = jnp.clip(ratio(context.target, 2 * size), self.solver.forcing, 0.5)
            linear, step, left, products = self._solve(
                system, J, memory.linear, variant, regularization, fresh, wanted, tolerance
            )
            now = norm(_weights(linear.scales) * J.image)
            mark = jnp.where(fresh, jnp.inf, memory.mark * ratio(now, merit))
            advanced = now < mark / 2
            idle = jnp.where(advanced, 0, memory.idle + 1 + products.astype(x.dtype) / 500)
            new = _Memory(
                x,
                size,
                now,
                step,
                jnp.ones_like(size),
                jnp.where(again, memory.earlier, stride),
                regularization,
                variant,
                linear,
                jnp.where(advanced, now, mark),
                idle,
            )
            return new, wanted & ~(left < 1)

        def back_off() -> tuple[_Memory, Array]:
            length = jnp.where(variant == BACKTRACKING, memory.length / 3, 0)
            regularization = jnp.where(variant == DAMPED, 30, 4) * memory.regularization
            new = memory._replace(
                length=length, regularization=regularization, idle=memory.idle + 0.25
            )
            hopeless = jnp.where(
                variant == BACKTRACKING, length < _SHORTEST, regularization > _MOST
            )
            return new, hopeless | (stride < system.eps**0.5)

        following, stalled = cond(accepted, go_on, back_off)
        stalled |= following.idle > jnp.array(_ENDURANCE, x.dtype)[variant]
        return following, Report(following.norm, stalled=stalled)

    def _solve(
        self,
        system: System,
        J: Operator,
        linear: _Linear,
        variant: Array,
        regularization: Array,
        fresh: Array,
        wanted: Array,
        tolerance: Array,
    ) -> tuple[_Linear, Array, Array, Array]:
        """The step by the old factors if they serve, and else by new ones."""
        solver, plain = self.solver, variant == BACKTRACKING
        shift, damping = (jnp.where(variant == v, regularization, 0) for v in (TRANSIENT, DAMPED))
        if system.bounds is not None:
            downhill = -J.transpose(
                jnp.square(_weights(linear.scales)) * ratio(J.image, norm(J.image))
            )
            J = J.scaled(1, system.box.unblocked(J.source, downhill).astype(system.dtype))

        def factor(old: _Linear) -> _Linear:
            scales = equilibrate(J)
            return _Linear(
                scales,
                solver.factor(
                    J,
                    Scales(_weights(scales), scales.columns) if solver.keeps else scales,
                    shift,
                    damping,
                ),
            )

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, renew, linear, *_ = carry
            linear = when(renew, factor, linear)
            rough = partial(solver.solve, linear.factors, J, tolerance=tolerance, transposed=False)
            old = ~renew & solver.ages
            found = accelerate(
                J,
                rough,
                -J.image,
                _weights(linear.scales),
                tolerance,
                solver.applications,
                slowest=jnp.where(old, solver.slowest, 1).astype(system.dtype),
                as_given=~plain,
            )
            return old & (found.left > tolerance), jnp.array(True), linear, *found

        renew = fresh | ~plain | (not solver.keeps)
        nothing = jnp.zeros_like(J.source), jnp.zeros((), system.dtype), jnp.int32(0)
        start = vary((wanted, renew, linear, *nothing), varying_axes(J.image))
        return while_loop(lambda carry: carry[0], attempt, start)[2:]
