"""Kaczmarz steps that tune themselves, for many rows and many unknowns.

One step of this stage is a *round* of blocks. A block is evaluated before x moves towards it, so a
round's residuals measure the cost on rows that x has not just been fitted to. The relaxation, and
when to stop, follow from that measure.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when, while_loop
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import all_of, ratio
from jaxkacz._sampled import block_steps, epochs, scaling
from jaxkacz._sampled.block_steps import BlockStep, Iterate
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

# A round is a quarter of a pass, or this many blocks if that is less.
_LONGEST_ROUND = 32
# Under noise the relaxation starts at this, and has halved after so many passes.
_NOISY_RELAXATION, _HALVING_PASSES = 0.75, 10
# A whole projection fits its block at the expense of all other rows.
_PROJECTED_RELAXATION = 0.5
# The passes allowed without a fall of the norm by a tenth. L-BFGS does as well as slow averaged
# steps, but far worse than slow projections.
_AVERAGED_PATIENCE, _PROJECTED_PATIENCE = 2, 20
# With fewer passes left, a method on all rows could not make up for its slow start.
_WORTH_HANDING_OVER = 10


class _Progress(NamedTuple):
    """The rounds' estimates of ‖F‖."""

    rounds: Array  # -1 before the driver's first step, which must not move x
    passes: Array
    latest: Array
    average: Array  # geometric, over about the last quarter of the rounds before the latest
    mark: Array  # the average when it had last fallen by a tenth
    passes_at_mark: Array

    def after(self, size: Array, passes: Array) -> "_Progress":
        weight = 4 / (self.rounds + 5).astype(size.dtype)
        average = self.average ** (1 - weight) * self.latest**weight
        passes, fell = self.passes + passes, average < 0.9 * self.mark
        marks = select(fell, (average, passes), (self.mark, self.passes_at_mark))
        return _Progress(self.rounds + 1, passes, size, average, *marks)

    @property
    def fall(self) -> Array:
        """The share of the cost that has lately been removed."""
        return 1 - jnp.square(ratio(self.latest, self.average))


class _Memory(NamedTuple):
    iterate: Iterate
    scales: scaling.Scales
    projects: Array  # whether the update is the damped projection
    progress: _Progress
    safe_x: Array  # where the round with the least estimate began
    safe_norm: Array
    caution: Array  # a factor on the relaxation, which falls whenever x has to go back there
    horizon: Array  # the passes after which it hands over; infinite until progress is slow


def _relaxation(memory: _Memory, passes_left: Array) -> Array:
    """Steps shorten to nothing as the stage nears its end, which averages out the noise.

    The averaged step would remove all of the cost, and the recent fall shows what share of it can
    be removed. Once noise hides that, it shortens with time too.
    """
    passes, fall = memory.progress.passes, memory.progress.fall
    remaining = 1 - passes / jnp.minimum(passes + passes_left, memory.horizon)
    scheduled = _NOISY_RELAXATION * remaining / (1 + passes / _HALVING_PASSES)
    averaging = jnp.where(fall > 0.5, jnp.maximum(fall, scheduled), scheduled)
    projecting = jnp.minimum(remaining, _PROJECTED_RELAXATION)
    return memory.caution * jnp.where(memory.projects, projecting, averaging)


class _Round(NamedTuple):
    iterate: Iterate
    norm: Array  # of all the residuals that it met
    share: Array  # of the rows that those were
    passes: Array


def _round(
    system: System, start: Iterate, relaxation: Array, most_passes: Array, step: BlockStep
) -> _Round:
    blocks = min(max(system.population // (4 * step.rows), 1), _LONGEST_ROUND)
    affordable = jnp.minimum(jnp.floor(most_passes / step.passes), blocks)

    def advance(carry: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
        iterate, size = step.take(carry[1], relaxation)
        return carry[0] + 1, iterate, jnp.hypot(carry[2], size)

    zero = jnp.zeros((), system.dtype)
    done, end, size = while_loop(lambda carry: carry[0] < affordable, advance, (zero, start, zero))
    return _Round(end, size, done * (step.rows / system.population), done * step.passes)


def _is_power_of_four(number: Array) -> Array:
    return (number & (number - 1) == 0) & (number & 0x55555555 != 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptiveKaczmarz(Stage):
    stops_itself: bool = field(metadata={"static": True})  # type: ignore[misc]

    def scatters(self, F: CapturedF) -> bool:
        return F.gathers

    def estimates(self, system: System) -> bool:
        return True

    def passes(self, system: System) -> float:
        projected = block_steps.projected_passes(system) if epochs.projected_block(system) else 0
        return max(block_steps.averaged_passes(system), projected)

    def point(self, memory: _Memory) -> Array:
        return memory.iterate.x

    def init(self, system: System, start: Start) -> _Memory:
        x, size, no, zero = start.x, start.norm, jnp.array(False), jnp.zeros((), system.dtype)
        progress = _Progress(jnp.int32(-1), zero, size, size, size, zero)
        scales = scaling.Scales(jnp.ones_like(x), no)
        return _Memory(Iterate.start(x), scales, no, progress, x, size, zero + 1, zero + jnp.inf)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        left = jnp.inf if context.passes_left is None else context.passes_left
        left, key = jnp.asarray(left, system.dtype), subkey(context.seed, -1)
        memory, examining = _examine(system, memory, key, context.key, left - self.passes(system))

        is_first = memory.progress.rounds < 0
        relaxation = _relaxation(memory, left)
        # Rounding must not leave a round without the one block that `passes` has set aside.
        allowed = jnp.where(is_first, 0, jnp.maximum(left - examining, 1.001 * self.passes(system)))
        take = partial(_round, system, memory.iterate, relaxation, allowed)
        by_averaging = partial(take, block_steps.averaged(system, key, memory.scales.columns))
        if epochs.projected_block(system):
            by_projecting = partial(take, block_steps.projected(system, key))
            taken = cond(memory.projects, by_projecting, by_averaging)
        else:
            taken = by_averaging()

        # It has surely diverged if its rows alone cost more than all did at the start.
        is_sound = (taken.norm <= context.first_norm) & all_of(jnp.isfinite(taken.iterate.x))
        size = jnp.where(is_sound & ~is_first, taken.norm / jnp.sqrt(taken.share), memory.safe_norm)
        restarted = Iterate.start(memory.safe_x)._replace(position=taken.iterate.position)
        progress = memory.progress.after(size, examining + taken.passes)
        memory = memory._replace(
            iterate=select(is_sound, taken.iterate, restarted),
            progress=progress,
            safe_x=select(size < memory.safe_norm, memory.iterate.x, memory.safe_x),
            safe_norm=jnp.minimum(size, memory.safe_norm),
            caution=jnp.where(is_sound, memory.caution, memory.caution / 4),
        )
        patience = jnp.where(memory.projects, _PROJECTED_PATIENCE, _AVERAGED_PATIENCE)
        is_slow = progress.passes - progress.passes_at_mark > patience
        # It then takes as long again to shorten its steps.
        winds_down = is_slow & (left > progress.passes + _WORTH_HANDING_OVER)
        horizon = jnp.minimum(memory.horizon, jnp.where(winds_down, 2 * progress.passes, jnp.inf))
        outcome = Outcome.of(stalled=progress.passes >= horizon)
        memory = memory._replace(horizon=horizon)
        return memory, Report(size, outcome=outcome, passes=examining + taken.passes)


def _examine(
    system: System, memory: _Memory, order_key: Array, probe_key: Array, most_passes: Array
) -> tuple[_Memory, Array]:
    """Renew the scales, and give the projection a trial. Also the passes that this took.

    J changes most at first, so this is due at the start, and after 1, 4, 16, ... rounds unless the
    cost has just fallen tenfold.
    """
    progress, iterate = memory.progress, memory.iterate
    is_due = (progress.rounds < 0) | (_is_power_of_four(progress.rounds) & (progress.fall < 0.9))
    passes = scaling.probing_passes(system)
    is_due &= ~memory.projects & (passes <= most_passes)
    renewed = partial(scaling.estimate_scales, system, iterate.x, probe_key)
    memory = memory._replace(scales=when(is_due, lambda _: renewed(), memory.scales))
    if not epochs.projected_block(system):
        return memory, jnp.where(is_due, passes, 0)

    more = block_steps.projected_passes(system)
    # Rows can be alike only if most of them feel the same unknowns.
    tries = is_due & memory.scales.has_dense & (passes + more <= most_passes)
    trial = partial(block_steps.projection_pays, system, order_key, iterate)
    memory = memory._replace(projects=cond(tries, trial, lambda: memory.projects))
    return memory, jnp.where(is_due, passes, 0) + jnp.where(tries, more, 0)
