"""How long a step may be, in scaled columns, and how much damping makes it that long."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._newton.verdicts import Prospect


def after(radius: Array, ahead: Prospect, length: Array, gain: Array, moved: Array) -> Array:
    """After a step that lowered the cost, by how much of its promise it has kept (Moré, 1978)."""
    promised = ahead.promise(length)
    wider = jnp.where(gain > 0.75 * promised, jnp.maximum(radius, 2 * moved), radius)
    return jnp.where(gain > 0.25 * promised, wider, moved / 2)


def shortening(ahead: Prospect, length: Array, gain: Array) -> Array:
    """The share of a rejected step to try next: half, or a quarter if the cost rose steeply."""
    return jnp.where(-gain < length * ahead.slope, 0.5, 0.25).astype(gain.dtype)


def damping_for(excess: Array, damping: Array, ahead: Prospect) -> Array:
    """The damping that would have shortened the last step by `excess` (Hebden, 1973)."""
    curvature = ahead.curve / jnp.square(ahead.stride)
    # The last step shows little of the directions that its damping hid, so that falls gradually.
    return jnp.fmax((damping + curvature) * excess - curvature, damping * excess / 2)
