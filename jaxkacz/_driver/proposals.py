"""Put a stage's point to the goal's test: when that is worth its cost, and with which zeros."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, given, select, when, while_loop
from jaxkacz._driver.method import Outcome
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import Run, restored
from jaxkacz._goals.goal import Hints, Point, Verdict
from jaxkacz._numerics.vectors import any_of, largest
from jaxkacz._systems.system import System
from jaxkacz._systems.worst_rows import WorstRows

# Once F is small, an unknown that still moves by this share of its size is heading for 0. Any other
# has many correct digits by then.
UNSETTLED = 0.01
# Newton's steps gain only a bit or less at a multiple root.
_MOST_MOVES = 100


def has_reached_target(system: System, plan: Plan, run: Run, norm: Array) -> Array:
    """Whether the norm calls for a test. A fit's does so only if it is 0."""
    target = jnp.minimum(plan.goal.target(system, run.progress.first_norm), run.retest_norm)
    return (norm <= (target if plan.goal.is_root else 0)) & jnp.isfinite(norm)


def proposal(system: System, plan: Plan, run: Run, is_finite: Array) -> tuple[Array, Point]:
    """Whether there is a point to test, and which. `is_finite` is of the latest one."""
    progress, attempt = run.progress, plan.attempt(run.attempt)
    latest, best = Point(run.x, progress.norm), progress.best
    reached = is_finite & has_reached_target(system, plan, run, latest.norm)
    if plan.goal.by_norm:
        return reached, latest
    converged = is_finite & (progress.outcome == Outcome.CONVERGED)
    # A stall may be at rounding level. That is looked into if no other stage would do better, or
    # if x was near enough for a test before.
    is_near = attempt.is_last_stage | (run.failures > 0)
    stalled = is_near & (progress.outcome == Outcome.STALLED) & ~reached
    # A stage without safeguards may have left its best point far behind. But the worst rows are
    # those of the latest point, and are of no use at another.
    point = latest
    if not plan.samples:
        point = when(stalled & ~attempt.stops_itself, lambda _: best, latest)
    return reached | converged | (stalled & jnp.isfinite(point.norm)), point


class _Tested(NamedTuple):
    turn: Array
    next_x: Array  # the point to test next, if `again`
    has_zeros: Array  # whether they have been tried
    again: Array
    verdict: Verdict


def test_nearby(system: System, plan: Plan, run: Run, point: Point, is_proposed: Array) -> Verdict:
    """The goal's verdict on the point, or on a point beside it that passes.

    That is one which the goal suggests, or one with some unknowns at 0. An unknown whose true value
    is 0 is never right beside its own size, short of being 0.
    """
    goal, left = plan.goal, run.progress.passes_left
    # Under `vmap` all members are tested together, and none must wait for one that only idles.
    wanted, progress = given(is_proposed), run.progress
    has_stopped = (progress.outcome != Outcome.GOING) | (progress.steps >= plan.max_steps)
    hints = Hints(
        run.x0, run.worst_rows, progress.steps, left, has_stopped, wanted, progress.first_norm
    )
    if goal.by_norm:
        return goal.test(system, point, hints)
    target = goal.target(system, run.progress.first_norm)
    # Another point must leave F as small as it was; or for a root, but for rounding or the target.
    highest = jnp.maximum(4 * point.norm, target) if goal.is_root else point.norm

    def evaluated(x: Array) -> tuple[Array, WorstRows | None]:
        if run.worst_rows is None:
            return system.norm(x), None
        return system.evaluate_fully(x, point.norm, run.worst_rows)[:2]

    def test_next(old: _Tested) -> _Tested:
        x, has_moved = old.next_x, old.turn > 0
        norm, worst_rows = cond(
            has_moved, lambda: evaluated(x), lambda: (point.norm, run.worst_rows)
        )
        # `review` pays for the first test.
        spent = old.verdict.products + jnp.where(has_moved, 1 + goal.passes(system), 0)
        own = hints._replace(
            worst_rows=worst_rows, passes_left=None if left is None else left - spent
        )
        new = cond(
            norm <= highest,
            lambda: goal.test(system, Point(x, norm), own),
            lambda: Verdict.of(False, Point(x, norm)),
        )
        verdict = select(new.success | ~has_moved, new, old.verdict)
        verdict = verdict._replace(products=spent + new.products)

        # Go on by the move that the goal suggests; or, once, with zeros if it suggests none.
        again = ~verdict.success & hints.is_wanted & (old.turn < _MOST_MOVES)
        if left is not None:
            again &= left - verdict.products >= 1 + 2 * goal.passes(system)
        zeroes = again & ~old.has_zeros & ~any_of(new.onward != 0)
        following = when(zeroes, lambda x: _with_zeros(system, run, x, norm <= target), x)
        following = system.box.move(following, new.onward)
        again &= any_of(following != x)
        return _Tested(old.turn + 1, following, old.has_zeros | zeroes, again, verdict)

    start = _Tested(
        jnp.int32(0), point.x, jnp.array(False), jnp.array(True), Verdict.of(False, point)
    )
    return while_loop(lambda tested: tested.again, test_next, start).verdict


def _with_zeros(system: System, run: Run, x: Array, is_small: Array) -> Array:
    """With 0 for the unknowns that seem to be heading there.

    They are the ones lost in rounding beside the largest. Once F `is_small`, they are also the ones
    that have not settled since the last test.
    """
    assert run.tested is not None
    sizes, moves = system.magnitudes(x), jnp.abs(x - restored(run.tested, x.dtype))
    is_lost = sizes < 16 * system.eps * largest(sizes)
    still_moves = is_small & (run.failures > 0) & (moves > UNSETTLED * sizes)
    return system.box.clip(jnp.where(is_lost | still_moves, 0, x))
