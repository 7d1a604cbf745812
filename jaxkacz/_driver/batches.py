"""A solve that is one lap of a small stage, in the parts that tiles of a batch need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.lap import Carry, Turn
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Summary, begin, seed_of
from jaxkacz._driver.solution import Status
from jaxkacz._goals.goal import Point
from jaxkacz._methods.method import Context, Outcome, Start
from jaxkacz._numerics.lanes import settled
from jaxkacz._numerics.tiles import Loop, in_tiles
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.build import build_system
from jaxkacz._systems.system import System

# A tile's Jacobians take this much, so that all its arrays stay in cache. It has enough members to
# spread the cost of starting each kernel, and few enough that the last slow ones run cheaply.
_TILE_BYTES, _FEWEST = 2**18, 8
_MOST_ROOTS, _MOST_FITS = 1024, 128
# Far more than Newton's method takes near a root, and far fewer than the stage allows.
_MOST_PLAIN = 64
# With a larger J the stage's rules are a small part of a step, and refilling slots gains more.
_PLAIN_ENTRIES = 16


def suits_tiles(system: System, plan: Plan) -> bool:
    program = system.F.function.program
    plain = system.form.mesh is None and not (system.sharded or system.form.varying)
    plain &= not (program.is_open or jax.make_jaxpr(system.residual)(system.origin).effects)
    return plain and system.is_small and plan.is_one_lap and not plan.asks_goal(system)


def _slots(system: System) -> int:
    slots = _TILE_BYTES // (system.entries * system.dtype.itemsize)
    return max(slots // 8 * 8, _FEWEST)


class _Plain(NamedTuple):
    x: Array  # the next point, or the last
    norm: Array
    first_norm: Array
    steps: Array
    outcome: Array


def _plain_steps(turn: Callable[[Any], Turn], inputs: Any) -> Loop | None:
    """The stage begun anew at each point, so that XLA drops its memory and most of its rules."""

    def start(inputs: Any) -> _Plain:
        run = turn(inputs).run
        return _Plain(run.x, run.lap.norm, run.lap.norm, run.lap.steps, run.lap.outcome)

    def advance(inputs: Any, at: _Plain) -> _Plain:
        own = turn(inputs)
        system, plan, seed = own.system, own.plan, seed_of(own.plan)
        memory = own.stage.init(system, Start(at.x, own.run.x0, None, seed))
        target = plan.goal.tolerance(system, at.first_norm)
        context = Context(seed, at.steps, plan.goal, target, at.first_norm)
        memory, report = own.stage.step(system, memory, context)
        trial, plain = own.stage.plain_trial(memory) or (at.x, False)
        falls, first = report.norm < 0.9 * at.norm, jnp.where(at.steps, at.first_norm, report.norm)
        plain &= falls & (at.steps < jnp.minimum(plan.max_steps, _MOST_PLAIN))
        if plan.goal.by_norm:
            plain &= report.norm > plan.goal.tolerance(system, first)
        solved = falls & (report.outcome == Outcome.SOLVED) & all_of(jnp.isfinite(at.x))
        going = plain & (report.outcome == Outcome.GOING)
        outcome = jnp.where(
            going, Outcome.GOING, jnp.where(solved, Outcome.SOLVED, Outcome.GAVE_UP)
        )
        (outcome,) = settled(outcome.astype(jnp.int32))
        going = outcome == Outcome.GOING
        return _Plain(jnp.where(going, trial, at.x), report.norm, first, at.steps + going, outcome)

    def end(inputs: Any, at: _Plain) -> tuple[Array, Summary]:
        status, history = jnp.int32(Status.CONVERGED.value), jnp.zeros(0, at.x.dtype)
        return at.outcome == Outcome.SOLVED, Summary(
            Point(at.x, at.norm), at.steps, status, history
        )

    own = turn(inputs)
    if own.system.entries > _PLAIN_ENTRIES or own.stage.plain_trial(own.begin()) is None:
        return None
    return Loop(start, lambda _, at: at.outcome == Outcome.GOING, advance, end, _slots(own.system))


def tiled(alone: Callable[[Any], Summary], inputs: Any, history: int) -> Summary:
    """`alone(inputs)`, for the inputs F, x0, the bounds and the plan."""

    def turn(inputs: Any) -> Turn:
        F, start, bounds, plan = inputs
        system = build_system(F, bounds)
        return Turn(
            system, plan, begin(system, plan, system.flatten(start), history), 0, plan.max_steps
        )

    def start(inputs: Any) -> Carry:
        own = turn(inputs)
        return own.run.lap, own.begin()

    def end(inputs: Any, carry: Carry) -> Summary:
        own = turn(inputs)
        return review(own.system, own.plan, own.end(carry)).summary

    # Fits differ more in their steps.
    most = _MOST_ROOTS if inputs[-1].goal.is_root else _MOST_FITS
    loop = Loop(
        start,
        lambda given, carry: turn(given).proceed(carry),
        lambda given, carry: turn(given).advance(carry),
        end,
        min(_slots(build_system(inputs[0])), most),
    )
    return in_tiles(alone, loop, None if history else _plain_steps(turn, inputs), inputs)
