"""The driver: let the stage whose turn it is take steps, review why it stopped, and repeat.

Stages get loops of their own, and not branches of one, so that under `vmap` a stage that no member
needs is skipped.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.lap import Watch, can_step, is_due, run_lap
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Run
from jaxkacz._methods.method import Start
from jaxkacz._numerics.control import one_at_a_time, when, while_loop
from jaxkacz._systems.system import System

# For each stage that may run, its memory if that must outlast a review, and else None.
Memories = dict[int, Any]


def blank_memories(system: System, plan: Plan, run: Run, indices: Any, pausing: bool) -> Memories:
    start, stages = Start(run.x, jnp.int32(0), run.survey), plan.stages
    return {
        i: stages[i].init(system, start) if pausing or stages[i].lasts(system) else None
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

    def take_turn(index: int, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, lap = carry[0], partial(run_lap, system, plan, plan.stages[index], pause, watch)
        if len(plan.stages) == 1 and pause is None:
            return lap(carry)
        mine = plan.terms(run.attempt).stage == index
        return when(mine & can_step(system, plan, run, pause) & ~run.done, lap, carry)

    def one_round(carry: tuple[Run, Memories]) -> tuple[Run, Memories]:
        run, memories = carry[0], dict(carry[1])
        for index in sorted(memories):
            turn = partial(take_turn, index)
            turn = partial(one_at_a_time, turn) if plan.stages[index].is_bulky(system) else turn
            run, memories[index] = turn((run, memories[index]))
        if pause is None:  # nothing but a due review ends a lap
            return review(system, plan, run), memories
        return when(is_due(system, plan, run), partial(review, system, plan), run), memories

    def unfinished(carry: tuple[Run, Memories]) -> Array:
        run, present = carry[0], jnp.array(sorted(memories), jnp.int32)
        busy = pause is None or can_step(system, plan, run, pause) | is_due(system, plan, run)
        return ~run.done & jnp.isin(plan.terms(run.attempt).stage, present) & busy

    return while_loop(unfinished, one_round, (run, memories))
