"""The budget of `max_passes`. No work begins unless the most that it could take is left."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._driver.plan import Plan
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

# With J, for one point of the test of a root.
_PRODUCTS = 36


def at_start(system: System, plan: Plan) -> Array | None:
    """The passes left, with the one at the start, which is free. So is one at the end, but a robust
    loss and aux each need another there, which is set aside now."""
    if plan.max_passes is None:
        return None
    extra = system.F.has_loss + system.F.has_aux
    extra = extra if plan.surveys else max(extra - 1, 0)
    return jnp.asarray(plan.max_passes, jnp.float32) + (1 - extra)


def after(left: Array, passes: ArrayLike) -> Array:
    """What is then left, rounded down, so that many small steps cannot overdraw it."""
    passes = jnp.asarray(passes, left.dtype)
    rest = left - passes
    return jnp.where(left - rest < passes, jnp.nextafter(rest, -jnp.inf), rest)


def is_spent(system: System, plan: Plan, left: Array | None, stage: ArrayLike) -> Array | bool:
    """Whether too little is left for a step of this stage."""
    if left is None:
        return False
    return left < jnp.array([own.passes(system) for own in plan.stages], left.dtype)[stage]


def for_judgement(system: System, final: Array, by_sample: bool) -> Array:
    """The most that the default test of a root takes, as `Settled.judge` goes about it.

    It examines two points, or three if the solve can get no closer, and evaluates F at each and at
    one or five points nearby. Its products with J count where they evaluate the rows again.
    """
    points, evaluations = jnp.where(final, 3, 2), jnp.where(final, 6, 2)
    if not (by_sample and isinstance(system, RowSystem)):
        return points * (evaluations + _PRODUCTS * system.recomputes)
    # The worst rows and a sample come first, and then perhaps all rows, a part at a time.
    count = 2 * (system.sample_size + system.shards)
    first = system.passes_for(count) * (evaluations + _PRODUCTS * system.recomputes_for(count))
    return points * (first + evaluations)
