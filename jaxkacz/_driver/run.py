"""The driver's state."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.plan import Plan
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Point
from jaxkacz._methods.method import Outlook
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.system import Survey, System

T = TypeVar("T")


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
    kept: Point  # the best since the stage last began
    clock: Clock
    fresh: Array  # whether the stage has yet to begin
    stalled: Array

    def noting(self, entry: Array, norm: Array) -> "Lap":
        """With this norm in the history, if that has room for the entry."""
        if len(self.history) == 0:
            return self
        return self._replace(history=self.history.at[entry].set(norm, mode="drop"))

    def anew(self, point: Point) -> "Lap":
        clock, yes = Clock.start(point.norm), jnp.array(True)
        return self._replace(norm=point.norm, kept=point, clock=clock, fresh=yes, stalled=~yes)


class Run(NamedTuple):
    """What changes when a stage stops."""

    x0: Array
    x: Array  # the latest point, or where the stage is to begin
    best: Point
    lap: Lap
    attempt: Array
    from_x0: Array  # whether this attempt began there
    target: Array  # set by a judgement that failed: the norm at which to ask again
    judged: Array  # x at that judgement
    outlook: Outlook
    survey: Survey | None
    status: Array
    done: Array


def without_nan(tree: T) -> T:
    """With infinity for NaN, which ends an attempt just the same and spares `jax.debug_nans`."""

    def cleaned(leaf: Array) -> Array:
        real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(jnp.isnan(leaf), jnp.inf, leaf) if real else leaf

    return jax.tree.map(cleaned, tree)


def blank_outlook(x: Array) -> Outlook:
    zero = jnp.zeros((), x.dtype)
    return Outlook(jnp.zeros_like(x), zero + jnp.inf, zero)


def begin(system: System, plan: Plan, x0: Array, history: int) -> Run:
    """The run before F has been evaluated."""
    x, zero = system.box.clip(x0), jnp.int32(0)
    unknown = jnp.full((), jnp.inf, system.dtype)
    # A stage that estimates cannot tell ‖F(x0)‖, so it stops at once for a survey.
    surveyed = jnp.array(plan.attempts[0].estimates)
    point, blank = Point(x, unknown), jnp.zeros(history, system.dtype)
    return Run(
        x0=x,
        x=x,
        best=point,
        lap=Lap(zero, blank, unknown, unknown, point, Clock.start(unknown), ~surveyed, surveyed),
        attempt=zero,
        from_x0=jnp.array(True),
        target=unknown,
        judged=x,
        outlook=blank_outlook(x),
        survey=system.blank_survey() if plan.surveys else None,
        status=zero + Status.NONFINITE.value,
        done=~all_of(jnp.isfinite(x)),
    )
