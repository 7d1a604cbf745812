"""The paper's averaged step on block after block, for as long as that pays.

One step of this stage is a *cycle* of a few passes, over which the relaxation falls to nothing,
to average out the noise. The cycle's end is then judged on all rows, and kept only if it is lower.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when, while_loop
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._kaczmarz import updates
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import all_of, norm, ratio
from jaxkacz._sampled import epochs, scaling
from jaxkacz._sampled.epochs import Position
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

# A pass of b blocks is worth about b gradient steps, and k steps of L-BFGS about k². So the passes
# that pay are in proportion to b.
_PASSES_FOR_A_BLOCK = 1 / 4
# A block of fewer rows is so unlike the others that it counts as a part of one.
_TYPICAL_ROWS = 8
# The first cycle takes half, within this range. Each later one is as long as all before.
_SHORTEST_CYCLE, _FIRST_CYCLE = 2.0, 4.0
# A cycle that removes less of the cost is down to the noise.
_LEAST_GAIN = 0.02
# The cost is estimated over a round: a quarter of a pass, within this range of blocks.
_SHORTEST_ROUND, _LONGEST_ROUND = 8, 32
# Under noise a cycle's relaxation starts at this, and at half of it after so many passes.
_NOISY_RELAXATION, _HALVING_PASSES = 0.75, 10
# The running mean of the step's length is over about this many blocks.
_REMEMBERED_BLOCKS = 16
# A whole step is at most this many times the one that would minimise its block's cost.
_MOST_OVERSHOOT = 3
_PROBED_SHARE, _CAUTIOUS_SHARE = 1 / 32, 0.3
_LEAST_CAUTION = 1e-3


class _AveragedIterate(NamedTuple):
    """What changes at every block."""

    x: Array
    position: Position
    inverse_length: Array  # a running mean; 0 before the first step
    slope: Array  # ‖Jδ‖/‖δ‖ in scaled unknowns, for the first step δ of the round


class _Cycle(NamedTuple):
    """What changes at every round."""

    iterate: _AveragedIterate
    scales: Array
    rounds: Array
    passes: Array
    length: Array  # the passes at which the relaxation reaches 0
    estimate: Array  # of ‖F‖, by the latest round; infinite if that diverged
    average: Array  # of the estimates before it

    @property
    def fall(self) -> Array:
        """The share of the cost that has lately been removed."""
        return 1 - jnp.square(ratio(self.estimate, self.average))


class _AveragedMemory(NamedTuple):
    x: Array
    norm: Array  # on all rows
    position: Position
    scales: Array
    rounds: Array
    passes: Array  # in the cycles that were kept
    caution: Array  # a factor on the relaxation, which falls whenever a cycle diverges


def _block_passes(system: System) -> float:
    count = epochs.averaged_block(system)
    return system.passes_for(count) * (1 + system.recomputes_for(count))


def _block_step(
    system: System,
    key: Array,
    old: _AveragedIterate,
    scales: Array,
    relaxation: Array,
    is_first: Array,
) -> tuple[_AveragedIterate, Array]:
    """Also the norm of the block's residual, before x has moved towards it."""
    count = epochs.averaged_block(system)
    block = system.subset(old.position.rows(system, key, count))
    sample, size, _ = Sampler(1.0).draw(block, old.x, key, old.position.epoch, None)
    length, direction = updates.project(sample, sample.drawn, scales=scales)
    # A block's own length is short where its rows are steep, which would bias the fit against
    # them. So as the steps shorten, the mean over recent blocks takes its place.
    own, mean = ratio(-1, length), old.inverse_length
    mean = jnp.where(mean > 0, mean + (own - mean) / _REMEMBERED_BLOCKS, own)
    inverse = relaxation * own + (1 - relaxation) * mean

    def moved(slope: Array) -> Array:
        """The paper's length assumes that the block has a root, and is linear up to there."""
        least = slope * ratio(slope, size) / _MOST_OVERSHOOT
        return system.box.move(old.x, ratio(-relaxation, jnp.maximum(inverse, least)) * direction)

    def measured(slope: Array) -> Array:
        x = moved(slope)
        found = ratio(norm(block.residual(x) - sample.residual), norm(scales * (x - old.x)))
        return jnp.where(jnp.isfinite(found), found, slope)

    slope = when(is_first, measured, old.slope)
    return _AveragedIterate(moved(slope), old.position.after(system, count), mean, slope), size


def _with_scales(system: System, cycle: _Cycle, context: Context, most_passes: Array) -> _Cycle:
    """They are renewed at the start and after 1, 4, 16, ... rounds."""
    if not scaling.differ(system, context.goal.is_root):
        return cycle
    passes, rounds = scaling.probing_passes(system, _PROBED_SHARE), cycle.rounds
    is_due = scaling.is_power_of_four(rounds) & ((cycle.fall < 0.9) | (rounds <= 1))
    is_due &= cycle.passes + passes <= most_passes

    def renewed(cycle: _Cycle) -> _Cycle:
        key = subkey(context.key, rounds)
        columns = scaling.probe_columns(system, cycle.iterate.x, key, _PROBED_SHARE)
        scales = scaling.first_scales(system, columns, context.goal.is_root)
        if not scaling.has_one_scale(system):
            least = scaling.cautious(system, cycle.iterate.x, _CAUTIOUS_SHARE * cycle.estimate)
            scales = jnp.where(rounds == 0, jnp.maximum(scales, least), scales)
        return cycle._replace(scales=scaling.centred(scales), passes=cycle.passes + passes)

    return when(is_due, renewed, cycle)


def _cycle(
    system: System, memory: _AveragedMemory, context: Context, length: Array, most: Array
) -> _Cycle:
    """It takes `length` passes; or more, up to `most`, while the cost falls fast."""
    count, each = epochs.averaged_block(system), _block_passes(system)
    in_pass = -(-system.population // count)
    in_round = min(max(in_pass // 4, _SHORTEST_ROUND), _LONGEST_ROUND, in_pass)
    key, zero = subkey(context.seed, -1), jnp.zeros((), system.dtype)
    # It stops for a root's first test. If that fails, it goes on to rounding level.
    target = jnp.where(context.goal.is_root & (memory.norm > context.target), context.target / 4, 0)
    first = _NOISY_RELAXATION / (1 + memory.passes / _HALVING_PASSES)

    def removable(cycle: _Cycle) -> Array:
        """A whole step would remove all of the cost, and a fast fall shows what share of it can be
        removed. The estimates of long rounds lag too much to tell."""
        return jnp.where((cycle.fall > 0.5) & (in_round <= in_pass // 2), cycle.fall, 0)

    def proceed(cycle: _Cycle) -> Array:
        is_wanted = (cycle.passes + each < cycle.length) | (removable(cycle) > 0)
        is_open = jnp.isfinite(cycle.estimate) & (cycle.estimate > target)
        return is_wanted & is_open & (cycle.passes + 2 * each <= most)

    def one_round(cycle: _Cycle) -> _Cycle:
        cycle = _with_scales(system, cycle, context, most - 2 * each)
        least = removable(cycle)
        # Long steps leave noise, so a pass of shorter ones must follow them.
        passes = cycle.passes + each  # for the slope
        settled = jnp.clip(passes + in_round * each + 1, cycle.length, most)
        length = jnp.where(least > 0, settled, cycle.length)
        blocks = jnp.clip(jnp.floor((length - passes) / each), 1, in_round)

        def take(
            carry: tuple[Array, _AveragedIterate, Array],
        ) -> tuple[Array, _AveragedIterate, Array]:
            done, iterate, total = carry
            scheduled = first * (1 - (cycle.passes + done * each) / length)
            relaxation = memory.caution * jnp.maximum(scheduled, least)
            iterate, size = _block_step(system, key, iterate, cycle.scales, relaxation, done == 0)
            return done + 1, iterate, jnp.hypot(total, size)

        _, iterate, size = while_loop(lambda c: c[0] < blocks, take, (zero, cycle.iterate, zero))
        # It has surely diverged if a pass of its rows costs twice what all did at the start.
        is_sound = (size <= 2**0.5 * context.first_norm) & all_of(jnp.isfinite(iterate.x))
        estimate = jnp.where(is_sound, size / jnp.sqrt(blocks * count / system.population), jnp.inf)
        weight = 4 / (cycle.rounds + 5).astype(system.dtype)
        average = cycle.average ** (1 - weight) * cycle.estimate**weight
        passes += blocks * each
        return _Cycle(iterate, cycle.scales, cycle.rounds + 1, passes, length, estimate, average)

    iterate = _AveragedIterate(memory.x, memory.position, zero, zero)
    start = _Cycle(iterate, memory.scales, memory.rounds, zero, length, memory.norm, memory.norm)
    return while_loop(proceed, one_round, start)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AveragedKaczmarz(Stage):
    moves_at_once: ClassVar[bool] = True

    def scatters(self, F: CapturedF) -> bool:
        return F.gathers

    def passes(self, system: System) -> float:
        return 1.001 + 2 * _block_passes(system)  # rounding must not leave a cycle empty

    def init(self, system: System, start: Start) -> _AveragedMemory:
        x, zero = start.x, jnp.zeros((), system.dtype)
        scales, rounds = jnp.ones_like(x), jnp.int32(0)
        return _AveragedMemory(x, start.norm, Position.start(), scales, rounds, zero, zero + 1)

    def step(
        self, system: System, memory: _AveragedMemory, context: Context
    ) -> tuple[_AveragedMemory, Report]:
        count = max(epochs.averaged_block(system), _TYPICAL_ROWS)
        paying = _PASSES_FOR_A_BLOCK * system.population / count
        length = jnp.maximum(min(max(paying / 2, _SHORTEST_CYCLE), _FIRST_CYCLE), memory.passes)
        most = jnp.asarray(context.passes_allowed - 1).astype(system.dtype)
        # The budget only cuts a cycle. If it could stretch one, a larger budget might end higher.
        cycle = _cycle(system, memory, context, jnp.minimum(length, most), most)

        is_judged, end = jnp.isfinite(cycle.estimate), cycle.iterate.x
        size = cond(is_judged, lambda: system.norm(end), lambda: cycle.estimate)
        is_kept, has_diverged = size < memory.norm, ~jnp.isfinite(size)
        passes = memory.passes + jnp.where(is_kept, cycle.passes, 0)
        caution = jnp.where(has_diverged, memory.caution / 4, memory.caution)
        pays = (passes < 0.8 * paying) & (size < (1 - _LEAST_GAIN / 2) * memory.norm)
        pays |= is_kept & (size <= context.target) & context.goal.is_root  # it was cut short
        goes_on = jnp.where(has_diverged, caution > _LEAST_CAUTION, pays)

        x, size = select(is_kept, (end, size), (memory.x, memory.norm))
        rounds = jnp.where(is_kept, cycle.rounds, 0)
        memory = _AveragedMemory(
            x, size, cycle.iterate.position, cycle.scales, rounds, passes, caution
        )
        outcome = Outcome.of(hands_over=~goes_on | (size == 0))
        return memory, Report(
            size, outcome=outcome, passes=cycle.passes + jnp.where(is_judged, 1, 0)
        )
