"""What follows when an attempt ends: success, another attempt, or failure.

A root goes on to the next tactic. A fit that its model cannot vouch for is put to a poll of the
cost: each unknown in turn is held while the others are fitted, first where it is, which frees the
rest from a kink, and then nudged aside, which leaves a saddle. It is a minimum if nothing helps.
"""

from collections import Counter
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import select
from jaxkacz._backend.fusion import materialise
from jaxkacz._driver.method import Context, Outcome, Start
from jaxkacz._goals.goal import Goal, Point
from jaxkacz._goals.minimum import Minimum
from jaxkacz._newton.tactics import BEST, RETRY, SCATTERED, Tactic
from jaxkacz._newton.verdicts import Prospect, Signs
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import all_of, typical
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
    wasted: Array  # as a tactic's allowance counts it
    spent: Array  # whether that is beyond this tactic's
    ahead: Prospect
    is_small: Array  # whether the norm is within the goal's tolerance


def polls(system: System, goal: Goal) -> bool:
    return isinstance(goal, Minimum) and goal.polls and system.unknowns <= _POLLED_UP_TO


def unheld(system: System, course: Course, goal: Goal) -> Array:
    """Which unknowns the poll leaves free."""
    if not polls(system, goal):
        return jnp.array(True)
    places = np.arange(system.unknowns, dtype=course.poll.dtype)
    return (places != course.poll) & (places + system.unknowns != course.poll)


def follow(
    system: System, course: Course, ending: Ending, tactics: tuple[Tactic, ...], context: Context
) -> tuple[Course, Array]:
    """The course from here on, and the stage's outcome."""
    size = ending.point.norm
    # An F that fades without settling, as exp(-x) does, would soon underflow to a false zero.
    faded = (size > 0) & (size < 1000 * jnp.finfo(system.dtype).tiny)
    broken = ~jnp.isfinite(size) & jnp.isinf(course.best.norm)
    if isinstance(context.goal, Minimum):
        course, outcome = _of_a_fit(system, course, ending, tactics, context)
    else:
        course, outcome = _of_a_root(system, course, ending, tactics, context)
    hopeless = (outcome != Outcome.SOLVED) & (faded | broken)
    return course, jnp.where(hopeless, Outcome.GAVE_UP, outcome).astype(jnp.int32)


def _outcome(ended: Array, *cases: tuple[Any, int]) -> Array:
    """That of the first case that holds."""
    outcome = jnp.int32(Outcome.GOING)
    for holds, value in reversed(cases):
        outcome = jnp.where(ended & holds, value, outcome)
    return outcome


def origin_of(
    system: System, course: Course, tactics: tuple[Tactic, ...], context: Context
) -> Array:
    """Where the attempt or the poll begins."""
    tactic = Tactic.look_up(tactics, course.attempt)
    origin, x = tactic.origin, course.x0
    if any(own.origin == SCATTERED for own in tactics):
        lots = random_signs(context.seed, course.attempt.astype(jnp.int32), x)
        aside = tactic.spread * (2 * lots - jnp.sign(lots)) * typical(x)
        x = jnp.where(origin == SCATTERED, system.box.move(x, aside), x)
    best = course.best.x
    if polls(system, context.goal):
        aside = _NUDGE * jnp.abs(typical(best))
        aside = jnp.where(system.box.unblocked(best, aside), aside, -aside)
        nudged = np.arange(len(x), 2 * len(x), dtype=course.poll.dtype) == course.poll
        best = system.box.move(best, jnp.where(nudged, aside, 0))
    return jnp.where((origin == BEST) | (course.poll >= 0), best, x)


def _of_a_root(
    system: System, course: Course, ending: Ending, tactics: tuple[Tactic, ...], context: Context
) -> tuple[Course, Array]:
    # The allowances never fall, so those that are used up come first.
    counts = Counter(tactic.allowance for tactic in tactics).items()
    passed = sum(jnp.where(ending.wasted > allowance, count, 0) for allowance, count in counts)
    point, signs, ended = ending.point, ending.signs, ending.ended | ending.spent
    solved = signs.conclusive | (signs.credible & (not context.goal.by_norm))
    # Far out, where x dwarfs every step, a point may look steady that is nowhere near the best.
    steady = signs.credible | (
        signs.doubtful & (ending.is_small | (point.norm <= course.best.norm))
    )
    # A step along the null space of a singular J makes x so large that F is all rounding.
    lost = (ending.ahead.noise > 1e-3) & ~ending.is_small & jnp.isfinite(course.best.norm)
    better = (ended | jnp.isinf(course.best.norm)) & (point.norm < course.best.norm) & ~lost
    # A point that is vouched for is better than one whose norm rounding has made smaller.
    best = select(materialise((ended & (solved | steady)) | better)[0], point, course.best)

    attempt = jnp.maximum(course.attempt + 1, passed)
    if course.began_at_x0 is not None:
        attempt += (Tactic.look_up(tactics, attempt).origin == RETRY) & course.began_at_x0
    outcome = _outcome(
        ended,
        (solved, Outcome.SOLVED),
        (steady, Outcome.STEADY),
        (attempt >= len(tactics), Outcome.GAVE_UP),
    )
    course = course._replace(best=best, attempt=jnp.where(ended, attempt, course.attempt))
    return course, outcome


def _of_a_fit(
    system: System, course: Course, ending: Ending, tactics: tuple[Tactic, ...], context: Context
) -> tuple[Course, Array]:
    goal = context.goal
    assert isinstance(goal, Minimum)
    point, signs, ended, needed = ending.point, ending.signs, ending.ended, goal.shares(system)[0]
    flat, polling, count = signs.conclusive | signs.credible, course.poll >= 0, system.unknowns
    margin = jnp.maximum(needed, 64 * system.eps) / 2
    # A second opinion must be as good as the first; a later attempt need only come near.
    slack = jnp.where(course.attempt == 1, margin, 1e-3)
    outdone = (course.attempt > 0) & (point.norm > course.best.norm * (1 + slack))
    suspect = (course.attempt == 0) & (len(tactics) > 1) & (~flat | signs.doubtful)
    failed = ~polling & (outdone | suspect | ~jnp.isfinite(ending.ahead.stride))
    better = point.norm < course.best.norm * jnp.where(polling, 1 - margin, 1)
    best = select(materialise(better | (ended & flat & ~polling & ~failed))[0], point, course.best)

    poll = course.poll
    if polls(system, goal):
        helped = best.norm < course.polled * (1 - margin)
        poll = jnp.where(polling, course.poll + 1, jnp.where(flat, count, 0))
        last = polling & ((poll == 2 * count) | ((poll >= count) & helped))
        solved = jnp.where(polling, last & ~helped, flat & ~signs.doubtful)
        poll = jnp.where(ended, jnp.where(last, -1, poll), course.poll)
    else:  # no damping has given a fall worth the tolerance, and the model promises little more
        moved = (ending.ahead.slope > 0) | ~all_of(point.x == course.x0)
        solved = (flat | ((ending.ahead.slope <= 100 * needed) & ~signs.doubtful)) & moved
        failed |= ~solved
    solved = ended & ((solved & ~failed) | (point.norm == 0))
    failed = ending.spent | (ended & failed)
    attempt = course.attempt + failed
    course = course._replace(
        best=best,
        attempt=attempt,
        poll=jnp.where(failed, -1, poll),
        polled=jnp.where(polling, course.polled, best.norm),
    )
    outcome = _outcome(
        solved | failed, (solved, Outcome.SOLVED), (attempt >= len(tactics), Outcome.GAVE_UP)
    )
    return course, outcome
