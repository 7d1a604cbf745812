"""L-BFGS on all rows, in scaled unknowns, for systems too large for an n × n matrix.

A step is one gradient, at a trial point. The directions are Optax's; the line search backtracks,
and projects on the bounds. It only proposes a point, which the stage after it must confirm.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond, when
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.vectors import inner, norm, ratio
from jaxkacz._sampled import scaling
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=10)
# Armijo's share of the predicted fall.
_SUFFICIENT = 1e-4
_MOST_REJECTIONS = 8
# The cost's fall over this many steps stands for what is left to gain.
_WINDOW = 10
# Beyond this, slow progress is a matter for Newton's method.
_MOST_STEPS = 500


class _Memory(NamedTuple):
    x: Array
    norm: Array  # infinite before the first point
    unit: Array  # ‖F‖ there; costs are over its square
    scales: Array
    gradient: Array  # in the scaled unknowns, x · scales / unit
    directions: Any  # Optax's state
    step: Array  # to the next trial, in x
    rejections: Array
    steps: Array
    mark: Array  # the norm when this window of steps began


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LimitedMemoryBFGS(Stage):
    precision: ArrayLike  # it ends when a window of steps removes less than its square of the cost
    stops_itself: bool = field(metadata={"static": True})  # type: ignore[misc]

    patience: ClassVar[float] = 100.0

    def scatters(self, F: CapturedF) -> bool:
        return F.gathers

    def passes(self, system: System) -> float:
        return 1 + scaling.probing_passes(system)

    def init(self, system: System, start: Start) -> _Memory:
        x, zeros, none = start.x, jnp.zeros_like(start.x), jnp.int32(0)
        far, directions = jnp.full((), jnp.inf, x.dtype), _DIRECTIONS.init(x)
        directions = directions._replace(weights_memory=directions.weights_memory.astype(x.dtype))
        return _Memory(x, far, start.norm, zeros + 1, zeros, directions, zeros, none, none, far)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        is_first, unit = jnp.isinf(memory.norm), memory.unit
        scales = when(
            is_first,
            lambda _: scaling.estimate_scales(system, memory.x, context.key).columns,
            memory.scales,
        )
        trial = system.box.move(memory.x, memory.step)
        size, gradient = system.gradient(trial, unit)
        gradient, moved = gradient / scales, (trial - memory.x) * ratio(scales, unit)
        predicted = -inner(memory.gradient, moved)
        actual = ratio(memory.norm - size, unit) * ratio(memory.norm + size, unit) / 2
        accepted = is_first | (actual > _SUFFICIENT * jnp.maximum(predicted, 0))
        accepted &= jnp.isfinite(norm(gradient)) | is_first
        memory = memory._replace(scales=scales, steps=memory.steps + 1)

        def advance() -> _Memory:
            directions, step = _direction(system, memory, trial, gradient, moved)
            moved_on = memory._replace(x=trial, norm=size, gradient=gradient, step=step)
            return moved_on._replace(directions=directions, rejections=jnp.int32(0))

        def backtrack() -> _Memory:
            """To the least point of the parabola through what is known, within a safe range."""
            shrink = jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - actual))), 0.03, 0.5)
            return memory._replace(step=shrink * memory.step, rejections=memory.rejections + 1)

        memory = cond(accepted, advance, backtrack)
        closes = memory.steps % _WINDOW == 1
        gain = 1 - jnp.square(ratio(memory.norm, memory.mark))
        is_over = closes & (gain <= jnp.square(self.precision))
        is_over |= (memory.rejections >= _MOST_REJECTIONS) | (memory.steps >= _MOST_STEPS)
        memory = memory._replace(mark=jnp.where(closes, memory.norm, memory.mark))
        outcome = Outcome.of(stalled=is_over | (memory.norm == 0))
        passes = jnp.where(is_first, self.passes(system), 1)
        return memory, Report(memory.norm, outcome=outcome, passes=passes)


def _direction(
    system: System, memory: _Memory, x: Array, gradient: Array, moved: Array
) -> tuple[Any, Array]:
    """Optax's state and the step from x. Unknowns that a bound holds take no part."""
    free = system.box.unblocked(x, -gradient)
    slope = jnp.where(free, gradient, 0)
    # Optax forms its pair from the last point and gradient, so those are given relative to these.
    old = memory.directions._replace(params=-moved, updates=jnp.where(free, memory.gradient, 0))
    # A pair without positive curvature would spoil the model, which then starts afresh.
    is_convex = inner(slope - old.updates, moved) > 0
    old = old._replace(
        count=jnp.where(is_convex, old.count, 0),
        weights_memory=jnp.where(is_convex, old.weights_memory, 0),
    )
    direction, directions = _DIRECTIONS.update(slope, old, jnp.zeros_like(x))
    step = jnp.where(free, -direction * ratio(memory.unit, memory.scales), 0)
    return directions, step
