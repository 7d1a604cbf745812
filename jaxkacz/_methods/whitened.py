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

from jaxkacz._linear import dense
from jaxkacz._linear.lapack import solve_triangular
from jaxkacz._linear.operator import each, reciprocal
from jaxkacz._methods.method import Context, Outlook, Report, Stage, Start
from jaxkacz._numerics.control import cond, select, when
from jaxkacz._numerics.permutation import random_signs, stratified, subkey
from jaxkacz._numerics.vectors import any_of, column_norms, inner, norm, ratio
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

# A sample says too little of a column that fewer of its rows than this carry.
_THIN = 16
# Each group costs a vjp on all rows, and keeps one more neighbouring row apart.
_GROUPS = 4
# Steps without halving the gap, until a new sample is drawn and until the stage gives up.
_RESAMPLE, _ENDURANCE = 5, 16
_SHORTEST = 1e-6


class _Metric(NamedTuple):
    """JᵀJ ≈ RᵀR in scaled columns, and BFGS's inverse of what that leaves."""

    columns: Array
    free: Array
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
    norm: Array
    unit: Array
    gradient: Array
    metric: _Metric
    step: Array  # whitened
    length: Array
    outlook: Outlook
    mark: Array  # the gap at its last halving, and the steps since
    idle: Array


def _sample_size(system: RowSystem) -> int:
    """As many rows as cost about one pass, and take little memory."""
    affordable = system.rows * system.row_bytes // (system.unknowns**2 * system.width)
    size = min(affordable, system.rows // 32, 2**15, 2**21 // (system.unknowns * system.width))
    return min(max(size, 16 * system.unknowns, 2048), system.rows // 2)


def _column_norms(system: RowSystem, x: Array, key: Array) -> Array:
    """An estimate over all rows: in each group of them, the square of Jᵀ times random signs.

    It is exact for a column with one row in each group. Each part is dealt out to several groups,
    since in sorted data those rows are neighbours.
    """

    def measure(part: System) -> Array:
        J = part.operator(x)
        signs = jnp.sign(random_signs(key, 0, J.image))
        dealt = jnp.arange(len(signs))[None] % _GROUPS == jnp.arange(_GROUPS)[:, None]
        return column_norms(each(J.transpose, jnp.where(dealt, signs[None], 0)))

    size = min(system.part_size, max(1, system.rows // 64))
    return column_norms(system.fold(measure, jnp.hypot, jnp.zeros_like(x), size))


def _measure(system: RowSystem, x: Array, free: Array, key: Array) -> _Metric:
    # Data often comes sorted, and then an even spread of rows says far more than a random one.
    draw = partial(stratified, key, system.shard_rows, -(-_sample_size(system) // system.shards))
    sample = system.subset(jax.vmap(draw)(jnp.arange(system.shards)))
    jacobian = sample.jacobian(x)[1]
    scaled, seen = dense.unit_columns(jacobian)
    ones = jnp.ones(len(jacobian), x.dtype)
    thin = ~(ones @ jnp.square(jnp.square(scaled)) < 1 / _THIN) | (seen == 0)
    norms = seen * (system.rows / sample.rows) ** 0.5
    norms = cond(
        any_of(thin),
        lambda: jnp.where(thin, _column_norms(system, x, subkey(key, 0)), norms),
        lambda: norms,
    )
    coupled = free & ~thin
    R = dense.whitener(jnp.where(coupled[None], scaled, 0), coupled, system.sharded)
    return _Metric(reciprocal(norms), free, R, jnp.eye(len(x), dtype=x.dtype))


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
class Whitened(Stage):
    precision: ArrayLike  # it ends when the gap is this share of the norm

    second_order: ClassVar[bool] = True

    def outlook(self, memory: _Memory) -> Outlook:
        return memory.outlook

    def init(self, system: System, start: Start) -> _Memory:
        x, zeros, one = start.x, jnp.zeros_like(start.x), jnp.ones((), system.dtype)
        identity, unknown = jnp.eye(len(x), dtype=x.dtype), jnp.inf * one
        metric = _Metric(zeros + 1, jnp.ones(len(x), bool), identity, identity)
        unit = (
            one
            if start.survey is None
            else jnp.maximum(norm(jnp.maximum(start.survey.sizes, 0)), jnp.finfo(x.dtype).tiny)
        )
        outlook = Outlook(zeros, unknown, 0 * one)
        return _Memory(x, unknown, unit, zeros, metric, zeros, one, outlook, unknown, jnp.int32(0))

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        assert isinstance(system, RowSystem)
        metric, unit, fresh = memory.metric, memory.unit, jnp.isinf(memory.norm)
        trial = system.box.move(memory.x, memory.length * unit * metric.unwhiten(memory.step))
        size, gradient = system.gradient(trial, unit)
        before, after = metric.whiten(memory.gradient), metric.whiten(gradient)
        # Near the end rounding hides the fall of the norm, but not that of the gradient.
        level = size < memory.norm + memory.outlook.floor
        accepted = (
            fresh
            | (size < memory.norm - memory.outlook.floor)
            | (level & (norm(after) < norm(before)))
        )
        moved = metric.R @ ratio(trial - memory.x, metric.columns * unit)
        learned = _learn(metric.inverse, moved, after - before)
        metric = metric._replace(inverse=jnp.where(accepted & ~fresh, learned, metric.inverse))
        x, size, gradient = select(
            accepted, (trial, size, gradient), (memory.x, memory.norm, memory.gradient)
        )

        free = jnp.broadcast_to(system.box.unblocked(x, -gradient), x.shape)
        renew = (
            fresh
            | any_of(free != metric.free)
            | (accepted & (memory.idle % _RESAMPLE == _RESAMPLE - 1))
        )
        metric = when(
            renew & (size > context.target),
            lambda _: _measure(system, x, free, context.key),
            metric,
        )
        slope = metric.whiten(gradient)
        step = -metric.inverse @ slope

        # With its rows unweighted, a sample's JᵀJ is below the whole one, which bounds the gap.
        gap = norm(slope) * unit
        bound = (system.rows / _sample_size(system)) ** 0.5 * gap
        floor = 4 * system.eps * (norm(x / metric.columns) + size)
        outlook = Outlook(unit * metric.unwhiten(step), jnp.where(gap <= floor, gap, bound), floor)
        # The zero of the slope along the step, were it linear, within a safe range.
        shrink = ratio(inner(before, moved), inner(before - after, moved))
        length = jnp.where(
            accepted, 1, memory.length * jnp.where(shrink > 0, jnp.clip(shrink, 1e-3, 0.5), 0.2)
        )
        advanced = (gap < memory.mark / 2) | (size < 0.9 * memory.norm)
        idle = jnp.where(advanced, 0, memory.idle + 1)
        stalled = (
            ~(bound > self.precision * size)
            | (gap <= floor / 4)
            | (idle > _ENDURANCE)
            | (length < _SHORTEST)
        )
        stalled |= (gap <= floor) & ~advanced
        mark = jnp.where(advanced, gap, memory.mark)
        memory = _Memory(x, size, unit, gradient, metric, step, length, outlook, mark, idle)
        return memory, Report(size, stalled=stalled)
