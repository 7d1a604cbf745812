"""One stage's tight loop, from where it begins or paused until a review is due."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import select, when
from jaxkacz._driver import budget
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._driver.plan import Plan, Terms
from jaxkacz._driver.review import target_of
from jaxkacz._driver.run import Clock, Lap, Run, seed_of
from jaxkacz._goals.goal import Point
from jaxkacz._systems.system import System

# From this size, copying x is a tenth of a cheap step.
_LARGE = 2**12

Carry = tuple[Lap, Any]


def is_paused(lap: Lap, pause: Array) -> Array:
    return ~lap.fresh & (lap.steps >= pause)


def is_due(system: System, plan: Plan, run: Run, stage: int | None = None) -> Array:
    """Whether the stage must stop for a review."""
    lap, terms, target = run.lap, plan.terms(run.attempt, stage), target_of(system, plan, run)
    # A survey is dear, so an estimate must be well within the target.
    clear = (lap.norm <= target / 2) & (lap.clock.effort >= jnp.where(terms.last, 4, 1))
    reached = jnp.where(terms.estimates, clear, lap.norm <= target)
    reached &= ~terms.judges | (~terms.estimates & plan.goal.by_norm)
    due = ~lap.fresh & (reached | (lap.outcome != Outcome.GOING) | (lap.steps >= plan.max_steps))
    return due | budget.is_spent(system, plan, lap.passes_left, terms.stage)


@dataclass(frozen=True)
class Turn:
    """The parts of the loop, which a batch drives in its own way."""

    system: System
    plan: Plan
    run: Run
    index: int
    pause: Array  # the step to stop at
    watch: Callable[..., None] | None = None

    @property
    def stage(self) -> Stage:
        return self.plan.stages[self.index]

    def begin(self) -> Any:
        run = self.run
        start = Start(run.x, run.lap.norm, run.x0, run.survey, seed_of(self.plan))
        return self.stage.init(self.system, start)

    def carrying(self, memory: Any) -> Carry:
        """A stage that judges has no clock and its own best point, so the loop leaves those out."""
        unused: dict[str, Any] = {"best": None, "clock": None} if self.stage.judges else {}
        return self.run.lap._replace(**unused), memory

    def proceed(self, carry: Carry) -> Array:
        lap = carry[0]._replace(clock=carry[0].clock or self.run.lap.clock)
        due = is_due(self.system, self.plan, self.run._replace(lap=lap), self.index)
        return ~due & ~is_paused(lap, self.pause)

    def advance(self, carry: Carry) -> Carry:
        (lap, memory), system, plan, stage = carry, self.system, self.plan, self.stage
        # A stage's first step only evaluates the point that it was given, and is not counted.
        steps = jnp.where(lap.fresh, lap.steps, lap.steps + 1)
        target = plan.goal.tolerance(system, lap.first_norm)
        context = Context(seed_of(plan), steps, plan.goal, target, lap.first_norm, lap.passes_left)
        memory, report = stage.step(system, memory, context)
        if lap.passes_left is not None:
            lap = lap.spending(stage.passes(system) if report.passes is None else report.passes)
        lap = lap._replace(steps=jnp.where(report.moved, steps, lap.steps))
        if self.watch:
            self.watch(lap.steps, report.norm, lap.passes_left)
        if stage.estimates(system):  # a fresh start has its entry already, from a survey
            lap = lap.noting(jnp.where(lap.fresh, len(lap.history), lap.steps), report.norm)
        elif stage.judges:
            lap = lap.knowing(report.norm)
        else:
            best = _keep(Point(stage.point(memory), report.norm), lap)
            lap = lap.knowing(report.norm)._replace(best=best)
        outcome = jnp.asarray(report.outcome, jnp.int32)
        if not stage.judges:
            clock = _keep_pace(lap, report, plan.terms(self.run.attempt, self.index))
            lags = (clock.credit < 0) | ~jnp.isfinite(lap.norm)
            lap, outcome = lap._replace(clock=clock), jnp.where(lags, Outcome.GAVE_UP, outcome)
        return lap._replace(fresh=jnp.array(False), outcome=outcome), memory

    def end(self, carry: Carry) -> Run:
        (lap, memory), before = carry, self.run.lap
        if self.stage.judges:
            own = self.stage.best(memory) or before.best
            best = select(own.norm < before.best.norm, own, before.best)
            lap = lap._replace(best=best, clock=before.clock)
        return self.run._replace(x=self.stage.point(memory), lap=lap)


def _keep(point: Point, lap: Lap) -> Point:
    """The better point. While the norm falls fast, a large x is kept only once for each halving."""
    if point.x.size < _LARGE:
        return select(point.norm < lap.best.norm, point, lap.best)
    better = point.norm < jnp.where(point.norm < 0.98 * lap.norm, 0.5, 1) * lap.best.norm
    return lax.platform_dependent(
        cpu=lambda: when(better, lambda _: point, lap.best),
        default=lambda: select(better, point, lap.best),
    )


def _keep_pace(lap: Lap, report: Report, terms: Terms) -> Clock:
    """Halving the least norm earns credit, up to the slack, and effort spends it."""
    least, credit, effort = lap.clock._replace(effort=lap.clock.effort + report.effort)
    rate, slack = terms.rate.astype(least.dtype), terms.slack.astype(least.dtype)
    # In the last stage, a long run has earned a long wait.
    rate = jnp.where(terms.last, jnp.minimum(rate, 3 * slack / jnp.maximum(effort, 1)), rate)
    earned = jnp.where(lap.norm < least, jnp.log2(least / lap.norm), 0)
    credit = jnp.minimum(credit + earned - rate * report.effort, slack)
    return Clock(jnp.minimum(least, lap.norm), credit, effort)
