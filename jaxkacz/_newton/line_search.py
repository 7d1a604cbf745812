"""Backtrack along a step until ‖F‖ falls enough."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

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


def shortened(share: Array, actual: Array, slope: ArrayLike) -> Array:
    """Half of a rejected share; or a quarter, if ‖F‖ rose more steeply than it was to fall."""
    return jnp.where(-actual < share * slope, share / 2, share / 4)


class LineSearch(NamedTuple):
    """From the `first` trial, a new one is `judged` at its `point` while the search `goes_on`."""

    model: LinearModel
    step: Step
    merit: Array  # ‖F‖ at the model's point, in its weights
    longest: Array  # the share of the step to try first
    shortest: Array
    sufficient: float
    rise: Array  # the factor by which ‖F‖ may rise; at 1, Armijo's condition applies
    most_evaluations: Array

    def first(self) -> Trial:
        """Before any evaluation."""
        zero, length = jnp.zeros_like(self.merit), self.step.length
        is_void = ~((length > 0) & jnp.isfinite(length))
        x = self.model.J.source
        return Trial(x, self.merit, self.longest, zero, jnp.array(False), is_void, zero)

    def goes_on(self, trial: Trial) -> Array:
        allowed = (trial.share >= self.shortest) & (trial.evaluations < self.most_evaluations)
        return allowed & ~trial.accepted & ~trial.hopeless

    def point(self, share: Array) -> Array:
        box, x = self.model.system.box, self.model.J.source
        return box.approach(x, share * self.step.delta, lands=self.step.slope < _LANDING)

    def good_norm(self, share: Array) -> Array:
        """The ‖F‖ that makes this share of the step a good one."""
        return self.merit * jnp.sqrt(1 - GOOD * self.step.predicted(jnp.minimum(share, 1)))

    def judged(self, last: Trial, point: Point, weighted: Array) -> Trial:
        """The trial after `last`. `weighted` is the point's norm in the model's weights."""
        step, share, fall = self.step, last.share, weighted / self.merit
        actual, predicted = 1 - jnp.square(fall), step.predicted(jnp.minimum(share, 1))
        falls = actual > self.sufficient * jnp.maximum(predicted, 0)
        moves = any_of(point.x != self.model.J.source)
        accepted = moves & (falls | ((self.rise > 1) & (fall < self.rise)))
        shorter = shortened(share, actual, step.slope)
        is_visible = step.predicted(jnp.minimum(shorter, 1)) > self.model.system.eps
        hopeless = ~accepted & ~(moves & is_visible)
        share = jnp.where(accepted, share, shorter)
        return Trial(*point, share, actual, accepted, hopeless, last.evaluations + 1)

    def run(self, corrector: Corrector | None) -> Trial:
        """The first trial that is accepted, or else the last."""

        def evaluate(last: Trial) -> Trial:
            x = self.point(last.share)
            size, weighted = materialise(*self.model.norms_at(x))
            if corrector is None:
                return self.judged(last, Point(x, size), weighted)
            left = self.most_evaluations - last.evaluations - 1
            point, passes = corrector.correct(Point(x, size), self.good_norm(last.share), left)
            # Only a fit has a corrector, and its rows have no weights.
            return self.judged(
                last._replace(evaluations=last.evaluations + passes), point, point.norm
            )

        return while_loop(self.goes_on, evaluate, self.first())
