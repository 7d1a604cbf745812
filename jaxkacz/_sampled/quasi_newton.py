"""For many noisy rows: BFGS on full gradients, in coordinates where a sample's JᵀJ is the identity.

A step costs one pass over the data, and gains about a digit.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import select, when
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.vectors import any_of, inner, norm, ratio
from jaxkacz._systems import sample_metric
from jaxkacz._systems.sample_metric import Metric
from jaxkacz._systems.system import System

# Steps without halving the gap, until a new sample is drawn and until the stage gives up.
_RESAMPLE, _ENDURANCE = 5, 16
_SHORTEST = 1e-6


class _BFGSMemory(NamedTuple):
    """Gradients and whitened steps are in a unit near ‖F‖."""

    x: Array
    norm: Array
    unit: Array
    gradient: Array
    metric: Metric
    inverse: Array  # BFGS's, of what the metric leaves
    step: Array  # whitened
    length: Array
    floor: Array  # the change of the norm that rounding alone may cause
    mark: Array  # the gap at its last halving, and the steps since
    idle: Array


def _learn(inverse: Array, step: Array, change: Array) -> Array:
    """BFGS's update, if the curvature is positive."""
    curvature, image = inner(step, change), inverse @ change
    weight = jnp.where(curvature > 0, ratio(1, curvature), 0)
    across = jnp.outer(
        step, weight * (1 + weight * inner(change, image)) / 2 * step - weight * image
    )
    return inverse + across + across.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuasiNewton(Stage):
    precision: ArrayLike  # it ends when the gap is this share of the norm

    stops_itself: ClassVar[bool] = True

    def passes(self, system: System) -> float:
        return 1 + sample_metric.passes(system)

    def init(self, system: System, start: Start) -> _BFGSMemory:
        x, zeros, one = start.x, jnp.zeros_like(start.x), jnp.ones((), system.dtype)
        identity, unknown = jnp.eye(len(x), dtype=x.dtype), jnp.inf * one
        metric = Metric(zeros + 1, jnp.ones(len(x), bool), jnp.ones(len(x), bool), identity)
        unit = (
            one
            if start.worst_rows is None
            else jnp.maximum(norm(jnp.maximum(start.worst_rows.sizes, 0)), jnp.finfo(x.dtype).tiny)
        )
        return _BFGSMemory(
            x, unknown, unit, zeros, metric, identity, zeros, one, 0 * one, unknown, jnp.int32(0)
        )

    def step(
        self, system: System, memory: _BFGSMemory, context: Context
    ) -> tuple[_BFGSMemory, Report]:
        metric, unit, fresh = memory.metric, memory.unit, jnp.isinf(memory.norm)
        trial = system.box.move(memory.x, memory.length * unit * metric.unwhiten(memory.step))
        size, gradient = system.gradient(trial, unit)
        before, after = metric.whiten(memory.gradient), metric.whiten(gradient)
        # Near the end rounding hides the fall of the norm, but not that of the gradient.
        level = size < memory.norm + memory.floor
        accepted = (
            fresh | (size < memory.norm - memory.floor) | (level & (norm(after) < norm(before)))
        )
        moved = metric.R @ ratio(trial - memory.x, metric.columns * unit)
        learned = _learn(memory.inverse, moved, after - before)
        inverse = jnp.where(accepted & ~fresh, learned, memory.inverse)
        x, size, gradient = select(
            accepted, (trial, size, gradient), (memory.x, memory.norm, memory.gradient)
        )

        free = jnp.broadcast_to(system.box.unblocked(x, -gradient), x.shape)
        met = size <= (context.target if context.goal.by_norm else 0)
        renew = (
            fresh
            | any_of(free != metric.free)
            | (accepted & (memory.idle % _RESAMPLE == _RESAMPLE - 1))
        )
        metric = when(
            renew & ~met,
            lambda _: sample_metric.measure(system, x, free, context.key),
            metric,
        )
        slope = metric.whiten(gradient)
        inverse = jnp.where(renew, jnp.eye(len(x), dtype=x.dtype), inverse)
        step = -inverse @ slope

        # The gap is ‖Jδ‖ for the Gauss-Newton step δ, as the metric estimates it.
        move = system.box.move(x, -unit * metric.unwhiten(slope)) - x  # what the dtype can take
        gap = jnp.minimum(norm(slope) * unit, norm(metric.R @ (move / metric.columns)))
        bound = sample_metric.bound_factor(system) * gap
        floor = 4 * system.eps * (norm(x / metric.columns) + size)
        # The zero of the slope along the step, were it linear, within a safe range.
        shrink = ratio(inner(before, moved), inner(before - after, moved))
        length = jnp.where(
            accepted, 1, memory.length * jnp.where(shrink > 0, jnp.clip(shrink, 1e-3, 0.5), 0.2)
        )
        advanced = (gap < memory.mark / 2) | (size < 0.9 * memory.norm)
        idle = jnp.where(advanced, 0, memory.idle + 1)
        flat = (bound <= self.precision * size) | ((gap <= floor) & (idle > 1)) | (size <= floor)
        flat &= ~any_of(free & ~metric.seen & (gradient != 0))  # the sample bounds nothing there
        stalled = (idle > _ENDURANCE) | (length < _SHORTEST) | ~(bound > self.precision * size)
        ending: ArrayLike = Outcome.CONVERGED
        if context.goal.is_root:
            near = (size <= context.target) | (size <= floor / system.eps**0.5)
            ending = jnp.where(near, Outcome.CONVERGED, Outcome.ROOTLESS)
        outcome = jnp.where(flat, ending, Outcome.of(stalled=stalled))
        mark = jnp.where(advanced, gap, memory.mark)
        memory = _BFGSMemory(
            x, size, unit, gradient, metric, inverse, step, length, floor, mark, idle
        )
        passes = jnp.where(renew, self.passes(system), 1)
        return memory, Report(size, outcome=outcome, passes=passes)
