"""One stage's steps, from where it begins or has paused until a review is due."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when
from jaxkacz._backend.device import by_device
from jaxkacz._driver import budget
from jaxkacz._driver.method import Context, Origin, Outcome, Report, Stage, Start
from jaxkacz._driver.plan import Plan, PlannedAttempt
from jaxkacz._driver.proposals import has_reached_target
from jaxkacz._driver.run import Clock, Progress, Run, seed_of
from jaxkacz._goals.goal import Point
from jaxkacz._numerics.vectors import ratio
from jaxkacz._systems.system import System

# From this size, copying x is a tenth of a cheap step.
_LARGE = 2**12

# What the loop carries: the progress, and the stage's memory.
Carry = tuple[Progress, Any]


def is_paused(progress: Progress, pause: Array) -> Array:
    return ~progress.starting & (progress.steps >= pause)


def has_underflowed(norm: Array) -> Array:
    """An F that fades without a root, as exp(-x) does, would soon underflow to a false zero."""
    return norm < 1000 * jnp.finfo(norm.dtype).tiny


def is_review_due(system: System, plan: Plan, run: Run, stage: int | None = None) -> Array:
    progress, attempt = run.progress, plan.attempt(run.attempt, stage)
    # An estimate must be confirmed on all rows. So it must be well within the target, and the steps
    # must have had the effort of a pass. If all rows show no gain the attempt ends, and the last
    # stage has no successor, so that one gets the effort of four.
    is_earned = progress.clock.effort >= jnp.where(attempt.is_last_stage, 4, 1)
    by_estimate = has_reached_target(system, plan, run, 2 * progress.norm) & is_earned
    by_norm = has_reached_target(system, plan, run, progress.norm)
    reached = jnp.where(attempt.estimates, by_estimate, by_norm)
    # A stage that stops itself knows better when x is near, unless a true norm settles the matter.
    is_settled = ~attempt.estimates & (plan.goal.by_norm | (progress.norm == 0))
    reached &= ~attempt.stops_itself | is_settled
    has_stopped = (progress.outcome != Outcome.GOING) | ~jnp.isfinite(progress.norm)
    is_due = ~progress.starting & (reached | has_stopped | (progress.steps >= plan.max_steps))
    return is_due | budget.is_spent(system, plan, progress.passes_left, attempt.stage)


@dataclass(frozen=True)
class InnerLoop:
    """`carry = enter()`, then `carry = advance(carry)` while `proceed(carry)`, and `leave(carry)`.

    The parts are separate because a batch drives them in its own way.
    """

    system: System
    plan: Plan
    run: Run
    index: int  # of the stage
    pause: Array  # the step to stop at
    watch: Callable[..., None] | None = None

    @property
    def stage(self) -> Stage:
        return self.plan.stages[self.index]

    @property
    def attempt(self) -> PlannedAttempt:
        return self.plan.attempt(self.run.attempt, self.index)

    def first_memory(self, norm: Array) -> Any:
        run, strategy = self.run, jnp.asarray(self.attempt.strategy)
        start = Start(run.x, norm, run.x0, run.worst_rows, seed_of(self.plan), strategy)
        return self.stage.init(self.system, start)

    def enter(self, paused_memory: Any = None) -> Carry:
        """The start, or where the stage has paused if it is not `starting`."""
        progress = self.run.progress
        if self.stage.moves_at_once:
            progress = select(progress.starting, self._with_start_evaluated(progress), progress)
        memory = self.first_memory(progress.norm)
        if paused_memory is None:
            return progress, memory
        return progress, cond(self.run.progress.starting, lambda: memory, lambda: paused_memory)

    def _with_start_evaluated(self, progress: Progress) -> Progress:
        is_unknown = progress.starting & jnp.isinf(progress.norm)
        norm = when(is_unknown, lambda _: self.system.norm(self.run.x), progress.norm)
        # A random start is as good as never a root. If F vanishes there, it has underflowed.
        is_false_zero = is_unknown & (self.attempt.origin == Origin.RANDOM) & has_underflowed(norm)
        norm = jnp.where(is_false_zero, jnp.inf, norm)
        best = select(norm < progress.best.norm, Point(self.run.x, norm), progress.best)
        progress = progress.spending(is_unknown).with_norm(norm)
        return progress._replace(best=best, starting=jnp.array(False))

    def proceed(self, carry: Carry) -> Array:
        run = self.run._replace(progress=carry[0])
        is_due = is_review_due(self.system, self.plan, run, self.index)
        return ~is_due & ~is_paused(run.progress, self.pause)

    def advance(self, carry: Carry) -> Carry:
        (progress, memory), system, plan, stage = carry, self.system, self.plan, self.stage
        steps = jnp.where(progress.starting, progress.steps, progress.steps + 1)
        first_norm, passes_left = progress.first_norm, progress.passes_left
        target = plan.goal.target(system, first_norm)
        context = Context(seed_of(plan), steps, plan.goal, target, first_norm, passes_left)
        memory, report = stage.step(system, memory, context)

        if passes_left is not None:
            passes = stage.passes(system) if report.passes is None else report.passes
            progress = progress.spending(passes)
        progress = progress._replace(steps=jnp.where(report.moved, steps, progress.steps))
        if self.watch:
            self.watch(progress.steps, report.norm, progress.passes_left)
        if stage.estimates(system):
            # A start has its entry already, from all rows. An entry beyond the end is dropped.
            entry = jnp.where(progress.starting, len(progress.history), progress.steps)
            progress = progress.with_estimate(entry, report.norm)
        else:
            best = _better(Point(stage.point(memory), report.norm), progress)
            progress = progress.with_norm(report.norm)._replace(best=best)

        clock, lags = self._keep_pace(progress.clock, report)
        gives_up = (lags & (report.outcome == Outcome.GOING)) | ~jnp.isfinite(report.norm)
        outcome = jnp.where(gives_up, Outcome.STALLED, report.outcome).astype(jnp.int32)
        return progress._replace(clock=clock, starting=jnp.array(False), outcome=outcome), memory

    def _keep_pace(self, clock: Clock, report: Report) -> tuple[Clock, Array]:
        """Effort counts as idle until a new least norm makes up for it. Also whether to give up."""
        attempt, goal, effort = self.attempt, self.plan.goal, clock.effort + report.effort
        gain = attempt.gain * (1 if goal.is_root else goal.least_reduction(self.system))
        patience = jnp.maximum(attempt.patience, attempt.growth * effort)
        halvings = jnp.where(report.norm < clock.least, jnp.log2(clock.least / report.norm), 0)
        made_up = jnp.where(halvings > 0, halvings / gain * patience, 0)
        idle = jnp.maximum(clock.idle + report.effort - made_up, 0).astype(effort.dtype)
        lags = (idle > patience) | (effort > attempt.most_effort) | has_underflowed(report.norm)
        return Clock(jnp.minimum(clock.least, report.norm), idle, effort), lags

    def leave(self, carry: Carry) -> Run:
        progress, memory = carry
        run = self.run._replace(x=self.stage.point(memory), progress=progress)
        if not self.plan.goal.by_norm:
            return run
        # No test will measure the error. On the whole it has fallen as ‖F‖ has.
        overall = jnp.abs(run.x - run.x0) * ratio(progress.norm, progress.first_norm)
        return run._replace(error=jnp.fmax(overall, self.stage.error(memory)))


def _better(point: Point, progress: Progress) -> Point:
    """The better of it and the best. Copying a large x is expensive, so while the norm falls fast,
    that is done only once for each halving."""
    best = progress.best
    if point.x.size < _LARGE:
        return select(point.norm < best.norm, point, best)
    is_better = point.norm < jnp.where(point.norm < 0.98 * progress.norm, 0.5, 1) * best.norm
    return by_device(
        cpu=lambda: when(is_better, lambda _: point, best),
        accelerator=lambda: select(is_better, point, best),
    )
