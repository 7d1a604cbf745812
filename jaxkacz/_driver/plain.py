"""A shortcut for a batch of tiny roots: the stage begun anew at each point.

XLA then drops its memory and most of its rules, which take longer than a cheap F does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.lap import Turn
from jaxkacz._driver.run import Summary, seed_of
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Point
from jaxkacz._methods.method import Context, Outcome, Start
from jaxkacz._numerics.fusion import settled
from jaxkacz._numerics.slots import Loop, round_slots
from jaxkacz._numerics.vectors import all_of

# About twice what Newton's method takes near a root. A whole tile waits for these.
_MOST_STEPS = 10
# With a larger J, or an F so dear that a tile has fewer slots, refilling those gains more.
_MOST_ENTRIES, _FEWEST_SLOTS = 16, 512
# The Jacobians of a tile have this many entries, which makes XLA share its kernels among threads.
_ENTRIES = 2**15


class _Plain(NamedTuple):
    x: Array  # the next point, or the last
    norm: Array
    first_norm: Array
    steps: Array
    outcome: Array


def _begin(turn: Turn) -> _Plain:
    lap = turn.run.lap
    return _Plain(turn.run.x, lap.norm, lap.first_norm, lap.steps, lap.outcome)


def _advance(turn: Turn, at: _Plain) -> _Plain:
    system, plan, stage, seed = turn.system, turn.plan, turn.stage, seed_of(turn.plan)
    target = plan.goal.tolerance(system, at.first_norm)
    memory = stage.init(system, Start(at.x, turn.run.x0, None, seed))
    context = Context(seed, at.steps, plan.goal, target, at.first_norm)
    memory, report = stage.step(system, memory, context)
    trial, plain = stage.plain_trial(memory) or (at.x, False)

    falls, first = report.norm < 0.9 * at.norm, jnp.where(at.steps > 0, at.first_norm, report.norm)
    plain &= falls & (at.steps < jnp.minimum(plan.max_steps, _MOST_STEPS))
    if plan.goal.by_norm:
        plain &= report.norm > plan.goal.tolerance(system, first)
    solved = falls & (report.outcome == Outcome.SOLVED) & all_of(jnp.isfinite(at.x))
    ending = jnp.where(solved, Outcome.SOLVED, Outcome.GAVE_UP).astype(jnp.int32)
    (outcome,) = settled(
        jnp.where(plain & (report.outcome == Outcome.GOING), Outcome.GOING, ending)
    )
    going = outcome == Outcome.GOING
    steps = jnp.where(going, at.steps + 1, at.steps)
    return _Plain(jnp.where(going, trial, at.x), report.norm, first, steps, outcome)


def _end(_: Any, at: _Plain) -> tuple[Array, Summary]:
    status, history = jnp.int32(Status.CONVERGED.value), jnp.zeros(0, at.x.dtype)
    return at.outcome == Outcome.SOLVED, Summary(Point(at.x, at.norm), at.steps, status, history)


def plain_steps(turn_of: Callable[[Any], Turn], turn: Turn, slots: int) -> Loop | None:
    """The shortcut, if the stage has one and it pays. The full loop has so many `slots`."""
    system = turn.system
    if system.entries > _MOST_ENTRIES or slots < _FEWEST_SLOTS:
        return None
    if turn.stage.plain_trial(turn.begin()) is None:
        return None
    return Loop(
        lambda given: _begin(turn_of(given)),
        lambda _, at: at.outcome == Outcome.GOING,
        lambda given, at: _advance(turn_of(given), at),
        _end,
        round_slots(_ENTRIES // system.entries),
    )
