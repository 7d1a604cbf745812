"""The loop of continuation. Each turn tries one point: the start, a step, or a place for a fold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import select, when, while_loop
from jaxkacz._continuation import metric, step_length
from jaxkacz._continuation.bordered import Bordered
from jaxkacz._continuation.branch import Ending
from jaxkacz._continuation.corrector import Correction, Corrector, Findings, Plane, Point
from jaxkacz._continuation.folds import Search
from jaxkacz._continuation.record import Record
from jaxkacz._driver.progress_bar import Bar
from jaxkacz._linear.operator import probe_vector
from jaxkacz._numerics.vectors import all_of, any_of, typical
from jaxkacz._systems.system import System

# The first step and the longest, as shares of the span.
_FIRST, _LONGEST = 1e-3, 0.08
# The share of an unknown's motion that is remembered after a step.
_MEMORY = 0.8
# Refusals in a row, after which a step counts as tiny, and after which the walk is stuck.
_MANY_REFUSALS, _MOST_REFUSALS = 25, 50
# A parameter that is this many spans behind its start has run away.
_FAR = 1e6


class Trail(NamedTuple):
    """What the walk knows from the points that it has accepted."""

    points: Array  # their number
    last: Point
    heading: Array  # 1 while the parameter rises, and -1 while it falls
    motion: Array  # of each unknown, over the latest steps
    least: Array
    most: Array
    pause: Array  # the point since which the parameter has all but stood still


class Walk(NamedTuple):
    ending: Array
    trail: Trail
    record: Record
    search: Search
    latest: Point  # of the search for a fold; otherwise the trail's last
    factors: Any
    is_stale: Array
    refusals: Array  # since the last accepted point


class Aim(NamedTuple):
    plane: Plane
    share: Array  # of the tangent
    guess: Array
    lands: Array  # whether the plane is a wall
    is_bound: Array  # whether that is a bound on x
    size: Array  # of the step, beside the whole branch so far
    is_tiny: Array  # if so, it may pass a kink or a crossing


class Walker(NamedTuple):
    system: System  # of x and the parameter
    solver: Bordered
    start: Array
    end: Array  # of the parameter
    atol: Array | None
    step: Array | None

    @property
    def span(self) -> Array:
        return jnp.abs(self.end - self.start[-1])

    @property
    def direction(self) -> Array:
        return jnp.sign(self.end - self.start[-1])

    @property
    def resolution(self) -> float:
        """Branches that come closer than this share of their range are taken to cross."""
        return self.system.eps**0.4

    def walk(self, ending: Array, max_points: int, bar: Bar | None) -> Walk:
        y, zero = self.start, jnp.zeros_like(self.start)
        first = Point(y, zero.at[-1].set(_FIRST * self.direction * self.span), zero, zero)
        none = jnp.int32(0)
        start = Walk(
            ending,
            Trail(none, first, self.direction, zero, y, y, y),
            Record.empty(self.system, y, max_points),
            Search.at_rest(zero[-1]),
            first,
            jax.tree.map(jnp.zeros_like, jax.eval_shape(self._factor, y)),
            jnp.array(True),
            none,
        )
        return while_loop(
            lambda walk: walk.ending == Ending.NOT_YET.value,
            lambda walk: self._turn(walk, bar),
            start,
        )

    def _turn(self, walk: Walk, bar: Bar | None) -> Walk:
        system, trail, last = self.system, walk.trail, walk.trail.last
        is_start, is_searching = trail.points == 0, walk.search.trials > 0
        # Until there has been a step, the tangent shows how the unknowns move.
        motion = jnp.where(trail.points < 2, jnp.abs(last.tangent) / (1 - _MEMORY), trail.motion)
        trail = trail._replace(motion=motion)

        aim = self._aim(walk, trail)
        factors = when(walk.is_stale, lambda _: self._factor(aim.guess), walk.factors)
        corrector = Corrector(system, self.solver, factors, aim.plane, last, motion)
        corrected = corrector.correct(aim.guess, self.atol, aim.is_tiny | (trail.points < 2))
        y = jnp.where(corrected.converged, corrected.y, last.y)
        found = corrector.examine(y, walk.latest.tangent, 2 * trail.points)
        new = found.point
        is_sound, factor = self._judge(walk, trail, aim, corrected, found)

        slope = trail.heading * new.tangent[-1]
        has_turned = is_searching | (~is_start & (aim.share * slope < -4 * new.blur[-1]))
        search = walk.search.updated(aim.share, slope)
        # A fold where branches meet is singular, and can be found only roughly.
        settles = is_searching & ~is_sound & aim.is_tiny
        is_fold = (is_sound & has_turned & search.is_done(system.eps)) | settles
        searches = is_sound & has_turned & ~is_fold
        accepts = (is_sound & ~has_turned) | is_fold
        new = select(settles, walk.latest, new)

        factor = jnp.where(walk.refusals > 0, jnp.minimum(factor, 1.5), factor)
        growth = jnp.where(aim.is_tiny, jnp.maximum(factor, 1), factor)
        growth = jnp.where(is_fold | aim.lands | is_start, 1, growth)
        onward = self._extended(trail, new._replace(tangent=growth * new.tangent), is_fold)
        shorter = jnp.where(is_start, self._sideways(), factor * aim.share * last.tangent)
        again = trail._replace(last=last._replace(tangent=shorter))
        record, is_full = walk.record.add(
            system,
            last.y,
            new.y,
            is_new=accepts | is_start & (walk.refusals > 0),
            is_fold=is_fold,
            weights=metric.weights(system, self._range(onward), new.blur),
            longest=self._longest(last.y),
            span=self.span,
            travelled=(onward.most - onward.least)[-1],
        )
        refuses = ~accepts & ~searches
        is_stuck = (aim.size <= 8 * system.eps) | (walk.refusals >= _MOST_REFUSALS)
        is_stuck = jnp.where(is_start, refuses & (walk.refusals > 0), is_stuck & ~searches)
        endings = {
            Ending.MAX_POINTS: is_full,
            Ending.ARRIVED: accepts & self._has_arrived(new, is_fold),
            Ending.CLOSED: accepts & jnp.any(walk.record.is_fold) & self._is_back(onward),
            Ending.BOUND: (accepts & aim.lands & aim.is_bound)
            | (is_stuck & (aim.is_bound | corrected.is_cut)),
            Ending.RUNAWAY: accepts & self._has_run_away(onward),
            Ending.STUCK: is_stuck,
        }
        ending = jnp.int32(Ending.NOT_YET.value)
        for why, holds in reversed(endings.items()):
            ending = jnp.where(holds, why.value, ending)

        trail = select(accepts & ~is_full, onward, select(refuses, again, trail))
        if bar:
            bar.watch(trail.points, found.residual_norm, None)
        return Walk(
            ending,
            trail,
            record,
            select(searches, search, Search.at_rest(trail.heading * trail.last.tangent[-1])),
            select(searches, new, trail.last),
            factors,
            # J is singular at the fold, so factors from before it serve better.
            (corrected.is_stale | found.is_stale | ~corrected.converged) & ~searches,
            jnp.where(accepts, 0, walk.refusals + refuses.astype(jnp.int32)),
        )

    def _factor(self, y: Array) -> Any:
        return self.solver.factor(self.system.operator(y))

    def _range(self, trail: Trail) -> Array:
        """Of each unknown so far. The parameter's is at least the span."""
        return (trail.most - trail.least).at[-1].max(self.span)

    def _behind(self, y: Array) -> Array:
        """How far the parameter has gone back beyond its start."""
        return jnp.maximum(self.direction * (self.start[-1] - y[-1]), 0)

    def _longest(self, y: Array) -> Array:
        """The most that a step from y may change the parameter."""
        if self.step is None:
            return _LONGEST * (self.span + 4 * self._behind(y))
        return self.step * self.span

    def _walls(self, y: Array) -> tuple[Array, Array]:
        """The bounds, and the end of the span. A branch that comes back stops at its start too."""
        free = jnp.full_like(y, jnp.inf)
        lower, upper = self.system.box.limits or (-free, free)
        wall = jnp.where(self._behind(y) > 0, self.start[-1], self.end)
        return (
            lower.at[-1].set(jnp.where(self.direction > 0, -jnp.inf, wall)),
            upper.at[-1].set(jnp.where(self.direction > 0, wall, jnp.inf)),
        )

    def _aim(self, walk: Walk, trail: Trail) -> Aim:
        """A step along the tangent, which ends on the first wall that it would cross."""
        (y, tangent, blur, _), (lower, upper) = trail.last, self._walls(trail.last.y)
        is_searching, extent = walk.search.trials > 0, self._range(trail)
        share = jnp.minimum(0.9 * self._longest(y) / jnp.abs(tangent[-1]), 1)
        share = jnp.where(trail.points == 0, 0, share)

        walls = jnp.where(tangent > 0, upper, lower)
        # A branch may run along a bound, or tend to one.
        leeway = (self.resolution * extent + 4 * blur).at[-1].set(0)
        crosses = share * jnp.abs(tangent) > jnp.abs(walls - y) + leeway
        room = jnp.where(crosses, jnp.abs((walls - y) / tangent), jnp.inf)
        is_first = crosses & (jnp.arange(len(y)) == jnp.argmin(room))
        meets, share = any_of(crosses), jnp.minimum(share, room.min())

        step = share * tangent
        size = metric.length(metric.weights(self.system, extent + jnp.abs(step), blur), step)
        is_tiny = (size <= self.resolution) | (walk.refusals >= _MANY_REFUSALS)
        weights = metric.weights(self.system, trail.motion, blur)
        # A fold that is a kink turns by a right angle or more, unless the parameter is left out.
        weights = weights.at[-1].multiply(jnp.where(is_tiny & (walk.refusals % 2 == 1), 0, 1))
        across = weights * (weights * tangent / metric.length(weights, tangent))
        plane = Plane(jnp.where(meets, is_first.astype(y.dtype), across), lower, upper)

        share, lands = jnp.where(is_searching, walk.search.next, share), meets & ~is_searching
        guess = walk.latest.y + (share - walk.search.latest) * walk.latest.tangent
        guess = jnp.where(is_first & lands, walls, jnp.clip(guess, lower, upper))
        # On a wall, rounding must not move it off again.
        on_wall = is_first & lands
        plane = Plane(plane.normal, *(jnp.where(on_wall, walls, side) for side in plane[1:]))
        return Aim(plane, share, guess, lands, meets & ~is_first[-1], size, is_tiny)

    def _judge(
        self, walk: Walk, trail: Trail, aim: Aim, corrected: Correction, found: Findings
    ) -> tuple[Array, Array]:
        """Whether the point is on the branch, and the factor for the step's length."""
        last, new, moved = trail.last, found.point, jnp.abs(found.point.y - trail.last.y)
        # An unknown that starts from rest has no tangent to keep to.
        motion = jnp.where((trail.points < 2) & (trail.motion <= 100 * last.blur), 0, moved)
        weights = metric.weights(self.system, trail.motion + motion, last.blur)
        factor = step_length.factor(
            last, found, aim.share, corrected.contraction, weights, trail.heading
        )
        leap = metric.length(metric.weights(self.system, self._range(trail), last.blur), moved)
        is_near = (factor >= step_length.ACCEPTED) | (aim.is_tiny & (leap <= 10 * self.resolution))
        is_near &= moved[-1] <= self._longest(last.y)

        is_root = corrected.converged | (trail.points == 0)
        is_root &= all_of(jnp.isfinite(new.tangent))
        if self.atol is not None:
            is_root &= found.residual_norm <= self.atol
        is_sound = is_root & (is_near | (trail.points == 0) | (walk.search.trials > 0))
        factor = jnp.where(is_sound, factor, jnp.where(is_root, jnp.minimum(factor, 0.5), 0.3))
        # After a search the share is that of a trial, which may be near 0.
        factor = jnp.where(walk.search.trials > 0, 0.5 * walk.search.after / aim.share, factor)
        return is_sound, factor

    def _sideways(self) -> Array:
        """A direction to try at a start that is a fold."""
        x = jnp.abs(typical(self.start) * probe_vector(0, self.start))
        return _FIRST * x.at[-1].set(0)

    def _extended(self, trail: Trail, new: Point, is_fold: Array) -> Trail:
        y, heading = new.y, jnp.where(is_fold, -trail.heading, trail.heading)
        is_reversed = (trail.points == 0) & (heading * new.tangent[-1] < 0)
        shortened = jnp.minimum(self._longest(y) / jnp.abs(new.tangent[-1]), 1)
        new = new._replace(tangent=jnp.where(is_reversed, -1, shortened) * new.tangent)
        least, most = jnp.minimum(trail.least, y), jnp.maximum(trail.most, y)
        is_still = jnp.abs(y - trail.pause)[-1] < self.system.eps**0.6 * (most - least)[-1]
        motion = _MEMORY * trail.motion + jnp.abs(y - trail.last.y)
        pause = jnp.where(is_still, trail.pause, y)
        return Trail(trail.points + 1, new, heading, motion, least, most, pause)

    def _has_arrived(self, new: Point, is_fold: Array) -> Array:
        """A fold may touch the end of the span, where no step can land."""
        return jnp.abs(new.y[-1] - self.end) <= jnp.where(is_fold, 4 * new.blur[-1], 0)

    def _is_back(self, trail: Trail) -> Array:
        y, _, blur, _ = trail.last
        gap = metric.beyond(blur, y - self.start)
        return all_of(gap <= self.resolution * self._range(trail) + 10 * blur)

    def _has_run_away(self, trail: Trail) -> Array:
        """x grows while the parameter tends to a limit, or the parameter leaves the span behind."""
        y, tangent, blur, _ = trail.last
        growth = jnp.where(tangent[-1] == 0, _FAR, 2)  # a branch may be upright for a while
        has_grown = jnp.abs(y) > growth * jnp.abs(trail.pause) + 100 * blur
        has_grown &= jnp.abs(y - trail.pause) > 0.4 * self._range(trail)
        return any_of(has_grown) | (self._behind(y) > _FAR * self.span)
