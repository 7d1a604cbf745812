"""The driver: let the stage whose turn it is take steps, review why it stopped, and repeat.

Stages get loops of their own, and not branches of one, so that under `vmap` a stage that no member
needs is skipped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import one_at_a_time, packed_loop, when, while_loop
from jaxkacz._backend.packing import Packed, pack
from jaxkacz._driver.inner_loop import InnerLoop, is_paused, is_review_due
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Run
from jaxkacz._systems.system import System

T = TypeVar("T")

# For each stage that may run, its memory if that must outlast its inner loop, and else None.
Memories = dict[int, Any]


def blank_memories(system: System, plan: Plan, run: Run, indices: Any, pausing: bool) -> Memories:
    """A memory outlasts the loop if the stage may go on with it, or for a derivative's factors."""
    loops = {index: InnerLoop(system, plan, run, index, plan.max_steps) for index in indices}
    blanks = {index: loop.first_memory(run.progress.norm) for index, loop in loops.items()}
    return {
        index: memory
        if pausing or loops[index].stage.resumes or loops[index].stage.factored(memory)
        else None
        for index, memory in blanks.items()
    }


@dataclass(frozen=True)
class Driver:
    system: System
    plan: Plan
    pause: Array | None = None  # the step to stop at, if the solve is to go on later
    watch: Callable[..., None] | None = None

    def drive(self, run: Run, memories: Memories) -> tuple[Run, Memories]:
        """Go on until the solve is done, pauses, or needs a stage that is not in `memories`."""
        system, plan = self.system, self.plan
        # Only a stage that stops itself proposes a fit's point. Others need not compile the test.
        may_propose = plan.goal.is_root or any(plan.stages[i].stops_itself for i in memories)

        def one_round(carry: tuple[Packed[Run], Memories]) -> tuple[Packed[Run], Memories]:
            run, memories = carry[0], dict(carry[1])
            for index in sorted(memories):
                take_steps = partial(self._steps_if_due, index)
                # A batch would hold a large J for each member.
                if plan.stages[index].has_large_memory(system):
                    take_steps = partial(one_at_a_time, take_steps)
                run, memories[index] = take_steps((run, memories[index]))
            return self._review_if_due(run, may_propose), memories

        def is_unfinished(carry: tuple[Packed[Run], Memories]) -> Array:
            run, stages = carry[0].value, jnp.array(sorted(memories), jnp.int32)
            if self.pause is None and len(memories) == len(plan.stages):
                return ~run.done
            is_present = jnp.isin(plan.attempt(run.attempt).stage, stages)
            goes_on = ~is_paused(run.progress, self._last_step) | is_review_due(system, plan, run)
            return ~run.done & is_present & goes_on

        end, memories = while_loop(is_unfinished, one_round, (pack(run), memories))
        return end.value, memories

    @property
    def _last_step(self) -> Array:
        return self.plan.max_steps if self.pause is None else self.pause

    def _when(self, is_due: Array, change: Callable[[T], T], value: T) -> T:
        """With one stage and no pause, each round has its steps and its review. A branch around
        them would only add to the compile time."""
        is_always = len(self.plan.stages) == 1 and self.pause is None
        return change(value) if is_always else when(is_due, change, value)

    def _review_if_due(self, run: Packed[Run], may_propose: bool) -> Packed[Run]:
        is_due = is_review_due(self.system, self.plan, run.value) & ~run.value.done
        wanted = is_due if may_propose else False
        return self._when(
            is_due, lambda run: pack(review(self.system, self.plan, run.value, wanted)), run
        )

    def _steps_if_due(self, index: int, carry: tuple[Packed[Run], Any]) -> tuple[Packed[Run], Any]:
        def take_steps(carry: tuple[Packed[Run], Any]) -> tuple[Packed[Run], Any]:
            run, kept = carry[0].value, carry[1]
            loop = InnerLoop(self.system, self.plan, run, index, self._last_step, self.watch)
            goes_on = self.pause is not None or loop.stage.resumes
            start = loop.enter(kept if goes_on else None)
            end = packed_loop(loop.proceed, loop.advance, start, loop.stage.stride)
            return pack(loop.leave(end)), None if kept is None else end[1]

        run = carry[0].value
        is_due = (self.plan.attempt(run.attempt).stage == index) & ~run.done
        return self._when(is_due, take_steps, carry)
