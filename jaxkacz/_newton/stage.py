"""One loop: evaluate F and J at a trial point, accept it or not, and choose the next trial.

A rejected step is shortened. Under a damped tactic its length is a trust radius, and the damping
follows that radius from one solve to the next, so each pass factors at most once.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when
from jaxkacz._backend.fusion import materialise
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._goals.goal import Point
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.steps import StepSolver
from jaxkacz._newton import acceptance, endings, patience, valleys, verdicts
from jaxkacz._newton import radius as radii
from jaxkacz._newton.acceptance import Trial
from jaxkacz._newton.memory import Here, Memory, Tally
from jaxkacz._newton.planning import plan
from jaxkacz._newton.tactics import Tactic
from jaxkacz._numerics.vectors import norm
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

# A damped step that would be cut to less than this is solved for again, with more damping. A
# cautious first step picks the basin, so it is worth that pass sooner.
_SHORTEST_CUT, _FIRST_CUT = 0.3, 0.9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton(Stage):
    solver: StepSolver
    tactics: tuple[Tactic, ...] = field(metadata={"static": True})

    judges: ClassVar[bool] = True

    def scatters(self, F: CapturedF) -> bool:
        return self.solver.form == "blocks"

    def passes(self, system: System) -> float:
        if self.solver.form != "products":
            return 1 if self.solver.form == "blocks" else system.jacobian_passes
        return 1 + self.solver.spare_products(system.recomputes)

    def is_conclusive(self, system: System) -> bool:
        return self.solver.shows_rows

    def is_bulky(self, system: System) -> bool:
        return self.solver.is_bulky and not system.is_small

    def point(self, memory: Memory) -> Array:
        return jnp.where(memory.over, memory.course.best.x, memory.here.x)

    def best(self, memory: Memory) -> Point:
        return memory.course.best

    def factored(self, memory: Memory) -> Factored | None:
        return self.solver.factored(memory.here.linear)

    def init(self, system: System, start: Start) -> Memory:
        x, zero, no = start.x, jnp.zeros((), system.dtype), jnp.array(False)
        far = zero + jnp.inf
        here = Here.blank(x, far, self.solver.blank(x, system.equations))
        course = endings.Course.start(start, self.tactics)
        corrects = not self.solver.is_dear and any(tactic.corrections for tactic in self.tactics)
        corrections, tally = zero if corrects else None, Tally(far, zero, zero)
        return Memory(here, x, zero, far, no, corrections, tally, course, no, no)

    def step(self, system: System, memory: Memory, context: Context) -> tuple[Memory, Report]:
        old, goal, solver = memory.here, context.goal, self.solver
        tactic = Tactic.look_up(self.tactics, memory.course.attempt)
        damped = tactic.damped > 0

        # Evaluate the trial point, and find the step from it.
        origin = partial(endings.origin_of, system, memory.course, self.tactics, context)
        J = system.model(cond(memory.anew, origin, lambda: memory.trial), solver.form)
        size, weights = norm(J.image), solver.weights(old.linear)
        merit = size if weights is None else norm(weights * J.image)
        trial = acceptance.weigh(memory, size, merit, tactic, goal, context.target)
        if context.passes_left is not None:  # the rest may go on products with J
            context = context._replace(passes_left=context.passes_left - self.passes(system))
        new, span, vanishes, products = plan(
            solver, self.tactics, tactic, system, J, memory, trial, context
        )

        # Move there, or stay.
        decision = acceptance.decide(memory, trial, new, goal)
        accepted = decision.accepted
        linear = solver.kept(accepted, new.linear, old.linear)
        here = select(accepted, new._replace(linear=linear), old._replace(linear=linear))
        here = here._replace(signs=materialise(here.signs, here.norm)[0])
        if not goal.is_root and solver.is_dear:  # no poll will free it from a kink
            jammed = ~accepted & (old.damping > 1)  # a smooth cost would have fallen by now
            beyond = partial(radii.stiffened_uphill, J, size, old.x)
            here = here._replace(columns=when(jammed, beyond, here.columns))

        # Choose the next trial.
        radius = _radius(memory, trial, accepted, tactic, span, new.merit)
        corrections = None
        if memory.corrections is not None:
            corrections = valleys.corrections(memory, new, trial.moved, accepted, tactic)
            radius = jnp.where(corrections > 0, memory.radius, radius)
        length = jnp.fmin(radius / here.distance, 1)
        base, move = here.x, length * here.step
        if corrections is not None:
            base, move = select(corrections > 0, (new.x, new.step), (base, move))
        if any(own.leap > 1 for own in self.tactics):
            move *= jnp.fmin(jnp.fmax(1 / here.ahead.slope, 1), tactic.leap)
        if any(own.limit < jnp.inf for own in self.tactics):
            move = radii.limited(move, base, memory.course.x0, tactic.limit)
        point = system.box.approach(base, move, lands=here.ahead.slope < 1e-3)
        # No test of relative size passes at a root of 0 short of 0 itself, so that is tried.
        is_small = here.norm <= context.target
        zeroed = accepted & vanishes & (length == 1) & is_small & (not goal.by_norm)
        cut = jnp.where(trial.fresh & (tactic.by_size > 0), _FIRST_CUT, _SHORTEST_CUT)

        # See whether the attempt has ended.
        tally = patience.count(system, memory, trial, decision, here, products, goal)
        stuck = patience.is_stuck(system, memory, decision, here, length, tactic)
        rounded = patience.is_deaf(system, memory, trial)
        if goal.is_root and not goal.by_norm and solver.shows_rows and not system.is_wide:
            rounded |= ~damped & is_small & patience.is_blurred(system, memory, trial, new)
        rounded &= ~accepted
        ended = decision.solved | stuck | rounded | (tally.idle > tactic.patience)
        ended, rounded, zeroed, resolve = materialise(
            ended, rounded, zeroed, damped & (length < cut)
        )
        vanishing = zeroed & verdicts.is_vanishing(system, here.x, here.step)
        point = jnp.where(vanishing, system.box.clip(jnp.zeros_like(point)), point)

        # And if so, what follows it.
        ending = endings.Ending(
            Point(here.x, here.norm),
            here.signs._replace(conclusive=decision.solved, credible=here.signs.credible | rounded),
            ended,
            tally.wasted,
            tally.wasted > tactic.allowance,
            here.ahead,
            is_small,
        )
        course, outcome = endings.follow(system, memory.course, ending, self.tactics, context)
        outcome, attempt, wasted = materialise(outcome, course.attempt, tally.wasted)
        over = outcome != Outcome.GOING
        anew = (ended | ending.spent) & ~over
        following = Memory(
            here=here._replace(merit=jnp.where(anew, jnp.inf, here.merit)),
            trial=jnp.where(resolve, here.x, point),
            length=jnp.where(resolve | anew, 0, length),
            radius=radius,
            zeroed=zeroed & ~anew,
            corrections=corrections,
            tally=tally._replace(wasted=wasted),
            course=course._replace(attempt=attempt),
            anew=anew,
            over=over,
        )
        size = jnp.where(over & ~trial.fresh, course.best.norm, here.norm)
        passes = None
        if context.passes_left is not None and solver.form == "products":
            passes = self.passes(system) + products
        return following, Report(
            size, outcome=outcome, moved=accepted & ~trial.again, passes=passes
        )


def _radius(
    memory: Memory, trial: Trial, accepted: Array, tactic: Tactic, span: Array, merit: Array
) -> Array:
    """Only a damped descent keeps its radius from one point to the next."""
    first = jnp.where(span > 0, tactic.reach * jnp.maximum(span, 1e-3) * merit, jnp.inf)
    radius = jnp.where(trial.fresh | ~(tactic.damped > 0) | (tactic.rise > 1), first, trial.radius)
    shorter = radii.shortening(memory.here.ahead, memory.length, trial.gain) * trial.moved
    return jnp.where(accepted, radius, jnp.where(memory.zeroed, memory.radius, shorter))
