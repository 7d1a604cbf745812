"""The paper's averaged step on block after block, for as long as that pays.

One step of this stage is a *cycle* of a few passes, over which the relaxation falls to nothing. That
averages out the noise. The cycle's end is then judged on all rows, and kept only if it is lower.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when, while_loop
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._kaczmarz import updates
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import all_of, ratio
from jaxkacz._sampled import epochs, scaling
from jaxkacz._sampled.epochs import Position
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

# The passes of the first cycle. Each later one is twice as long as the one before.
_FIRST_CYCLE = 2.0
# Under noise a cycle's relaxation starts at this, and at half of it after so many passes.
_NOISY_RELAXATION, _HALVING_PASSES = 0.75, 10
# The running mean of the step's length is over about this many blocks.
_REMEMBERED_BLOCKS = 16
# The cost is estimated over a round: a quarter of a pass, or this many blocks if that is less.
_LONGEST_ROUND = 32
_PROBED_SHARE = 1 / 32
# A pass of b blocks is worth about b gradient steps, and k steps of L-BFGS about k². So the passes
# that pay are in proportion to b.
_PASSES_FOR_A_BLOCK = 1 / 16
# A cycle that removes less of the cost is down to the noise.
_LEAST_GAIN = 0.02
# With fewer passes left, L-BFGS could not make up for its slow start.
_WORTH_HANDING_OVER = 4
_POWER = 1
_MID = 0
_LEAST_CAUTION = 1e-3


class _Iterate(NamedTuple):
    """What changes at every block."""

    x: Array
    position: Position
    inverse_length: Array  # a running mean; 0 before the first step


class _Memory(NamedTuple):
    x: Array
    norm: Array  # on all rows; infinite until F has been evaluated
    position: Position
    scales: Array
    rounds: Array
    passes: Array  # in the cycles that were kept
    caution: Array  # a factor on the relaxation, which falls whenever a cycle diverges


class _Cycle(NamedTuple):
    """What changes at every round."""

    iterate: _Iterate
    scales: Array
    rounds: Array
    passes: Array
    estimate: Array  # of ‖F‖, by the latest round; infinite if that diverged
    average: Array  # of the estimates before it

    @property
    def fall(self) -> Array:
        """The share of the cost that has lately been removed."""
        return 1 - jnp.square(ratio(self.estimate, self.average))


def _block_passes(system: System) -> float:
    count = epochs.averaged_block(system)
    return system.passes_for(count) * (1 + system.recomputes_for(count))


def _round(
    system: System, key: Array, start: _Iterate, scales: Array, relaxation: Array, blocks: Array
) -> tuple[_Iterate, Array]:
    """Also the norm of the blocks' residuals, each as it was before x moved towards it."""
    count = epochs.averaged_block(system)

    def take(carry: tuple[Array, _Iterate, Array]) -> tuple[Array, _Iterate, Array]:
        done, old, total = carry
        block = system.subset(old.position.rows(system, key, count))
        sample, size, _ = Sampler(1.0).draw(block, old.x, key, old.position.epoch, None)
        length, direction = updates.project(sample, sample.drawn, scales=scales)
        # A block's own length is short where its rows are steep, which would bias the fit against
        # them. So as the steps shorten, the mean over recent blocks takes its place.
        own, mean = ratio(-1, length), old.inverse_length
        mean = jnp.where(mean > 0, mean + (own - mean) / _REMEMBERED_BLOCKS, own)
        length = ratio(-relaxation, relaxation * own + (1 - relaxation) * mean)
        x = system.box.move(old.x, length * direction)
        new = _Iterate(x, old.position.after(system, count), mean)
        return done + 1, new, jnp.hypot(total, size)

    zero = jnp.zeros((), system.dtype)
    return while_loop(lambda carry: carry[0] < blocks, take, (zero, start, zero))[1:]


def _with_scales(system: System, cycle: _Cycle, context: Context, most_passes: Array) -> _Cycle:
    """J changes most at first, so they are renewed at the start and after 1, 4, 16, ... rounds."""
    is_root = context.goal.is_root and not system.is_wide
    if scaling.has_one_scale(system) and not is_root:
        return cycle
    passes, rounds = scaling.probing_passes(system, _PROBED_SHARE), cycle.rounds
    is_power_of_four = (rounds & (rounds - 1) == 0) & (rounds & 0x2AAAAAAA == 0)
    is_due = is_power_of_four & (cycle.fall < 0.9) & (cycle.passes + passes <= most_passes)

    def renewed(cycle: _Cycle) -> _Cycle:
        key = subkey(context.key, rounds)
        norms, is_dense, _ = scaling.probe_columns(system, cycle.iterate.x, key, _PROBED_SHARE)
        scales = jnp.where(is_dense & is_root, norms, scaling.pooled(system, norms))
        return cycle._replace(scales=scaling.centred(scales), passes=cycle.passes + passes)

    return when(is_due, renewed, cycle)


def _cycle(system: System, memory: _Memory, context: Context, length: Array, most: Array) -> _Cycle:
    """It takes `length` passes; or more, up to `most`, while the cost falls fast."""
    count, each = epochs.averaged_block(system), _block_passes(system)
    in_round = min(max(system.population // (4 * count), 1), _LONGEST_ROUND)
    key, zero = subkey(context.seed, -1), jnp.zeros((), system.dtype)
    # After a test that failed, the norm is within the target already.
    target = jnp.minimum(context.target / 4, memory.norm / 100) if context.goal.is_root else 0

    def proceed(cycle: _Cycle) -> Array:
        is_wanted = (cycle.passes < length) | (cycle.fall > 0.5)
        is_open = jnp.isfinite(cycle.estimate) & (cycle.estimate > target)
        return is_wanted & is_open & (cycle.passes + each <= most)

    def advance(cycle: _Cycle) -> _Cycle:
        cycle = _with_scales(system, cycle, context, most - each)
        # A whole step would remove all of the cost, and the recent fall shows what share of it can
        # be removed. Once noise hides that, the steps shorten with time.
        remaining = jnp.maximum(1 - (cycle.passes + _MID*in_round*each) / length, 0)
        scheduled = _NOISY_RELAXATION * remaining**_POWER / (1 + memory.passes / _HALVING_PASSES)
        relaxation = memory.caution * jnp.maximum(scheduled, (cycle.fall > 0.5) * cycle.fall)
        blocks = jnp.clip(jnp.floor((most - cycle.passes) / each), 1, in_round)
        iterate, size = _round(system, key, cycle.iterate, cycle.scales, relaxation, blocks)
        # It has surely diverged if its rows alone cost more than all did at the start.
        is_sound = (size <= context.first_norm) & all_of(jnp.isfinite(iterate.x))
        estimate = jnp.where(is_sound, size / jnp.sqrt(blocks * count / system.population), jnp.inf)
        weight = 4 / (cycle.rounds + 5).astype(system.dtype)
        average = cycle.average ** (1 - weight) * cycle.estimate**weight
        passes = cycle.passes + blocks * each
        return _Cycle(iterate, cycle.scales, cycle.rounds + 1, passes, estimate, average)

    iterate = _Iterate(memory.x, memory.position, zero)
    start = _Cycle(iterate, memory.scales, memory.rounds, zero, memory.norm, memory.norm)
    return while_loop(proceed, advance, start)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AveragedKaczmarz(Stage):
    def scatters(self, F: CapturedF) -> bool:
        return F.gathers

    def passes(self, system: System) -> float:
        return 1.001 + _block_passes(system)  # rounding must not leave a cycle without a block

    def init(self, system: System, start: Start) -> _Memory:
        x, zero = start.x, jnp.zeros((), system.dtype)
        scales, rounds = jnp.ones_like(x), jnp.int32(0)
        return _Memory(x, start.norm, Position.start(), scales, rounds, zero, zero + 1)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        is_first = jnp.isinf(memory.norm)  # the cycle is then empty, and x0 is judged
        most = jnp.asarray(context.passes_allowed - 1, system.dtype)
        length = _FIRST_CYCLE + memory.passes
        length = jnp.where(most < length + _WORTH_HANDING_OVER, most, length)
        cycle = _cycle(system, memory, context, length, most)

        has_diverged, end = jnp.isinf(cycle.estimate) & ~is_first, cycle.iterate.x
        size = cond(~has_diverged, lambda: system.norm(end), lambda: cycle.estimate)
        has_diverged |= jnp.isnan(size) & ~is_first
        is_kept, left = (size < memory.norm) | is_first, jnp.square(ratio(size, memory.norm))
        passes = memory.passes + jnp.where(is_kept, cycle.passes, 0)
        caution = jnp.where(has_diverged, memory.caution / 4, memory.caution)

        blocks = system.population / epochs.averaged_block(system)
        is_early = (passes < _PASSES_FOR_A_BLOCK * blocks) & (left < 1 - _LEAST_GAIN)
        pays = is_early
        goes_on = is_first | jnp.where(has_diverged, caution > _LEAST_CAUTION, pays)
        x, size = select(is_kept, (end, size), (memory.x, memory.norm))
        rounds = jnp.where(is_kept, cycle.rounds, 0)
        memory = _Memory(x, size, cycle.iterate.position, cycle.scales, rounds, passes, caution)
        outcome = Outcome.of(stalled=~goes_on)
        return memory, Report(size, outcome=outcome, passes=cycle.passes + jnp.isfinite(cycle.estimate) + is_first)
