"""For square systems: step along the residual itself, with Anderson acceleration. No vjp.

It remembers two secants. Older ones describe another Jacobian and save few steps, while each costs
several passes over memory.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._methods.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.control import cond, select
from jaxkacz._numerics.vectors import inners, norm, quick_norm, ratio, totals
from jaxkacz._systems.system import System

# Below this cosine between r and Jr, moving along r does not pay.
_LEAST_COSINE = 0.3
# A trial may raise the norm this far above the least one and still be built on.
_SLACK = 10.0
# From this size a step is bound by memory traffic, so all but x is kept in float32. That perturbs
# the step, and not the residual that it is judged by.
_NARROW_FROM = 2**17


class _Secant(NamedTuple):
    """A move of x and the change of the residual that it made, in units that cannot overflow."""

    move: Array
    change: Array  # divided by `unit`
    unit: Array
    square: Array  # ‖change‖²


class _Memory(NamedTuple):
    x: Array  # the last point evaluated
    accepted: Array  # if not, the next move starts from the point before it
    move: Array
    heading: Array  # the residual at the last point accepted, over its norm
    norm: Array
    least_norm: Array
    older: _Secant
    evaluations: Array
    plain: Array  # whether F still behaves as x - G(x) for a contraction G


def _first_length(x: Array, residual: Array, eps: float) -> Array:
    """Nothing is known of F's scale yet: take all of r, if that is on the scale of x."""
    reach, most = totals((), [jnp.maximum(jnp.abs(x), 1), jnp.abs(residual)])
    return ratio(jnp.clip(most, eps**0.5 * reach, reach), most)


def _fit(newer: _Secant, older: _Secant, products: Any) -> tuple[Array, Array]:
    """The multiples of the two changes that come closest to the residual.

    The `products` are those of the changes with each other, and of each with the residual.
    """
    overlap, along = (ratio(product, newer.square) for product in products[:2])
    # Gram-Schmidt on the inner products; the ridge keeps parallel changes harmless.
    ridge = float(jnp.finfo(older.change.dtype).eps) ** 0.6
    across = older.square * (1 + ridge) - overlap**2 * newer.square
    second = ratio(products[2] - overlap * along * newer.square, across)
    return along - overlap * second, second


@jax.tree_util.register_static
@dataclass(frozen=True)
class Anderson(Stage):
    patience: ClassVar[float] = 10.0
    stride: ClassVar[int] = 2

    def init(self, system: System, start: Start) -> _Memory:
        x = start.x
        zero = jnp.zeros_like(x, jnp.float32 if x.size >= _NARROW_FROM else x.dtype)
        one = jnp.ones((), x.dtype)
        nothing = _Secant(zero, zero, one, jnp.zeros((), zero.dtype))
        yes = jnp.array(True)
        return _Memory(x, yes, zero, zero, one, jnp.inf * one, nothing, jnp.int32(0), yes)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        base = memory.x - jnp.where(memory.accepted, 0, memory.older.move).astype(system.dtype)
        x = system.box.move(base, memory.move.astype(system.dtype))
        if system.bounds is not None:
            memory = memory._replace(move=(x - base).astype(memory.move.dtype))
        residual = system.residual(x).ravel()
        size = quick_norm(residual)
        memory, stalled = _learn(memory._replace(x=x), residual, size, system.eps)
        return memory, Report(size, outcome=jnp.where(stalled, Outcome.GAVE_UP, Outcome.GOING))


def _learn(memory: _Memory, residual: Array, size: Array, eps: float) -> tuple[_Memory, Array]:
    """Take in the residual that the last move led to, and choose the next move."""
    older, wide, narrow = memory.older, residual.dtype, memory.move.dtype
    fresh, first = memory.evaluations == 0, memory.evaluations == 1
    unit = jnp.maximum(size, memory.least_norm)  # infinite at first, for an empty secant

    def to_heading() -> Array:
        return (residual * ratio(1, size)).astype(narrow)

    # This branch also keeps XLA from evaluating F again in each kernel that reads the heading.
    heading, first_length = cond(
        fresh,
        lambda: (to_heading(), _first_length(memory.x, residual, eps)),
        lambda: (to_heading(), jnp.ones((), wide)),
    )
    now, before = (size / unit).astype(narrow), (memory.norm / unit).astype(narrow)
    change = now * heading - before * memory.heading
    accept = size < jnp.where(first, 1, _SLACK) * memory.least_norm
    heading, kept = select(accept, (heading, size), (memory.heading, memory.norm))
    pairs = (change, change), (change, memory.move), (change, older.change), (change, heading)
    square, projection, *products = inners(*pairs, (older.change, heading))
    newer = _Secant(memory.move, change, unit, square)

    # The secant estimates 1/J along the move (Barzilai and Borwein). A contraction does best
    # with the whole residual, and other systems with that multiple of it.
    inverse = ratio(projection, newer.square).astype(wide) / unit
    plain = fresh | (memory.plain & (inverse > 2 / 3) & ~(first & (inverse > 5)))
    mixing = jnp.where(plain, first_length, inverse)
    span = cond(first, lambda: norm(newer.move), lambda: jnp.zeros((), narrow))
    pays = jnp.abs(projection) > _LEAST_COSINE * span * jnp.sqrt(newer.square)

    a, b = _fit(newer, older, products)
    # A contraction gains from a plain step anyway, and one secant from far off tends to overshoot.
    a = jnp.where(plain & first, 0, a)
    scales = (kept / jnp.stack([newer.unit, older.unit, 1 / mixing])).astype(narrow)
    left = heading - a * newer.change - b * older.change
    move = -(a * scales[0] * newer.move + b * scales[1] * older.move + scales[2] * left)

    least = jnp.minimum(size, memory.least_norm)
    learned = _Memory(
        memory.x, accept, move, heading, kept, least, newer, memory.evaluations + 1, plain
    )
    return learned, ~fresh & ~pays
