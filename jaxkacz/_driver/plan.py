"""What stays fixed through a solve."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._goals.goal import Goal
from jaxkacz._methods.method import Attempt, Origin, Stage
from jaxkacz._systems.system import System

# The last stage has no successor, so it need only gain 1% in twice its patience.
_LEAST_GAIN = 0.0145


class Terms(NamedTuple):
    """An attempt, in numbers."""

    stage: Any
    origin: Any
    variant: Any
    rate: Any
    slack: Any
    last: Any  # whether no other stage follows
    estimates: Any
    second_order: Any
    lasts: Any
    conclusive: Any
    relays: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    goal: Goal
    key: Any
    max_steps: Any
    attempts: tuple[Terms, ...] = field(metadata={"static": True})

    @property
    def surveys(self) -> bool:
        return any(terms.estimates for terms in self.attempts)

    def terms(self, attempt: Array) -> Terms:
        """Those of one attempt. What all attempts share stays a constant, and costs no code."""

        def look_up(column: tuple[Any, ...]) -> Array:
            kind = {float: jnp.float32, bool: jnp.bool_}.get(type(column[0]), jnp.int32)
            if len(set(column)) == 1:
                return jnp.array(column[0], kind)
            return jnp.array(column, kind).at[attempt].get(mode="clip")

        return Terms(*map(look_up, zip(*self.attempts, strict=True)))


def make_plan(
    system: System, attempts: list[Attempt], goal: Goal, key: Any, max_steps: Any
) -> Plan:
    if len(attempts) > 1 and attempts[1].origin == Origin.RETRY:  # the first began at x0
        attempts = [attempts[0], *attempts[2:]]
    stages = {id(attempt.stage): attempt.stage for attempt in attempts}

    def terms(attempt: Attempt) -> Terms:
        stage, pace = attempt.stage, attempt.pace
        last = stage is attempts[-1].stage and pace is None
        if pace is not None or stage.patience is None:
            rate, slack = pace or (0.0, 0.0)
        else:
            rate, slack = (
                (_LEAST_GAIN / 2 / stage.patience, _LEAST_GAIN) if last else (1 / stage.patience, 1)
            )
        flags = (
            last,
            stage.estimates(system),
            stage.second_order,
            stage.lasts(system),
            attempt.conclusive,
            attempt.relays,
        )
        index = list(stages).index(id(stage))
        return Terms(index, int(attempt.origin), attempt.variant, float(rate), float(slack), *flags)

    return Plan(tuple(stages.values()), goal, key, max_steps, tuple(map(terms, attempts)))
