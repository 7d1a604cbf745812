"""When the Newton stage proposes its point to the goal's test.

These are forecasts, made without another solve. A wrong one costs steps, never a false success.
"""

import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.method import Context
from jaxkacz._driver.proposals import UNSETTLED
from jaxkacz._goals.goal import Goal
from jaxkacz._goals.minimum import Minimum
from jaxkacz._newton.line_search import Trial
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.linear_model import Step
from jaxkacz._systems.system import System

# The relative error that a root's unknowns should have: far below what the test asks.
_ROOT_ERROR = 1e-8
# A step that cuts ‖F‖ by this factor is followed by one that cuts it by about its square.
_CONTRACTION = 1e-3
# No step is expected to be shorter than this share of the one before.
_FASTEST_RATE = 1e-2


def noise(terms: Array, eps: float) -> Array:
    """The share of ‖F‖ that may be rounding error. `terms` is as in `Step`."""
    return 4 * eps * (1 + terms)


def shrinks(length: Array, before: Array) -> Array:
    return length < 0.8 * before


def is_hidden_by_rounding(step: Step, goal: Goal, eps: float) -> Array:
    """Whether the step's predicted reduction is too small to be seen in ‖F‖."""
    # The estimate of the noise is a pessimistic one, so a fit's large reductions must show anyway.
    visible = 2 * noise(step.terms, eps)
    return step.exact & (
        step.predicted() < (visible if goal.is_root else jnp.minimum(visible, 0.01))
    )


def _is_whole(trial: Trial) -> Array:
    return trial.accepted & (trial.share >= 1)


def has_settled(
    system: System, x: Array, delta: Array, fall: Array, noise: Array, is_on_target: Array
) -> Array:
    """After a whole step to x, which has cut ‖F‖ by the factor `fall`. `noise` is that of the old
    ‖F‖, and `is_on_target` tells whether the new one has reached the goal's target."""
    sizes = system.magnitudes(x)
    # The error after a step is about its length times that factor.
    errors = jnp.abs(delta) * jnp.clip(fall, system.eps**0.5, 1)
    # No error is small beside an unknown whose root is 0, so `test_nearby` tries 0 for it.
    vanishes = (errors > UNSETTLED * sizes) & is_on_target
    # The test looks for contraction where it can factor J, and else for rounding level.
    is_final = fall <= jnp.maximum(noise / 2, _CONTRACTION if system.is_small else 0)
    allowed = jnp.maximum(jnp.where(is_final, _ROOT_ERROR, 0), 4 * system.eps)
    return all_of((errors <= allowed * sizes) | vanishes)


def looks_like_root(
    system: System, context: Context, step: Step, trial: Trial, fall: Array
) -> Array:
    """Near a root the model removes most of F, as it does not near a minimum."""
    rounding, is_on_target = noise(step.terms, system.eps), trial.norm <= context.target
    is_settled = has_settled(system, trial.x, step.delta, fall, rounding, is_on_target)
    return _is_whole(trial) & (step.predicted() > 0.5) & is_settled


def looks_like_minimum(
    system: System, goal: Minimum, step: Step, trial: Trial, rate: Array
) -> Array:
    """`rate` is this step's length over that of the one before, or 0 if it is the first."""
    # A fit's next reduction is less than this one by the square of the rate.
    expected = step.predicted() * jnp.square(
        jnp.where(rate > 0, jnp.clip(rate, _FASTEST_RATE, 1), 1)
    )
    # Where the model has predicted the reduction to within the aim, F is as good as linear, and
    # one step has solved the fit.
    aim = goal.aim(system) * (1 - trial.actual)  # the goal's is a share of the new ‖F‖²
    is_linear = jnp.abs(trial.actual - step.predicted()) < aim
    # A cost that falls faster than its tangent is concave: x is leaving a maximum.
    is_convex = trial.actual <= 2 * (trial.share * step.slope + noise(step.terms, system.eps))
    # Damping dies away over several steps. An expensive solver does not wait for that, once the
    # damping makes up little of the slope.
    is_undamped = step.exact | (goal.solver.is_expensive & (step.curvature > 0.9 * step.slope))
    return _is_whole(trial) & is_undamped & is_convex & ((expected <= aim) | is_linear)
