"""Backtrack along a step until ‖F‖ falls enough."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import while_loop
from jaxkacz._backend.fusion import materialise
from jaxkacz._goals.goal import Point
from jaxkacz._newton.trust_region import GOOD
from jaxkacz._newton.valleys import Corrector
from jaxkacz._numerics.vectors import any_of
from jaxkacz._systems.linear_model import LinearModel, Step

# The share of the predicted reduction that a step must achieve. For a root it is Armijo's, as more
# would reject steps that cross a steep root. A fit's step that achieves little has often thrown an
# unknown into another basin.
SUFFICIENT_FOR_ROOT, SUFFICIENT_FOR_FIT = 1e-4, 0.1
# Once the predicted reduction is below this, x is near enough to its end to land on a bound.
_LANDING = 1e-3


class Trial(NamedTuple):
    x: Array
    norm: Array
    share: Array  # of the step: the one accepted, or else the next that would have been tried
    actual: Array  # the reduction, as a share of ‖F‖²
    accepted: Array
    hopeless: Array  # whether no shorter step could show a reduction
    evaluations: Array  # of F, and the passes of any corrector


class Limits(NamedTuple):
    longest: Array  # the share of the step to try first
    shortest: Array
    sufficient: float
    rise: Array  # the factor by which ‖F‖ may rise; at 1, Armijo's condition applies
    evaluations: Array


def backtrack(
    model: LinearModel, step: Step, merit: Array, limits: Limits, corrector: Corrector | None
) -> Trial:
    """The first trial that is accepted. `merit` is ‖F‖ at the model's point, in its weights."""
    system, x = model.system, model.J.source

    def goes_on(trial: Trial) -> Array:
        allowed = (trial.share >= limits.shortest) & (trial.evaluations < limits.evaluations)
        return allowed & ~trial.accepted & ~trial.hopeless

    def evaluate(last: Trial) -> Trial:
        share = last.share
        point = system.box.approach(x, share * step.delta, lands=step.slope < _LANDING)
        size, weighted = materialise(*model.norms_at(point))
        predicted, evaluations = step.predicted(jnp.minimum(share, 1)), last.evaluations + 1
        if corrector is not None:  # only a fit has one, and its rows have no weights
            aim, left = merit * jnp.sqrt(1 - GOOD * predicted), limits.evaluations - evaluations
            (point, size), passes = corrector.correct(Point(point, size), aim, left)
            weighted, evaluations = size, evaluations + passes
        actual = 1 - jnp.square(weighted / merit)
        falls = actual > limits.sufficient * jnp.maximum(predicted, 0)
        moves = any_of(point != x)
        accepted = moves & (falls | ((limits.rise > 1) & (weighted / merit < limits.rise)))
        # Half of it next; or a quarter, if ‖F‖ rose more steeply than it should have fallen.
        shorter = jnp.where(-actual < share * step.slope, share / 2, share / 4)
        hopeless = ~accepted & (~moves | ~(step.predicted(jnp.minimum(shorter, 1)) > system.eps))
        share = jnp.where(accepted, share, shorter)
        return Trial(point, size, share, actual, accepted, hopeless, evaluations)

    zero, is_void = jnp.zeros_like(merit), ~((step.length > 0) & jnp.isfinite(step.length))
    none = Trial(x, merit, limits.longest, zero, jnp.array(False), is_void, zero)
    return while_loop(goes_on, evaluate, none)
