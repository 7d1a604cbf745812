"""The step from a point: scale the columns, hold what a bound holds, solve, and read the result."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond
from jaxkacz._backend.packing import pack
from jaxkacz._driver.method import Context
from jaxkacz._goals.goal import Goal
from jaxkacz._goals.minimum import Minimum
from jaxkacz._linear.operator import Operator
from jaxkacz._linear.steps import Request, StepSolver
from jaxkacz._newton import endings, verdicts
from jaxkacz._newton import radius as radii
from jaxkacz._newton.acceptance import Trial
from jaxkacz._newton.memory import Here, Memory
from jaxkacz._newton.tactics import Tactic
from jaxkacz._numerics.vectors import all_of, norm, ratio
from jaxkacz._systems.system import System

# A column's size falls at most this fast, so that an unknown which F has ceased to feel is not
# thrown far; but it must fall, or one that rightly drifts off is held back for ever.
_REMEMBERED = 0.75


class Planned(NamedTuple):
    here: Here
    span: Array  # these two as in `verdicts.Measures`
    vanishes: Array
    products: Array


class _Asked(NamedTuple):
    """The numbers that the step depends on, as in a `Request`."""

    size: Array
    fall: Array  # infinite at an attempt's first point
    damping: Array
    enough: Array
    shift: Array
    target: Array
    attempt: Array
    radius: Array
    stretch: Array
    most_products: Array | None


def plan(
    solver: StepSolver,
    tactics: tuple[Tactic, ...],
    tactic: Tactic,
    system: System,
    J: Operator,
    memory: Memory,
    trial: Trial,
    context: Context,
) -> Planned:
    """The step from the trial point. A dear solve is skipped if nothing would come of it."""
    old, size, goal = memory.here, trial.size, context.goal
    floor = solver.least_damping(system.eps)
    damping = jnp.fmax(
        radii.damping_for(old.distance / trial.radius, old.damping, old.ahead), floor
    )
    asked = _Asked(
        size=size,
        fall=jnp.where(trial.fresh, jnp.inf, trial.fall),
        damping=jnp.where((tactic.damped > 0) & ~trial.fresh, damping, floor),
        # A linear solve need not beat the nonlinear progress by much, nor the target.
        enough=ratio(context.target, 2 * size) if goal.by_norm else jnp.zeros_like(size),
        shift=tactic.shift * ratio(size, context.first_norm),
        target=context.target,
        attempt=memory.course.attempt,
        radius=jnp.where(trial.fresh, jnp.inf, trial.radius),
        stretch=trial.stretch,
        most_products=context.passes_left,
    )
    solve = partial(_solve, solver, tactics, system, J, memory, goal)
    if not solver.is_dear:
        return solve(asked)
    zero, packed = jnp.zeros_like(size), pack(asked)
    none = Planned(Here.blank(J.source, size, old.linear), zero, jnp.array(False), zero)
    needed = trial.hopeful & ~trial.met
    return cond(needed, lambda: pack(solve(packed.value)), lambda: pack(none)).value


def _solve(
    solver: StepSolver,
    tactics: tuple[Tactic, ...],
    system: System,
    J: Operator,
    memory: Memory,
    goal: Goal,
    asked: _Asked,
) -> Planned:
    old, x, size = memory.here, J.source, asked.size
    tactic = Tactic.look_up(tactics, asked.attempt)
    fresh, damped = jnp.isinf(asked.fall), tactic.damped > 0
    linear, columns = solver.prepare(J, old.linear, fresh, damped, tactic.balanced > 0)
    if any(own.by_size for own in tactics):
        sized = radii.by_size(columns, x, memory.course.x0, system.eps)
        columns = jnp.where(tactic.by_size > 0, sized, columns)
    remembered = jnp.maximum(columns, _REMEMBERED * old.columns)
    columns = jnp.where(fresh | ~damped | (tactic.balanced > 0), columns, remembered)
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
    # A fall that rounding hides must not cut a solve short, since it could then confirm nothing.
    hidden = jnp.minimum(8 * system.eps * norm(columns * x) * inverse, 1) if solver.is_dear else 0
    request = Request(
        is_root=goal.is_root,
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
        worth=tactic.worth if goal.is_root else jnp.maximum(shares[0], hidden),
        radius=asked.radius,
        most_products=asked.most_products,
    )
    linear, found = solver.solve(J, linear, request, system.eps)
    unmoved = free & (x == memory.course.x0) & endings.polls(system, goal)

    change = rows * (J.apply(found.step) if found.change is None else found.change)
    measure = partial(verdicts.measure, system, x, rows * J.image, columns * inverse, unmoved)

    if goal.is_root:
        seen = measure(found, change)
        if found.singular is not None:
            seen = verdicts.unless_flung(system, seen, found.singular & ~damped)
        exact, is_small = found.exact, size <= asked.target
        if weights is not None:  # a descent in them may settle by hiding the rows that misfit
            exact &= is_small | ~damped | ~(tactic.balanced > 0)
        signs = verdicts.of_a_root(system, seen, exact, is_small)
    else:
        stretch = jnp.where(found.exact, asked.stretch, 1)
        found = found._replace(step=stretch * found.step)
        seen = measure(found, stretch * change)
        signs = verdicts.of_a_fit(system, seen, found, shares)
        signs = signs._replace(conclusive=signs.conclusive & all_of(push < 9))  # it must land
        held = ~fresh & ~found.exact & (asked.damping > solver.least_damping(system.eps))
        columns = radii.stiffened(columns, held & (found.step * old.step < 0) & (x != old.x))
        seen = seen._replace(ahead=seen.ahead._replace(curve=seen.ahead.curve / stretch))
    here = Here(x, size, merit, found.step, seen.ahead, signs, asked.damping, columns, linear)
    return Planned(here, seen.span, seen.vanishes, jnp.asarray(found.products, x.dtype))
