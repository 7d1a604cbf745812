"""One loop: evaluate F and J at a trial point, accept it or not, and choose the next trial.

A rejected step is shortened. Under a damped tactic its length is a trust radius, and the damping
follows that radius from one solve to the next, so each pass factors at most once.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._goals.goal import Point
from jaxkacz._goals.minimum import Minimum
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator
from jaxkacz._linear.steps import Request, StepSolver
from jaxkacz._methods.method import Context, Outcome, Report, Stage, Start
from jaxkacz._newton import endings, verdicts
from jaxkacz._newton.tactics import Tactic
from jaxkacz._newton.verdicts import Prospect, Signs
from jaxkacz._numerics.control import cond, select
from jaxkacz._numerics.vectors import all_of, any_of, inner, norm, ratio
from jaxkacz._systems.system import System

# Armijo's share of the promised fall. Asking for more rejects steps that cross a steep root.
_SUFFICIENT = 1e-4
# A damped step that would be cut to less than this is solved for again, with more damping.
_SHORTEST_CUT = 0.3
# The products that may go into solves that do not halve ‖F‖: about 25,000 evaluations of F.
_MOST_WASTED = 10_000


class _Here(NamedTuple):
    """The last point accepted, and the step from it."""

    x: Array
    norm: Array
    merit: Array  # the norm in weighted rows; infinite before an attempt's first point
    step: Array
    ahead: Prospect
    signs: Signs
    damping: Array
    columns: Array  # the largest norms seen, so that the region does not balloon
    linear: Any  # the solver's own


class _Memory(NamedTuple):
    here: _Here
    trial: Array
    length: Array  # of the trial, as a share of the step; 0 for the same point again
    radius: Array
    zeroed: Array  # whether the trial has vanishing unknowns at 0
    mark: Array  # the merit at the last progress, and the steps since
    idle: Array
    wasted: Array
    course: endings.Course


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton(Stage):
    solver: StepSolver
    tactics: tuple[Tactic, ...] = field(metadata={"static": True})

    judges: ClassVar[bool] = True

    def is_conclusive(self, system: System) -> bool:
        return self.solver.shows_rows

    def is_bulky(self, system: System) -> bool:
        return self.solver.is_bulky and not system.is_small

    def point(self, memory: _Memory) -> Array:
        return memory.here.x

    def best(self, memory: _Memory) -> Point:
        return memory.course.best

    def factored(self, memory: _Memory) -> Factored | None:
        return self.solver.factored(memory.here.linear)

    def init(self, system: System, start: Start) -> _Memory:
        x, zero, no = start.x, jnp.zeros((), system.dtype), jnp.array(False)
        far, zeros, linear = (
            zero + jnp.inf,
            jnp.zeros_like(x),
            self.solver.blank(x, system.equations),
        )
        blank = Prospect(zero, zero, zero, zero, zero), Signs(no, no, no)
        here = _Here(x, far, far, zeros, *blank, zero, zeros, linear)
        course = endings.Course.start(start, self.tactics)
        return _Memory(here, x, zero, far, no, far, zero, zero, course)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        old, length, goal = memory.here, memory.length, context.goal
        tactic = Tactic.look_up(self.tactics, memory.course.attempt)
        J = system.model(memory.trial, self.solver.form)
        size, weights = norm(J.image), self.solver.weights(old.linear)
        merit = size if weights is None else norm(weights * J.image)

        fresh, again, promised = jnp.isinf(old.merit), length == 0, old.ahead.promise(length)
        gain = 1 - jnp.square(ratio(merit, old.merit))
        falls = (gain > _SUFFICIENT * jnp.maximum(promised, 0)) | (
            (tactic.rise > 1) & (merit < tactic.rise * old.merit)
        )
        # Where rounding hides the fall, a step counts if the one after it is shorter.
        blind = (length == 1) & (promised < old.ahead.noise) & (gain > -old.ahead.noise)
        hopeful = jnp.isfinite(size) & (again | falls | blind)
        quality = jnp.where(hopeful, jnp.where(blind, 1, ratio(gain, promised)), 0)
        radius = jnp.where(again | memory.zeroed, memory.radius, _resized(memory, gain, quality))

        met = size <= (context.target if goal.by_norm else 0)
        plan = partial(self._plan, system, J, size, memory, radius, tactic, context)
        unplanned = old._replace(x=J.source, norm=size), jnp.zeros_like(size)
        new, products = (
            cond(hopeful & ~met, plan, lambda: unplanned) if self.solver.is_dear else plan()
        )
        shrinks = new.ahead.stride < 0.8 * old.ahead.stride
        solved = met | (hopeful & new.signs.conclusive & (not goal.by_norm))
        usable = hopeful & jnp.isfinite(new.ahead.stride) & (falls | shrinks) & ~memory.zeroed
        if not goal.is_root:  # at 0 the cost may be flat, and yet lower nearby
            solved &= ~memory.zeroed | met
        accepted = solved | again | usable
        here = select(accepted, new, old)

        # The one rule for giving up: too many steps without progress, or no step left to take.
        worth = goal.shares(system)[0] / 2 if isinstance(goal, Minimum) else 0.1
        polished = shrinks & (blind | (here.signs.credible & (not goal.is_root)))
        progress = accepted & (
            fresh | (here.merit < (1 - worth) * memory.mark) | (polished & ~again)
        )
        idle = jnp.where(progress, 0, memory.idle + jnp.where(again | ~accepted, 0.05, 1))
        wasted = memory.wasted + jnp.where(here.norm < old.norm / 2, 0, products)

        damped = tactic.damped > 0
        first = tactic.reach * jnp.maximum(here.ahead.span, here.merit / 1000)
        first = jnp.where(here.ahead.span > 0, first, jnp.inf)
        radius = jnp.where(fresh, first, jnp.where(accepted & ~damped, jnp.inf, radius))
        radius = jnp.where(accepted | memory.zeroed, radius, _shortened(memory, gain, radius))
        length = jnp.minimum(radius / here.ahead.stride, 1)
        length = jnp.where(here.ahead.stride > 0, length, 1)
        trial = system.box.approach(here.x, length * here.step, lands=here.ahead.slope < 1e-3)
        invisible = here.ahead.promise(length) < system.eps
        stuck = ~accepted & ~memory.zeroed & (invisible | (blind & ~damped))
        stuck |= (
            all_of(trial == here.x) | ~jnp.isfinite(here.ahead.stride) | ~jnp.isfinite(here.norm)
        )
        resolve = damped & (length < _SHORTEST_CUT)
        trial, length = jnp.where(resolve, here.x, trial), jnp.where(resolve, 0, length)

        zeroed = jnp.array(False)
        if not goal.by_norm:
            vanishing = verdicts.vanishing(system, here.x, here.step)
            zeroed = accepted & (length == 1) & (here.norm <= context.target) & any_of(vanishing)
            trial = jnp.where(zeroed & vanishing, system.box.clip(jnp.zeros_like(trial)), trial)

        # F that is deaf to a move is at the rounding level of a constant inside it.
        deaf = ~accepted & (gain == 0) & (memory.length < 1) & (size < 16 * system.eps)
        deaf &= (memory.length > 1e-3) & (here.ahead.promise(1.0) > 0.75)
        ending = endings.Ending(
            Point(here.x, here.norm),
            here.signs._replace(conclusive=solved, credible=here.signs.credible | deaf),
            solved | stuck | deaf | (idle > tactic.patience),
            wasted > _MOST_WASTED,
            here.ahead,
        )
        course, outcome, restart = endings.follow(
            system, memory.course, ending, self.tactics, context
        )
        over, anew = outcome != Outcome.GOING, ending.ended & (outcome == Outcome.GOING)
        here = here._replace(
            x=jnp.where(over, course.best.x, here.x),
            norm=jnp.where(over & ~fresh, course.best.norm, here.norm),
            merit=jnp.where(anew, jnp.inf, here.merit),
        )
        trial, length = jnp.where(anew, restart, trial), jnp.where(anew, 0, length)
        mark = jnp.where(progress, here.merit, memory.mark)
        memory = _Memory(here, trial, length, radius, zeroed & ~anew, mark, idle, wasted, course)
        return memory, Report(here.norm, outcome=outcome, moved=accepted & ~again)

    def _plan(
        self,
        system: System,
        J: Operator,
        size: Array,
        memory: _Memory,
        radius: Array,
        tactic: Tactic,
        context: Context,
    ) -> tuple[_Here, Array]:
        """Solve for the step from J's point. Also gives the products that this took."""
        old, x, goal, solver = memory.here, J.source, context.goal, self.solver
        fresh, damped = jnp.isinf(old.merit), tactic.damped > 0
        linear, columns = solver.prepare(J, old.linear, fresh, damped, tactic.balanced > 0)
        columns = jnp.where(fresh | ~damped, columns, jnp.maximum(columns, old.columns))
        weights = solver.weights(linear)
        merit = size if weights is None else norm(weights * J.image)
        rows = ratio(1, merit) * (1 if weights is None else weights)

        floor = solver.least_damping(system.eps)
        damping = jnp.maximum(jnp.where(fresh, 0, _next_damping(old, radius)), floor)
        damping = jnp.where(damped, damping, floor)
        free, push = endings.unheld(system, memory.course, goal), jnp.zeros((), x.dtype)
        if system.bounds is not None:
            downhill = -J.transpose(rows * J.image * (1 if weights is None else weights))
            # A root needs no bound to hold it, so Newton's own steps fix only what must be fixed.
            downhill = jnp.where(damped, downhill, 0)
            free &= system.box.unblocked(x, downhill)
            push = jnp.where(free, system.box.push(x, downhill, columns, merit), 0)

        # A linear solve need not beat the nonlinear progress by much, nor the target.
        enough = ratio(context.target, 2 * size) if goal.by_norm else jnp.zeros_like(size)
        shares = goal.shares(system) if isinstance(goal, Minimum) else jnp.zeros(2, x.dtype)
        shift = tactic.shift * ratio(size, context.first_norm)
        request = Request(
            columns,
            free,
            damped,
            damping,
            push,
            shift,
            fresh,
            ratio(merit, old.merit),
            enough,
            shares[0],
        )
        linear, found = solver.solve(J, linear, request, system.eps)

        change, span = rows * J.apply(found.step), norm(columns * x)
        scale = span if found.scale is None else found.scale
        ahead = Prospect(
            -inner(rows * J.image, change),
            inner(change, change),
            norm(columns * ((x + found.step) - x)),  # what the dtype can take of it
            span,
            8 * system.eps * (1 + ratio(scale, merit)),
        )
        if goal.is_root:
            signs = verdicts.of_a_root(system, x, J.image, found, ahead, size <= context.target)
        else:
            signs = verdicts.of_a_fit(
                system, x, found, ahead, shares, free & (x == memory.course.x0)
            )
            signs = signs._replace(conclusive=signs.conclusive & all_of(push < 9))  # it must land
        here = _Here(x, size, merit, found.step, ahead, signs, damping, columns, linear)
        return here, jnp.asarray(found.products, x.dtype)


def _resized(memory: _Memory, gain: Array, quality: Array) -> Array:
    """The radius after an accepted step, by how much of its promise it has kept (Moré, 1978)."""
    moved = memory.length * memory.here.ahead.stride
    wider = jnp.where(quality > 0.75, jnp.maximum(memory.radius, 2 * moved), memory.radius)
    return jnp.where(quality > 0.25, wider, moved / 2)


def _shortened(memory: _Memory, gain: Array, radius: Array) -> Array:
    """The radius after a rejected one: the minimum of the parabola, within a safe range."""
    slope = memory.length * memory.here.ahead.slope
    share = slope / (2 * slope - gain)
    share = jnp.where(share > 0.25, jnp.minimum(share, 0.5), 0.25)
    return share * memory.length * memory.here.ahead.stride


def _next_damping(old: _Here, radius: Array) -> Array:
    """The damping that would have made the last step as long as the radius (Hebden, 1973)."""
    curvature = old.ahead.curve * jnp.square(ratio(old.merit, old.ahead.stride))
    excess = old.ahead.stride / radius
    # The last step shows little of the directions that its damping hid, so that falls gradually.
    return jnp.maximum((old.damping + curvature) * excess - curvature, old.damping * excess / 2)
