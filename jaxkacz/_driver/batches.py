"""A solve that is one lap of a small stage, in the parts that tiles of a batch need."""

from typing import Any

import jax

from jaxkacz._backend.slots import Loop, round_slots
from jaxkacz._backend.tiles import in_tiles
from jaxkacz._driver.lap import Carry, Turn
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Summary, begin
from jaxkacz._systems.build import build_system
from jaxkacz._systems.system import System
from jaxkacz._tracing.program import bytes_written

# A tile's Jacobians take at most this much, so that all its arrays stay in cache.
_TILE_BYTES = 2**18
# XLA fuses away all but about one in so many of F's intermediate results.
_FUSED = 4


def slots_for(system: System) -> int:
    """The most members in a tile, or 0 if tiles do not suit the system."""
    if not system.is_small or system.form.mesh is not None or system.sharded or system.form.varying:
        return 0
    if system.F.is_open:
        return 0
    traced = jax.make_jaxpr(system.residual)(system.origin)
    if traced.effects:
        return 0
    written = bytes_written(traced) // _FUSED
    return round_slots(_TILE_BYTES // max(system.entries * system.dtype.itemsize, written))


def slots_for_plan(system: System, plan: Plan) -> int:
    return slots_for(system) if plan.is_one_lap and not plan.asks_goal(system) else 0


def tiled(inputs: Any, slots: int, history: int) -> Summary:
    """The solve, for the inputs F, x0, the bounds and the plan."""

    def turn(inputs: Any) -> Turn:
        F, start, bounds, plan = inputs
        system = build_system(F, bounds)
        return Turn(
            system, plan, begin(system, plan, system.flatten(start), history), 0, plan.max_steps
        )

    def start(inputs: Any) -> Carry:
        own = turn(inputs)
        return own.carrying(own.begin())

    def end(inputs: Any, carry: Carry) -> Summary:
        own = turn(inputs)
        return review(own.system, own.plan, own.end(carry)).summary

    loop = Loop(
        start,
        lambda given, carry: turn(given).proceed(carry),
        lambda given, carry: turn(given).advance(carry),
        end,
    )
    return in_tiles(loop, slots, inputs)
