"""What stays fixed through a solve."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._driver.method import NO_PACE, Attempt, Origin, Pace, Stage
from jaxkacz._goals.goal import Goal
from jaxkacz._linear.checked import SquareSolve, checked_solve
from jaxkacz._systems.system import System

# The last stage has no successor, so it need only gain 1%, and a long run has earned a long wait.
_LAST_GAIN, _LAST_GROWTH = 0.0145, 1 / 3


class PlannedAttempt(NamedTuple):
    """An `Attempt`, with its `Pace` and what its stage says of itself, as plain numbers."""

    stage: Any  # an index into the plan's stages
    origin: Any
    strategy: Any
    second_opinion: Any
    is_last_stage: Any  # whether no other stage follows, though more attempts of this one may
    estimates: Any
    stops_itself: Any
    resumes: Any
    gain: Any
    patience: Any
    most_effort: Any
    growth: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    goal: Goal
    key: Any
    max_steps: Any
    max_passes: Any  # None for no budget
    attempts: tuple[PlannedAttempt, ...] = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})  # the system's
    derivative_solve: SquareSolve = field(default=checked_solve, metadata={"static": True})

    @property
    def samples(self) -> bool:
        """Whether some stage sees only samples, so that the driver must evaluate all rows."""
        return any(attempt.estimates for attempt in self.attempts)

    def attempt(self, number: Array, stage: int | None = None) -> PlannedAttempt:
        """For a traced number. What all attempts share, or all of a known stage, is a constant."""

        def look_up(column: tuple[Any, ...]) -> Any:
            kind = {float: self.dtype.type, bool: np.bool_}.get(type(column[0]), np.int32)
            pairs = zip(column, self.attempts, strict=True)
            first, *others = {value for value, own in pairs if stage in (None, own.stage)}
            return jnp.array(column, kind).at[number].get(mode="clip") if others else kind(first)

        return PlannedAttempt(*map(look_up, zip(*self.attempts, strict=True)))


def make_plan(
    system: System, attempts: list[Attempt], goal: Goal, key: Any, max_steps: Any, max_passes: Any
) -> Plan:
    if len(attempts) > 1 and attempts[1].origin == Origin.RETRY:  # the first began at x0
        attempts = [attempts[0], *attempts[2:]]
    stages = {id(attempt.stage): attempt.stage for attempt in attempts}

    def row(attempt: Attempt) -> PlannedAttempt:
        stage, origin, pace, strategy, second_opinion = attempt
        is_last = stage is attempts[-1].stage
        if pace is None and is_last:
            pace = Pace(_LAST_GAIN, 2 * stage.patience, growth=_LAST_GROWTH)
        pace = pace or (Pace(1, stage.patience) if stage.patience < math.inf else NO_PACE)
        traits = is_last, stage.estimates(system), stage.stops_itself, stage.resumes
        index = list(stages).index(id(stage))
        return PlannedAttempt(index, origin, strategy, second_opinion, *traits, *map(float, pace))

    limits = max_steps, max_passes
    return Plan(
        tuple(stages.values()),
        goal,
        key,
        *limits,
        tuple(map(row, attempts)),
        np.dtype(system.dtype),
    )
