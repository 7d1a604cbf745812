"""For many noisy rows: BFGS on full gradients, in coordinates where a sample's JᵀJ is the identity.

A step costs one pass over the data, and gains about a digit.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import select, when
from jaxkacz._backend.lapack import solve_triangular
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._linear import dense
from jaxkacz._linear.operator import reciprocal
from jaxkacz._numerics.permutation import stratified
from jaxkacz._numerics.vectors import any_of, inner, norm, ratio
from jaxkacz._sampled.epochs import in_equal_shares
from jaxkacz._systems.system import System

# Steps without halving the gap, until a new sample is drawn and until the stage gives up.
_RESAMPLE, _ENDURANCE = 5, 16
_SHORTEST = 1e-6


class _Metric(NamedTuple):
    """JᵀJ ≈ RᵀR in scaled columns, and BFGS's inverse of what that leaves."""

    columns: Array
    free: Array
    seen: Array
    R: Array
    inverse: Array

    def whiten(self, gradient: Array) -> Array:
        return solve_triangular(
            self.R, jnp.where(self.free, self.columns * gradient, 0), transposed=True
        )

    def unwhiten(self, step: Array) -> Array:
        return jnp.where(self.free, self.columns * solve_triangular(self.R, step), 0)


class _Memory(NamedTuple):
    """Gradients and whitened steps are in a unit near ‖F‖."""

    x: Array
    x0: Array
    norm: Array
    unit: Array
    gradient: Array
    metric: _Metric
    step: Array  # whitened
    length: Array
    floor: Array  # the change of the norm that rounding alone may cause
    mark: Array  # the gap at its last halving, and the steps since
    idle: Array


def _sample_size(system: System) -> int:
    """As many rows as cost about one pass, and take little memory."""
    width = system.equations // system.population
    affordable = system.population * system.row_bytes // (system.unknowns**2 * width)
    size = min(affordable, system.population // 32, 2**15, 2**21 // (system.unknowns * width))
    return in_equal_shares(
        system, min(max(size, 16 * system.unknowns, 2048), system.population // 2)
    )


def _measure(system: System, x: Array, free: Array, key: Array) -> _Metric:
    # Data often comes sorted, and then an even spread of rows says far more than a random one.
    count = _sample_size(system)
    draw = partial(stratified, key, system.shard_rows, count // system.shards)
    sample = system.subset(jax.vmap(draw)(jnp.arange(system.shards)))
    jacobian = sample.jacobian(x)[1]
    scaled, seen = dense.unit_columns(jacobian)
    norms, coupled = seen * (system.population / count) ** 0.5, free & (seen > 0)
    R = dense.whitener(jnp.where(coupled[None], scaled, 0), coupled, system.sharded)
    return _Metric(reciprocal(norms), free, seen > 0, R, jnp.eye(len(x), dtype=x.dtype))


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

    judges: ClassVar[bool] = True

    def passes(self, system: System) -> float:
        return 1 + system.passes_for(_sample_size(system)) * system.jacobian_passes

    def init(self, system: System, start: Start) -> _Memory:
        x, zeros, one = start.x, jnp.zeros_like(start.x), jnp.ones((), system.dtype)
        identity, unknown = jnp.eye(len(x), dtype=x.dtype), jnp.inf * one
        metric = _Metric(
            zeros + 1, jnp.ones(len(x), bool), jnp.ones(len(x), bool), identity, identity
        )
        unit = (
            one
            if start.survey is None
            else jnp.maximum(norm(jnp.maximum(start.survey.sizes, 0)), jnp.finfo(x.dtype).tiny)
        )
        return _Memory(
            x, start.x0, unknown, unit, zeros, metric, zeros, one, 0 * one, unknown, jnp.int32(0)
        )

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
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
        learned = _learn(metric.inverse, moved, after - before)
        metric = metric._replace(inverse=jnp.where(accepted & ~fresh, learned, metric.inverse))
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
            lambda _: _measure(system, x, free, context.key),
            metric,
        )
        slope = metric.whiten(gradient)
        step = -metric.inverse @ slope

        # With its rows unweighted, a sample's JᵀJ is below the whole one, which bounds the gap.
        move = system.box.move(x, -unit * metric.unwhiten(slope)) - x  # what the dtype can take
        gap = jnp.minimum(norm(slope) * unit, norm(metric.R @ (move / metric.columns)))
        bound = (system.population / _sample_size(system)) ** 0.5 * gap
        floor = 4 * system.eps * (norm(x / metric.columns) + size)
        # The zero of the slope along the step, were it linear, within a safe range.
        shrink = ratio(inner(before, moved), inner(before - after, moved))
        length = jnp.where(
            accepted, 1, memory.length * jnp.where(shrink > 0, jnp.clip(shrink, 1e-3, 0.5), 0.2)
        )
        advanced = (gap < memory.mark / 2) | (size < 0.9 * memory.norm)
        idle = jnp.where(advanced, 0, memory.idle + 1)
        flat = (bound <= self.precision * size) | ((gap <= floor) & (idle > 1)) | (size <= floor)
        # A sample that misses an unknown bounds nothing, and a start may be on a saddle.
        flat &= ~any_of(free & ((x == memory.x0) | ~metric.seen) & ((gradient != 0) | (gap == 0)))
        stalled = (idle > _ENDURANCE) | (length < _SHORTEST) | ~(bound > self.precision * size)
        ending: ArrayLike = Outcome.SOLVED
        if context.goal.is_root:  # the norm decides, or the goal does
            near = (size <= context.target) | (size <= floor / system.eps**0.5)
            ending = jnp.where(near, Outcome.STEADY, Outcome.ROOTLESS)
        outcome = jnp.where(flat, ending, jnp.where(stalled, Outcome.GAVE_UP, Outcome.GOING))
        mark = jnp.where(advanced, gap, memory.mark)
        memory = _Memory(
            x, memory.x0, size, unit, gradient, metric, step, length, floor, mark, idle
        )
        passes = jnp.where(renew, self.passes(system), 1)
        return memory, Report(size, outcome=outcome, passes=passes)
