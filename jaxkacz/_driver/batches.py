"""The driver's loops for a small system with one stage, in the parts that tiles of a batch need."""

from typing import Any

import jax
from jax import Array

from jaxkacz._backend.slots import Loop, round_slots
from jaxkacz._backend.tiles import in_tiles
from jaxkacz._driver.inner_loop import Carry, InnerLoop
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Run, Summary, begin
from jaxkacz._systems.build import build_system
from jaxkacz._systems.system import System
from jaxkacz._tracing.program import bytes_written

# A tile's Jacobians take about this much, so that all its arrays stay in cache.
_TILE_BYTES = 2**18
# XLA fuses away all but about one in so many of F's intermediate results.
_FUSED = 4


def slots_for(system: System) -> int:
    """The most members in a tile, or 0 if tiles do not suit the system."""
    if not system.is_small or system.form.mesh is not None or system.sharded or system.form.varying:
        return 0
    if system.F.is_open:  # its derivative rules read tracers, which a tile cannot reach
        return 0
    traced = jax.make_jaxpr(system.residual)(system.origin)
    if traced.effects:
        return 0
    written = bytes_written(traced) // _FUSED
    return round_slots(_TILE_BYTES // max(system.entries * system.dtype.itemsize, written))


def slots_for_plan(system: System, plan: Plan) -> int:
    """Tiles pay where members differ in their steps, and a step is one small dense solve."""
    # Newton's is the only stage that moves at once and sees all rows.
    is_newton = len(plan.stages) == 1 and plan.stages[0].moves_at_once and not plan.surveys
    return slots_for(system) if is_newton else 0


def tiled(inputs: Any, slots: int, history: int) -> Summary:
    """The solve, for the inputs F, x0, the bounds and the plan."""

    def inner(inputs: Any, run: Run) -> InnerLoop:
        F, _, bounds, plan = inputs
        return InnerLoop(build_system(F, bounds), plan, run, 0, plan.max_steps)

    def first_run(inputs: Any) -> Run:
        F, start, bounds, plan = inputs
        system = build_system(F, bounds)
        return begin(system, plan, system.flatten(start), history)

    def leave(inputs: Any, run: Run, carry: Carry, is_wanted: Array) -> Run:
        own = inner(inputs, run)
        return review(own.system, own.plan, own.leave(carry), is_wanted)

    loop = Loop(
        begin=first_run,
        is_done=lambda _, run: run.done,
        enter=lambda inputs, run: inner(inputs, run).enter(),
        proceed=lambda inputs, run, carry: inner(inputs, run).proceed(carry),
        advance=lambda inputs, run, carry: inner(inputs, run).advance(carry),
        leave=leave,
        result=lambda _, run: run.summary,
    )
    return in_tiles(loop, slots, inputs)
