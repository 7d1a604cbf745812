"""Kaczmarz steps that tune themselves, for many rows and many unknowns.

One step of this stage is a *round* of blocks. A block is evaluated before x moves towards it, so a
round's residuals measure the cost on rows that x has not yet been fitted to. Every choice here
follows from that measure: the relaxation, the kind of update, and when to stop.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._kaczmarz import epochs, scaling, updates
from jaxkacz._kaczmarz.damping import Projector, dense_projector
from jaxkacz._kaczmarz.epochs import Position
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._methods.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.control import cond, select, when, while_loop
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import all_of, column_norms, norm, ratio
from jaxkacz._linear.operator import reciprocal
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

K = lambda n, d: float(os.environ.get(n, d))
# A round is a quarter of a pass, or this many blocks if that is less.
_LONGEST_ROUND = 32
# A projection is judged on a quarter as many rows as it has, whose cost may rise by this factor.
_JUDGED_SHARE, _TOLERATED_RISE = 0.25, K("RISE", 1.2)
_FIRST_DAMPING = K("LAM", 1e-3)
# The passes allowed without a fall of the cost by a fifth: with averaged steps, and projections.
_PATIENCE, _PROJECTING_PATIENCE = K("PAT", 2), K("PPAT", 10)
# With fewer passes left, a method on all rows could not make up for its slow start.
_WORTH_HANDING_OVER = K("HAND", 10)


class _Iterate(NamedTuple):
    """What changes at every block."""

    x: Array
    position: Position
    damping: Array
    curvature: Array  # a running mean of the reciprocal of the averaged step's length


class _Memory(NamedTuple):
    iterate: _Iterate
    scales: scaling.Scales
    projects: Array  # whether the update is the damped projection
    rounds: Array
    passes: Array
    norm: Array  # the last round's estimate of ‖F‖
    average: Array  # a running mean of those, over about the last quarter of the rounds
    least: Array  # the least estimate,
    safe_x: Array  # and where that round began
    caution: Array  # a factor on the relaxation, which falls whenever x has to go back there
    mark: Array  # the average at the last progress,
    marked_at: Array  # and the passes until then


# It takes an iterate and the relaxation, and also gives the block's residual norm before the step.
BlockStep = Callable[[_Iterate, Array], tuple[_Iterate, Array]]


class _Update(NamedTuple):
    step: BlockStep
    rows: int
    passes: float  # for one block


def _averaged(system: System, key: Array, scales: Array) -> _Update:
    """The paper's step, on a whole block and in scaled unknowns."""
    count = epochs.averaged_block(system)

    def step(old: _Iterate, relaxation: Array) -> tuple[_Iterate, Array]:
        block = system.subset(old.position.rows(system, key, count))
        sample, size, _ = Sampler(1.0).draw(block, old.x, key, old.position.epoch, None)
        length, direction = updates.project(sample, sample.drawn, scales=scales)
        # A block's own length is short where its rows are steep, which would bias the fit against
        # them. So as the steps shorten, the mean over recent blocks takes its place.
        own = ratio(-1, length)
        mean = jnp.where(old.curvature > 0, old.curvature + (own - old.curvature) / K("CM", 16), own)
        length = ratio(-relaxation, relaxation * own + (1 - relaxation) * mean)
        x = system.box.move(old.x, length * direction)
        return _Iterate(x, old.position.after(system, count), old.damping, mean), size

    return _Update(step, count, _block_passes(system, count))


def _block_passes(system: System, count: int) -> float:
    return system.passes_for(count) * (1 + system.recomputes_for(count))


def _projector(system: System, block: System, x: Array) -> tuple[Projector, Array, Array]:
    """Also the block's residual, and the gradient in the same scaled unknowns.

    Each array of unknowns has one scale. With its own, a network's weight that has ceased to matter
    would be thrown far.
    """
    residual, jacobian = block.jacobian(x)
    norms = column_norms(jacobian)
    gradient = ratio(residual, norm(residual)) @ jacobian
    inverse = reciprocal(scaling.pooled(system, norms))
    inverse = jnp.where(system.box.unblocked(x, -gradient), inverse, 0)
    scaled = dense_projector(jacobian * inverse[None], residual, len(residual))
    return lambda damping: inverse * scaled(damping), residual, inverse * (inverse * gradient)


def _with_judges(system: System, key: Array, position: Position) -> tuple[System, System]:
    """A block to project on, and some of the rows that follow it."""
    count = epochs.projected_block(system)
    judges = epochs.in_equal_shares(system, _JUDGED_SHARE * count)
    return (
        system.thin_subset(position.rows(system, key, count)),
        system.subset(position.after(system, count).rows(system, key, judges)),
    )


def _projection_passes(system: System) -> float:
    count = epochs.projected_block(system)
    judges = epochs.in_equal_shares(system, _JUDGED_SHARE * count)
    return system.passes_for(count) * system.jacobian_passes + 2 * system.passes_for(judges)


def _projected(system: System, key: Array) -> _Update:
    """The damped projection. A step that harms other rows is refused, and the damping grows."""
    count = epochs.projected_block(system)

    def step(old: _Iterate, relaxation: Array) -> tuple[_Iterate, Array]:
        block, judges = _with_judges(system, key, old.position)
        projector, residual, _ = _projector(system, block, old.x)
        # A block can fit its own rows exactly, and half of that step does the most for the others.
        x = system.box.move(old.x, jnp.minimum(relaxation, K("CAP", 0.5)) * projector(old.damping))
        before, after = (norm(judges.residual(point)) for point in (old.x, x))
        accepted = after <= _TOLERATED_RISE**0.5 * before
        damping = jnp.clip(jnp.where(accepted, old.damping / 2, 4 * old.damping), system.eps, 1e3)
        position = old.position.after(system, count)
        return _Iterate(select(accepted, x, old.x), position, damping, old.curvature), norm(residual)

    return _Update(step, count, _projection_passes(system))


def _projection_pays(system: System, key: Array, iterate: _Iterate) -> Array:
    """Whether, by the linear model of rows that neither has seen, a projection leaves less than half
    of the cost that the averaged step leaves at its best length."""
    block, judges = _with_judges(system, key, iterate.position)
    projector, _, gradient = _projector(system, block, iterate.x)
    J = judges.operator(iterate.x)
    along = J.apply(gradient)
    along = ratio(along, norm(along))
    averaged = norm(J.image - (J.image @ along) * along)
    return norm(J.image + J.apply(projector(_FIRST_DAMPING))) < 0.5**0.5 * averaged


def _round(
    system: System, update: _Update, relaxation: Array, allowed: Array, start: _Iterate
) -> tuple[_Iterate, Array, Array]:
    """The iterate after it, its estimate of ‖F‖, and its passes, which are at most `allowed`."""
    blocks = min(max(system.population // (4 * update.rows), 1), _LONGEST_ROUND)
    blocks = jnp.minimum(jnp.floor(allowed / update.passes), blocks)

    def advance(carry: tuple[Array, _Iterate, Array]) -> tuple[Array, _Iterate, Array]:
        iterate, size = update.step(carry[1], relaxation)
        return carry[0] + 1, iterate, jnp.hypot(carry[2], size)

    zero = jnp.zeros((), system.dtype)
    done, end, size = while_loop(lambda carry: carry[0] < blocks, advance, (zero, start, zero))
    return end, size * jnp.sqrt(system.population / update.rows / done), done * update.passes


def _relaxation(memory: _Memory, left: Array) -> Array:
    """Polyak's step has the share of the cost that can be removed, and the recent fall shows that.
    Once noise hides it, the steps shorten with time, and to nothing at the end of a budget."""
    fall = 1 - jnp.square(ratio(memory.norm, memory.average))
    remaining = 1 - memory.passes / (memory.passes + left)
    schedule = K("G0", .75) * remaining / (1 + memory.passes / K("TAU", 10))
    return memory.caution * jnp.where(fall > K("FALL", 0.5), jnp.maximum(fall, schedule), schedule)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptiveKaczmarz(Stage):
    judges: bool = field(metadata={"static": True})  # type: ignore[misc]

    def scatters(self, F: CapturedF) -> bool:
        return F.gathers

    def estimates(self, system: System) -> bool:
        return True

    def passes(self, system: System) -> float:
        blocks = [_block_passes(system, epochs.averaged_block(system))]
        return max(blocks + [_projection_passes(system)] * bool(epochs.projected_block(system)))

    def point(self, memory: _Memory) -> Array:
        return memory.iterate.x

    def init(self, system: System, start: Start) -> _Memory:
        x, zero, no = start.x, jnp.zeros((), system.dtype), jnp.array(False)
        iterate, far = _Iterate(x, Position.start(), zero + _FIRST_DAMPING, zero), zero + jnp.inf
        scales = scaling.Scales(jnp.ones_like(x), no)
        return _Memory(iterate, scales, no, jnp.int32(-1), zero, far, far, far, x, zero + 1, far, zero)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        left = jnp.asarray(jnp.inf if context.passes_left is None else context.passes_left, system.dtype)
        memory, spent = self._examine(system, memory, context, left - self.passes(system))
        old, key, is_first = memory.iterate, subkey(context.seed, -1), memory.rounds < 0
        # The driver's first step must not move x.
        run = partial(_round, system, relaxation=_relaxation(memory, left), start=old)
        run = partial(run, allowed=jnp.where(is_first, 0, left - spent))
        averaged = partial(run, _averaged(system, key, memory.scales.columns))
        if epochs.projected_block(system):
            new, size, passes = cond(memory.projects, partial(run, _projected(system, key)), averaged)
        else:
            new, size, passes = averaged()
        size = jnp.where(is_first, context.first_norm, size)

        # The round's rows alone cost more than all did at the start.
        diverged = ~(size * jnp.sqrt(jnp.minimum(passes, 0.25)) <= context.first_norm) | ~all_of(jnp.isfinite(new.x))
        new = new._replace(x=select(diverged, memory.safe_x, new.x))
        size = jnp.where(diverged, memory.least, size)
        weight = (4 / (memory.rounds + 5)).astype(size.dtype)
        average = jnp.where(is_first, size, memory.average ** (1 - weight * K("W",1)) * memory.norm ** (weight * K("W",1)))
        total, progress = memory.passes + spent + passes, average < 0.9 * memory.mark
        memory = memory._replace(
            iterate=new,
            rounds=memory.rounds + 1,
            passes=total,
            norm=size,
            average=average,
            least=jnp.minimum(size, memory.least),
            safe_x=select(size < memory.least, old.x, memory.safe_x),
            caution=jnp.where(diverged, memory.caution / 4, memory.caution),
            mark=jnp.where(progress, average, memory.mark),
            marked_at=jnp.where(progress, total, memory.marked_at),
        )
        patience = jnp.where(memory.projects, _PROJECTING_PATIENCE, _PATIENCE)
        is_over = (total - memory.marked_at > patience) & (left > _WORTH_HANDING_OVER)
        outcome = jnp.where(is_over, Outcome.GAVE_UP, Outcome.GOING)
        if K("DBG", 0): jax.debug.print("{p:.2f} cost {c:.4g} g {g:.2f} proj {j} lam {l:.0e} div {d}", p=total, c=size**2, g=_relaxation(memory,left), j=memory.projects, l=new.damping, d=diverged)
        return memory, Report(size, outcome=outcome, passes=spent + passes)

    def _examine(
        self, system: System, memory: _Memory, context: Context, allowed: Array
    ) -> tuple[_Memory, Array]:
        """J changes most at first. So the scales are renewed at the start and after 1, 4, 16, ...
        rounds, and the projection gets a trial."""
        rounds, iterate = memory.rounds, memory.iterate
        is_due = (rounds & (rounds - 1) == 0) & (rounds & 0x55555555 != 0) & ~memory.projects
        spent = jnp.zeros_like(allowed)
        if epochs.projected_block(system):
            # Rows can be alike only if most of them feel the same unknowns.
            tries = is_due & memory.scales.has_dense & (_projection_passes(system) <= allowed)
            trial = partial(_projection_pays, system, subkey(context.seed, -1), iterate)
            memory = memory._replace(projects=cond(tries, trial, lambda: memory.projects))
            spent += tries * _projection_passes(system)
        passes = scaling.probing_passes(system)
        probes = (is_due | (rounds < 0)) & ~memory.projects & (spent + passes <= allowed)
        renewed = partial(scaling.estimate_scales, system, iterate.x, context.key)
        memory = memory._replace(scales=when(probes, lambda _: renewed(), memory.scales))
        return memory, spent + probes * passes
