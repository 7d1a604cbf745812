"""One iteration of Newton's method, for roots and fits alike.

It forms the linear model at x, solves that for a step, backtracks along the step until ‖F‖ falls,
and adjusts the trust region and its damping (Nocedal and Yuan, 1998). The driver repeats this, and
tries the strategies in turn. The stage only proposes a point: the goal's test decides.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import when
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._driver.plan import Plan
from jaxkacz._goals.minimum import Minimum
from jaxkacz._linear import dense
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator
from jaxkacz._linear.singular import is_far
from jaxkacz._linear.steps import JacobianForm, Request, StepSolver
from jaxkacz._newton import convergence, strategies, trust_region
from jaxkacz._newton.line_search import SUFFICIENT_FOR_FIT, SUFFICIENT_FOR_ROOT, LineSearch, Trial
from jaxkacz._newton.strategies import Strategy
from jaxkacz._newton.valleys import PLAIN_STEPS, Corrector
from jaxkacz._numerics.vectors import ratio, typical
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.linear_model import LinearModel, Step
from jaxkacz._systems.system import System

# A damped step that would have to be cut to less than this is solved for again, with more damping.
# The first step picks the basin, so it is worth that solve sooner.
_SHORTEST, _SHORTEST_FIRST = 0.3, 0.9
# An iterative solve with this many products counts as one more step against the driver's patience.
_PRODUCTS_PER_STEP = 300
_MOST_OVER_RELAXATION = 10


class NewtonMemory(NamedTuple):
    x: Array
    norm: Array
    x0: Array
    strategy: Array  # its index
    solver: Any  # the solver's own
    # The trust region. Its radius is 0 until the first iteration has set it.
    scales: Array
    radius: Array
    damping: Array
    # Of the last step that was accepted, as it was before any backtracking:
    delta: Array
    length: Array  # ‖Dδ‖, in the units of F as the radius is; infinite if there was none
    contraction: Array  # the factor by which ‖F‖ fell; infinite if there was none
    relaxation: Array  # the multiple of it that would have been best


class Proposal(NamedTuple):
    """A step, and how far along it to look."""

    strategy: Strategy
    request: Request
    solver: Any  # the solver's new memory
    search: LineSearch
    length: Array  # ‖Dδ‖
    radius: Array
    is_hidden: Array  # whether rounding hides what it would gain
    shrinks: Array  # whether it is shorter than the last step
    may_correct: Any  # whether a poor trial gets a corrector
    passes: Array  # that it took


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton(Stage):
    solver: StepSolver
    strategies: tuple[Strategy, ...] = field(metadata={"static": True})

    stops_itself: ClassVar[bool] = True
    moves_at_once: ClassVar[bool] = True

    def init(self, system: System, start: Start) -> NewtonMemory:
        zero, solver = jnp.zeros((), system.dtype), self.solver.blank(start.x, system.equations)
        zeros, unknown = jnp.zeros_like(start.x), zero + jnp.inf
        return NewtonMemory(
            x=start.x,
            norm=start.norm,
            x0=start.x0,
            strategy=start.strategy,
            solver=solver,
            scales=zeros,
            radius=zero,
            damping=zero,
            delta=zeros,
            length=unknown,
            contraction=unknown,
            relaxation=zero + 1,
        )

    def step(
        self, system: System, memory: NewtonMemory, context: Context
    ) -> tuple[NewtonMemory, Report]:
        proposal = self.propose(system, system.model(memory.x, self.solver.form), memory, context)
        corrector = None
        if any(own.corrects for own in self.strategies):
            model, damping = proposal.search.model, proposal.request.damping
            corrector = Corrector(model, damping, proposal.may_correct)
        return self.move(proposal, proposal.search.run(corrector), memory, context)

    def propose(
        self, system: System, J: Operator, memory: NewtonMemory, context: Context
    ) -> Proposal:
        """Solve the linear model for a step, and limit that to the trust region."""
        strategy = strategies.look_up(self.strategies, memory.strategy, system.dtype)
        is_first, is_root = memory.radius == 0, context.goal.is_root
        flags = is_first, strategy.damped, strategy.equilibrates
        model = LinearModel.of(system, self.solver, J, memory.solver, *flags)
        model = model._replace(columns=self._scales(model, memory, strategy))
        request = self._request(model, memory, strategy, context)
        solver_memory, step = model.solve(request)
        if is_root:
            step = _void_along_null_space(step, strategy, system.eps)
        if any(own.limit < jnp.inf for own in self.strategies):
            # The predictions remain those of the whole step. That is harmless, as the one strategy
            # with a limit lets ‖F‖ rise freely.
            most = strategy.limit * jnp.maximum(jnp.abs(memory.x), jnp.abs(typical(memory.x0)))
            step = step._replace(delta=jnp.clip(step.delta, -most, most))
        length = step.length * request.norm  # a `Step` has its lengths as shares of ‖F‖

        radius = jnp.where(is_first, _first_radius(strategy, step) * request.norm, memory.radius)
        is_hidden = convergence.is_hidden_by_rounding(step, context.goal, system.eps)
        shrinks = convergence.shrinks(length, memory.length)
        # Where the norm cannot judge a step, shrinking steps show that the iteration converges.
        trusted_rise = 1 + jnp.where(
            is_hidden & shrinks, convergence.noise(step.terms, system.eps), 0
        )
        # Only a step that the damping has not shortened is over-relaxed.
        relaxation = jnp.where(step.exact, memory.relaxation, 1)
        passes = self._passes_to_solve(system, step)
        allowed = jnp.asarray(context.passes_allowed).astype(passes.dtype)
        search = LineSearch(
            model,
            step,
            # Trials are compared with the norm as `system.norm` rounds it, if rows have no weights.
            merit=memory.norm if model.weights is None else request.norm,
            longest=jnp.fmin(radius / length, relaxation),
            shortest=jnp.where(strategy.damped, jnp.where(is_first, _SHORTEST_FIRST, _SHORTEST), 0),
            sufficient=SUFFICIENT_FOR_ROOT if is_root else SUFFICIENT_FOR_FIT,
            rise=jnp.maximum(strategy.rise, trusted_rise),
            most_evaluations=jnp.where(is_hidden, 1, jnp.floor(allowed - passes)),
        )
        may_correct = strategy.corrects & (context.step > PLAIN_STEPS) & ~is_hidden
        sizes = length, radius, is_hidden, shrinks
        return Proposal(strategy, request, solver_memory, search, *sizes, may_correct, passes)

    def move(
        self, proposal: Proposal, trial: Trial, memory: NewtonMemory, context: Context
    ) -> tuple[NewtonMemory, Report]:
        """To the trial if it was accepted, with the trust region adjusted to how the model did."""
        strategy, request, solver_memory, search, length, radius, is_hidden, shrinks, *_ = proposal
        step, system, passes = search.step, search.model.system, proposal.passes
        # If no trial was accepted, `moved` is the length that would have been tried next, and that
        # becomes the radius.
        moved, predicted = trial.share * length, step.predicted(jnp.minimum(trial.share, 1))
        adjusted = trust_region.next_radius(radius, moved, trial.actual, predicted)
        radius = jnp.where(trial.accepted, jnp.where(is_hidden, radius, adjusted), moved)
        free_radius = jnp.where(strategy.stays_near, 2 * moved, jnp.inf)
        following = memory._replace(
            x=jnp.where(trial.accepted, trial.x, memory.x),
            norm=jnp.where(trial.accepted, trial.norm, memory.norm),
            solver=solver_memory,
            scales=search.model.columns,
            radius=jnp.where(strategy.damped, radius, free_radius),
            damping=trust_region.next_damping(request.damping, step, length / radius),
            delta=jnp.where(trial.accepted, step.delta, memory.delta),
            length=jnp.where(trial.accepted, length, memory.length),
            contraction=jnp.where(trial.accepted, ratio(trial.norm, memory.norm), jnp.inf),
        )

        # Stop if x looks good enough to test, or if no step can be taken.
        at_root = convergence.looks_like_root(system, context, step, trial, following.contraction)
        if isinstance(goal := context.goal, Minimum):
            overshoots, looked = _overshoots(proposal, trial, memory.delta, context)
            following = following._replace(
                scales=trust_region.raised(following.scales, overshoots),
                relaxation=_best_relaxation(step, trial, is_hidden),
            )
            rate, passes = ratio(length, memory.length), passes + looked
            # A fit's step must remove most of F in fact, unlike one in a curved valley.
            converged = at_root & (trial.actual > 0.5)
            converged |= convergence.looks_like_minimum(system, goal, step, trial, rate)
            effort = _effort_of_fit(trial, (shrinks & step.exact) | (following.relaxation > 1))
        else:
            converged = at_root & (not goal.by_norm)
            effort = _effort_of_root(step, trial, strategy.damped & _only_iterates(system))
        # Steps that are too small to judge, and have stopped shrinking, are rounding error.
        # Accepted or not, they call for a test.
        is_at_rounding = is_hidden & (trial.evaluations > 0) & ~(trial.accepted & shrinks)
        outcome = Outcome.of(converged=converged | is_at_rounding, stalled=trial.hopeless)
        report = Report(following.norm, effort, outcome, trial.accepted, passes + trial.evaluations)
        return following, report

    def _scales(self, model: LinearModel, memory: NewtonMemory, strategy: Strategy) -> Array:
        scales = model.columns
        if any(own.relative for own in self.strategies):
            relative = trust_region.relative_scales(scales, memory.x, memory.x0, model.system.eps)
            scales = jnp.where(strategy.relative, relative, scales)
        # Row weights change from point to point, and then earlier scales mean nothing.
        remembers = jnp.logical_and(strategy.damped | strategy.stays_near, ~strategy.equilibrates)
        return jnp.where(remembers, trust_region.remembered_scales(scales, memory.scales), scales)

    def _request(
        self, model: LinearModel, memory: NewtonMemory, strategy: Strategy, context: Context
    ) -> Request:
        system, goal = model.system, context.goal
        least = self.solver.least_damping(system.eps)
        damping = jnp.fmax(jnp.where(strategy.damped, memory.damping, 0), least)
        request = model.request(goal.is_root, damping, strategy.damped)._replace(
            shift=strategy.shift * ratio(memory.norm, context.first_norm),
            contraction=memory.contraction,
            radius=jnp.where(memory.radius > 0, memory.radius, jnp.inf),
            least_reduction=jnp.maximum(goal.least_reduction(system), strategy.truncation),
        )
        if goal.by_norm:  # a linear solve need not beat the target by much
            request = request._replace(forcing=ratio(context.target, 2 * memory.norm))
        if context.passes_left is not None:
            left = context.passes_left - system.passes_for_model(self.solver) - 1
            request = request._replace(most_products=left)
        return request

    def _passes_to_solve(self, system: System, step: Step) -> Array:
        products = step.products if self.solver.form is JacobianForm.PRODUCTS else 0 * step.products
        return system.passes_for_model(self.solver) + products

    def passes(self, system: System) -> float:
        """With one trial, and one iteration of a solve."""
        return (
            system.passes_for_model(self.solver)
            + 1
            + 2 * (self.solver.form is JacobianForm.PRODUCTS)
        )

    def error(self, memory: NewtonMemory) -> Array:
        rate = jnp.minimum(memory.contraction, 0.9)
        return jnp.abs(memory.delta) * rate / (1 - rate)

    def scatters(self, F: CapturedF) -> bool:
        return self.solver.form is JacobianForm.BLOCKS

    def has_large_memory(self, system: System) -> bool:
        return system.has_large_matrix_for(self.solver)

    def factored(self, memory: NewtonMemory) -> Factored | None:
        return self.solver.factored(memory.solver)


def first_strategy(plan: Plan) -> Strategy:
    """Of a plan that begins with this stage."""
    stage: Any = plan.stages[0]
    return stage.strategies[plan.attempts[0].strategy]


def _only_iterates(system: System) -> bool:
    """Whether it is square, and too large for a dense factorisation to be the last resort."""
    return system.is_square and not dense.fits(system.equations, system.unknowns)


def _first_radius(strategy: Strategy, step: Step) -> Array:
    """Over ‖F‖. A start at 0 says nothing of how far to go, and one near 0 too little."""
    return jnp.where(
        step.x_length > 0, strategy.first_radius * jnp.fmax(step.x_length, 1e-3), jnp.inf
    )


def _overshoots(
    proposal: Proposal, trial: Trial, before: Array, context: Context
) -> tuple[Array, Array | int]:
    """The unknowns that step across their minimum, as on a kink; and the passes taken to see."""
    model, step = proposal.search.model, proposal.search.step
    # Scales act only through the damping, so they matter only where that has cut the step short.
    turns_back = trial.accepted & ~step.exact & (step.delta * before < 0)
    if (
        not model.solver.is_expensive
    ):  # a stall then costs little, and the goal's test finds the kink
        return turns_back, 0
    # With a damping above 1 a step is a short one down the gradient, which would lower a smooth
    # cost. If it does not, the gradient at its end shows which unknowns have gone too far.
    looks = ~trial.accepted & (trial.evaluations > 0) & (proposal.request.damping > 1)
    allowed = jnp.asarray(context.passes_allowed).astype(proposal.passes.dtype)
    looks &= allowed >= proposal.passes + trial.evaluations + 1
    overshoots = when(looks, lambda _: model.has_overshot(trial.x), turns_back)
    return overshoots, looks.astype(before.dtype)


def _void_along_null_space(step: Step, strategy: Strategy, eps: float) -> Step:
    """Redundant equations make J singular but for rounding. An undamped step may then lower ‖F‖ and
    yet throw x so far along the null space that F is all rounding there. Such a step gets the
    length NaN, which the line search does not try."""
    is_void = step.singular & ~strategy.damped & is_far(step.length, step.x_length, eps)
    return step._replace(length=jnp.where(is_void, jnp.nan, step.length))


def _best_relaxation(step: Step, trial: Trial, is_hidden: Array) -> Array:
    """The least point of the parabola through the costs along this step (Hartley, 1961).

    Large residuals can make the cost flatter than its model, and then whole steps crawl.
    """
    share = trial.share
    curvature = (2 * share * step.slope - trial.actual) / jnp.square(share)
    best = step.slope / jnp.maximum(curvature, step.slope / _MOST_OVER_RELAXATION)
    return jnp.where(trial.accepted & ~is_hidden & (share >= 1) & (best > 4 / 3), best, 1)


def _effort_of_root(step: Step, trial: Trial, is_fallback: Array) -> Array:
    """What this iteration counts against the driver's patience, which watches only ‖F‖."""
    # Near a minimum that is no root, J is singular and every iterative solve is long.
    work = step.products / _PRODUCTS_PER_STEP
    # A square system's damped steps only lead it back to Newton's. Long solves show that J is too
    # ill-conditioned for those, which no strategy can mend.
    return jnp.where(trial.accepted, 1, 0.1) + work * jnp.where(is_fallback, 1 + work / 2, 1)


def _effort_of_fit(trial: Trial, is_converging: Array) -> Array:
    """The same for a fit, whose cost may hardly fall while x is still converging."""
    return jnp.where(trial.accepted, jnp.where(is_converging, 0.02, 1), 0.1)
