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

from jaxkacz._backend.control import when
from jaxkacz._backend.fusion import fusion_barrier, shift_in_place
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


class _AndersonMemory(NamedTuple):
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


class _Observed(NamedTuple):
    secant: _Secant  # of the last move
    heading: Array
    projection: Array  # the product of that secant's change with its move
    overlap: Array  # and with the older secant's change
    older_along: Array  # the product of the older secant's change with the heading


def _first_mixing(system: System, x: Array, residual: Array) -> Array:
    """Nothing is known of F's scale yet: take all of r, if that is on the scale of x. Nor is its
    sign, so the move goes the way in which the bounds block less of it."""
    reach, most = totals((), [jnp.maximum(jnp.abs(x), 1), jnp.abs(residual)])
    mixing = ratio(jnp.clip(most, system.eps**0.5 * reach, reach), most)
    if system.bounds is None:
        return mixing
    back, ahead = (system.box.unblocked(x, way * residual) * residual for way in (-1, 1))
    return jnp.where(norm(back) < norm(ahead), -mixing, mixing)


def _fit(newer: _Secant, older: _Secant, overlap: Array, before: Array) -> tuple[Array, Array]:
    """The multiples of the two changes that come closest to the heading.

    `overlap` is their product, and `before` that of the older one with the heading.
    """
    # The multiples of the newer change that come closest to the older one, and to the heading.
    to_older, to_heading = ratio(overlap, newer.square), ratio(newer.along, newer.square)
    # Gram-Schmidt on the inner products; the ridge keeps parallel changes harmless.
    ridge = float(jnp.finfo(older.change.dtype).eps) ** 0.6
    across = older.square * (1 + ridge) - to_older**2 * newer.square
    second = ratio(before - to_older * to_heading * newer.square, across)
    return to_heading - to_older * second, second


@jax.tree_util.register_static
@dataclass(frozen=True)
class Anderson(Stage):
    # Whether it gives way to the next stage at once, if its first move shows it ill suited.
    is_on_trial: bool = True

    resumes: ClassVar[bool] = True
    patience: ClassVar[float] = 10.0
    stride: ClassVar[int] = 2

    def init(self, system: System, start: Start) -> _AndersonMemory:
        return self.beginning_at(start.x)

    def beginning_at(self, x: Array) -> _AndersonMemory:
        zero = jnp.zeros_like(x, jnp.float32 if x.size >= _NARROW_FROM else x.dtype)
        one = jnp.ones((), x.dtype)
        nothing = _Secant(zero, zero, one, 0 * one, 0 * one)
        yes = jnp.array(True)
        return _AndersonMemory(
            x, yes, zero, zero, one, jnp.inf * one, nothing, jnp.int32(0), one, yes
        )

    def step(
        self, system: System, memory: _AndersonMemory, context: Context
    ) -> tuple[_AndersonMemory, Report]:
        base = memory.x - jnp.where(memory.accepted, 0, memory.secant.move).astype(system.dtype)
        x = system.box.move(base, memory.move.astype(system.dtype))
        if system.bounds is not None:
            span = when(memory.span > 0, lambda _: norm(x - base), memory.span)
            memory = memory._replace(move=(x - base).astype(memory.move.dtype), span=span)
        residual = fusion_barrier(system.residual(x).ravel())
        size = quick_norm(residual)
        is_start, is_first_move = memory.evaluations == 0, memory.evaluations == 1

        # Take in what the last move has shown.
        accepted = size < jnp.where(is_first_move, 1, _SLACK) * memory.least_norm
        seen = _observe(memory, residual, size, accepted)
        kept_norm, newer = jnp.where(accepted, size, memory.norm), seen.secant

        # The secant estimates 1/J along the move (Barzilai and Borwein). A contraction does best
        # with the whole residual, and other systems with that multiple of it.
        inverse = ratio(seen.projection, newer.square) / newer.unit
        is_in_range = (inverse > _LEAST_INVERSE) & ~(is_first_move & (inverse > _MOST_INVERSE))
        is_contraction = is_start | (memory.is_contraction & is_in_range)
        mixing = jnp.where(is_contraction, 1, inverse)
        mixing = when(is_start, lambda _: _first_mixing(system, x, residual), mixing)

        # A contraction gains from a plain step anyway, and one secant from far off overshoots.
        is_plain = is_contraction & is_first_move
        move = _next_move(seen, memory.secant, kept_norm, mixing, is_plain)
        if move.size >= _NARROW_FROM:
            move, last_move, change = shift_in_place(move, newer.move, newer.change)
            newer = newer._replace(move=last_move, change=change)

        pays = jnp.abs(seen.projection) > _LEAST_COSINE * memory.span * jnp.sqrt(newer.square)
        following = _AndersonMemory(
            x=x,
            accepted=accepted,
            move=move,
            heading=seen.heading,
            norm=kept_norm,
            least_norm=jnp.minimum(size, memory.least_norm),
            secant=newer,
            evaluations=memory.evaluations + 1,
            span=jnp.where(is_start, jnp.abs(mixing) * size, 0),
            is_contraction=is_contraction,
        )
        outcome = Outcome.of(stalled=~is_start & ~pays & self.is_on_trial)
        return following, Report(size, outcome=outcome)


def _observe(memory: _AndersonMemory, residual: Array, size: Array, accepted: Array) -> _Observed:
    """The secant of the last move, which led to this residual of this norm."""
    older, wide, narrow = memory.secant, residual.dtype, memory.move.dtype
    unit = jnp.maximum(size, memory.least_norm)  # infinite at the start, for an empty secant
    # In that unit the change is new·h' - old·h, where h' and h are the headings after and before.
    new, old = size / unit, memory.norm / unit
    change = (residual * ratio(1, unit)).astype(narrow) - old.astype(narrow) * memory.heading
    products = inners((change, change), (change, memory.move), (change, older.change))
    square, projection, overlap = (product.astype(wide) for product in products)
    # This changes no value. It makes XLA read the old heading before it writes the new one over it.
    accepted &= ~(square < 0)
    heading = jnp.where(accepted, (residual * ratio(1, size)).astype(narrow), memory.heading)

    # The products with the heading that is kept need no pass over memory. Both headings have unit
    # length, so the law of cosines gives change·h' and change·h; and h' = (change + old·h) / new.
    difference = (new - old) * (new + old)
    along = jnp.where(
        accepted, ratio(difference + square, 2 * new), ratio(difference - square, 2 * old)
    )
    older_along = jnp.where(accepted, ratio(overlap + old * older.along, new), older.along)
    newer = _Secant(memory.move, change, unit, square, along)
    return _Observed(newer, heading, projection, overlap, older_along)


def _next_move(
    seen: _Observed, older: _Secant, size: Array, mixing: Array, is_plain: Array
) -> Array:
    """The module's formula, with r = size·heading and each yₖ = unit·change."""
    newer = seen.secant
    a, b = _fit(newer, older, seen.overlap, seen.older_along)
    a = jnp.where(is_plain, 0, a)
    # So c is a·size/unit for the newer secant, and b·size/unit for the older.
    length = mixing * size
    terms = [
        (-a * (size / newer.unit), newer.move),
        (-b * (size / older.unit), older.move),
        (a * length, newer.change),
        (b * length, older.change),
        (-length, seen.heading),
    ]
    factors, vectors = zip(*terms, strict=True)
    # Stacked, the factors are computed once, and not for each entry of the vectors.
    narrow = jnp.unstack(jnp.stack(factors).astype(seen.heading.dtype))
    return reduce(jnp.add, map(jnp.multiply, narrow, vectors))
