"""Run the members of a batch in a fixed number of slots.

A plain batched loop keeps every member until the slowest ends, and its arrays leave the cache. Here
members that end are written out, and waiting ones take their place. The time is then about the sum
of the members' own passes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._numerics.fusion import jointly
from jaxkacz._numerics.lanes import in_lanes
from jaxkacz._numerics.vectors import totals

Leaves = list[Any]
# One more pass of a whole tile's shortcut costs as much as the full loop for this share of it,
# if there are enough such members in all to fill that.
_LEFT_BEHIND = 32
# The slowest member's passes over the mean's, times a full tile's work over a pass's own cost.
_SLOWEST = 32 * 8
# No index here is negative, and each test of that would take kernels.
_PLAIN: dict[str, Any] = {"wrap_negative_indices": False}


class Loop(NamedTuple):
    """Each part takes the member's inputs first."""

    begin: Callable[[Any], Any]
    proceed: Callable[[Any, Any], Array]
    advance: Callable[[Any, Any], Any]
    end: Callable[[Any, Any], Any]
    slots: int  # the most members to run together


class Batch(NamedTuple):
    shape: tuple[int, ...]  # one size for each `vmap`, the outermost first
    spans: list[tuple[bool, ...]]  # for each input, which of those axes it has


@dataclass(frozen=True)
class Tile:
    batch: Batch
    slots: int
    leaves: Leaves

    @property
    def count(self) -> int:
        return math.prod(self.batch.shape)

    def each(self, part: Callable[..., Any], inputs: Leaves, *carry: Any) -> Any:
        mapped = [any(span) for span in self.batch.spans]
        return in_lanes(part, self.slots, (mapped, *[True] * len(carry)), inputs, *carry)

    def inputs_of(self, members: Array) -> Leaves:
        """A slot past the end gets those of some member."""
        places = [members]
        for size in map(jnp.int32, reversed(self.batch.shape[1:])):
            places[:1] = lax.div(places[0], size), lax.rem(places[0], size)
        own = (tuple(compress(places, span)) for span in self.batch.spans)
        return [
            jnp.moveaxis(jnp.asarray(leaf).at[index].get(mode="clip", **_PLAIN), 0, -1)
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
        return lax.while_loop(lambda pair: _count(pair[0]) > busy, one_pass, start)


def _in_slots(mask: Array, chosen: Any, otherwise: Any) -> Any:
    def pick(a: Array, b: Array) -> Array:
        return lax.select(jnp.broadcast_to(mask, a.shape), a, b)

    return jointly(jax.tree.map(pick, chosen, otherwise))


def _count(mask: Array) -> Array:
    """In one kernel: XLA splits a long reduction into several, unless it has two results."""
    ones = mask.astype(jnp.int32)
    return jnp.maximum(*totals([ones], [ones]))


def _numbered(mask: Array, first: Array) -> tuple[Array, Array]:
    """The next number, and one for each true entry. A `cumsum` would take a dozen kernels."""
    return lax.scan(lambda number, counts: (number + counts, number), first, mask)


def tile_by_tile(tile: Tile, work: Callable[[Leaves, Array], Any]) -> Any:
    """`work` gets the inputs, and which slots hold members."""

    def one_tile(first: Array) -> Any:
        members = first + jnp.arange(tile.slots, dtype=jnp.int32)
        results = work(tile.inputs_of(members), members < tile.count)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    results = lax.map(one_tile, jnp.arange(0, tile.count, tile.slots, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: tile.count], results)


def in_slots(loop: Loop, shortcut: Loop | None, tile: Tile) -> Any:
    """What the `loop` computes for each member, unless the `shortcut` has done so."""
    if shortcut is None:
        return _refilled(loop, _sized_for(tile.count, tile), lambda turns: turns, tile.count, None)
    # Tiles of equal size waste no slots, and XLA vectorises well only a round one.
    tiles = math.ceil(tile.count / shortcut.slots)
    first = replace(tile, slots=round_slots(math.ceil(tile.count / tiles)))
    second = _sized_for(tile.count // _LEFT_BEHIND, tile)
    # No tile waits for its last few members.
    spare = first.slots // _LEFT_BEHIND if tile.count > _LEFT_BEHIND * second.slots else 0

    def quickly(inputs: Leaves, live: Array) -> Any:
        _, carry = first.run(shortcut, inputs, first.each(shortcut.begin, inputs), live, spare)
        return first.each(shortcut.end, inputs, carry)

    def others(results: Any) -> Any:
        count, turns = _numbered(~reached, jnp.int32(0))
        members = jnp.arange(tile.count, dtype=jnp.int32)
        queue = jnp.full(tile.count + 1, tile.count, jnp.int32)
        queue = queue.at[jnp.where(reached, len(queue), turns)].set(members, mode="drop", **_PLAIN)
        return _refilled(loop, second, partial(jnp.take, queue, mode="clip"), count, results)

    reached, results = tile_by_tile(first, quickly)
    return lax.cond(_count(~reached) > 0, others, lambda results: results, results)


def round_slots(least: int) -> int:
    """Whole vectors. Long rows of a power of two would all compete for the same cache lines."""
    return 32 * (math.ceil(least / 32) | 1) if least > 64 else 8 * max(math.ceil(least / 8), 1)


def _sized_for(count: int, tile: Tile) -> Tile:
    """The slowest member holds a whole tile, while each pass has a cost of its own. The sum of the
    two is least for a tile that grows as the square root of the batch."""
    best = math.isqrt(count * tile.slots // _SLOWEST)
    return replace(tile, slots=min(tile.slots, round_slots(best)))


def _refilled(
    loop: Loop, tile: Tile, member_of: Callable[[Array], Array], count: Any, results: Any
) -> Any:
    """The first `count` of a queue of members, written into `results`."""

    def one_round(state: Any) -> Any:
        members, going, waiting, carry, results = state
        waiting, turns = _numbered(~going, waiting)
        members = jnp.where(going, members, member_of(turns))
        inputs = tile.inputs_of(members)
        carry = _in_slots(going, carry, tile.each(loop.begin, inputs))
        # A refill costs about a pass, so it waits until half the slots are free.
        busy = jnp.where(waiting < count, tile.slots // 2, 0)
        going, carry = tile.run(loop, inputs, carry, members < tile.count, busy)

        def written(every: Array, own: Array) -> Array:
            return every.at[members].set(jnp.moveaxis(own, -1, 0), mode="drop", **_PLAIN)

        results = jax.tree.map(written, results, tile.each(loop.end, inputs, carry))
        return members, going, waiting, carry, results

    members = jnp.zeros(tile.slots, jnp.int32)
    inputs = tile.inputs_of(members)
    carry = jax.eval_shape(partial(tile.each, loop.begin), inputs)
    if results is None:
        kinds = jax.eval_shape(partial(tile.each, loop.end), inputs, carry)
        results = jax.tree.map(lambda kind: jnp.zeros((count, *kind.shape[:-1]), kind.dtype), kinds)
    start = members, members > 0, jnp.int32(0), jax.tree.map(jnp.zeros_like, carry), results
    # The last round ends only when no member goes on.
    return lax.while_loop(lambda state: state[2] < count, one_round, start)[-1]
