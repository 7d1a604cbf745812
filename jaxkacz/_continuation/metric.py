"""Lengths along a branch that depend on no units, and not on the size of a grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._numerics.vectors import maximum, norm, ratio
from jaxkacz._systems.system import System

# A move must be this many times its blur to count in full.
_CLEAR = 100
# A longer array is taken for a field, whose tails grow and fade by many orders and steer nothing.
_FIELD = 32
# An entry that moves less than this share of its field is a tail. It may as well be in other
# units, so it still counts a little.
_TAIL, _LEAST_COUNT = 1e-2, 1e-3


def weights(system: System, motion: Array, blur: Array) -> Array:
    """They measure each unknown by its own `motion`. All of x counts as much as the parameter."""
    scale = motion + _CLEAR * blur + float(jnp.finfo(motion.dtype).tiny) ** 0.75
    ends = np.cumsum(system.form.unknowns.real_sizes)[:-1].tolist()
    counts = jnp.concatenate([_beside_field(leaf) for leaf in jnp.split(motion, ends)])
    counts *= ratio(motion, scale)
    is_parameter = np.arange(len(motion)) == len(motion) - 1
    return ratio(counts, scale * jnp.where(is_parameter, 1, jnp.maximum(norm(counts[:-1]), 1)))


def _beside_field(motion: Array) -> Array:
    if motion.size <= _FIELD:
        return jnp.ones_like(motion)
    return jnp.clip(ratio(motion, _TAIL * maximum(motion)), _LEAST_COUNT, 1)


def beyond(blur: Array, change: Array) -> Array:
    """The size of each entry, less what rounding may account for."""
    return jnp.maximum(jnp.abs(change) - 4 * blur, 0)


def length(weights: Array, change: Array) -> Array:
    """Weighted entries are near 1, so their squares stay in range."""
    return jnp.sqrt(jnp.sum(jnp.square(weights * change)))
