"""The clear case of a minimum: it has no slope, and Gauss-Newton steps lead back to it.

Those steps shrink a small offset along each direction in which the cost curves upwards about as J
says, and never along one in which it curves downwards or is flat. So if a random offset dies away,
x is no saddle. The caller solves for the steps, and so needs no other copy of F.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import select
from jaxkacz._goals import plateaus, poll, saddles
from jaxkacz._goals.goal import Point, Verdict
from jaxkacz._goals.minimum import BEYOND_POLE, Minimum, error_of
from jaxkacz._linear.operator import probe_vector
from jaxkacz._numerics.vectors import all_of, any_of, largest, ratio, typical
from jaxkacz._systems.linear_model import LinearModel, Step

# The offset changes F by about a standard error, but no unknown by more than this share.
_FARTHEST = 0.1
_MOST_STEPS = 24


class Attraction(NamedTuple):
    """The test so far. While it `goes_on`, the next step is solved for at the `offset`."""

    steps: Array
    point: Point  # that is being tested
    delta: Array  # the step there
    error: Array
    offset: Array
    limits: Array  # that the offset must come within
    bar: Array  # a lower ‖F‖ ends the test
    goes_on: Array
    success: Array

    @classmethod
    def of(cls, point: Point) -> "Attraction":
        zeros, yes = jnp.zeros_like(point.x), jnp.array(True)
        return cls(jnp.int32(0), point, zeros, zeros, zeros, zeros, point.norm, yes, ~yes)

    @property
    def verdict(self) -> Verdict:
        """A no is only a doubt."""
        return Verdict.of(self.success, self.point)._replace(error=self.error)

    def after(self, goal: Minimum, model: LinearModel, step: Step, norm: Array) -> "Attraction":
        """Given the model at the offset, its undamped step, and ‖F‖ there."""
        offset = self.offset + step.delta - self.delta
        is_back, is_lower = all_of(jnp.abs(offset) <= self.limits), ~(norm >= self.bar)
        is_near = all_of(jnp.abs(offset) < jnp.abs(typical(self.point.x)))
        goes_on = ~is_back & ~is_lower & is_near & (self.steps < _MOST_STEPS)
        later = self._replace(offset=offset, goes_on=goes_on, success=is_back & ~is_lower)
        first = self._begun(goal, model, step)
        return select(self.steps == 0, first, later)._replace(steps=self.steps + 1)

    def _begun(self, goal: Minimum, model: LinearModel, step: Step) -> "Attraction":
        system, (x, norm) = model.system, self.point
        slope, errors = goal.slope(system, step), norm / system.equations**0.5 / model.columns
        sizes = errors / jnp.maximum(largest(ratio(errors, _FARTHEST * jnp.abs(typical(x)))), 1)
        is_idle = slope.may_hide & any_of(plateaus.idle_unknowns(system, model.J))
        # A residual that is all rounding hides no saddle. It may hide a pole, as one nudge shows.
        offset = jnp.where(
            slope.may_hide, sizes * probe_vector(0, x), poll.nudge(system, x, BEYOND_POLE)
        )
        return self._replace(
            delta=step.delta,
            error=error_of(system, x, slope),
            offset=offset,
            limits=jnp.where(slope.may_hide, saddles.MISSED * sizes, jnp.inf),
            bar=goal.bar(system, self.point, slope),
            goes_on=slope.is_clear & slope.is_finished & ~is_idle,
        )
