"""The driver: let the stage whose turn it is take steps, review why it stopped, and repeat.

Stages get loops of their own, and not branches of one, so that under `vmap` a stage that no member
needs is skipped.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._checks import key_words
from jaxkacz._driver.plan import Plan, Terms
from jaxkacz._driver.review import review, target_of
from jaxkacz._driver.run import Clock, Lap, Run, blank_outlook
from jaxkacz._goals.goal import Point
from jaxkacz._methods.method import Context, Report, Stage, Start
from jaxkacz._numerics.control import cond, one_at_a_time, select, strided_loop, when, while_loop
from jaxkacz._numerics.permutation import as_key, subkey
from jaxkacz._systems.system import System

# For each stage that may run, its memory if that must outlast a review, and else None.
Memories = dict[int, Any]
Watch = Callable[[Array, Array], None]

# From this size, copying x is a tenth of a cheap step.
_LARGE = 2**17


def blank_memories(system: System, plan: Plan, run: Run, indices: Any, pausing: bool) -> Memories:
    start, stages = Start(run.x, jnp.int32(0), run.survey), plan.stages
    return {
        i: stages[i].init(system, start) if pausing or stages[i].second_order else None
        for i in indices
    }


def drive(
    system: System,
    plan: Plan,
    run: Run,
    memories: Memories,
    pause: Array | None = None,
    watch: Watch | None = None,
) -> tuple[Run, Memories]:
    """Go on until the solve is done, reaches step `pause`, or needs a stage not in `memories`."""

    def is_due(run: Run, lap: Lap) -> Array:
        terms, target = plan.terms(run.attempt), target_of(system, plan, run, lap)
        reached = lap.norm <= target
        if plan.surveys:  # a survey is dear, so an estimate must be well within the target
            rested = lap.clock.effort >= jnp.where(terms.last, 4, 1)
            reached &= ~terms.estimates | (rested & (lap.norm <= target / 2))
        return ~lap.fresh & (reached | lap.stalled | (lap.steps >= plan.max_steps))

    def can_step(run: Run, lap: Lap) -> Array:
        return ~is_due(run, lap) & (True if pause is None else lap.fresh | (lap.steps < pause))

    def iterate(stage: Stage, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        (run, held), terms = carry, plan.terms(carry[0].attempt)
        key = as_key(key_words(plan.key))

        def advance(carry: tuple[Lap, Any]) -> tuple[Lap, Any]:
            lap, memory = carry
            # A stage's first step only evaluates the point that it was given, and is not counted.
            steps = jnp.where(lap.fresh, lap.steps, lap.steps + 1)
            target = (
                target_of(system, plan, run, lap) if plan.goal.by_norm else jnp.zeros_like(lap.norm)
            )
            memory, report = stage.step(system, memory, Context(subkey(key, steps), steps, target))
            if watch is not None:
                watch(steps, report.norm)
            lap = _record(
                lap._replace(steps=steps), stage.point(memory), report, stage.estimates(system)
            )
            if stage.patience is None:
                return lap._replace(
                    clock=lap.clock._replace(effort=lap.clock.effort + report.effort)
                ), memory
            return _keep_pace(lap, report, terms), memory

        begin = partial(stage.init, system, Start(run.x, terms.variant, run.survey))
        memory = begin() if held is None else cond(run.lap.fresh, begin, lambda: held)
        lap, memory = strided_loop(
            lambda c: can_step(run, c[0]), advance, (run.lap, memory), stage.stride
        )
        x = stage.point(memory)
        run = run._replace(x=x, lap=lap, outlook=stage.outlook(memory) or blank_outlook(x))
        return run, None if held is None else memory

    def take_turn(index: int, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run = carry[0]
        its_turn = (plan.terms(run.attempt).stage == index) & can_step(run, run.lap) & ~run.done
        return when(its_turn, partial(iterate, plan.stages[index]), carry)

    def round_(carry: tuple[Run, Memories]) -> tuple[Run, Memories]:
        run, memories = carry[0], dict(carry[1])
        for index, stage in ((index, plan.stages[index]) for index in sorted(memories)):
            turn = (
                partial(take_turn, index)
                if len(memories) > 1 or pause is not None
                else partial(iterate, stage)
            )
            run, memories[index] = (
                one_at_a_time(partial(take_turn, index), (run, memories[index]))
                if stage.is_bulky(system)
                else turn((run, memories[index]))
            )
        if pause is None:  # nothing but a due review ends a stage's loop
            return review(system, plan, run), memories
        return when(is_due(run, run.lap), partial(review, system, plan), run), memories

    def unfinished(carry: tuple[Run, Memories]) -> Array:
        run = carry[0]
        present = jnp.isin(plan.terms(run.attempt).stage, jnp.array(sorted(memories), jnp.int32))
        return (
            ~run.done
            & present
            & (True if pause is None else can_step(run, run.lap) | is_due(run, run.lap))
        )

    return while_loop(unfinished, round_, (run, memories))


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
    effort += report.effort
    # In the last stage, a long run has earned a long wait.
    rate = jnp.where(terms.last, jnp.minimum(rate, 3 * slack / jnp.maximum(effort, 1)), rate)
    earned = jnp.where(lap.norm < least, jnp.log2(least) - jnp.log2(lap.norm), 0)
    credit = jnp.minimum(credit + earned - rate * report.effort, slack)
    clock = Clock(jnp.minimum(least, lap.norm), credit, effort)
    return lap._replace(clock=clock, stalled=lap.stalled | (credit < 0))
