"""A lap: one stage's tight loop, from where it begins or paused until a review is due."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._checks import key_words
from jaxkacz._driver.plan import Plan, Terms
from jaxkacz._driver.review import target_of
from jaxkacz._driver.run import Clock, Lap, Run, blank_outlook
from jaxkacz._goals.goal import Point
from jaxkacz._methods.method import Context, Report, Stage, Start
from jaxkacz._numerics.control import cond, select, strided_loop, when
from jaxkacz._numerics.permutation import as_key, subkey
from jaxkacz._systems.system import System

Watch = Callable[[Array, Array], None]

# From this size, copying x is a tenth of a cheap step.
_LARGE = 2**17


def is_due(system: System, plan: Plan, run: Run) -> Array:
    """Whether the stage must stop for a review."""
    lap, terms, target = run.lap, plan.terms(run.attempt), target_of(system, plan, run)
    reached = lap.norm <= target
    if plan.surveys:  # a survey is dear, so an estimate must be well within the target
        rested = lap.clock.effort >= jnp.where(terms.last, 4, 1)
        reached &= ~terms.estimates | (rested & (lap.norm <= target / 2))
    return ~lap.fresh & (reached | lap.stalled | (lap.steps >= plan.max_steps))


def can_step(system: System, plan: Plan, run: Run, pause: Array | None) -> Array:
    allowed = True if pause is None else run.lap.fresh | (run.lap.steps < pause)
    return ~is_due(system, plan, run) & allowed


def run_lap(
    system: System,
    plan: Plan,
    stage: Stage,
    pause: Array | None,
    watch: Watch | None,
    carry: tuple[Run, Any],
) -> tuple[Run, Any]:
    """The carry has the stage's memory, or None if that lives only as long as the lap."""
    (run, held), key = carry, as_key(key_words(plan.key))
    terms = plan.terms(run.attempt)

    def advance(carry: tuple[Lap, Any]) -> tuple[Lap, Any]:
        lap, memory = carry
        # A stage's first step only evaluates the point that it was given, and is not counted.
        steps = jnp.where(lap.fresh, lap.steps, lap.steps + 1)
        target = jnp.where(plan.goal.by_norm, target_of(system, plan, run._replace(lap=lap)), 0)
        memory, report = stage.step(system, memory, Context(subkey(key, steps), steps, target))
        if watch is not None:
            watch(steps, report.norm)
        lap = lap._replace(
            steps=steps, clock=lap.clock._replace(effort=lap.clock.effort + report.effort)
        )
        lap = _record(lap, stage.point(memory), report, stage.estimates(system))
        return lap if stage.patience is None else _keep_pace(lap, report, terms), memory

    def proceed(carry: tuple[Lap, Any]) -> Array:
        return can_step(system, plan, run._replace(lap=carry[0]), pause)

    begin = partial(stage.init, system, Start(run.x, terms.variant, run.survey))
    memory = begin() if held is None else cond(run.lap.fresh, begin, lambda: held)
    lap, memory = strided_loop(proceed, advance, (run.lap, memory), stage.stride)
    x = stage.point(memory)
    run = run._replace(x=x, lap=lap, outlook=stage.outlook(memory) or blank_outlook(x))
    return run, None if held is None else memory


def _record(lap: Lap, x: Array, report: Report, estimated: bool) -> Lap:
    norm, kept = report.norm, lap.kept
    if estimated:  # a fresh start has its entry already, from a survey
        lap = lap.noting(jnp.where(lap.fresh, len(lap.history), lap.steps), norm)
    else:
        lap = lap.noting(lap.steps, norm)
        lap = lap._replace(first_norm=jnp.where(jnp.isinf(lap.first_norm), norm, lap.first_norm))
        kept = _keep(Point(x, norm), kept, lap.norm)
    stalled = report.stalled | ~jnp.isfinite(norm)
    return lap._replace(norm=norm, kept=kept, fresh=jnp.array(False), stalled=stalled)


def _keep(point: Point, kept: Point, last_norm: Array) -> Point:
    """The better point. While the norm falls fast, a large x is kept only once for each halving."""
    if point.x.size < _LARGE:
        return select(point.norm < kept.norm, point, kept)
    better = point.norm < jnp.where(point.norm < 0.98 * last_norm, 0.5, 1) * kept.norm
    return lax.platform_dependent(
        cpu=lambda: when(better, lambda _: point, kept), default=lambda: select(better, point, kept)
    )


def _keep_pace(lap: Lap, report: Report, terms: Terms) -> Lap:
    """Halving the least norm earns credit, up to the slack, and effort spends it."""
    rate, slack = terms.rate.astype(lap.norm.dtype), terms.slack.astype(lap.norm.dtype)
    least, credit, effort = lap.clock
    # In the last stage, a long run has earned a long wait.
    rate = jnp.where(terms.last, jnp.minimum(rate, 3 * slack / jnp.maximum(effort, 1)), rate)
    earned = jnp.where(lap.norm < least, jnp.log2(least) - jnp.log2(lap.norm), 0)
    credit = jnp.minimum(credit + earned - rate * report.effort, slack)
    clock = Clock(jnp.minimum(least, lap.norm), credit, effort)
    return lap._replace(clock=clock, stalled=lap.stalled | (credit < 0))
