"""What stays fixed through a solve."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._driver.method import Attempt, Pace, Stage
from jaxkacz._goals.goal import Goal
from jaxkacz._systems.system import System

# The last stage has no successor, so it need only gain 1% in twice its patience.
_LEAST_GAIN = 0.0145


class Terms(NamedTuple):
    """An `Attempt` and what its stage says of itself, in numbers."""

    stage: Any
    rate: Any
    slack: Any
    last: Any  # whether no other stage follows
    retries: Any
    estimates: Any
    judges: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    goal: Goal
    key: Any
    max_steps: Any
    max_passes: Any  # None for no budget
    attempts: tuple[Terms, ...] = field(metadata={"static": True})

    @property
    def surveys(self) -> bool:
        return any(terms.estimates for terms in self.attempts)

    def asks_goal(self, system: System) -> bool:
        """Whether some stage may stop at a point that only the goal can judge."""
        stages, goal = self.stages, self.goal
        return (
            goal.is_root and not goal.by_norm and not all(s.is_conclusive(system) for s in stages)
        )

    @property
    def is_one_lap(self) -> bool:
        """Whether the first review is sure to end the solve."""
        return len(self.attempts) == 1 and self.stages[0].judges and not self.surveys

    def terms(self, attempt: Array, stage: int | None = None) -> Terms:
        """Those of one attempt. What all share, or all of a known stage, costs no code."""

        def look_up(column: tuple[Any, ...]) -> Any:
            kind = {float: np.float32, bool: np.bool_}.get(type(column[0]), np.int32)
            pairs = zip(column, self.attempts, strict=True)
            first, *others = {value for value, own in pairs if stage in (None, own.stage)}
            return jnp.array(column, kind).at[attempt].get(mode="clip") if others else kind(first)

        return Terms(*map(look_up, zip(*self.attempts, strict=True)))


def make_plan(
    system: System, attempts: list[Attempt], goal: Goal, key: Any, max_steps: Any, max_passes: Any
) -> Plan:
    if len(attempts) > 1 and attempts[1].retries:  # the first began at x0
        attempts = [attempts[0], *attempts[2:]]
    stages = {id(attempt.stage): attempt.stage for attempt in attempts}

    def terms(attempt: Attempt) -> Terms:
        stage, retries, pace = attempt
        last, patience = stage is attempts[-1].stage and pace is None, stage.patience
        usual = Pace(_LEAST_GAIN / 2 / patience, _LEAST_GAIN) if last else Pace(1 / patience, 1)
        index, (rate, slack) = list(stages).index(id(stage)), map(float, pace or usual)
        return Terms(index, rate, slack, last, retries, stage.estimates(system), stage.judges)

    limits = max_steps, max_passes
    return Plan(tuple(stages.values()), goal, key, *limits, tuple(map(terms, attempts)))
