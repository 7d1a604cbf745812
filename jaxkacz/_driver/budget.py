"""The budget of `max_passes`. No work begins unless the most that it could take is left."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._driver.plan import Plan
from jaxkacz._systems.system import System


def at_start(system: System, plan: Plan) -> Array | None:
    """The passes left. `max_passes` does not count one at the start and one at the end; but the end
    may need more than one, and those are set aside."""
    if plan.max_passes is None:
        return None
    # One for the last true norm, one for the plain ‖F‖ under a loss, and one for aux.
    at_end = plan.samples + system.F.has_loss + system.F.has_aux
    return jnp.asarray(plan.max_passes, jnp.float32) + (2 - at_end)


def after(left: Array, passes: ArrayLike) -> Array:
    """What is then left, rounded down, so that many small steps cannot overdraw it."""
    passes = jnp.asarray(passes, left.dtype)
    rest = left - passes
    return jnp.where(left - rest < passes, jnp.nextafter(rest, -jnp.inf), rest)


def affords_test(system: System, plan: Plan, left: Array | None) -> Array | bool:
    return left is None or left >= plan.goal.passes(system)


def is_spent(system: System, plan: Plan, left: Array | None, stage: ArrayLike) -> Array | bool:
    """Whether too little is left for a step of this stage."""
    if left is None:
        return False
    return left < jnp.array([own.passes(system) for own in plan.stages], left.dtype)[stage]
