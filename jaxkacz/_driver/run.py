"""The driver's state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._checks import key_words
from jaxkacz._driver import budget
from jaxkacz._driver.method import Outcome
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Point, abridged
from jaxkacz._numerics.permutation import as_key
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.survey import Survey
from jaxkacz._systems.system import System


class Clock(NamedTuple):
    """How an attempt keeps up with its pace."""

    least: Array  # norm reported
    credit: Array  # in halvings
    effort: Array

    @classmethod
    def start(cls, like: Array) -> "Clock":
        zero = jnp.zeros_like(like)
        return cls(zero + jnp.inf, zero, zero)


class Lap(NamedTuple):
    """What changes at every step."""

    steps: Array
    history: Array
    first_norm: Array  # infinite until F has been evaluated
    norm: Array  # of the latest report
    best: Point
    clock: Clock
    fresh: Array  # whether the stage has yet to begin
    outcome: Array
    passes_left: Array | None  # None without a budget

    def spending(self, passes: ArrayLike) -> "Lap":
        if self.passes_left is None:
            return self
        return self._replace(passes_left=budget.after(self.passes_left, passes))

    def knowing(self, norm: Array) -> "Lap":
        """With the true norm at the latest point."""
        first = jnp.where(jnp.isinf(self.first_norm), norm, self.first_norm)
        return self.noting(self.steps, norm)._replace(first_norm=first)

    def noting(self, entry: Array, norm: Array) -> "Lap":
        """With this norm, which goes into the history if that has room for the entry."""
        history = self.history.at[entry].set(norm, mode="drop") if len(self.history) else None
        return self._replace(norm=norm, history=self.history if history is None else history)


class Summary(NamedTuple):
    best: Point
    steps: Array
    status: Array
    history: Array


class Run(NamedTuple):
    """What changes when a stage stops."""

    x0: Array
    x: Array  # the latest point, or where the stage is to begin
    lap: Lap
    attempt: Array
    from_x0: Array  # whether this attempt began there
    target: Array  # set by a judgement that failed: the norm at which to ask again
    judged: Array | None  # x at that judgement, abridged
    survey: Survey | None
    status: Array
    done: Array

    @property
    def summary(self) -> Summary:
        lap, status = self.lap, jnp.where(self.done, self.status, Status.MAX_STEPS.value)
        norm = jnp.where(jnp.isfinite(lap.best.norm), lap.best.norm, lap.first_norm)
        return Summary(Point(lap.best.x, norm), lap.steps, status, lap.history)

    def starting(self, point: Point) -> "Run":
        """With the stage about to begin there."""
        clock, going = Clock.start(point.norm), jnp.int32(Outcome.GOING)
        lap = self.lap._replace(norm=point.norm, clock=clock, fresh=jnp.array(True), outcome=going)
        return self._replace(x=point.x, lap=lap)


def seed_of(plan: Plan) -> Array:
    return as_key(key_words(plan.key))


def begin(system: System, plan: Plan, x0: Array, history: int) -> Run:
    """The run before F has been evaluated."""
    x, zero = system.box.clip(x0), jnp.int32(0)
    unknown = jnp.full((), jnp.inf, system.dtype)
    # A stage that estimates cannot tell ‖F(x0)‖, so it stops at once for a survey.
    done = ~all_of(jnp.isfinite(x))
    stopped = done | plan.attempts[0].estimates
    outcome = jnp.where(stopped, Outcome.GAVE_UP, Outcome.GOING).astype(jnp.int32)
    point, blank = Point(x, unknown), jnp.zeros(history, system.dtype)
    clock, left = Clock.start(unknown), budget.at_start(system, plan)
    return Run(
        x0=x,
        x=x,
        lap=Lap(zero, blank, unknown, unknown, point, clock, ~stopped, outcome, left),
        attempt=zero,
        from_x0=jnp.array(True),
        target=unknown,
        judged=abridged(x) if plan.asks_goal(system) else None,
        survey=system.blank_survey() if plan.surveys else None,
        status=zero + Status.NONFINITE.value,
        done=done,
    )
