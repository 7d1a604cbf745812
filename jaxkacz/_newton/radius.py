"""How long a step may be, in scaled columns, and how much damping makes it that long."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.operator import Operator
from jaxkacz._newton.verdicts import Prospect
from jaxkacz._numerics.vectors import ratio, typical


def by_size(columns: Array, x: Array, x0: Array, eps: float) -> Array:
    """Column sizes that measure a move against the unknown, and not by its effect on F.

    An unknown that F barely feels is then not thrown across a pole or through 0. A large start
    says nothing of the scale, as for the place of a peak, so it counts as 1 until x has moved.
    """
    sizes = jnp.maximum(jnp.minimum(jnp.abs(typical(x0)), 1), jnp.abs(x - x0))
    # The cap keeps rounding from hiding a column, whatever the units.
    return jnp.minimum(jnp.max(columns * sizes) / sizes, columns * eps**-0.25)


def stiffened(columns: Array, overshot: Array) -> Array:
    """On a kink, or where its column vanishes as for x², an unknown swings about its minimum. It
    gets more of the damping, or the radius would shrink until no other unknown could move."""
    return jnp.where(overshot, 2 * columns, columns)


def stiffened_uphill(J: Operator, size: Array, x: Array, columns: Array) -> Array:
    """For the unknowns along which the cost rises at J's point, a rejected trial from x."""
    return stiffened(columns, J.transpose(J.image * ratio(1, size)) * (J.source - x) > 0)


def limited(move: Array, x: Array, x0: Array, limit: Array) -> Array:
    most = limit * jnp.maximum(jnp.abs(x), jnp.abs(typical(x0)))
    return jnp.clip(move, -most, most)


def after(radius: Array, ahead: Prospect, length: Array, gain: Array, moved: Array) -> Array:
    """After a step that lowered the cost, by how much of its promise it has kept (Moré, 1978)."""
    promised = ahead.promise(length)
    wider = jnp.where(gain > 0.75 * promised, jnp.maximum(radius, 2 * moved), radius)
    return jnp.where(gain > 0.25 * promised, wider, moved / 2)


def stretch(ahead: Prospect, length: Array, gain: Array) -> Array:
    """Large residuals can make the cost flatter than its model, and then whole steps crawl. The
    next is longer by the factor that would have been best for this one, up to 10."""
    promised = ahead.promise(length)
    flatter = (length == 1) & (promised > 16 * ahead.noise) & (gain > 1.25 * promised)
    curve = jnp.maximum(2 * ahead.slope - gain, ahead.slope / 10)
    return jnp.where(flatter, ahead.slope / curve, 1)


def shortening(ahead: Prospect, length: Array, gain: Array) -> Array:
    """The share of a rejected step to try next: half, or a quarter if the cost rose steeply."""
    return jnp.where(-gain < length * ahead.slope, 0.5, 0.25).astype(gain.dtype)


def damping_for(excess: Array, damping: Array, ahead: Prospect) -> Array:
    """The damping that would have shortened the last step by `excess` (Hebden, 1973)."""
    curvature = ahead.curve / jnp.square(ahead.stride)
    # The last step shows little of the directions that its damping hid, so that falls gradually.
    return jnp.fmax((damping + curvature) * excess - curvature, damping * excess / 2)
