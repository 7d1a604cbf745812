"""Tell a J that is singular but for rounding, as it is where equations are redundant.

A step from it may well lower ‖F‖, and yet throw x so far along the null space that F is all
rounding there, which would pass for a root.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.fusion import offsets
from jaxkacz._numerics.vectors import any_of

# A step of up to this many times x costs about a digit, wherever it leads.
_FAR = 16


def is_lost(pivot: Array, terms: Any) -> Array:
    """Whether terms of this size have cancelled to their rounding. No units can change that."""
    return jnp.abs(pivot) <= float(jnp.finfo(pivot.dtype).eps) ** 0.8 * terms


def has_lost_pivot(both: Array) -> Array:
    """For the two triangles of an LU factorisation, in one array."""
    terms = jnp.where(offsets(both) < 0, jnp.abs(both * both.T), 0).sum(axis=1)
    return any_of(is_lost(jnp.where(offsets(both) == 0, both, 0).sum(axis=1), terms))


def harmless_stride(eps: float) -> float:
    """A step this many times ‖F‖, in scaled columns, still leaves three quarters of the digits."""
    return eps**-0.25


def is_far(stride: Array, span: Array, eps: float) -> Array:
    """Whether such a J's step does harm. These are its length and x's, over ‖F‖."""
    return stride > jnp.maximum(harmless_stride(eps), _FAR * span)
