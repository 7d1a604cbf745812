"""What follows when an attempt ends: success, another attempt, or failure.

A root goes on to the next tactic. A fit that its model cannot vouch for is put to a poll of the
cost: each unknown in turn is held while the others are fitted, first where it is, which frees the
rest from a kink, and then nudged aside, which leaves a saddle. It is a minimum if none of that helps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._goals.goal import Goal, Point
from jaxkacz._goals.minimum import Minimum
from jaxkacz._methods.method import Context, Outcome, Start
from jaxkacz._newton.tactics import BEST, RETRY, SCATTERED, Tactic
from jaxkacz._newton.verdicts import Prospect, Signs
from jaxkacz._numerics.control import select
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.system import System

# A poll takes two short fits for each unknown.
_POLLED_UP_TO = 32
# Far enough for a second-order fall to show, and near enough to stay in the same basin.
_NUDGE = 1e-2


class Course(NamedTuple):
    x0: Array
    best: Point
    attempt: Array
    began_at_x0: Array | None  # None if no tactic asks
    poll: Array  # below n the unknown that is held, from n on the one that is nudged; -1 for none
    polled: Array  # the norm when the poll began

    @classmethod
    def start(cls, start: Start, tactics: tuple[Tactic, ...]) -> "Course":
        zero = jnp.zeros((), start.x.dtype)
        retries = any(tactic.origin == RETRY for tactic in tactics)
        at_x0 = all_of(start.x == start.x0) if retries else None
        return cls(start.x0, Point(start.x, zero + jnp.inf), zero, at_x0, zero - 1, zero)


class Ending(NamedTuple):
    point: Point
    signs: Signs
    ended: Array
    spent: Array  # whether the linear solves have used up their allowance
    ahead: Prospect


def _polls(system: System, goal: Goal) -> bool:
    return isinstance(goal, Minimum) and goal.polls and system.unknowns <= _POLLED_UP_TO


def unheld(system: System, course: Course, goal: Goal) -> Array:
    """Which unknowns the poll leaves free."""
    if not _polls(system, goal):
        return jnp.array(True)
    places = jnp.arange(system.unknowns, dtype=course.poll.dtype)
    return (places != course.poll) & (places + system.unknowns != course.poll)


def follow(
    system: System, course: Course, ending: Ending, tactics: tuple[Tactic, ...], context: Context
) -> tuple[Course, Array, Array]:
    """The course, the stage's outcome, and where the next attempt begins if there is one."""
    size = ending.point.norm
    # An F that fades without settling, as exp(-x) does, would soon underflow to a false zero.
    faded = (size > 0) & (size < 1000 * jnp.finfo(system.dtype).tiny)
    broken = ~jnp.isfinite(size) & jnp.isinf(course.best.norm)
    if isinstance(context.goal, Minimum):
        course, outcome, restart = _of_a_fit(system, course, ending, context.goal)
    else:
        course, outcome, restart = _of_a_root(system, course, ending, tactics, context)
    hopeless = (outcome != Outcome.SOLVED) & (faded | broken)
    return course, jnp.where(hopeless, Outcome.GAVE_UP, outcome).astype(jnp.int32), restart


def _outcome(ended: Array, *cases: tuple[Any, int]) -> Array:
    """That of the first case that holds."""
    outcome = jnp.int32(Outcome.GOING)
    for holds, value in reversed(cases):
        outcome = jnp.where(ended & holds, value, outcome)
    return outcome


def _of_a_root(
    system: System, course: Course, ending: Ending, tactics: tuple[Tactic, ...], context: Context
) -> tuple[Course, Array, Array]:
    point, signs, ended = ending.point, ending.signs, ending.ended | ending.spent
    solved = signs.conclusive | (signs.credible & (not context.goal.by_norm))
    steady = signs.credible | signs.doubtful
    # A point that is vouched for is better than one whose norm rounding has made smaller.
    best = select((ended & (solved | steady)) | (point.norm < course.best.norm), point, course.best)

    attempt = course.attempt + 1
    if course.began_at_x0 is not None:
        attempt += (Tactic.look_up(tactics, attempt).origin == RETRY) & course.began_at_x0
    origin, restart = Tactic.look_up(tactics, attempt).origin, course.x0
    if any(tactic.origin == SCATTERED for tactic in tactics):
        lots = random_signs(context.seed, attempt.astype(jnp.int32), restart)
        lots = 2 * lots - jnp.sign(lots)
        aside = lots * jnp.where(restart == 0, 1, restart)
        restart = jnp.where(origin == SCATTERED, system.box.move(restart, aside), restart)
    outcome = _outcome(
        ended,
        (solved, Outcome.SOLVED),
        (steady, Outcome.STEADY),
        (ending.spent | (attempt >= len(tactics)), Outcome.GAVE_UP),
    )
    course = course._replace(best=best, attempt=jnp.where(ended, attempt, course.attempt))
    return course, outcome, jnp.where(origin == BEST, best.x, restart)


def _of_a_fit(
    system: System, course: Course, ending: Ending, goal: Minimum
) -> tuple[Course, Array, Array]:
    point, signs, ended, needed = ending.point, ending.signs, ending.ended, goal.shares(system)[0]
    flat, polling, count = signs.conclusive | signs.credible, course.poll >= 0, system.unknowns
    better = point.norm < course.best.norm * jnp.where(polling, 1 - 8 * system.eps, 1)
    best = select(better | (ended & flat & ~polling), point, course.best)
    if not _polls(system, goal):
        # No damping has given a fall worth the tolerance, and the model promises little more.
        level = flat | (ending.ahead.slope <= 100 * needed)
        moved = (ending.ahead.slope > 0) | (point.norm == 0) | ~all_of(point.x == course.x0)
        outcome = _outcome(ended, (level & moved, Outcome.SOLVED), (True, Outcome.GAVE_UP))
        return course._replace(best=best), outcome, best.x

    helped = best.norm < course.polled * (1 - jnp.maximum(needed, 64 * system.eps) / 2)
    poll = jnp.where(polling, course.poll + 1, jnp.where(flat, count, 0))
    last = polling & ((poll == 2 * count) | ((poll >= count) & helped))
    poll = jnp.where(last, -1, poll)
    solved = jnp.where(polling, last & ~helped, flat & ~signs.doubtful) | (point.norm == 0)
    # A poll that keeps helping is walking down a slope that J does not show.
    attempt = course.attempt + (ended & last)
    blocked = (~polling & ~jnp.isfinite(ending.ahead.stride)) | (attempt > 2 * count + 8)
    outcome = _outcome(ended, (solved, Outcome.SOLVED), (blocked, Outcome.GAVE_UP))

    aside = _NUDGE * jnp.where(best.x == 0, 1, jnp.abs(best.x))
    aside = jnp.where(system.box.unblocked(best.x, aside), aside, -aside)
    nudged = jnp.arange(count, 2 * count, dtype=poll.dtype) == poll
    course = course._replace(
        best=best,
        attempt=attempt,
        poll=jnp.where(ended, poll, course.poll),
        polled=jnp.where(polling, course.polled, best.norm),
    )
    return course, outcome, system.box.move(best.x, jnp.where(nudged, aside, 0))
