"""The driver: let the stage whose turn it is take steps, review why it stopped, and repeat.

Stages get loops of their own, and not branches of one, so that under `vmap` a stage that no member
needs is skipped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, one_at_a_time, strided_loop, when, while_loop
from jaxkacz._backend.packing import Packed, pack
from jaxkacz._driver.lap import Turn, is_due, is_paused
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Run
from jaxkacz._systems.system import System

# For each stage that may run, its memory if that must outlast its turn, and else None.
Memories = dict[int, Any]


def blank_memories(system: System, plan: Plan, run: Run, indices: Any, pausing: bool) -> Memories:
    blanks = {i: Turn(system, plan, run, i, plan.max_steps).begin() for i in indices}
    return {
        index: memory if pausing or plan.stages[index].factored(memory) else None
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
        if plan.is_one_lap and self.pause is None:
            end, memory = self._sparingly(0, partial(self._lap, 0), (pack(run), None))
            return review(system, plan, end.value), {0: memory}

        def one_round(carry: tuple[Packed[Run], Memories]) -> tuple[Packed[Run], Memories]:
            run, memories = carry[0], dict(carry[1])
            for index in sorted(memories):
                turn = partial(self._turn, index)
                run, memories[index] = self._sparingly(index, turn, (run, memories[index]))
            due = is_due(system, plan, run.value)
            return when(due, lambda run: pack(review(system, plan, run.value)), run), memories

        def unfinished(carry: tuple[Packed[Run], Memories]) -> Array:
            run, stages = carry[0].value, jnp.array(sorted(memories), jnp.int32)
            present = jnp.isin(plan.terms(run.attempt).stage, stages)
            going = ~is_paused(run.lap, self._last_step) | is_due(system, plan, run)
            return ~run.done & present & going

        end, memories = while_loop(unfinished, one_round, (pack(run), memories))
        return end.value, memories

    @property
    def _last_step(self) -> Array:
        return self.plan.max_steps if self.pause is None else self.pause

    def _sparingly(self, index: int, turn: Callable[[Any], Any], carry: Any) -> Any:
        bulky = self.plan.stages[index].is_bulky(self.system)
        return one_at_a_time(turn, carry) if bulky else turn(carry)

    def _turn(self, index: int, carry: tuple[Packed[Run], Any]) -> tuple[Packed[Run], Any]:
        def take(carry: tuple[Packed[Run], Any]) -> tuple[Packed[Run], Any]:
            run, memory = self._lap(index, carry)
            return run, None if carry[1] is None else memory

        run = carry[0].value
        return when((self.plan.terms(run.attempt).stage == index) & ~run.done, take, carry)

    def _lap(self, index: int, carry: tuple[Packed[Run], Any]) -> tuple[Packed[Run], Any]:
        run, held = carry[0].value, carry[1]
        turn = Turn(self.system, self.plan, run, index, self._last_step, self.watch)
        resumes = held is not None and self.pause is not None
        memory = cond(run.lap.fresh, turn.begin, lambda: held) if resumes else turn.begin()
        end = strided_loop(turn.proceed, turn.advance, turn.carrying(memory), turn.stage.stride)
        return pack(turn.end(end)), end[1]
