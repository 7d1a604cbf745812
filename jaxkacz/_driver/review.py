"""Decide what follows when a stage stops: success, more steps, another attempt, or failure."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxkacz._checks import key_words
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import Clock, Run, blank_outlook
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Candidate, Point, Verdict
from jaxkacz._methods.method import Origin
from jaxkacz._numerics.control import select, when
from jaxkacz._numerics.permutation import as_key
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.system import System

# An attempt that has wasted this much effort on linear solves would do so again from x0.
_TOO_DEAR_TO_RETRY = 1500


def target_of(system: System, plan: Plan, run: Run) -> Array:
    """The norm at which the goal is to be asked."""
    return jnp.minimum(run.target, plan.goal.tolerance(system, run.lap.first_norm))


def _better(first: Point, second: Point) -> Point:
    """F can be finite where x is not."""
    return select((first.norm < second.norm) & all_of(jnp.isfinite(first.x)), first, second)


def review(system: System, plan: Plan, run: Run) -> Run:
    if not plan.surveys:
        return _decide(system, plan, run)
    lap, terms = run.lap, plan.terms(run.attempt)
    better = (lap.norm < run.best.norm) & jnp.isfinite(run.best.norm)
    relayed = terms.relays & lap.stalled & better & (lap.steps < plan.max_steps)
    run = when(terms.estimates & ~relayed, partial(_survey, system, plan), run)
    # An estimate must never pass for the best norm.
    unknown = run.lap._replace(norm=jnp.where(relayed, jnp.inf, run.lap.norm))
    following = _decide(system, plan, run._replace(lap=unknown))
    return following._replace(
        x=jnp.where(relayed, run.x, following.x), from_x0=following.from_x0 & ~relayed
    )


def _decide(system: System, plan: Plan, run: Run) -> Run:
    terms = plan.terms(run.attempt)
    lap, target = run.lap, target_of(system, plan, run)
    start, latest = Point(run.x0, lap.first_norm), Point(run.x, lap.norm)
    sound = jnp.isfinite(latest.norm) & all_of(jnp.isfinite(latest.x))
    least = _better(latest, lap.kept)
    # A stage that solves with J, or has reached the target, knows better than the plain norm.
    point = select(sound & (terms.second_order | (latest.norm <= target)), latest, least)

    final = lap.stalled & (terms.second_order | terms.last)
    candidate = Candidate(point, run.outlook, final, start, run.judged, run.survey)
    ready = (
        (final | (point.norm <= target)) & jnp.isfinite(point.norm) & all_of(jnp.isfinite(point.x))
    )
    verdict = when(
        ready,
        lambda _: plan.goal.judge(system, candidate, as_key(key_words(plan.key))),
        Verdict(jnp.array(False), point, run.target),
    )

    # An F that fades without settling, as exp(-x) does, would soon underflow to a false zero.
    faded = (verdict.target < target) & (verdict.target < 1000 * jnp.finfo(system.dtype).tiny)
    concluded = terms.conclusive & lap.stalled & (run.outlook.gap < 1e-3 * latest.norm)
    best = select(verdict.success, verdict.point, _better(least, run.best))
    over = lap.stalled | ~sound
    onward = _next_attempt(plan, run._replace(best=best), start)
    exhausted = (
        faded
        | concluded
        | ~jnp.isfinite(start.norm)
        | (over & (onward.attempt >= len(plan.attempts)))
    )
    restarted = run._replace(x=point.x, lap=lap.anew(point)._replace(clock=lap.clock))
    done = verdict.success | exhausted | (lap.steps >= plan.max_steps)

    failure = jnp.where(sound & (over | faded), Status.STALLED.value, run.status)
    status = jnp.where(done & ~exhausted, Status.MAX_STEPS.value, failure)
    following = select(done | (terms.lasts & ~over), run, select(over, onward, restarted))
    return following._replace(
        best=best,
        target=jnp.where(over, jnp.inf, verdict.target),
        judged=jnp.where(ready, point.x, run.judged),
        status=jnp.where(verdict.success, Status.CONVERGED.value, status).astype(jnp.int32),
        done=done,
    )


def _survey(system: System, plan: Plan, run: Run) -> Run:
    """Replace an estimate by the norm of all rows, and judge the stage's progress by that."""
    lap, terms, known = run.lap, plan.terms(run.attempt), run.survey
    assert known is not None
    norm, survey = system.survey(run.x, lap.norm)
    first = jnp.isinf(lap.first_norm)
    gained = norm < jnp.where(terms.last, 0.99, 0.5).astype(norm.dtype) * lap.kept.norm
    hopeful = first | (survey.missed & ~known.missed) | (gained & (terms.last | ~lap.stalled))
    lap = lap.noting(lap.steps, norm)._replace(
        norm=norm,
        first_norm=jnp.where(first, norm, lap.first_norm),
        clock=Clock.start(norm),
        stalled=~hopeful,
    )
    return run._replace(lap=lap, survey=survey._replace(missed=survey.missed | known.missed))


def _next_attempt(plan: Plan, run: Run, start: Point) -> Run:
    attempt = run.attempt + 1
    dear = plan.terms(run.attempt).second_order & (run.lap.clock.effort > _TOO_DEAR_TO_RETRY)
    pointless = run.from_x0 | dear
    attempt += ((plan.terms(attempt).origin == Origin.RETRY.value) & pointless).astype(jnp.int32)
    from_x0 = (plan.terms(attempt).origin != Origin.BEST.value) | ~(run.best.norm < start.norm)
    point = select(from_x0, start, run.best)
    return run._replace(
        x=point.x,
        lap=run.lap.anew(point),
        attempt=attempt,
        from_x0=from_x0,
        outlook=blank_outlook(point.x),
    )
