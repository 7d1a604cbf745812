"""The trust region ‖Dδ‖ ≤ radius: its scales D, its radius, and the damping that keeps δ inside."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._numerics.vectors import typical
from jaxkacz._systems.linear_model import Step

# Moré's scales never fall, so that an unknown which F has ceased to feel is not thrown far. Ours
# fall at this rate, or one that rightly drifts off would be held back for ever.
_SCALE_DECAY = 0.75
# The shares of its predicted reduction that make a step a poor one, and a good one.
_POOR, GOOD = 0.25, 0.75


def relative_scales(columns: Array, x: Array, x0: Array, eps: float) -> Array:
    """Scales under which each unknown moves by a like share of its size.

    A large |x| may be only an offset, as the place of a peak on its axis is. So the size is that of
    the start, but at most 1; or the distance that the unknown has come, if that is more.
    """
    sizes = jnp.maximum(jnp.minimum(jnp.abs(typical(x0)), 1), jnp.abs(x - x0))
    # The linear solver divides each column by its scale, and loses one that is then at rounding
    # level. The cap keeps each at least ε^¼ long, so that its square still has half the digits.
    return jnp.minimum(jnp.max(columns * sizes) / sizes, columns * eps**-0.25)


def remembered_scales(columns: Array, earlier: Array) -> Array:
    return jnp.maximum(columns, _SCALE_DECAY * earlier)


def raised(scales: Array, overshoots: Array) -> Array:
    """An unknown overshoots its minimum on a kink, or where its column vanishes as for x². It
    gets more of the damping, or the radius would shrink until no other unknown could move."""
    return jnp.where(overshoots, 2 * scales, scales)


def next_radius(radius: Array, moved: Array, actual: Array, predicted: Array) -> Array:
    """After an accepted step of the length `moved` (Moré, 1978)."""
    wider = jnp.where(actual > GOOD * predicted, 2 * moved, radius)
    return jnp.where(actual > _POOR * predicted, wider, moved / 2)


def next_damping(damping: Array, step: Step, excess: Array) -> Array:
    """The damping that would have divided this step's length by `excess` (Hebden, 1973).

    Moré iterates on that at each point. We correct it once a step, so a step needs one solve.
    """
    eigenvalue = step.curvature / jnp.square(step.length)  # of the scaled JᵀJ, along the step
    # A step shows little of the directions that its damping hid, so that falls only gradually.
    return jnp.fmax((damping + eigenvalue) * excess - eigenvalue, damping * excess / 2)
