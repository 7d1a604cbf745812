"""The test of a fit. x is a minimum if F(x) = 0, or

1. J has full rank, and the Gauss-Newton step δ would gain next to nothing: ‖Jδ‖ is within the
   tolerance, or within the rounding error of F;
2. or else, as on a kink or a plateau, no point of a poll around x has a lower cost.

The poll also looks for a way down from a saddle. But the first line is of first order, so a saddle
at which J has full rank can pass. Large problems are often singular at their minimum, so there the
first line does not ask for full rank.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import one_at_a_time, packed_loop, select, vary, when
from jaxkacz._goals import poll
from jaxkacz._goals.goal import Goal, Point, Verdict
from jaxkacz._linear.operator import PROBE_KEY
from jaxkacz._linear.steps import StepSolver
from jaxkacz._numerics.permutation import as_key
from jaxkacz._numerics.vectors import all_of, any_of, norm
from jaxkacz._systems import sample_metric
from jaxkacz._systems.linear_model import LinearModel
from jaxkacz._systems.survey import Survey
from jaxkacz._systems.system import System

# F's rounding error is at most about this many ε of its terms.
_ROUNDING = 4
# A move by this share of x leaves any pole that rounding could hide.
_BEYOND_POLE = 1e-4


class _Examined(NamedTuple):
    turn: Array  # of the candidates so far
    needed: Array  # how many there must be
    is_stationary: Array  # whether the Gauss-Newton step would gain next to nothing
    is_regular: Array  # whether that shows a minimum; see `_is_regular`
    is_blind: Array  # whether the budget, a NaN in J or overflow may have hidden a lower point
    kinks: Array  # of `poll.kinks`, from the second candidate on
    lowest: Point
    passes: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Minimum(Goal):
    solver: StepSolver
    tolerance: ArrayLike  # the largest ‖Jδ‖/‖F‖ that passes
    aimed_tolerance: ArrayLike  # the same, that the Newton stage goes on to if it can

    is_root: ClassVar[bool] = False

    def least_reduction(self, system: System) -> Array:
        return jnp.square(jnp.asarray(self.tolerance, system.dtype))

    def aim(self, system: System) -> Array:
        return jnp.square(jnp.asarray(self.aimed_tolerance, system.dtype))

    def target(self, system: System, first_norm: Array) -> Array:
        """Below it the data may be exact."""
        return system.eps**0.5 * jnp.where(jnp.isfinite(first_norm), first_norm, 0)

    def passes(self, system: System) -> float:
        if self._samples(system):
            return 1 + sample_metric.passes(system)
        return system.passes_for_model(self.solver) + 1

    def _samples(self, system: System) -> bool:
        return system.has_many_rows and self.solver.is_bulky

    def test(self, system: System, point: Point, survey: Survey | None, passes: Array) -> Verdict:
        zero, no = jnp.zeros_like(point.norm), jnp.array(False)
        verdict = Verdict(point.norm == 0, no, point, zero, zero)
        if self._samples(system):
            is_bounded = self._is_bounded_by_sample(system, point.x)
            verdict = verdict._replace(
                success=verdict.success | is_bounded, passes=zero + self.passes(system)
            )

        def by_all_rows(verdict: Verdict) -> Verdict:
            found = self._examine(system, point, passes - verdict.passes)
            success = (found.turn >= found.needed) & ~(found.lowest.norm < point.norm)
            success &= ~found.is_blind
            degenerate = ~(found.is_stationary & found.is_regular)
            return Verdict(success, degenerate, found.lowest, zero, verdict.passes + found.passes)

        affordable = passes - verdict.passes >= system.passes_for_model(self.solver) + 1
        conclude = partial(when, ~verdict.success & affordable, by_all_rows)
        if system.is_bulky_for(self.solver):
            return one_at_a_time(conclude, verdict)
        return conclude(verdict)

    def _is_bounded_by_sample(self, system: System, x: Array) -> Array:
        """A sample's JᵀJ is below the whole one. So with the whole gradient it bounds ‖Jδ‖ from
        above, at a small part of the cost of J."""
        size, gradient = system.gradient(x, jnp.ones((), x.dtype))
        free = jnp.broadcast_to(system.box.unblocked(x, -gradient), x.shape)
        metric = sample_metric.measure(system, x, free, as_key(jnp.asarray(PROBE_KEY)))
        bound = sample_metric.bound_factor(system) * norm(metric.whiten(gradient))
        # A slope of exactly 0 is a sign of a saddle; see `_is_regular`.
        is_regular = all_of(~free | (metric.seen & (gradient != 0)))
        return is_regular & (bound <= self.tolerance * size)

    def _examine(self, system: System, point: Point, most_passes: Array) -> _Examined:
        """Solve for the Gauss-Newton step, which is the poll's first candidate. Go on to the
        others if that leaves a doubt, until one of them lowers the cost."""
        x, solver, tolerated = point.x, self.solver, self.least_reduction(system)
        model = LinearModel.at(system, solver, x, solver.blank(x, system.equations))
        candidates = poll.candidates(system, solver)

        def begin_poll(known: tuple[Array, Array]) -> tuple[Array, Array]:
            return poll.kinks(model), known[1] | _is_near_overflow(model)

        def examine(old: _Examined) -> _Examined:
            candidate, is_first = poll.look_up(candidates, old.turn), old.turn == 0
            poll_begins = old.turn == 1  # finding the kinks takes a pass
            kinks, is_blind = when(poll_begins, begin_poll, (old.kinks, old.is_blind))
            passes = old.passes + jnp.where(poll_begins, 1, 0)
            products_left = most_passes - passes - 1 if solver.form == "products" else None
            step, move = poll.direction(model, candidate, kinks, tolerated, products_left)
            passes += step.products if solver.form == "products" else 0

            # For a true least-squares step the slope is the larger. A failed solve may give either.
            reduction = jnp.maximum(step.slope, step.curvature)
            rounding = _ROUNDING * system.eps * step.terms
            is_tolerated = step.exact & (reduction <= tolerated)
            is_stationary = is_tolerated | (step.exact & (reduction <= jnp.square(rounding)))
            is_regular = _is_regular(model, step.singular, step.delta)
            is_stationary, is_regular = select(
                is_first, (is_stationary, is_regular), (old.is_stationary, old.is_regular)
            )
            needed = jnp.where(is_stationary & is_regular, 1, jnp.int32(len(candidates.damping)))

            # A step within the tolerance needs no search. One that passes only as rounding error
            # may be at a pole, where F's terms are huge; one small move from there would lower F.
            is_negligible = is_first & is_stationary
            move = jnp.where(is_negligible, poll.nudge(system, x, _BEYOND_POLE), move)
            wanted = jnp.where(is_negligible, jnp.where(is_tolerated, 0, 1), poll.LENGTHS)
            # The equations' rounding errors are independent, so they mostly cancel in the norm.
            noise = jnp.minimum(rounding / system.equations**0.5, 0.5) + 4 * system.eps
            bar = point.norm * (1 - jnp.maximum(poll.MARGIN * tolerated, noise))
            found, evaluations = poll.search(
                system, x, move, bar, jnp.minimum(wanted, jnp.floor(most_passes - passes))
            )
            lowest, passes = select(found.norm < bar, found, point), passes + evaluations
            is_blind |= (evaluations < wanted) | jnp.isnan(step.terms)
            return _Examined(
                old.turn + 1, needed, is_stationary, is_regular, is_blind, kinks, lowest, passes
            )

        def goes_on(found: _Examined) -> Array:
            is_open = (found.turn < found.needed) & ~(found.lowest.norm < point.norm)
            return is_open & (found.passes + jnp.where(found.turn == 1, 2, 1) <= most_passes)

        no, passes = jnp.array(False), jnp.asarray(system.passes_for_model(solver), x.dtype)
        start = _Examined(
            jnp.int32(0), jnp.int32(1), no, no, no, jnp.zeros(x.shape, bool), point, passes
        )
        return packed_loop(goes_on, examine, vary(start, system.form.varying))


def _is_near_overflow(model: LinearModel) -> Array:
    """Whether a term of F is about to overflow, as exp(bt) does where a tiny factor hides it; or
    the square of an unknown, as it does in the derivative of a quotient."""
    J, eps, limit = model.J, model.system.eps, jnp.finfo(model.system.dtype).max
    # The factors in ε are margins: a descent stalls some way short of the limit.
    is_huge = any_of(jnp.abs(J.source) > (limit * eps**0.5) ** 0.5)
    return is_huge | (J.entries is not None and any_of(jnp.abs(J.entries) > limit * eps))


def _is_regular(model: LinearModel, singular: Array, delta: Array) -> Array:
    """Whether a short step shows a minimum. A descent ends on a saddle or a maximum only if a
    symmetry keeps it there. The usual ones make J singular, as two equal terms of a sum do, or some
    unknown's step exactly 0."""
    # Large problems are singular as a rule, and have unknowns that no row reads.
    if model.solver.is_dear and not model.system.is_small:
        return any_of(delta != 0)
    x, box = model.J.source, model.system.box
    on_bound = ~(box.unblocked(x, jnp.ones_like(x)) & box.unblocked(x, -jnp.ones_like(x)))
    return ~singular & all_of((delta != 0) | on_bound)
