"""The driver's state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._checks import key_words
from jaxkacz._driver import budget
from jaxkacz._driver.method import Outcome
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Point, Verdict
from jaxkacz._numerics.permutation import as_key
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.system import System
from jaxkacz._systems.worst_rows import WorstRows


class Clock(NamedTuple):
    """How an attempt keeps up with its `Pace`."""

    least: Array  # norm so far
    idle: Array  # the effort that falls of the norm have not made up for
    effort: Array  # in all

    @classmethod
    def start(cls, dtype: Any) -> "Clock":
        zero = jnp.zeros((), dtype)
        return cls(zero + jnp.inf, zero, zero)


class Progress(NamedTuple):
    """What changes at every step."""

    steps: Array
    history: Array
    first_norm: Array  # ‖F(x0)‖; infinite until F has been evaluated
    norm: Array  # at the latest point
    best: Point
    clock: Clock
    starting: Array  # whether the stage is to begin with a new memory
    outcome: Array
    passes_left: Array | None  # None without a budget

    def spending(self, passes: ArrayLike) -> "Progress":
        if self.passes_left is None:
            return self
        return self._replace(passes_left=budget.after(self.passes_left, passes))

    def with_norm(self, norm: Array) -> "Progress":
        """With the true norm at the latest point."""
        first = jnp.where(jnp.isinf(self.first_norm), norm, self.first_norm)
        return self.with_estimate(self.steps, norm)._replace(first_norm=first)

    def with_estimate(self, entry: Array, norm: Array) -> "Progress":
        """With this norm, which goes into the history if that has room for the entry."""
        history = self.history.at[entry].set(norm, mode="drop") if len(self.history) else None
        return self._replace(norm=norm, history=self.history if history is None else history)


class Summary(NamedTuple):
    best: Point
    steps: Array
    status: Array
    history: Array
    error: Array  # after a success, about how far each unknown is from the true root or minimum

    @classmethod
    def of(cls, verdict: Verdict, steps: Array) -> "Summary":
        """For a solve that ends with this verdict, and has no history."""
        status = jnp.where(verdict.success, Status.CONVERGED.value, Status.STALLED.value)
        history = jnp.zeros(0, verdict.point.norm.dtype)
        return cls(verdict.point, steps, status.astype(jnp.int32), history, verdict.error)


class Run(NamedTuple):
    """What changes when a stage stops."""

    x0: Array
    x: Array  # the latest point, or where the stage is to begin
    progress: Progress
    attempt: Array
    from_x0: Array  # whether this attempt began there
    # Of the tests that this attempt has failed:
    failures: Array  # their number
    # The norm below which x has made progress since the last one, and so is worth another; or ∞.
    retest_norm: Array
    tested: Array | None  # x at the last one, `abridged`
    worst_rows: WorstRows | None
    error: Array  # of the latest point: the stage's forecast, until a test knows better
    status: Array
    done: Array

    @property
    def summary(self) -> Summary:
        progress, status = self.progress, jnp.where(self.done, self.status, Status.MAX_STEPS.value)
        norm = jnp.where(jnp.isfinite(progress.best.norm), progress.best.norm, progress.first_norm)
        # A restart before the first step has written over the entry of x0.
        history = progress.history.at[:1].set(progress.first_norm)
        return Summary(Point(progress.best.x, norm), progress.steps, status, history, self.error)

    def starting(self, point: Point) -> "Run":
        """With the stage about to begin there."""
        progress = self.progress._replace(
            norm=point.norm,
            clock=Clock.start(point.norm.dtype),
            starting=jnp.array(True),
            outcome=jnp.int32(Outcome.GOING),
        )
        return self._replace(x=point.x, progress=progress)


def abridged(x: Array) -> Array:
    """A large x to two digits, which saves memory, in a dtype that NumPy can store."""
    return x.astype(jnp.bfloat16).view(jnp.uint16) if x.size >= 2**20 else x


def restored(kept: Array, dtype: Any) -> Array:
    return kept.view(jnp.bfloat16).astype(dtype) if kept.dtype == jnp.uint16 else kept


def seed_of(plan: Plan) -> Array:
    return as_key(key_words(plan.key))


def begin(system: System, plan: Plan, x0: Array, history: int, is_wanted: Any = True) -> Run:
    """The run before F has been evaluated. One that is not wanted is done at once."""
    x, zero = system.box.clip(x0), jnp.int32(0)
    unknown, done = jnp.full((), jnp.inf, system.dtype), ~(all_of(jnp.isfinite(x)) & is_wanted)
    # A stage that estimates cannot tell ‖F(x0)‖, so a review must evaluate that first.
    first = Outcome.UNEVALUATED if plan.attempts[0].estimates else Outcome.GOING
    outcome = jnp.where(done, Outcome.STALLED, first).astype(jnp.int32)
    progress = Progress(
        steps=zero,
        history=jnp.zeros(history, system.dtype),
        first_norm=unknown,
        norm=unknown,
        best=Point(x, unknown),
        clock=Clock.start(system.dtype),
        starting=outcome == Outcome.GOING,
        outcome=outcome,
        passes_left=budget.at_start(system, plan),
    )
    return Run(
        x0=x,
        x=x,
        progress=progress,
        attempt=zero,
        from_x0=jnp.array(True),
        failures=zero,
        retest_norm=unknown,
        tested=None if plan.goal.by_norm else abridged(x),
        worst_rows=system.no_worst_rows() if plan.samples else None,
        error=jnp.zeros_like(x),
        status=zero + Status.NONFINITE.value,
        done=done,
    )
