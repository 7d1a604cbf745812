"""For square systems: step along the residual itself, with Anderson acceleration. No vjp.

With r = F(x), and earlier moves sₖ that changed the residual by yₖ, the next move is

    -Σ cₖsₖ - β (r - Σ cₖyₖ),   where c minimises ‖r - Σ cₖyₖ‖ (Walker and Ni, 2011).

β is the mixing factor. Residuals are scaled, so that no square overflows: the heading is r/‖r‖.

It remembers two secants. Older ones describe another Jacobian and save few steps, while each costs
several passes over memory.
"""

from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, when
from jaxkacz._backend.fusion import after, fusion_barrier
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.vectors import inners, norm, quick_norm, ratio, totals
from jaxkacz._systems.system import System

# Below this cosine between r and Jr, moving along r does not pay.
_LEAST_COSINE = 0.3
# A trial may raise the norm this far above the least one and still be built on.
_SLACK = 10.0
# A whole residual is a good step while 1/J is in this range: below, it overshoots by over a half,
# and above, it crawls.
_LEAST_INVERSE, _MOST_INVERSE = 2 / 3, 5
# From this size a step is bound by memory traffic, so all but x is kept in float32. That perturbs
# the step, and not the residual that it is judged by. A move out of float32's range stalls it.
_NARROW_FROM = 2**17


class _Secant(NamedTuple):
    """A move of x and the change of the residual that it made, in units that cannot overflow."""

    move: Array
    change: Array  # divided by `unit`
    unit: Array
    square: Array  # ‖change‖²
    along: Array  # its product with the heading that followed it


class _Memory(NamedTuple):
    x: Array  # the last point evaluated
    accepted: Array  # if not, the next move starts from the point before it
    move: Array
    heading: Array  # the residual at the last point accepted, over its norm
    norm: Array
    least_norm: Array
    secant: _Secant  # of the move that led to x; the older of two once `move` has been made
    evaluations: Array
    span: Array  # ‖move‖ for the first move; then 0, as only that one is tested for its cosine
    is_contraction: Array  # whether F still behaves as x - G(x) for a contraction G


def _first_length(x: Array, residual: Array, eps: float) -> Array:
    """Nothing is known of F's scale yet: take all of r, if that is on the scale of x."""
    reach, most = totals((), [jnp.maximum(jnp.abs(x), 1), jnp.abs(residual)])
    return ratio(jnp.clip(most, eps**0.5 * reach, reach), most)


def _fit(newer: _Secant, older: _Secant, overlap: Array, before: Array) -> tuple[Array, Array]:
    """The multiples of the two changes that come closest to the heading.

    `overlap` is their product, and `before` that of the older one with the heading.
    """
    overlap, along = ratio(overlap, newer.square), ratio(newer.along, newer.square)
    # Gram-Schmidt on the inner products; the ridge keeps parallel changes harmless.
    ridge = float(jnp.finfo(older.change.dtype).eps) ** 0.6
    across = older.square * (1 + ridge) - overlap**2 * newer.square
    second = ratio(before - overlap * along * newer.square, across)
    return along - overlap * second, second


@jax.tree_util.register_static
@dataclass(frozen=True)
class Anderson(Stage):
    # Whether it gives way to the next stage at once, if its first move shows it ill suited.
    is_on_trial: bool = True

    patience: ClassVar[float] = 10.0
    stride: ClassVar[int] = 2

    def init(self, system: System, start: Start) -> _Memory:
        x = start.x
        zero = jnp.zeros_like(x, jnp.float32 if x.size >= _NARROW_FROM else x.dtype)
        one = jnp.ones((), x.dtype)
        nothing = _Secant(zero, zero, one, 0 * one, 0 * one)
        yes = jnp.array(True)
        return _Memory(x, yes, zero, zero, one, jnp.inf * one, nothing, jnp.int32(0), one, yes)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        base = memory.x - jnp.where(memory.accepted, 0, memory.secant.move).astype(system.dtype)
        x = system.box.move(base, memory.move.astype(system.dtype))
        if system.bounds is not None:
            span = when(memory.span > 0, lambda _: norm(x - base), memory.span)
            memory = memory._replace(move=(x - base).astype(memory.move.dtype), span=span)
        residual = fusion_barrier(system.residual(x).ravel())
        size = quick_norm(residual)
        memory, stalled = _learn(memory._replace(x=x), residual, size, system.eps)
        return memory, Report(size, outcome=Outcome.of(stalled=stalled & self.is_on_trial))


def _learn(memory: _Memory, residual: Array, size: Array, eps: float) -> tuple[_Memory, Array]:
    """Take in the residual that the last move led to, and choose the next move."""
    older, wide, narrow = memory.secant, residual.dtype, memory.move.dtype
    is_start, is_first_move = memory.evaluations == 0, memory.evaluations == 1
    unit = jnp.maximum(size, memory.least_norm)  # infinite at the start, for an empty secant

    accept = size < jnp.where(is_first_move, 1, _SLACK) * memory.least_norm
    kept_norm = jnp.where(accept, size, memory.norm)
    new_share, old_share = size / unit, memory.norm / unit
    change = (residual * ratio(1, unit)).astype(narrow) - old_share.astype(narrow) * memory.heading
    products = inners((change, change), (change, memory.move), (change, older.change))
    square, projection, overlap = (product.astype(wide) for product in products)
    # This changes no value. It makes XLA read the old heading before it writes the new one over it.
    accept &= ~(square < 0)
    heading = jnp.where(accept, (residual * ratio(1, size)).astype(narrow), memory.heading)
    # The change is new_share·h' - old_share·h for the unit headings h' and h. Its products with the
    # heading that is kept follow from that and its own square, with no pass over memory.
    difference = (new_share - old_share) * (new_share + old_share)
    along = jnp.where(
        accept, ratio(difference + square, 2 * new_share), ratio(difference - square, 2 * old_share)
    )
    older_along = jnp.where(
        accept, ratio(overlap + old_share * older.along, new_share), older.along
    )
    newer = _Secant(memory.move, change, unit, square, along)
    first_length = cond(
        is_start, lambda: _first_length(memory.x, residual, eps), lambda: jnp.ones((), wide)
    )

    # The secant estimates 1/J along the move (Barzilai and Borwein). A contraction does best
    # with the whole residual, and other systems with that multiple of it.
    inverse = ratio(projection, square) / unit
    is_in_range = (inverse > _LEAST_INVERSE) & ~(is_first_move & (inverse > _MOST_INVERSE))
    is_contraction = is_start | (memory.is_contraction & is_in_range)
    mixing = jnp.where(is_contraction, first_length, inverse)
    pays = jnp.abs(projection) > _LEAST_COSINE * memory.span * jnp.sqrt(square)

    a, b = _fit(newer, older, overlap, older_along)
    # A contraction gains from a plain step anyway, and one secant from far off tends to overshoot.
    a = jnp.where(is_contraction & is_first_move, 0, a)
    # The module's formula, with r = kept_norm·heading and each yₖ = unit·change.
    factors = kept_norm / jnp.stack([newer.unit, older.unit, 1 / mixing])
    coefficients = jnp.stack(
        [-a * factors[0], -b * factors[1], a * factors[2], b * factors[2], -factors[2]]
    )
    vectors = newer.move, older.move, newer.change, older.change, heading
    move = reduce(jnp.add, map(jnp.multiply, jnp.unstack(coefficients.astype(narrow)), vectors))
    if move.size >= _NARROW_FROM:  # order the writes, so that XLA updates the vectors in place
        move = fusion_barrier(move)
        newer = newer._replace(
            move=fusion_barrier(after(move, newer.move)), change=after(move, change)
        )
        move = after(newer.move, move)

    least, span = jnp.minimum(size, memory.least_norm), jnp.where(is_start, mixing * size, 0)
    learned = _Memory(
        memory.x,
        accept,
        move,
        heading,
        kept_norm,
        least,
        newer,
        memory.evaluations + 1,
        span,
        is_contraction,
    )
    return learned, ~is_start & ~pays
