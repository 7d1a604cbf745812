"""Damped projections on blocks that grow, for rows that are too alike to average, as a network's.

One step of this stage is a *round* of projections. Its end is judged on all rows, and kept only if
it is lower. When a round's gain on its blocks no longer carries over to the other rows, the blocks
double. At all rows this is Levenberg-Marquardt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import cond, select, vary, while_loop
from jaxkacz._backend.lapack import cholesky, solve_triangular
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._kaczmarz.damping import dense_projector
from jaxkacz._linear.dense import unit_columns
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import norm, ratio
from jaxkacz._sampled import scaling, weighted_blocks
from jaxkacz._sampled.weighted_blocks import Chances
from jaxkacz._systems.system import System

# Rows are alike if those before them leave less than this share of their squares unexplained.
_UNEXPLAINED = 0.15
# A round has this many chunks, or a quarter of all if that is more.
_ROUND = 16
# A whole projection fits its block at the expense of all other rows.
_RELAXATION = 0.5
# A projection is tested on held-out rows, one for so many of its own. Their cost may rise by this
# factor, since a step that helps on average often harms so few.
_THINNING, _TOLERATED_RISE = 4, 1.3
_USUAL_DAMPING, _MOST_DAMPING = 1e-2, 1e3
# A projection is cut to this share of x, since a longer one can saturate a network for good. The
# cut is limited, or x could never leave 0.
_LONGEST_STEP, _DEEPEST_CUT = 0.15, 0.02
# The blocks double after a round that leaves more than this share of the cost.
_CARRIED_OVER = 0.7
# A block of several chunks needs JᵀJ. With more unknowns, shorter steps stand in for larger blocks.
_MOST_UNKNOWNS, _MOST_SHORTENING = 4096, 16
# At their largest, it hands over after this many rounds in a row with less than this gain.
_PATIENCE, _LEAST_GAIN = 6, 0.01


class _Memory(NamedTuple):
    x: Array
    norm: Array  # on all rows; infinite until F has been evaluated
    sizes: list[Array]  # of each row's residual there
    scales: Array  # of the latest block; 0 before the first
    damping: Array
    growth: Array  # of the blocks, as a factor
    idle: Array  # rounds


class _Step(NamedTuple):
    """With one scale for each array of unknowns. With a scale of its own, a network's weight that
    has ceased to matter would be thrown far."""

    delta: Array
    scales: Array
    damping: Array  # as it was used, over the mean square of the rows of J
    is_alike: Array


def _are_alike(jacobian: Array) -> Array:
    """For unit columns. Cholesky's pivots are what the rows before each leave of it."""
    gram = jacobian @ jacobian.T
    gram *= ratio(len(gram), jnp.trace(gram))
    R = cholesky(gram + _USUAL_DAMPING * jnp.eye(len(gram), dtype=gram.dtype))
    return jnp.mean(jnp.square(jnp.diagonal(R))) - _USUAL_DAMPING < _UNEXPLAINED


def _limited(system: System, damping: Array, size: Array, x_length: Array) -> Array:
    """A damping in proportion to ‖r‖² vanishes at a root, and noise holds it up."""
    least = jnp.fmax(jnp.fmin(3 * jnp.square(size / x_length), _USUAL_DAMPING), system.eps)
    return jnp.clip(damping, least, _MOST_DAMPING)


def _by_rows(system: System, old: _Memory, chunk: Callable[[Array], tuple[Array, Array]]) -> _Step:
    """-Jᵀ(JJᵀ + λI)⁻¹r, for one chunk."""
    residual, jacobian = chunk(jnp.int32(0))
    size, (units, norms) = norm(residual), unit_columns(jacobian)
    is_alike = cond(old.scales[0] == 0, lambda: _are_alike(units), lambda: jnp.array(True))
    scales = scaling.pooled(system, norms)
    scales *= norm(norms / scales) / len(residual) ** 0.5  # JJᵀ gets a mean diagonal of 1
    free = jnp.where(system.box.unblocked(old.x, ratio(-residual, size) @ jacobian), 1 / scales, 0)
    damping = _limited(system, old.damping, size, norm(scales * old.x))
    delta = free * dense_projector(jacobian * free[None], residual)(damping)
    return _Step(delta, scales, damping, is_alike)


def _by_columns(
    system: System, old: _Memory, chunk: Callable[[Array], tuple[Array, Array]], chunks: Array
) -> _Step:
    """The same step as -(JᵀJ + λI)⁻¹Jᵀr, for any number of chunks."""

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, rows, size, gram, slope = carry
        residual, jacobian = chunk(number)
        jacobian, residual = jacobian / old.scales[None], residual / old.norm
        gram, slope = gram + jacobian.T @ jacobian, slope + residual @ jacobian
        return number + 1, rows + len(residual), jnp.hypot(size, norm(residual)), gram, slope

    zero, identity = jnp.zeros((), system.dtype), jnp.eye(system.unknowns, dtype=system.dtype)
    start = jnp.int32(0), zero, zero, 0 * identity, jnp.zeros_like(old.x)
    _, rows, size, gram, slope = while_loop(lambda carry: carry[0] < chunks, add, start)
    norms = old.scales * jnp.sqrt(jnp.diagonal(gram))
    scales = scaling.pooled(system, norms)
    scales *= norm(norms / scales) / jnp.sqrt(rows)
    free = jnp.where(system.box.unblocked(old.x, -slope), old.scales / scales, 0)
    damping = _limited(system, old.damping, size * old.norm, norm(scales * old.x))
    R = cholesky(free[:, None] * gram * free[None] + damping * identity)
    found = solve_triangular(R, solve_triangular(R, free * slope, transposed=True))
    return _Step(-found * (old.norm / scales), scales, damping, jnp.array(True))


def _can_grow(system: System) -> bool:
    return system.unknowns <= _MOST_UNKNOWNS


def _most_growth(system: System) -> int:
    return weighted_blocks.chunks_in_all(system) if _can_grow(system) else _MOST_SHORTENING


def _chunk_passes(system: System) -> float:
    """With its held-out rows, before and after the step."""
    own = max(part.jacobian_passes for part in system.parts if part.separable)
    return weighted_blocks.chunk_passes(system) * (own + 2 / _THINNING) * 1.05


def _projected(
    system: System, old: _Memory, chances: list[Chances], key: Array, chunks: Array
) -> tuple[_Memory, Array]:
    """After one block, and whether its rows were alike. A step that harms held-out rows is refused,
    and the damping grows."""

    def chunk(number: Array) -> tuple[Array, Array]:
        return weighted_blocks.jacobian(weighted_blocks.draw(system, chances, key, number), old.x)

    def by_rows() -> _Step:
        return _by_rows(system, old, chunk)

    is_whole = chunks >= weighted_blocks.chunks_in_all(system)
    if _can_grow(system):
        step = cond(chunks > 1, lambda: _by_columns(system, old, chunk, chunks), by_rows)
    else:
        step = by_rows()
    delta = step.delta * jnp.where(is_whole, 1, _RELAXATION) * (chunks / old.growth).astype(system.dtype)
    share = ratio(_LONGEST_STEP * norm(step.scales * old.x), norm(step.scales * delta))
    x = system.box.move(old.x, jnp.clip(share, _DEEPEST_CUT, 1) * delta)

    def held_out(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, totals = carry
        rows = weighted_blocks.draw(system, chances, subkey(key, -1), number, _THINNING)
        sizes = lax.map(lambda at: norm(weighted_blocks.residual(rows, at)), jnp.stack([old.x, x]))
        return number + 1, jnp.hypot(totals, sizes)

    start = jnp.int32(0), vary(jnp.zeros(2, system.dtype), system.form.varying)
    _, (before, after) = while_loop(lambda c: c[0] < jnp.where(is_whole, 0, chunks), held_out, start)
    accepted = (after <= _TOLERATED_RISE**0.5 * before) & step.is_alike
    x, damping = select(accepted, (x, step.damping / 3), (old.x, 10 * step.damping))
    return old._replace(x=x, scales=step.scales, damping=damping), step.is_alike


@jax.tree_util.register_static
@dataclass(frozen=True)
class ProjectedKaczmarz(Stage):
    """It hands over at once if the rows of its first block are not alike."""

    def passes(self, system: System) -> float:
        return 1 + _chunk_passes(system)

    def is_bulky(self, system: System) -> bool:
        return _can_grow(system)

    def init(self, system: System, start: Start) -> _Memory:
        sizes = [jnp.ones(part.rows, system.dtype) for part in system.parts]
        damping, scales = jnp.full((), _USUAL_DAMPING, system.dtype), jnp.zeros_like(start.x)
        return _Memory(start.x, start.norm, sizes, scales, damping, jnp.int32(1), jnp.int32(0))

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        is_first, all_chunks = jnp.isinf(memory.norm), weighted_blocks.chunks_in_all(system)
        affordable = jnp.floor((context.passes_allowed - 1) / _chunk_passes(system))
        affordable = jnp.clip(affordable, 1, 2**30).astype(jnp.int32)
        chunks = jnp.minimum(memory.growth, affordable) if _can_grow(system) else jnp.int32(1)
        blocks = jnp.maximum(jnp.minimum(max(_ROUND, all_chunks // 4), affordable) // chunks, 1)
        blocks = jnp.where(is_first, 0, jnp.where(chunks >= all_chunks, 1, blocks))
        chances = weighted_blocks.chances(system, memory.sizes, chunks)

        def advance(carry: tuple[Array, _Memory, Array]) -> tuple[Array, _Memory, Array]:
            key = subkey(context.key, carry[0])
            return carry[0] + 1, *_projected(system, carry[1], chances, key, chunks)

        start = jnp.int32(0), memory, jnp.array(True)
        done, end, is_alike = while_loop(lambda c: (c[0] < blocks) & c[2], advance, start)
        sizes = cond(is_alike, lambda: weighted_blocks.row_sizes(system, end.x), lambda: end.sizes)
        size = jnp.where(is_alike, norm(jnp.stack(list(map(norm, sizes)))), jnp.inf)

        left = jnp.nan_to_num(jnp.square(ratio(size, memory.norm)), nan=jnp.inf)
        is_largest = memory.growth >= _most_growth(system)
        growth = jnp.where(is_first | (left <= _CARRIED_OVER), 1, 2) * memory.growth
        refused = memory._replace(damping=jnp.maximum(10 * end.damping, 4 * memory.damping))
        memory = select(is_first | (left < 1), end._replace(norm=size, sizes=sizes), refused)
        memory = memory._replace(
            scales=end.scales,
            growth=jnp.minimum(growth, _most_growth(system)),
            idle=jnp.where(is_largest & (left > 1 - _LEAST_GAIN), memory.idle + 1, 0),
        )
        outcome = Outcome.of(stalled=~is_alike | (memory.idle >= _PATIENCE))
        passes = done * chunks * _chunk_passes(system) + is_alike
        return memory, Report(memory.norm, outcome=outcome, moved=is_alike, passes=passes)
