"""The iteration: a tight loop for each stage, inside one that reviews why it stopped.

Stages get loops of their own, and not branches of one, so that under `vmap` a stage that no member
needs is skipped.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.plan import Plan
from jaxkacz._driver.record import Clock, Record
from jaxkacz._driver.review import review
from jaxkacz._methods.method import Context, Stage
from jaxkacz._numerics.control import cond, strided_loop, when, while_loop

# One entry for each stage, when the iteration can pause; None when it runs to its end.
Memories = tuple[Any, ...] | None
Watch = Callable[[Array, Array], None]


def run(
    plan: Plan, record: Record, memories: Memories, pause: Array, watch: Watch | None = None
) -> tuple[Record, Memories]:
    """Iterate until the solve is done or `pause` steps have been taken in all."""

    def can_step(record: Record) -> Array:
        return ~record.done & ~plan.is_due(record) & (record.fresh | (record.steps < pause))

    def run_stage(index: int, carry: tuple[Record, Memories]) -> tuple[Record, Memories]:
        record, memories = carry
        stage = plan.stages[index]

        def begin() -> Any:
            return stage.init(plan.system, plan.resume_point(record))

        def advance(carry: tuple[Record, Any]) -> tuple[Record, Any]:
            record, memory = _step(plan, stage, index == len(plan.stages) - 1, *carry)
            if watch is not None:
                watch(record.steps, record.norm)
            return record, memory

        # Without pauses a stage's memory lives only while it runs, and an unused one takes none.
        memory = begin() if memories is None else cond(record.fresh, begin, lambda: memories[index])
        record, memory = strided_loop(
            lambda carry: can_step(carry[0]), advance, (record, memory), stage.stride
        )
        if memories is None:
            return record, None
        return record, (*memories[:index], memory, *memories[index + 1 :])

    def run_and_review(carry: tuple[Record, Memories]) -> tuple[Record, Memories]:
        for index in range(len(plan.stages)):
            active = (carry[0].stage == index) & can_step(carry[0])
            carry = when(active, partial(run_stage, index), carry)
        record, memories = carry
        if memories is None:  # nothing but a due review ends a stage's loop
            return review(plan, record), None
        return when(plan.is_due(record), lambda record: review(plan, record), record), memories

    def unfinished(carry: tuple[Record, Memories]) -> Array:
        return can_step(carry[0]) | (~carry[0].done & plan.is_due(carry[0]))

    return while_loop(unfinished, run_and_review, (record, memories))


def _step(plan: Plan, stage: Stage, last: bool, record: Record, memory: Any) -> tuple[Record, Any]:
    """One step of a stage. Its first only evaluates the point it was given, and is not counted."""
    steps = jnp.where(record.fresh, record.steps, record.steps + 1)
    audit = record.audit
    suspects, focus = (None, jnp.array(False)) if audit is None else (audit.suspects, audit.focus)
    context = Context(jax.random.fold_in(plan.key, steps), steps, record.target, suspects, focus)
    memory, report = stage.step(plan.system, memory, context)

    estimated = stage.sample_size(plan.system) is not None
    if estimated:  # a fresh start has its entry already, from a full pass
        entry = jnp.where(record.fresh, len(record.history), steps)
        record = record._replace(steps=steps).note(entry, report.norm)
    else:
        record = plan.observe(record._replace(steps=steps), report.x, report.norm)

    progress = report.norm < plan.gain(last) * record.clock.mark
    idle = jnp.where(progress, 0, record.clock.idle + report.effort)
    mark = jnp.where(progress, report.norm, record.clock.mark)
    clock = Clock(mark, idle, record.clock.total + report.effort)
    # The last stage has no successor, and a long run has earned a long wait.
    patience = jnp.maximum(2 * stage.patience, (clock.total - idle) / 2) if last else stage.patience
    # At the target a stage may skip planning its next step, which is no stall.
    stalled = report.stalled & (report.norm > record.target)
    record = record._replace(
        latest=None if record.latest is None else report.x,
        norm=report.norm,
        fresh=jnp.array(False),
        spent=stalled | ~jnp.isfinite(report.norm) | (idle > patience),
        clock=clock,
        audit=None if audit is None else audit._replace(estimated=jnp.array(estimated)),
    )
    return record, memory
