"""Damped projections on blocks that grow, for rows that are too alike to average, as a network's.

One step of this stage is a *round* of projections, whose mean is judged on all rows. When the gain
on the blocks no longer carries over to all rows, the blocks double. At all rows this is
Levenberg-Marquardt.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import cond, select, vary, while_loop
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import norm, ratio
from jaxkacz._sampled import projections, weighted_blocks
from jaxkacz._sampled.weighted_blocks import Chances
from jaxkacz._systems.system import System

# A round has this many chunks, or a quarter of all if that is more. Its mean is mostly of the
# points in the last of so many parts.
_ROUND, _PARTS = 16, 4
# A whole projection fits its block at the expense of all other rows.
_RELAXATION = 0.3
# A projection is cut to this share of x, since a longer one can saturate a network for good. The
# cut is limited, or x could never leave 0.
_LONGEST_STEP, _DEEPEST_CUT = 0.5, 0.1
# A projection is tested on held-out rows, one for so many of its own.
_THINNING = 4
# Their cost may rise by the first factor, and that of a round's mean by the second over the best.
# A network that must always go downhill stays in the first valley that it meets.
_TOLERATED_RISE, _TOLERATED_EXCESS = 1.3, 4
_USUAL_DAMPING, _MOST_DAMPING = 1e-2, 1e3
# A projection that leaves less of its block's cost needs no less damping.
_CLOSE_FIT = 0.1
# The blocks double after so many rounds without this fall of the cost; or at once if a round
# changes it by less than this share, which shows that noise holds it up.
_WAIT, _FALL, _STEADY = 4, 0.7, 0.1
# JᵀJ pays from this many chunks, with so many unknowns. Else shorter steps stand in for growth.
_FEWEST_CHUNKS, _MOST_UNKNOWNS, _MOST_SHORTENING = 4, 4096, 16
# Where rows are alike, a gradient of L-BFGS removes about this share of the cost. The stage hands
# over once it has fallen behind that by so many gradients, or its largest blocks change nothing.
_RIVAL_GAIN, _PATIENCE, _SETTLED = 0.003, 100, 1e-3
# A gradient takes as long for each byte that F writes as this many operations of a matrix product.
_OPERATIONS = 50


class _ProjectedIterate(NamedTuple):
    """What changes at every block."""

    x: Array
    scales: Array  # 0 before the first
    damping: Array
    is_alike: Array


class _ProjectedMemory(NamedTuple):
    x: Array  # the best point
    norm: Array  # on all rows
    iterate: _ProjectedIterate
    latest: Array  # the norm there
    sizes: list[Array]  # of each row's residual there
    growth: Array  # of the blocks, as a factor
    mark: Array  # the best norm when it last fell or the blocks grew
    waited: Array  # rounds since then
    lag: Array  # behind L-BFGS, in gradients


def _can_grow(system: System) -> bool:
    return system.unknowns <= _MOST_UNKNOWNS


def _most_growth(system: System) -> int:
    if not _can_grow(system):
        return _MOST_SHORTENING
    return max(weighted_blocks.chunks_in_all(system), _FEWEST_CHUNKS)


def _chunk_passes(system: System) -> float:
    """With its held-out rows, before and after the step."""
    own = max(part.jacobian_passes for part in system.parts if part.separable)
    held_out = weighted_blocks.chunk_passes(system, _THINNING)
    return own * weighted_blocks.chunk_passes(system) + 2 * held_out


def _gradients(system: System, chunks: Array) -> Array:
    """The time that a block takes, in gradients on all rows."""
    n, rows = float(system.unknowns), system.equations / weighted_blocks.chunks_in_all(system)
    chunks, gradient = chunks.astype(system.dtype), system.population * system.row_bytes
    by_rows, by_columns = (n / (_OPERATIONS * gradient) * k for k in (4 * rows**2, n**2))
    algebra = jnp.where(chunks > 1, by_columns * (1 + 2 * chunks * rows / n), by_rows)
    return chunks * _chunk_passes(system) + algebra


def _after_block(
    system: System,
    memory: _ProjectedMemory,
    chances: list[Chances],
    chunks: Array,
    old: _ProjectedIterate,
    key: Array,
) -> _ProjectedIterate:
    def chunk(number: Array) -> tuple[Array, Array]:
        return weighted_blocks.jacobian(weighted_blocks.draw(system, chances, key, number), old.x)

    given, units = (system, old.x, chunk, old.damping), (memory.norm, old.scales)
    by_rows = partial(projections.by_rows, *given, old.scales[0] == 0)
    by_columns = partial(projections.by_columns, *given, chunks, units)
    found = cond(chunks > 1, by_columns, by_rows) if _can_grow(system) else by_rows()

    is_whole = chunks >= weighted_blocks.chunks_in_all(system)
    shortened = _RELAXATION * chunks.astype(system.dtype) / memory.growth.astype(system.dtype)
    step = jnp.where(is_whole, 1, shortened) * found.step
    cut = ratio(_LONGEST_STEP * norm(found.scales * old.x), norm(found.scales * step))
    x = system.box.move(old.x, jnp.clip(cut, _DEEPEST_CUT, 1) * step)

    def held_out(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = weighted_blocks.draw(system, chances, subkey(key, -1), carry[0], _THINNING)
        sizes = lax.map(lambda at: norm(weighted_blocks.residual(rows, at)), jnp.stack([old.x, x]))
        return carry[0] + 1, jnp.hypot(carry[1], sizes)

    # A step on all rows is a round by itself, and is judged on them.
    start = jnp.int32(0), vary(jnp.zeros(2, system.dtype), system.form.varying)
    _, (before, after) = while_loop(lambda c: (c[0] < chunks) & ~is_whole, held_out, start)
    accepted = (after <= _TOLERATED_RISE**0.5 * before) & found.is_alike
    is_enough = (found.left < _CLOSE_FIT) & (after > 0.9 * before)
    factor = jnp.select([~accepted, after > before, is_enough], [10.0, 2.0, 1.0], 1 / 3)
    damping = jnp.clip(old.damping * factor.astype(system.dtype), system.eps, _MOST_DAMPING)
    return _ProjectedIterate(jnp.where(accepted, x, old.x), found.scales, damping, found.is_alike)


def _round(
    system: System, memory: _ProjectedMemory, key: Array, chunks: Array, blocks: Array
) -> tuple[_ProjectedIterate, Array]:
    """With x at the round's mean, which has less noise than its end. Also the blocks it took."""
    chances = weighted_blocks.chances(system, memory.sizes, chunks)

    def advance(
        carry: tuple[Array, _ProjectedIterate, Array],
    ) -> tuple[Array, _ProjectedIterate, Array]:
        done, old, mean = carry
        new = _after_block(system, memory, chances, chunks, old, subkey(key, done))
        weight = jnp.minimum(_PARTS / (done + 1).astype(system.dtype), 1)
        return done + 1, new, system.box.move(mean, weight * (new.x - mean))

    start = jnp.int32(0), memory.iterate, memory.iterate.x
    done, end, mean = while_loop(lambda c: (c[0] < blocks) & c[1].is_alike, advance, start)
    return end._replace(x=mean), done


def _judged(
    system: System, old: _ProjectedMemory, end: _ProjectedIterate, sizes: list[Array], effort: Array
) -> _ProjectedMemory:
    """After a round. One that has gone far uphill is taken back, with more damping."""
    size = norm(jnp.stack(list(map(norm, sizes))))
    x, least = select(size < old.norm, (end.x, size), (old.x, old.norm))
    is_largest = old.growth >= _most_growth(system)
    is_kept = size <= jnp.where(is_largest, 1, _TOLERATED_EXCESS**0.5) * old.norm
    end = end._replace(damping=jnp.where(size <= least, 1, 3) * end.damping)
    back = end._replace(x=old.x, damping=3 * jnp.maximum(end.damping, old.iterate.damping))
    iterate, latest, sizes = select(is_kept, (end, size, sizes), (back, old.norm, old.sizes))

    has_fallen = least < _FALL**0.5 * old.mark
    is_steady = jnp.abs(size / old.latest - 1) < _STEADY / 2
    grows = ~has_fallen & (is_steady | (old.waited + 1 >= _WAIT))
    growth = jnp.minimum(jnp.where(grows, 2, 1) * old.growth, _most_growth(system))
    mark, waited = select(has_fallen | grows, (least, 0 * old.waited), (old.mark, old.waited + 1))
    lag = jnp.fmax(old.lag + effort - 2 * jnp.log(old.norm / least) / _RIVAL_GAIN, 0)
    is_settled = is_largest & (jnp.abs(size / old.latest - 1) < _SETTLED / 2)
    lag = jnp.where(is_settled, jnp.inf, lag)
    return _ProjectedMemory(x, least, iterate, latest, sizes, growth, mark, waited, lag)


@jax.tree_util.register_static
@dataclass(frozen=True)
class ProjectedKaczmarz(Stage):
    """It hands over at once if the rows of its first block are not alike."""

    moves_at_once: ClassVar[bool] = True

    def passes(self, system: System) -> float:
        return 1 + _chunk_passes(system)

    def has_large_memory(self, system: System) -> bool:
        return _can_grow(system)

    def init(self, system: System, start: Start) -> _ProjectedMemory:
        x, size, zero, none = start.x, start.norm, jnp.zeros((), system.dtype), jnp.int32(0)
        iterate = _ProjectedIterate(x, jnp.zeros_like(x), zero + _USUAL_DAMPING, jnp.array(True))
        sizes = [jnp.ones(part.rows, system.dtype) for part in system.parts]
        return _ProjectedMemory(x, size, iterate, size, sizes, none + 1, size, none, zero)

    def step(
        self, system: System, memory: _ProjectedMemory, context: Context
    ) -> tuple[_ProjectedMemory, Report]:
        all_chunks, each = weighted_blocks.chunks_in_all(system), _chunk_passes(system)
        is_grown = _can_grow(system) & (memory.growth >= _FEWEST_CHUNKS)
        chunks = jnp.where(is_grown, memory.growth, 1)
        blocks = jnp.maximum(max(_ROUND, all_chunks // 4) // chunks, 1)
        blocks = jnp.where(chunks >= all_chunks, 1, blocks)
        # Only the first round is cut to the budget. The luck of a later one that was cut could make
        # a larger budget end higher.
        allowed = jnp.asarray(context.passes_allowed).astype(system.dtype)
        affordable = jnp.clip(jnp.floor((allowed - 1) / each), 1, 2**30).astype(jnp.int32)
        is_paid = (blocks * chunks <= affordable) | (memory.iterate.scales[0] == 0)
        blocks = jnp.where(is_paid, jnp.minimum(blocks, affordable), 0)
        end, blocks = _round(system, memory, context.key, chunks, blocks)

        def judged() -> _ProjectedMemory:
            effort = 1 + blocks.astype(system.dtype) * _gradients(system, chunks)
            return _judged(system, memory, end, weighted_blocks.row_sizes(system, end.x), effort)

        is_judged = is_paid & end.is_alike
        following = cond(is_judged, judged, lambda: memory)
        is_over = ~end.is_alike | (following.lag > _PATIENCE) | (following.norm == 0)
        passes = (blocks * chunks).astype(system.dtype) * each + jnp.where(is_judged, 1, 0)
        passes, outcome = jnp.where(is_paid, passes, allowed), Outcome.of(hands_over=is_over)
        return following, Report(following.norm, outcome=outcome, moved=is_judged, passes=passes)
