"""The Kaczmarz step on all rows, bent by L-BFGS memory and safeguarded by backtracking."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxkacz._methods.method import Context, Report, Stage, Start
from jaxkacz._numerics.control import cond, select, while_loop
from jaxkacz._numerics.vectors import inner, norm, quick_norm, ratio
from jaxkacz._systems.system import System

_DEPTH = 5
_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 30


class _Memory(NamedTuple):
    """The objective is ½(‖F‖/unit)², where the unit is ‖F‖ at the stage's start."""

    step: Array
    norm: Array
    slope: Array  # of ½‖F‖² along the step, over ‖F‖²
    unit: Array
    lbfgs: optax.ScaleByLBFGSState  # it holds the last point accepted


class _Trial(NamedTuple):
    number: Array
    length: Array
    accepted: Array
    x: Array
    norm: Array
    gradient: Array  # of ‖F‖


@jax.tree_util.register_static
@dataclass(frozen=True)
class QuasiNewton(Stage):
    patience: ClassVar[float] = 40.0

    def point(self, memory: _Memory) -> Array:
        return memory.lbfgs.params

    def init(self, system: System, start: Start) -> _Memory:
        x = start.x
        state = optax.scale_by_lbfgs(_DEPTH).init(x)
        state = state._replace(params=x, weights_memory=state.weights_memory.astype(x.dtype))
        zero = jnp.zeros((), x.dtype)
        return _Memory(jnp.zeros_like(x), zero + jnp.inf, zero, zero, state)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        found = _search(system, memory, context.target)
        x, size = select(found.accepted, (found.x, found.norm), (memory.lbfgs.params, memory.norm))
        unit = jnp.where(memory.unit > 0, memory.unit, size)
        free = system.box.unblocked(x, -found.gradient)
        gradient = jnp.where(free, found.gradient, 0)
        steepness = norm(gradient)
        kaczmarz_step = -ratio(size, steepness) * (gradient * ratio(1, steepness))

        scaled = gradient * ratio(1, unit) * ratio(size, unit)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes integer types here
            direction, state = optax.scale_by_lbfgs(_DEPTH).update(scaled, memory.lbfgs, x)
        step = jnp.where(free, -direction, 0)
        # Without positive curvature the memory misleads, so it starts again from here.
        useful = (
            (inner(step, gradient) < 0) & jnp.all(state.weights_memory >= 0) & (state.count > 1)
        )
        state = state._replace(weights_memory=jnp.where(useful, state.weights_memory, 0))
        step = jnp.where(useful, step, kaczmarz_step)

        slope = ratio(inner(step, gradient), size)
        # The Kaczmarz step's slope is always -1; an L-BFGS step's vanishes at a minimum.
        stalled = ~found.accepted | ~(slope < -system.eps)
        return _Memory(step, size, slope, unit, state), Report(size, stalled=stalled)


def _search(system: System, memory: _Memory, target: Array) -> _Trial:
    """Shorten the step until ‖F‖ is finite and falls enough (Armijo's rule)."""
    base, fresh = memory.lbfgs.params, jnp.isinf(memory.norm)

    def attempt(last: _Trial) -> _Trial:
        x = system.box.move(base, last.length * memory.step)
        at = system.linearize(x)
        size = quick_norm(at.residual)
        gain = (jnp.square(size / memory.norm) - 1) / 2
        expected = last.length * memory.slope
        accepted = fresh | (gain < _SUFFICIENT_DECREASE * expected)
        gradient = cond(
            accepted & (size > target),
            lambda: at.pullback(at.residual * ratio(1, size)),
            lambda: jnp.zeros_like(x),
        )
        # The minimum of the parabola through what is known, kept within a safe range.
        shrink = jnp.nan_to_num(expected / (2 * (expected - gain)), nan=0.25)
        length = last.length * jnp.clip(shrink, 0.1, 0.5)
        return _Trial(last.number + 1, length, accepted, x, size, gradient)

    def proceed(last: _Trial) -> Array:
        visible = fresh | (last.length * memory.slope < -system.eps)
        return ~last.accepted & visible & (last.number < _MAX_TRIALS)

    one = jnp.ones((), base.dtype)
    start = _Trial(jnp.zeros((), jnp.int32), one, jnp.array(False), base, one, jnp.zeros_like(base))
    return while_loop(proceed, attempt, start)
