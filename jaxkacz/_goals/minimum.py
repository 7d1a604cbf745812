"""The test of a fit. x is a minimum if F(x) = 0, or if all of these hold:

1. The cost has no slope. Either the Gauss-Newton step δ would gain next to nothing, so that ‖Jδ‖ is
   within the tolerance or the rounding error of F. Or else, as on a kink or where J is singular, no
   point of a poll around x is lower. A solve for δ that did not finish shows neither.
2. x is no saddle: the cost does not curve downwards.
3. x is not on a plateau where the model ignores the data.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond, one_at_a_time, packed_loop, select, vary, when
from jaxkacz._goals import plateaus, poll, saddles
from jaxkacz._goals.goal import Goal, Hints, Point, Verdict
from jaxkacz._linear import small
from jaxkacz._linear.operator import PROBE_KEY, Linear
from jaxkacz._linear.steps import JacobianForm, StepSolver
from jaxkacz._numerics.permutation import as_key
from jaxkacz._numerics.vectors import all_of, any_of, finite_or_zero, norm, ratio
from jaxkacz._systems import sample_metric
from jaxkacz._systems.linear_model import LinearModel, Step
from jaxkacz._systems.system import System

# F's rounding error is at most about this many ε of its terms.
_ROUNDING = 4
# A move by this share of x leaves any pole that rounding could hide.
BEYOND_POLE = 1e-4
# The search for negative curvature gets as many iterations as the solve for δ took, within these.
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 24, 300


class Slope(NamedTuple):
    """What the Gauss-Newton step shows."""

    delta: Array
    is_tolerated: Array  # whether it is within the tolerance
    is_stationary: Array  # or else within rounding error
    is_regular: Array  # whether that can be trusted
    is_finished: Array  # whether its solve came to an end, or else to a gain that must be visible
    noise: Array  # the share of ‖F‖ that rounding may change
    products: Array

    @property
    def is_clear(self) -> Array:
        return self.is_stationary & self.is_regular

    @property
    def may_hide(self) -> Array:
        """Whether there is room for a saddle or a plateau. A residual that is rounding has none."""
        return self.noise < 0.5


class _Polled(NamedTuple):
    turn: Array  # of the candidates so far, of which that step is the first
    slope: Slope
    kinks: Array  # of `poll.kinks`, from the second candidate on
    lowest: Point
    products: Array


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
        return system.eps**0.5 * finite_or_zero(first_norm)

    def passes(self, system: System) -> float:
        if self._samples(system):
            return 1 + 3 * sample_metric.passes(system)
        return system.passes_for_model(self.solver) + 1

    def _samples(self, system: System) -> bool:
        return system.has_many_rows and self.solver.holds_matrix

    def test(self, system: System, point: Point, hints: Hints) -> Verdict:
        verdict = self._by_sample(system, point) if self._samples(system) else None
        verdict = verdict or Verdict.of(False, point)
        verdict = verdict._replace(success=verdict.success | (point.norm == 0))
        is_open = ~verdict.success & hints.is_wanted
        own = hints._replace(is_wanted=is_open)
        conclude = partial(when, is_open, lambda _: self._by_all_rows(system, point, own))
        if system.has_large_matrix_for(self.solver):
            return one_at_a_time(conclude, verdict)
        return conclude(verdict)

    def _by_sample(self, system: System, point: Point) -> Verdict:
        """A sample's JᵀJ is below the whole one. So with the whole gradient it bounds ‖Jδ‖ from
        above, at a small part of the cost of J. Any doubt is left to all rows."""
        x, key = point.x, as_key(jnp.asarray(PROBE_KEY))
        size, gradient = system.gradient(x, jnp.ones((), x.dtype))
        free = jnp.broadcast_to(system.box.unblocked(x, -gradient), x.shape)
        metric, factor = (
            sample_metric.measure(system, x, free, key),
            sample_metric.bound_factor(system),
        )
        whitened = metric.whiten(gradient)
        is_flat = factor * norm(whitened) <= self.tolerance * size
        is_flat &= all_of(~free | (metric.seen & (gradient != 0)))
        sample, most = sample_metric.draw(system, key), jnp.where(is_flat, _FEWEST_ITERATIONS, 0)
        at = Point(x, size), sample.gradient(x, size)[1]
        bend = saddles.negative_curvature(sample, *at, metric.unwhiten, metric.whiten, most)
        verdict = Verdict.of(is_flat & ~bend.is_negative, point)
        return verdict._replace(error=jnp.abs(metric.unwhiten(whitened)))

    def _by_all_rows(self, system: System, point: Point, hints: Hints) -> Verdict:
        x, solver = point.x, self.solver
        model = LinearModel.at(system, solver, x, solver.blank(x, system.equations))
        left = jnp.inf if hints.passes_left is None else hints.passes_left - self.passes(system)
        polled, is_complete = self._poll(model, point, hints, left)
        slope, lowest = polled.slope, polled.lowest
        holds = is_complete & slope.is_finished & ~(lowest.norm < point.norm)
        holds &= slope.is_clear | ~_is_near_overflow(model)

        may_hide = holds & slope.may_hide
        most = jnp.clip(slope.products / 2, _FEWEST_ITERATIONS, _MOST_ITERATIONS)
        affordable = jnp.where(may_hide, jnp.minimum(most, left - polled.products - 1), 0)
        gradient = model.J.transpose(model.J.image * ratio(1, point.norm))
        bend = saddles.negative_curvature(system, point, gradient, *_whitening(model), affordable)
        products = polled.products + bend.gradients
        holds &= ~may_hide | (products < left)
        idle = plateaus.idle_unknowns(system, model.J)

        def look_further() -> tuple[Point, Array]:
            found = poll.descend(system, point, bend.move, idle, self.bar(system, point, slope))
            return found, plateaus.is_plateau(system, point, hints.x0, idle)

        is_doubtful = may_hide & (bend.is_negative | any_of(idle))
        lowest, is_plateau = cond(is_doubtful, look_further, lambda: (lowest, jnp.array(False)))
        holds &= ~is_plateau & ~(lowest.norm < point.norm)

        # Where J shows no minimum, the cost alone places it, and rounding leaves that few digits.
        rough = system.eps ** (1 / 3) * jnp.maximum(system.magnitudes(x), jnp.abs(x - hints.x0))
        error = jnp.where(slope.is_clear, error_of(system, x, slope), rough)
        verdict = Verdict.of(holds, lowest)
        return verdict._replace(degenerate=~slope.is_clear, error=error, products=products)

    def _visible(self, system: System) -> Array:
        """A gain that the cost is sure to show. A solve may stop early only with such a one."""
        return jnp.maximum(self.least_reduction(system), 8 * _sum_rounding(system))

    def slope(self, system: System, step: Step) -> Slope:
        # For a true least-squares step the slope is the larger. A failed solve may give either.
        reduction = jnp.maximum(step.slope, step.curvature)
        rounding = _ROUNDING * system.eps * step.terms
        is_tolerated = step.exact & (reduction <= self.least_reduction(system))
        return Slope(
            step.delta,
            is_tolerated,
            is_tolerated | (step.exact & (reduction <= jnp.square(rounding))),
            # Large problems are singular as a rule, and a poll would cost many solves.
            ~step.singular | (self.solver.is_expensive and not system.is_small),
            (step.exact | (step.predicted() > 4 * self._visible(system))) & ~jnp.isnan(step.terms),
            # The equations' rounding errors are independent, so they mostly cancel in the norm.
            jnp.minimum(rounding / system.equations**0.5, 0.5) + _sum_rounding(system),
            step.products,
        )

    def bar(self, system: System, point: Point, slope: Slope) -> Array:
        """The norm that another point must be below, to count as lower."""
        return point.norm * (
            1 - jnp.maximum(poll.MARGIN * self.least_reduction(system), slope.noise)
        )

    def _poll(
        self, model: LinearModel, point: Point, hints: Hints, passes_left: ArrayLike
    ) -> tuple[_Polled, Array]:
        """Try the Gauss-Newton step. If that leaves a doubt, go on to the other candidates until
        one lowers the cost. Also whether all that were needed have been tried."""
        system, x, solver = model.system, point.x, self.solver
        candidates, visible = poll.candidates(system, solver), self._visible(system)

        def try_next(old: _Polled) -> _Polled:
            is_first = old.turn == 0
            kinks = when(old.turn == 1, lambda _: poll.kinks(model), old.kinks)
            most = None if hints.passes_left is None else passes_left - old.products
            step = poll.direction(model, poll.look_up(candidates, old.turn), kinks, visible, most)
            products = step.products if solver.form is JacobianForm.PRODUCTS else 0 * step.products
            slope = select(is_first, self.slope(system, step), old.slope)

            # A step within the tolerance needs no search. One that passes only as rounding error
            # may be at a pole, where F's terms are huge; one small move from there would lower F.
            is_negligible = is_first & slope.is_stationary
            move = jnp.where(is_negligible, poll.nudge(system, x, BEYOND_POLE), step.delta)
            lengths = jnp.where(is_negligible, jnp.where(slope.is_tolerated, 0, 1), poll.LENGTHS)
            lowest, evaluations = poll.search(
                system, point, move, self.bar(system, point, slope), lengths
            )
            products += old.products + jnp.where(is_first, 0, evaluations)
            return _Polled(old.turn + 1, slope, kinks, lowest, products)

        def is_complete(polled: _Polled) -> Array:
            return polled.slope.is_clear | (polled.turn >= len(candidates.damping))

        def goes_on(polled: _Polled) -> Array:
            is_open = ~is_complete(polled) & ~(polled.lowest.norm < point.norm)
            is_open &= polled.slope.is_finished & (polled.products <= passes_left)
            return is_open & hints.is_wanted

        no, zero = jnp.array(False), jnp.zeros_like(point.norm)
        blank = Slope(jnp.zeros_like(x), no, no, no, ~no, zero, zero)
        start = _Polled(jnp.int32(0), blank, jnp.zeros(x.shape, bool), point, zero)
        end = packed_loop(goes_on, try_next, vary(start, system.form.varying))
        return end, is_complete(end)


def _sum_rounding(system: System) -> float:
    """The share of ‖F‖ by which adding up its squares may be off."""
    return system.eps * max(4, system.equations**0.25)


def error_of(system: System, x: Array, slope: Slope) -> Array:
    return jnp.abs(slope.delta) + _ROUNDING * system.eps * system.magnitudes(x)


def _whitening(model: LinearModel) -> tuple[Linear, Linear]:
    """A map from coordinates in which JᵀJ is near the identity, and its transpose. The unknowns
    that a bound holds stay where they are."""
    scales = model.request(is_root=False, damping=jnp.zeros((), model.system.dtype)).scales
    if model.J.entries is None:
        return (partial(jnp.multiply, scales),) * 2
    matrix = scales[:, None] * small.whitening(model.J.entries * scales[None])
    return partial(jnp.matmul, matrix), partial(jnp.matmul, matrix.T)


def _is_near_overflow(model: LinearModel) -> Array:
    """Whether a term of F is about to overflow, as exp(bt) does where a tiny factor hides it; or
    the square of an unknown, as it does in the derivative of a quotient."""
    J, eps, limit = model.J, model.system.eps, jnp.finfo(model.system.dtype).max
    # The factors in ε are margins: a descent stalls some way short of the limit.
    is_huge = any_of(jnp.abs(J.source) > (limit * eps**0.5) ** 0.5)
    return is_huge | (J.entries is not None and any_of(jnp.abs(J.entries) > limit * eps))
