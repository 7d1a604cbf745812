"""Decide what follows when a stage stops: success, more steps, another attempt, or failure."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when
from jaxkacz._driver import budget
from jaxkacz._driver.method import Outcome
from jaxkacz._driver.plan import Plan, Terms
from jaxkacz._driver.run import Clock, Run, seed_of
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Candidate, Point, abridged
from jaxkacz._numerics.vectors import totals
from jaxkacz._systems.system import System


def target_of(system: System, plan: Plan, run: Run) -> Array:
    """The norm at which the goal is to be asked."""
    return jnp.minimum(run.target, plan.goal.tolerance(system, run.lap.first_norm))


def review(system: System, plan: Plan, run: Run) -> Run:
    if plan.surveys:
        terms = plan.terms(run.attempt)
        run = when(terms.estimates, partial(_confirm, system, terms), run)
    if plan.max_passes is not None:  # the budget may not have allowed one step
        unseen = jnp.isinf(run.lap.first_norm)
        run = run._replace(lap=when(unseen, lambda lap: lap.knowing(system.norm(run.x)), run.lap))
    return _decide(system, plan, *_judge(system, plan, run))


def _confirm(system: System, terms: Terms, run: Run) -> Run:
    """Replace an estimate by the true norm, and judge the stage's progress by that."""
    lap = run.lap
    norm, survey, news = system.survey(run.x, lap.norm, run.survey)
    gained = norm < jnp.where(terms.last, 0.99, 0.5).astype(norm.dtype) * lap.best.norm
    going = lap.outcome == Outcome.GOING
    hopeful = jnp.isinf(lap.first_norm) | news | (gained & (terms.last | going))
    outcome = jnp.where(hopeful, Outcome.GOING, Outcome.GAVE_UP).astype(jnp.int32)
    lap = lap.knowing(norm).spending(1)._replace(clock=Clock.start(norm), outcome=outcome)
    return run._replace(lap=lap, survey=survey)


def _judge(system: System, plan: Plan, run: Run) -> tuple[Run, Array, Array]:
    """The run with its best point, whether that is the answer, and whether its latest is finite."""
    lap, terms, latest = run.lap, plan.terms(run.attempt), Point(run.x, run.lap.norm)
    # F can be finite where x is not.
    broken, spoilt = totals((), [~jnp.isfinite(point.x) for point in (latest, lap.best)])
    sound = jnp.isfinite(latest.norm) & ~broken
    reached = sound & (latest.norm <= target_of(system, plan, run)) & plan.goal.is_root
    solved = sound & ((lap.outcome == Outcome.SOLVED) | (reached & plan.goal.by_norm))
    spoilt &= not plan.is_one_lap
    least = jnp.where(spoilt, lap.first_norm, lap.best.norm)
    better = solved | (sound & (latest.norm < least))
    best = select(better, latest, select(spoilt, Point(run.x0, lap.first_norm), lap.best))
    run = run._replace(lap=lap._replace(best=best))
    if not plan.asks_goal(system):
        return run, solved, sound

    # A stage that solves with J knows better than the norm whether x is near.
    reached &= ~terms.judges | terms.estimates
    steady = sound & (lap.outcome == Outcome.STEADY)
    stalled = ~terms.judges & terms.last & (lap.outcome != Outcome.GOING)
    final = steady | (stalled & (better | (jnp.isfinite(least) & ~spoilt)))
    # One that has stalled needs its latest point no more, so the best takes that memory.
    point = when(final & ~(reached | steady), lambda _: best, latest)
    run = run._replace(x=point.x, lap=run.lap._replace(norm=point.norm))
    candidate = Candidate(point, final, lap.first_norm, run.judged, run.survey)
    asks = (reached | final) & ~solved
    if lap.passes_left is not None:
        passes = jnp.where(asks, budget.for_judgement(system, final, run.survey is not None), 0)
        run, asks = run._replace(lap=run.lap.spending(passes)), asks & (passes <= lap.passes_left)
    ask = partial(_ask_goal, system, plan, run, candidate)
    return *cond(asks, ask, lambda: (run, solved)), sound


def _ask_goal(system: System, plan: Plan, run: Run, candidate: Candidate) -> tuple[Run, Array]:
    success, found, target = plan.goal.judge(system, candidate, seed_of(plan))
    lap = run.lap._replace(best=select(success, found, run.lap.best))
    # Waiting for the verdict lets this overwrite the last one.
    judged = select(success, run.judged, abridged(run.x))
    return run._replace(lap=lap, target=target, judged=judged), success


def _decide(system: System, plan: Plan, run: Run, solved: Array, sound: Array) -> Run:
    lap = run.lap
    over = (lap.outcome != Outcome.GOING) | ~sound
    onward = run._replace(attempt=run.attempt + 1) if plan.is_one_lap else _next_attempt(plan, run)
    # An F that fades without settling, as exp(-x) does, would soon underflow to a false zero.
    faded = (lap.norm < 1000 * jnp.finfo(system.dtype).tiny) | (
        run.target < 1000 * jnp.finfo(system.dtype).tiny
    )
    exhausted = faded | (lap.outcome == Outcome.ROOTLESS) | ~jnp.isfinite(lap.first_norm)
    exhausted |= over & (onward.attempt >= len(plan.attempts))
    following = plan.terms(jnp.where(over, onward.attempt, run.attempt)).stage
    spent = budget.is_spent(system, plan, lap.passes_left, following)
    done = solved | exhausted | (lap.steps >= plan.max_steps) | spent

    failure = jnp.where(sound & (over | faded), Status.STALLED.value, run.status)
    status = jnp.where((done & ~exhausted) | (spent & sound), Status.MAX_STEPS.value, failure)
    status = jnp.where(solved, Status.CONVERGED.value, status).astype(jnp.int32)
    if not plan.is_one_lap:
        run = select(over & ~done, onward, run._replace(lap=lap._replace(fresh=~done)))
    return run._replace(status=status, done=done)


def _next_attempt(plan: Plan, run: Run) -> Run:
    attempt, best = run.attempt + 1, run.lap.best
    attempt += (plan.terms(attempt).retries & run.from_x0).astype(jnp.int32)
    from_x0 = plan.terms(attempt).retries | ~(best.norm < run.lap.first_norm)
    run = run.starting(select(from_x0, Point(run.x0, run.lap.first_norm), best))
    return run._replace(attempt=attempt, from_x0=from_x0, target=jnp.full_like(run.target, jnp.inf))
