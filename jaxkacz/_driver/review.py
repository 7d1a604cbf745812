"""Decide what follows when a stage stops: success, more steps, another attempt, or failure."""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond, select, when
from jaxkacz._driver import budget, proposals
from jaxkacz._driver.inner_loop import has_underflowed
from jaxkacz._driver.method import Origin, Outcome
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import Clock, Run, abridged, seed_of
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Point, Verdict
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import totals, typical
from jaxkacz._systems.system import System

# An attempt goes on after at most this many failed tests.
_MOST_FAILURES = 8


def review(system: System, plan: Plan, run: Run, is_wanted: ArrayLike = True) -> Run:
    """A member of a batch that needs no review yet has `is_wanted` false, which skips the test.
    A plain False spares compiling it too."""
    if plan.samples:
        run = when(_needs_all_rows(plan, run), partial(_fully_evaluated, system, plan), run)
    if plan.max_passes is not None:  # the budget may not have allowed one step
        evaluate = partial(_with_start_evaluated, system)
        run = when(jnp.isinf(run.progress.first_norm) & ~run.done, evaluate, run)
    run, is_finite = _with_best(run)

    is_proposed, point = proposals.proposal(system, plan, run, is_finite)
    is_proposed &= is_wanted & ~run.done
    # A test that the budget cannot pay for is left out, and that spends it. F = 0 is worth one.
    is_tested = is_proposed & (
        budget.affords_test(system, plan, run.progress.passes_left) | (point.norm == 0)
    )
    test = partial(proposals.test_nearby, system, plan, run, point, is_tested)
    failed = partial(Verdict.of, False, point)
    verdict = failed() if is_wanted is False else cond(is_tested, test, failed)
    passes = jnp.where(is_proposed, plan.goal.passes(system) + verdict.products, 0)
    run = run._replace(progress=run.progress.spending(passes))

    success = _is_accepted(plan, run, point, verdict)
    tries_again, start = _resumption(plan, run, point, verdict)
    run = _with_verdict(run, verdict, success, is_proposed)
    run = select(tries_again & is_proposed, run.starting(start), run)
    return _decide(system, plan, run, success, is_finite)


def _is_accepted(plan: Plan, run: Run, point: Point, verdict: Verdict) -> Array:
    """Whether a success ends the solve. A fit may have reason to look for a lower minimum."""
    if plan.goal.is_root:
        return verdict.success
    attempt = plan.attempt(run.attempt)
    # An attempt from the best point is the last word. One from elsewhere must match that point, to
    # within what an unfinished descent to the same minimum might leave.
    is_lowest = (attempt.origin == Origin.BEST) | (point.norm <= run.progress.best.norm * 1.001)
    return verdict.success & is_lowest & ~(verdict.degenerate & attempt.second_opinion)


def _resumption(plan: Plan, run: Run, point: Point, verdict: Verdict) -> tuple[Array, Point]:
    """Whether the attempt goes on after a failed test of its point, and from where."""
    attempt, progress = plan.attempt(run.attempt), run.progress
    stopped_too_soon = progress.outcome == Outcome.CONVERGED
    found_lower = (verdict.point.norm < point.norm) & (progress.clock.effort <= attempt.most_effort)
    may_resume = ~verdict.success & attempt.is_last_stage & (run.failures < _MOST_FAILURES)
    may_resume &= ~has_underflowed(point.norm)
    # The test's lower point may lie far off, on a plateau. So the stage goes on from its own point,
    # unless it has tried that and ‖F‖ has not fallen much since.
    has_fallen = point.norm < run.retest_norm  # which is infinite at the first failure
    return may_resume & (stopped_too_soon | found_lower), select(has_fallen, point, verdict.point)


def _needs_all_rows(plan: Plan, run: Run) -> Array:
    """The test of a root reads the worst rows from it."""
    is_tested = (run.progress.outcome != Outcome.GOING) | ~plan.attempt(run.attempt).stops_itself
    reads_rows = plan.goal.is_root and not plan.goal.by_norm
    return jnp.logical_or(plan.attempt(run.attempt).estimates, is_tested & reads_rows)


def _fully_evaluated(system: System, plan: Plan, run: Run) -> Run:
    """With the true norm. A stage that had only estimates may have stopped for a wrong one, so the
    true norm decides whether it goes on. Any other stage keeps its outcome."""
    progress, attempt = run.progress, plan.attempt(run.attempt)
    norm, worst_rows, found_missed_rows = system.evaluate_fully(
        run.x, progress.norm, run.worst_rows
    )
    # The last stage goes on for any gain. Another must be fast, or its successor will be faster.
    has_gained = jnp.where(
        attempt.is_last_stage,
        norm < 0.99 * progress.best.norm,
        (norm < 0.5 * progress.best.norm) & (progress.outcome == Outcome.GOING),
    )
    goes_on = jnp.isinf(progress.first_norm) | found_missed_rows | has_gained
    confirmed = progress._replace(
        clock=Clock.start(norm.dtype), outcome=Outcome.of(stalled=~goes_on)
    )
    progress = select(attempt.estimates, confirmed, progress)
    return run._replace(progress=progress.with_norm(norm).spending(1), worst_rows=worst_rows)


def _with_start_evaluated(system: System, run: Run) -> Run:
    return run._replace(progress=run.progress.with_norm(system.norm(run.x)))


def _with_best(run: Run) -> tuple[Run, Array]:
    """With the latest point if it is the best; and whether x and F are both finite there."""
    progress, latest = run.progress, Point(run.x, run.progress.norm)
    not_finite = [~jnp.isfinite(point.x) for point in (latest, progress.best)]
    is_latest_broken, is_best_broken = totals((), maxima=not_finite)
    is_finite = jnp.isfinite(latest.norm) & ~is_latest_broken
    best = select(is_best_broken, Point(run.x0, progress.first_norm), progress.best)
    best = select(is_finite & (latest.norm < best.norm), latest, best)
    return run._replace(progress=progress._replace(best=best)), is_finite


def _with_verdict(run: Run, verdict: Verdict, success: Array, was_tested: Array) -> Run:
    progress, point = run.progress, verdict.point
    is_best = success | (was_tested & (point.norm < progress.best.norm))
    progress = progress._replace(best=select(is_best, point, progress.best))
    failed = was_tested & ~verdict.success
    # No step can improve on F = 0, so if that has not ended the solve, the attempt is over.
    is_stuck = ~success & (progress.norm == 0)
    progress = progress._replace(outcome=jnp.where(is_stuck, Outcome.STALLED, progress.outcome))
    return run._replace(
        progress=progress,
        failures=run.failures + failed.astype(jnp.int32),
        retest_norm=jnp.where(failed, verdict.fall * point.norm, run.retest_norm),
        error=jnp.where(success & (verdict.error > 0), verdict.error, run.error),
        tested=None if run.tested is None else select(failed, abridged(point.x), run.tested),
    )


def _decide(system: System, plan: Plan, run: Run, success: Array, is_finite: Array) -> Run:
    progress = run.progress
    is_over = (progress.outcome != Outcome.GOING) | ~is_finite
    following = select(is_over, _next_attempt(system, plan, run), run)
    is_hopeless = (progress.outcome == Outcome.ROOTLESS) | ~jnp.isfinite(progress.first_norm)
    is_exhausted = following.attempt >= len(plan.attempts)
    is_spent = budget.is_spent(
        system, plan, progress.passes_left, plan.attempt(following.attempt).stage
    )
    # A step or a test that the budget cut short may look like a stall, so the budget comes first.
    is_cut_short = ~is_hopeless & (is_spent | (~is_exhausted & (progress.steps >= plan.max_steps)))

    # The status stays NONFINITE unless some attempt has ended at a finite point.
    status = jnp.where(is_over & is_finite, Status.STALLED.value, run.status)
    status = jnp.where(is_cut_short, Status.MAX_STEPS.value, status)
    status = jnp.where(success, Status.CONVERGED.value, status).astype(jnp.int32)
    done = success | is_hopeless | is_exhausted | is_cut_short
    is_afresh = following.progress.starting | ~plan.attempt(run.attempt).resumes
    following = following._replace(progress=following.progress._replace(starting=is_afresh))
    ended = run._replace(progress=progress._replace(starting=jnp.array(False)))
    return select(done, ended, following)._replace(status=status, done=done)


def _next_attempt(system: System, plan: Plan, run: Run) -> Run:
    number, best = run.attempt + 1, run.progress.best
    is_repeat = (plan.attempt(number).origin == Origin.RETRY) & run.from_x0
    number = jnp.where(is_repeat, number + 1, number)
    origin, first = plan.attempt(number).origin, Point(run.x0, run.progress.first_norm)
    from_best = (origin == Origin.BEST) & (best.norm < first.norm)
    start = select(from_best, best, first)
    if any(attempt.origin == Origin.RANDOM for attempt in plan.attempts):
        anywhere = Point(_around(system, run.x0, seed_of(plan), number), first.norm + jnp.inf)
        start = select(origin == Origin.RANDOM, anywhere, start)
    return run.starting(start)._replace(
        attempt=number,
        from_x0=~from_best & (origin != Origin.RANDOM),
        failures=jnp.zeros_like(run.failures),
        retest_norm=jnp.full_like(run.retest_norm, jnp.inf),
    )


def _around(system: System, x0: Array, seed: Array, number: Array) -> Array:
    """Uniformly within 1, 3 or 9 times each unknown's size, in turn."""
    draws = random_signs(seed, number, x0)  # their sizes are uniform in [0.5, 1)
    uniform = 2 * draws - jnp.sign(draws)
    return system.box.move(x0, (3 ** (number % 3)).astype(x0.dtype) * uniform * typical(x0))
