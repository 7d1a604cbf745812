"""For square systems: step along the residual itself, with Anderson acceleration. No vjp.

It remembers two secants. Older ones describe another Jacobian and save few steps, while each costs
several passes over memory.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._methods.method import Context, Report, Stage
from jaxkacz._numerics.control import cond
from jaxkacz._numerics.vectors import inner, norm, ratio
from jaxkacz._systems.system import System

# Below this cosine between r and Jr, moving along r does not pay.
_LEAST_COSINE = 0.3
# A trial may raise the norm this far above the least one and still be built on.
_SLACK = 10.0


class _Secant(NamedTuple):
    """A move of x and the change of the residual that it made, in units that cannot overflow."""

    move: Array
    change: Array  # divided by `unit`
    unit: Array
    square: Array  # ‖change‖²


class _Memory(NamedTuple):
    trial: Array
    x: Array  # the last point accepted, and its residual
    residual: Array
    least_norm: Array
    older: _Secant
    count: Array  # of evaluations
    plain: Array  # whether F still behaves as x - G(x) for a contraction G


def _first_length(x: Array, residual: Array, eps: float) -> Array:
    """Nothing is known of F's scale yet: take all of r, if that is on the scale of x."""
    reach, largest = jnp.maximum(jnp.max(jnp.abs(x)), 1), jnp.max(jnp.abs(residual))
    return ratio(jnp.clip(largest, eps**0.5 * reach, reach), largest)


def _fit(newer: _Secant, older: _Secant, residual: Array, eps: float) -> tuple[Array, Array]:
    """The multiples of the two changes that come closest to the residual."""
    overlap = ratio(inner(newer.change, older.change), newer.square)
    along = ratio(inner(newer.change, residual), newer.square)
    # Gram-Schmidt on the inner products; the ridge keeps parallel changes harmless.
    across = older.square * (1 + eps**0.6) - overlap**2 * newer.square
    second = ratio(inner(older.change, residual) - overlap * along * newer.square, across)
    return along - overlap * second, second


class Anderson(Stage):
    patience: ClassVar[float] = 10.0
    stride: ClassVar[int] = 2

    def init(self, system: System, x: Array) -> _Memory:
        zero, one = jnp.zeros_like(x), jnp.ones((), x.dtype)
        nothing = _Secant(zero, zero, one, 0 * one)
        return _Memory(x, x, zero, jnp.inf * one, nothing, jnp.int32(0), jnp.array(True))

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        trial, older, fresh, first = memory.trial, memory.older, memory.count == 0, memory.count == 1
        residual = system.residual(trial).ravel()
        size = norm(residual)
        unit = jnp.where(fresh, jnp.inf, jnp.maximum(size, memory.least_norm))
        change = (residual - memory.residual) * (1 / unit)
        newer = _Secant(trial - memory.x, change, unit, inner(change, change))

        # The secant estimates 1/J along the move (Barzilai and Borwein). A contraction does best
        # with the whole residual, and other systems with that multiple of it.
        projection = inner(newer.move, change)
        inverse = ratio(projection, newer.square) / unit
        plain = fresh | (memory.plain & (inverse > 2 / 3) & ~(first & (inverse > 5)))
        mixing = cond(
            fresh,
            lambda: _first_length(trial, residual, system.eps),
            lambda: jnp.where(plain, 1, inverse),
        )
        span = cond(first, lambda: norm(newer.move), lambda: jnp.zeros_like(size))
        pays = jnp.abs(projection) > _LEAST_COSINE * span * jnp.sqrt(newer.square)

        accept = size < jnp.where(first, 1, _SLACK) * memory.least_norm
        x = jnp.where(accept, trial, memory.x)
        residual = jnp.where(accept, residual, memory.residual)
        a, b = _fit(newer, older, residual, system.eps)
        left = residual - a * newer.change - b * older.change
        step = -(a / newer.unit * newer.move + b / older.unit * older.move + mixing * left)

        least = jnp.minimum(size, memory.least_norm)
        memory = _Memory(system.move(x, step), x, residual, least, newer, memory.count + 1, plain)
        return memory, Report(trial, size, stalled=~fresh & ~pays)
