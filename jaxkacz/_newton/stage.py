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

from jaxkacz._goals.goal import Goal, Point
from jaxkacz._goals.minimum import Minimum
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator
from jaxkacz._linear.steps import Request, StepSolver
from jaxkacz._methods.method import Context, Outcome, Report, Stage, Start
from jaxkacz._newton import endings, verdicts
from jaxkacz._newton import radius as radii
from jaxkacz._newton.tactics import HALVING, Tactic
from jaxkacz._newton.verdicts import Prospect, Signs
from jaxkacz._numerics.control import cond, select, when
from jaxkacz._numerics.fusion import settled
from jaxkacz._numerics.packing import pack
from jaxkacz._numerics.vectors import all_of, norm, ratio
from jaxkacz._systems.system import System

# Armijo's share of the promised fall. Asking for more rejects steps that cross a steep root.
_SUFFICIENT = 1e-4
# A damped step that would be cut to less than this is solved for again, with more damping. A
# cautious first step picks the basin, so it is worth that pass sooner.
_SHORTEST_CUT, _FIRST_CUT = 0.3, 0.9
# A column's size falls at most this fast, so that an unknown which F has ceased to feel is not
# thrown far; but it must fall, or one that rightly drifts off is held back for ever.
_REMEMBERED = 0.75
# A long solve that removes less than this share of ‖F‖² counts as many idle steps, since near a
# local minimum J is singular and every solve is long.
_FUTILE, _PRODUCTS_A_STEP = 2e-3, 300


class _Here(NamedTuple):
    """The last point accepted, and the step from it."""

    x: Array
    norm: Array
    merit: Array  # the norm in weighted rows; infinite before an attempt's first point
    step: Array
    ahead: Prospect
    signs: Signs
    damping: Array
    columns: Array
    linear: Any  # the solver's own


class _Asked(NamedTuple):
    """The numbers that the next step depends on, as in a `Request`."""

    size: Array
    fall: Array  # infinite at an attempt's first point
    damping: Array
    enough: Array
    shift: Array
    target: Array
    attempt: Array
    radius: Array | None


class _Planned(NamedTuple):
    here: _Here
    span: Array
    vanishes: Array
    products: Array


def _unplanned(x: Array, size: Array, linear: Any) -> _Planned:
    """x stands in for the vectors, which nothing reads, since zeros would take kernels."""
    zero, no = jnp.zeros_like(size), jnp.array(False)
    blank = Prospect(zero, zero, zero, zero), Signs(no, no, no)
    return _Planned(_Here(x, size, size, x, *blank, zero, x, linear), zero, no, zero)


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
    anew: Array  # whether the next trial is the origin of another attempt
    over: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton(Stage):
    solver: StepSolver
    tactics: tuple[Tactic, ...] = field(metadata={"static": True})

    judges: ClassVar[bool] = True

    @property
    def scatters(self) -> bool:
        return self.solver.form == "blocks"

    def is_conclusive(self, system: System) -> bool:
        return self.solver.shows_rows

    def is_bulky(self, system: System) -> bool:
        return self.solver.is_bulky and not system.is_small

    def point(self, memory: _Memory) -> Array:
        return jnp.where(memory.over, memory.course.best.x, memory.here.x)

    def plain_trial(self, memory: _Memory) -> tuple[Array, Array] | None:
        if self.tactics[0] != HALVING or not self.solver.shows_rows:
            return None
        return memory.trial, (memory.length == 1) & ~memory.zeroed

    def best(self, memory: _Memory) -> Point:
        return memory.course.best

    def factored(self, memory: _Memory) -> Factored | None:
        return self.solver.factored(memory.here.linear)

    def init(self, system: System, start: Start) -> _Memory:
        x, zero, no = start.x, jnp.zeros((), system.dtype), jnp.array(False)
        far = zero + jnp.inf
        here = _unplanned(x, far, self.solver.blank(x, system.equations)).here
        course = endings.Course.start(start, self.tactics)
        return _Memory(here, x, zero, far, no, far, zero, zero, course, no, no)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        old, length, goal = memory.here, memory.length, context.goal
        tactic = Tactic.look_up(self.tactics, memory.course.attempt)
        origin = partial(endings.origin_of, system, memory.course, self.tactics, context)
        J = system.model(cond(memory.anew, origin, lambda: memory.trial), self.solver.form)
        size, weights = norm(J.image), self.solver.weights(old.linear)
        merit = size if weights is None else norm(weights * J.image)

        fresh, again, damped = jnp.isinf(old.merit), length == 0, tactic.damped > 0
        fall, promised = merit / old.merit, old.ahead.promise(length)
        gain, moved = 1 - jnp.square(fall), length * old.ahead.stride * old.merit
        falls = (gain > _SUFFICIENT * jnp.maximum(promised, 0)) | (
            (tactic.rise > 1) & (fall < tactic.rise)
        )
        # Where rounding hides the fall, a step counts if the one after it is shorter.
        blind = (length == 1) & (promised < old.ahead.noise) & (gain > -old.ahead.noise)
        hopeful, falls, blind, gain = settled(
            jnp.isfinite(size) & (again | falls | blind), falls, blind, gain
        )
        radius = radii.after(memory.radius, old.ahead, length, gain, moved)
        radius = jnp.where(again | blind | memory.zeroed, memory.radius, radius)

        met = size <= (context.target if goal.by_norm else 0)
        floor, excess = self.solver.least_damping(system.eps), old.ahead.stride * old.merit / radius
        damping = jnp.fmax(radii.damping_for(excess, old.damping, old.ahead), floor)
        # A linear solve need not beat the nonlinear progress by much, nor the target.
        enough = ratio(context.target, 2 * size) if goal.by_norm else jnp.zeros_like(size)
        asked = _Asked(
            size,
            jnp.where(fresh, jnp.inf, fall),
            jnp.where(damped & ~fresh, damping, floor),
            enough,
            tactic.shift * ratio(size, context.first_norm),
            context.target,
            memory.course.attempt,
            jnp.where(fresh, jnp.inf, radius) if goal.is_root else None,
        )
        plan = partial(self._plan, system, J, memory, goal)
        if self.solver.is_dear:
            none, packed = _unplanned(J.source, size, old.linear), pack(asked)
            planned = cond(hopeful & ~met, lambda: pack(plan(packed.value)), lambda: pack(none))
        new, span, vanishes, products = planned.value if self.solver.is_dear else plan(asked)
        shrinks = new.ahead.stride * new.merit < 0.8 * old.ahead.stride * old.merit
        # At 0 the cost of a fit may be flat, and yet lower nearby.
        vouched = new.signs.conclusive & (not goal.by_norm) & (goal.is_root | ~memory.zeroed)
        solved = met | (hopeful & vouched)
        usable = hopeful & jnp.isfinite(new.ahead.stride) & (falls | shrinks) & ~memory.zeroed
        polished = shrinks & ~again & (blind | (new.signs.credible & (not goal.is_root)))
        accepted, solved, polished, blind = settled(
            solved | again | usable, solved, polished, blind
        )
        here = select(accepted, new, old)
        here = here._replace(signs=settled(here.signs, here.norm)[0])
        if not goal.is_root and self.solver.is_dear:  # no poll will free it from a kink
            jammed = ~accepted & (old.damping > 1)  # a smooth cost would have fallen by now
            beyond = partial(radii.stiffened_uphill, J, size, old.x)
            here = here._replace(columns=when(jammed, beyond, here.columns))

        first = jnp.where(span > 0, tactic.reach * jnp.maximum(span, 1e-3) * new.merit, jnp.inf)
        radius = jnp.where(fresh | ~damped | (tactic.rise > 1), first, radius)
        shorter = radii.shortening(old.ahead, length, gain) * moved
        radius = jnp.where(accepted, radius, jnp.where(memory.zeroed, memory.radius, shorter))
        length = jnp.fmin(radius / (here.ahead.stride * here.merit), 1)
        move = length * here.step
        if any(own.limit < jnp.inf for own in self.tactics):
            move = radii.limited(move, here.x, memory.course.x0, tactic.limit)
        trial = system.box.approach(here.x, move, lands=here.ahead.slope < 1e-3)

        # The one rule for giving up: too many steps without progress, or no step left to take.
        worth = goal.shares(system)[0] / 2 if isinstance(goal, Minimum) else 0.1
        progress = accepted & (fresh | polished | (here.merit < (1 - worth) * memory.mark))
        futile = jnp.where(~again & (gain < _FUTILE) & goal.is_root, products / _PRODUCTS_A_STEP, 0)
        idle = jnp.where(progress, 0, memory.idle + jnp.where(again | ~accepted, 0.05, 1) + futile)
        paid = (here.norm < old.norm / 2) & (here.ahead.stride > 0)
        wasted = memory.wasted + jnp.where(paid, 0, 2 + products if goal.is_root else 5)
        invisible = (here.ahead.promise(length) < system.eps) | (
            blind & (~damped | old.signs.credible)
        )
        stuck = (~accepted & ~memory.zeroed & invisible) | ~(here.ahead.stride > 0)
        stuck |= jnp.isinf(here.ahead.stride) | (idle > tactic.patience)
        # F that is deaf to a move is at the rounding level of a constant inside it.
        faint = size < 16 * system.eps
        deaf = ~accepted & (gain == 0) & (memory.length < 1) & (memory.length > 1e-3) & faint
        deaf &= here.ahead.promise(1.0) > 0.75
        if goal.is_root and not goal.by_norm and self.solver.shows_rows and not system.is_wide:
            failed = ~accepted & ~damped & (memory.length == 1) & (old.norm <= context.target)
            tried = old.x, old.step, memory.trial, new.columns / old.columns, faint
            deaf |= failed & old.ahead.explains_noise(system) & verdicts.is_rounding(system, *tried)

        # No test of relative size passes at a root of 0 short of 0 itself, so that is tried.
        zeroed = (
            accepted & vanishes & (length == 1) & (here.norm <= context.target) & (not goal.by_norm)
        )
        cut = jnp.where(fresh & (tactic.by_size > 0), _FIRST_CUT, _SHORTEST_CUT)
        ended, deaf, zeroed, resolve = settled(
            solved | stuck | deaf, deaf, zeroed, damped & (length < cut)
        )
        vanishing = zeroed & verdicts.is_vanishing(system, here.x, here.step)
        trial = jnp.where(vanishing, system.box.clip(jnp.zeros_like(trial)), trial)
        trial, length = jnp.where(resolve, here.x, trial), jnp.where(resolve, 0, length)

        ending = endings.Ending(
            Point(here.x, here.norm),
            here.signs._replace(conclusive=solved, credible=here.signs.credible | deaf),
            ended,
            wasted,
            wasted > tactic.allowance,
            here.ahead,
            here.norm <= context.target,
        )
        course, outcome = endings.follow(system, memory.course, ending, self.tactics, context)
        outcome, attempt, wasted = settled(outcome, course.attempt, wasted)
        course = course._replace(attempt=attempt)
        over = outcome != Outcome.GOING
        anew = (ended | ending.spent) & ~over
        size = jnp.where(over & ~fresh, course.best.norm, here.norm)
        here, length = (
            here._replace(merit=jnp.where(anew, jnp.inf, here.merit)),
            jnp.where(anew, 0, length),
        )
        mark = jnp.where(progress, here.merit, memory.mark)
        memory = _Memory(
            here, trial, length, radius, zeroed & ~anew, mark, idle, wasted, course, anew, over
        )
        return memory, Report(size, outcome=outcome, moved=accepted & ~again)

    def _plan(
        self, system: System, J: Operator, memory: _Memory, goal: Goal, asked: _Asked
    ) -> _Planned:
        """The step from J's point."""
        old, x, size, solver = memory.here, J.source, asked.size, self.solver
        tactic = Tactic.look_up(self.tactics, asked.attempt)
        fresh, damped = jnp.isinf(asked.fall), tactic.damped > 0
        linear, columns = solver.prepare(J, old.linear, fresh, damped, tactic.balanced > 0)
        if any(own.by_size for own in self.tactics):
            sized = radii.by_size(columns, x, memory.course.x0, system.eps)
            columns = jnp.where(tactic.by_size > 0, sized, columns)
        columns = jnp.where(
            fresh | ~damped | (tactic.balanced > 0),
            columns,
            jnp.maximum(columns, _REMEMBERED * old.columns),
        )
        weights = solver.weights(linear)
        merit = size if weights is None else norm(weights * J.image)
        inverse = ratio(1, merit)
        rows = inverse * (1 if weights is None else weights)

        free, push = endings.unheld(system, memory.course, goal), jnp.zeros((), x.dtype)
        if system.bounds is not None:
            downhill = -J.transpose(rows * J.image * (1 if weights is None else weights))
            # A root needs no bound to hold it, so Newton's own steps fix only what must be fixed.
            # But among many roots they must choose one within the bounds.
            downhill = jnp.where(damped | system.is_wide, downhill, 0)
            free &= system.box.unblocked(x, downhill)
            push = jnp.where(free, system.box.push(x, downhill, columns, merit), 0)

        shares = goal.shares(system) if isinstance(goal, Minimum) else jnp.zeros(2, x.dtype)
        request = Request(
            size=merit,
            columns=columns,
            free=free,
            damped=damped,
            damping=asked.damping,
            push=push,
            shift=asked.shift,
            fresh=fresh,
            fall=asked.fall,
            enough=asked.enough,
            worth=tactic.worth if goal.is_root else shares[0],
            radius=asked.radius,
        )
        linear, found = solver.solve(J, linear, request, system.eps)

        unmoved = free & (x == memory.course.x0) & endings.polls(system, goal)
        scaled = rows * J.image, rows * J.apply(found.step)
        seen = verdicts.measure(system, x, *scaled, found, columns * inverse, unmoved)
        if goal.is_root:
            signs = verdicts.of_a_root(system, seen, found.exact, size <= asked.target)
        else:
            signs = verdicts.of_a_fit(system, seen, found, shares)
            signs = signs._replace(conclusive=signs.conclusive & all_of(push < 9))  # it must land
        if not goal.is_root:
            held = ~fresh & ~found.exact & (asked.damping > solver.least_damping(system.eps))
            columns = radii.stiffened(columns, held & (found.step * old.step < 0) & (x != old.x))
        here = _Here(x, size, merit, found.step, seen.ahead, signs, asked.damping, columns, linear)
        return _Planned(here, seen.span, seen.vanishes, jnp.asarray(found.products, x.dtype))
