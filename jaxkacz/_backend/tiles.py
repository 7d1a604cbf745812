"""A batching rule that runs the members of a `vmap` a tile at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

from jaxkacz._backend.control import OnLeaves, is_placed, run_by
from jaxkacz._backend.device import as_traced, by_device, deferred, for_cpu
from jaxkacz._backend.slots import Batch, Leaves, Loop, Tile, in_slots, tile_by_tile

T = TypeVar("T")

# A batch of no more members than this, which also fits one tile, is left to `vmap`. It would gain
# too little to pay for compiling the tiles.
_FEW = 256


def in_tiles(alone: Callable[[Any], T], loop: Loop, slots: int, inputs: Any) -> T:
    """`alone(inputs)`. Under `vmap`, the `loop` computes the same, unless there are no `slots`.
    It has no derivative."""
    if not slots:
        return alone(inputs)
    leaves, structure = jax.tree.flatten(inputs)

    def on_leaves(part: Any) -> Callable[..., Any]:
        once = jax.jit(lambda leaves, *rest: part(jax.tree.unflatten(structure, leaves), *rest))

        def call(*arguments: Any) -> Any:
            # To JAX's cache an unset mesh differs from an empty one. Setting it saves a trace.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return once(*arguments)

        return call

    return _batched(
        on_leaves(alone), partial(in_slots, jax.tree.map(on_leaves, loop)), slots, leaves
    )


def by_tiles(function: Callable[[], T], slots: int) -> T:
    """`function()`. Under `vmap` it takes this many members at a time, or all for 0."""

    def runner(evaluate: OnLeaves, leaves: Leaves) -> Leaves:
        return _batched(evaluate, partial(tile_by_tile, evaluate), slots, leaves)

    return run_by(runner, function) if slots else function()


def _batched(
    alone: Callable[[Leaves], Any], tiled: Callable[[Tile], Any], slots: int, leaves: Leaves
) -> Any:
    """`alone(leaves)`. For a batch on the CPU, `tiled` gives its results along one axis."""

    def run(batch: Batch, leaves: Leaves) -> Any:
        plain = alone
        for axis in reversed(range(len(batch.shape))):
            plain = jax.vmap(plain, ([0 if span[axis] else None for span in batch.spans],))
        # A batch that may be split between devices must stay where it is.
        placed = is_placed(leaves) or not jax.sharding.get_abstract_mesh().empty
        is_symbolic = any(map(jax.export.is_symbolic_dim, batch.shape))
        # An accelerator is filled only by the whole batch.
        is_whole = placed or is_symbolic or for_cpu.value is False
        if is_whole or math.prod(batch.shape) <= min(slots, _FEW):
            return plain(leaves)

        @jax.jit
        def on_cpu(leaves: Leaves) -> Any:
            results = tiled(Tile(batch, slots, leaves))
            return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), results)

        whole = partial(deferred, plain, on_cpu.eval_shape(leaves))
        return by_device(leaves, cpu=on_cpu, accelerator=whole)

    def over(batch: Batch) -> Callable[[Leaves], Any]:
        function = jax.custom_batching.custom_vmap(partial(run, batch))

        @function.def_vmap
        @as_traced
        def once_more(size: int, batched: Any, leaves: Leaves) -> Any:
            spans = [
                (is_mapped, *span) for is_mapped, span in zip(batched[0], batch.spans, strict=True)
            ]
            results = over(Batch((size, *batch.shape), spans))(leaves)
            return results, jax.tree.map(lambda _: True, results)

        return function

    return over(Batch((), [()] * len(leaves)))(leaves)
