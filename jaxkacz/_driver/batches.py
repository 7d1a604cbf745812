"""The driver's loops for a small system with one stage, in the parts that tiles of a batch need."""

from collections.abc import Callable

import jax
from jax import Array

from jaxkacz._backend.slots import Loop, round_slots
from jaxkacz._backend.tiles import in_tiles
from jaxkacz._driver.inner_loop import Carry
from jaxkacz._driver.inputs import Inputs
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Run, Summary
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


def suits_tiles(inputs: Inputs) -> bool:
    """Tiles pay where members differ in their steps, and a step is one small dense solve."""
    plan = inputs.plan
    # Newton's is the only stage that moves at once and sees all rows.
    is_newton = len(plan.stages) == 1 and plan.stages[0].moves_at_once and not plan.samples
    return is_newton and slots_for(inputs.system) > 0


def tiled(alone: Callable[[Inputs], Summary], inputs: Inputs, history: int) -> Summary:
    """`alone(inputs)`, which is the driver. Under `vmap` its parts run in tiles."""

    def leave(inputs: Inputs, run: Run, carry: Carry, is_wanted: Array) -> Run:
        loop = inputs.inner_loop(run)
        return review(loop.system, loop.plan, loop.leave(carry), is_wanted)

    loop = Loop(
        begin=lambda inputs: inputs.first_run(history),
        is_done=lambda _, run: run.done,
        enter=lambda inputs, run: inputs.inner_loop(run).enter(),
        proceed=lambda inputs, run, carry: inputs.inner_loop(run).proceed(carry),
        advance=lambda inputs, run, carry: inputs.inner_loop(run).advance(carry),
        leave=leave,
        result=lambda _, run: run.summary,
        is_wanted=None if inputs.is_wanted is None else lambda inputs: inputs.is_wanted,
    )
    return in_tiles(alone, loop, slots_for(inputs.system), inputs)
