"""A loop that, under `vmap`, runs its members a tile at a time.

A plain batched loop keeps every member until the slowest ends, and its arrays leave the cache. Here
a fixed number of slots hold members; those that end are written out, and waiting ones take their
place. The time is then about the sum of the members' own passes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._numerics.control import OnLeaves, is_placed, run_by, strided_loop
from jaxkacz._numerics.deferred import as_traced, deferred
from jaxkacz._numerics.fusion import jointly
from jaxkacz._numerics.lanes import in_lanes

T = TypeVar("T")
Leaves = list[Any]
# One more pass of a whole tile's shortcut costs as much as the full loop for this share of it,
# if there are enough such members in all to fill that.
_LEFT_BEHIND = 32


class Loop(NamedTuple):
    """Each part takes the member's inputs first."""

    begin: Callable[[Any], Any]
    proceed: Callable[[Any, Any], Array]
    advance: Callable[[Any, Any], Any]
    end: Callable[[Any, Any], Any]
    slots: int  # how many members run together


class _Batch(NamedTuple):
    shape: tuple[int, ...]  # one size for each `vmap`, the outermost first
    spans: list[tuple[bool, ...]]  # for each input, which of those axes it has


def in_tiles(loop: Loop, shortcut: Loop | None, inputs: Any) -> Any:
    """What the `loop` computes from the `inputs`. It has no derivative.

    A `shortcut` is tried first. Its `end` gives whether it got the answer, and then that answer.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def on_leaves(part: Any) -> Callable[..., Any]:
        return jax.jit(lambda leaves, *rest: part(jax.tree.unflatten(structure, leaves), *rest))

    def adapted(own: Loop) -> Loop:
        return Loop._make([*map(on_leaves, own[:-1]), own.slots])

    def alone(leaves: Leaves) -> Any:
        proceed, advance = partial(own.proceed, leaves), partial(own.advance, leaves)
        return own.end(leaves, strided_loop(proceed, advance, own.begin(leaves), 1))

    own = adapted(loop)
    return _batched(alone, partial(_tiled, own, shortcut and adapted(shortcut)), own.slots, leaves)


def by_tiles(function: Callable[[], T], slots: int) -> T:
    """`function()`. Under `vmap` it takes this many members at a time, or all for 0."""

    def runner(evaluate: OnLeaves, leaves: Leaves) -> Leaves:
        def tiled(tile: _Tile) -> Leaves:
            return _in_turn(tile, lambda inputs, _: tile.each(evaluate, inputs))

        return _batched(evaluate, tiled, slots, leaves)

    return run_by(runner, function) if slots else function()


def _batched(
    alone: Callable[[Leaves], Any], tiled: Callable[["_Tile"], Any], slots: int, leaves: Leaves
) -> Any:
    """`alone(leaves)`. For a batch on the CPU, `tiled` gives its results along one axis."""

    def run(batch: _Batch, leaves: Leaves) -> Any:
        plain = alone
        for axis in reversed(range(len(batch.shape))):
            plain = jax.vmap(plain, ([0 if span[axis] else None for span in batch.spans],))
        # A batch that may be split between devices must stay where it is.
        placed = is_placed(leaves) or not jax.sharding.get_abstract_mesh().empty
        if math.prod(batch.shape) <= slots or placed:
            return plain(leaves)

        @jax.jit
        def on_cpu(leaves: Leaves) -> Any:
            results = tiled(_Tile(batch, slots, leaves))
            return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), results)

        # An accelerator is filled only by the whole batch.
        whole = partial(deferred, plain, on_cpu.eval_shape(leaves))
        return lax.platform_dependent(leaves, cpu=on_cpu, default=whole)

    def over(batch: _Batch) -> Callable[[Leaves], Any]:
        function = jax.custom_batching.custom_vmap(partial(run, batch))

        @function.def_vmap
        @as_traced
        def once_more(size: int, batched: Any, leaves: Leaves) -> Any:
            spans = [(own, *old) for own, old in zip(batched[0], batch.spans, strict=True)]
            results = over(_Batch((size, *batch.shape), spans))(leaves)
            return results, jax.tree.map(lambda _: True, results)

        return function

    return over(_Batch((), [()] * len(leaves)))(leaves)


@dataclass(frozen=True)
class _Tile:
    batch: _Batch
    slots: int
    leaves: Leaves

    @property
    def count(self) -> int:
        return math.prod(self.batch.shape)

    def each(self, part: Callable[..., Any], inputs: Leaves, *carry: Any) -> Any:
        mapped = [any(span) for span in self.batch.spans]
        return in_lanes(part, self.slots, (mapped, *[True] * len(carry)), inputs, *carry)

    def inputs_of(self, members: Array) -> Leaves:
        places = jnp.unravel_index(members, self.batch.shape)  # it clips those past the end
        own = (tuple(compress(places, span)) for span in self.batch.spans)
        return [
            jnp.moveaxis(jnp.asarray(leaf).at[index].get(mode="promise_in_bounds"), 0, -1)
            if index
            else leaf
            for leaf, index in zip(self.leaves, own, strict=True)
        ]

    def run(self, loop: Loop, inputs: Leaves, carry: Any, live: Array, busy: Any) -> Any:
        """Until no more than `busy` members go on. It gives which do, and the carry."""

        def one_pass(pair: Any) -> Any:
            carry = _in_slots(pair[0], self.each(loop.advance, inputs, pair[1]), pair[1])
            return live & self.each(loop.proceed, inputs, carry), carry

        start = live & self.each(loop.proceed, inputs, carry), carry
        return lax.while_loop(lambda pair: pair[0].sum() > busy, one_pass, start)


def _in_slots(mask: Array, chosen: Any, otherwise: Any) -> Any:
    def pick(a: Array, b: Array) -> Array:
        return lax.select(jnp.broadcast_to(mask, a.shape), a, b)

    return jointly(jax.tree.map(pick, chosen, otherwise))


def _tiled(loop: Loop, shortcut: Loop | None, tile: _Tile) -> Any:
    if shortcut is None:
        return _refilled(loop, tile, lambda turns: turns, tile.count, None)
    # Tiles of equal size waste no slots, and XLA vectorises well only a round one.
    tiles = math.ceil(tile.count / shortcut.slots)
    first = replace(tile, slots=32 * math.ceil(tile.count / tiles / 32))
    # No tile waits for its last few members.
    spare = first.slots // _LEFT_BEHIND if tile.count > _LEFT_BEHIND * loop.slots else 0

    def quickly(inputs: Leaves, live: Array) -> Any:
        _, carry = first.run(shortcut, inputs, first.each(shortcut.begin, inputs), live, spare)
        return first.each(shortcut.end, inputs, carry)

    def others(results: Any) -> Any:
        members = jnp.arange(tile.count, dtype=jnp.int32)
        turns = jnp.cumsum(~reached, dtype=jnp.int32)
        queue = jnp.full(tile.count + 1, tile.count, jnp.int32)
        queue = queue.at[jnp.where(reached, len(queue), turns - 1)].set(members, mode="drop")
        return _refilled(loop, tile, partial(jnp.take, queue, mode="clip"), turns[-1], results)

    reached, results = _in_turn(first, quickly)
    return lax.cond(reached.all(), lambda results: results, others, results)


def _in_turn(tile: _Tile, work: Callable[[Leaves, Array], Any]) -> Any:
    """One tile after another. `work` gets the inputs, and which slots hold members."""

    def one_tile(first: Array) -> Any:
        members = first + jnp.arange(tile.slots, dtype=jnp.int32)
        results = work(tile.inputs_of(members), members < tile.count)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    results = lax.map(one_tile, jnp.arange(0, tile.count, tile.slots, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: tile.count], results)


def _refilled(
    loop: Loop, tile: _Tile, member_of: Callable[[Array], Array], count: Any, results: Any
) -> Any:
    """The first `count` of a queue of members, written into `results`."""

    def one_round(state: Any) -> Any:
        members, going, waiting, carry, results = state
        turns = waiting + jnp.cumsum(~going, dtype=jnp.int32)
        members, waiting = jnp.where(going, members, member_of(turns - 1)), turns[-1]
        inputs = tile.inputs_of(members)
        carry = _in_slots(going, carry, tile.each(loop.begin, inputs))
        # A refill costs about a pass, so it waits until half the slots are free.
        busy = jnp.where(waiting < count, tile.slots // 2, 0)
        going, carry = tile.run(loop, inputs, carry, members < tile.count, busy)
        results = jax.tree.map(
            lambda every, own: every.at[members].set(jnp.moveaxis(own, -1, 0), mode="drop"),
            results,
            tile.each(loop.end, inputs, carry),
        )
        return members, going, waiting, carry, results

    members = jnp.zeros(tile.slots, jnp.int32)
    inputs = tile.inputs_of(members)
    carry = jax.eval_shape(partial(tile.each, loop.begin), inputs)
    if results is None:
        kinds = jax.eval_shape(partial(tile.each, loop.end), inputs, carry)
        results = jax.tree.map(lambda kind: jnp.zeros((count, *kind.shape[:-1]), kind.dtype), kinds)
    start = members, members > 0, jnp.int32(0), jax.tree.map(jnp.zeros_like, carry), results
    return lax.while_loop(lambda s: s[1].any() | (s[2] < count), one_round, start)[-1]
