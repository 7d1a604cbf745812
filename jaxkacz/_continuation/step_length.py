"""Whether a step has kept to its branch, and how long the next may be."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._continuation import metric
from jaxkacz._continuation.corrector import Findings, Point
from jaxkacz._numerics.vectors import ratio

# What a step aims at: the corrector's contraction, and the turn of the tangent in radians.
_CONTRACTION, _TURN = 0.1, 0.35
# A smooth arc differs from the mean of its tangents by far less than it differs from either. Near
# an inflection it may differ by this share of its length.
_DEFECT = 0.002
# A step is refused if it should have been shorter than this share of itself.
ACCEPTED = 0.6
_MOST_GROWTH, _MOST_CUT = 3, 0.1
# The step after one that passed a singular point goes this share of the way there.
_APPROACH = 0.75


def factor(
    last: Point, found: Findings, share: Array, contraction: Array, weights: Array, heading: Array
) -> Array:
    """How many times as long the step should have been. It was this `share` of the tangent."""
    new = found.point
    chord, first, second = new.y - last.y, share * last.tangent, share * new.tangent
    blur, step = last.blur + new.blur, metric.length(weights, first)
    turn, offset, defect = (
        ratio(metric.length(weights, metric.beyond(blur, change)), step)
        for change in (second - first, chord - first, chord - (first + second) / 2)
    )
    by_shape = jnp.minimum(
        _TURN / jnp.maximum(turn, 2 * offset), jnp.sqrt((_DEFECT + offset / 6) / defect)
    )
    wanted = jnp.minimum(jnp.sqrt(_CONTRACTION / contraction), by_shape)
    # Across an inflection the errors cancel, and in the next step they will not.
    growth = jnp.minimum(wanted, _MOST_GROWTH) / jnp.sqrt(1 + ratio(8 * defect, offset))
    wanted = jnp.minimum(wanted, jnp.maximum(growth, 1))
    is_doubtful = _may_hide_folds(blur[-1], *(heading * a[-1] for a in (first, second, chord)))
    is_doubtful |= found.modulus > 1.5 / (1 - _APPROACH)
    wanted = jnp.where(is_doubtful, jnp.minimum(wanted, 0.5), wanted)
    # Two branches that nearly cross look like one, but for the singular point between them.
    before_singular = jnp.minimum(_APPROACH * (1 - 1 / found.eigenvalue), 0.5)
    wanted = jnp.where(found.eigenvalue > 1, jnp.minimum(wanted, before_singular), wanted)
    return jnp.fmax(wanted, _MOST_CUT)


def _may_hide_folds(blur: Array, first: Array, second: Array, rise: Array) -> Array:
    """Whether the cubic with these end slopes and this rise nearly turns back between its ends."""
    sag = 6 * ((first + second) / 2 - rise - 4 * blur)
    at = jnp.clip(0.5 + ratio(first - second, 2 * sag), 0, 1)
    least = first + (second - first) * at - sag * at * (1 - at)
    return (sag > jnp.abs(first - second)) & (second > 0) & (least < jnp.minimum(first, second) / 2)
