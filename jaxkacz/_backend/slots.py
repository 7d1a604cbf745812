"""Run the members of a batch in a fixed number of slots.

A plain batched loop keeps every member until the slowest ends, and its arrays leave the cache. Here
members that end are written out, and waiting ones take their place. The time is then about the sum
of the members' own passes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.batch_last import batch_last, count_true
from jaxkacz._backend.control import select

Leaves = list[Any]
# The slowest member's passes over the mean's, times a full tile's work over a pass's own cost.
_SLOWEST = 32 * 8
# For members so small that this many fit a tile, a refill costs as much as a pass.
_CHEAP = 2**11
# No index here is negative, and each test of that would take kernels.
_PLAIN: dict[str, Any] = {"wrap_negative_indices": False}


class Loop(NamedTuple):
    """Each part takes the member's inputs first."""

    begin: Callable[[Any], Any]
    proceed: Callable[[Any, Any], Array]
    advance: Callable[[Any, Any], Any]
    end: Callable[[Any, Any], Any]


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

    def each(self, part: Callable[..., Any], inputs: Leaves, *own: Any) -> Any:
        mapped = [any(span) for span in self.batch.spans]
        return batch_last(part, self.slots, (mapped, *[True] * len(own)), inputs, *own)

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

    def input_types(self) -> Leaves:
        """Those of one member."""
        pairs = zip(map(jax.typeof, self.leaves), self.batch.spans, strict=True)
        return [kind.update(shape=kind.shape[sum(span) :]) for kind, span in pairs]


def round_slots(least: int) -> int:
    """Whole vectors. Long rows of a power of two would all compete for the same cache lines."""
    return 32 * (math.ceil(least / 32) | 1) if least > 64 else 8 * max(math.ceil(least / 8), 1)


def tile_by_tile(work: Callable[[Leaves], Any], tile: Tile) -> Any:
    """`work` of each member's inputs."""

    def one_tile(first: Array) -> Any:
        results = tile.each(work, tile.inputs_of(first + jnp.arange(tile.slots, dtype=jnp.int32)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    results = lax.map(one_tile, jnp.arange(0, tile.count, tile.slots, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: tile.count], results)


def _sized(tile: Tile) -> Tile:
    """The slowest member holds a whole tile, while each pass has a cost of its own. The sum of the
    two is least for a tile that grows as the square root of the batch."""
    best = math.isqrt(tile.count * tile.slots // _SLOWEST)
    return replace(tile, slots=min(tile.slots, round_slots(best)))


def _busy_enough(most_slots: int) -> float:
    """The share of busy slots at which to refill: the dearer a pass is, the sooner that pays."""
    return min(max(_CHEAP / (_CHEAP + most_slots), 1 / 5), 2 / 3)


def _assigned(waiting: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
    """One slot after another, since a `cumsum` would take a dozen kernels."""
    member, going = slot
    return waiting + ~going, jnp.where(going, member, waiting)


def _are_more(going: Array, busy: Array) -> Array:
    count = count_true(going)
    if jax.__version_info__ < (0, 11):
        return count > busy
    # XLA would make one kernel of a loop without a sort, and take twice as long to compile it.
    return lax.sort(jnp.stack([count, busy]))[1] > busy


def in_slots(loop: Loop, tile: Tile) -> Any:
    """What the `loop` computes for each member."""
    tile, count, share = _sized(tile), tile.count, _busy_enough(tile.slots)

    def refill(inputs: Leaves, going: Array, member: Array, carry: Any) -> tuple[Array, Any]:
        first = loop.begin(inputs)
        return going | ((member < count) & loop.proceed(inputs, first)), select(going, carry, first)

    def advance(inputs: Leaves, going: Array, carry: Any) -> tuple[Array, Any]:
        carry = select(going, loop.advance(inputs, carry), carry)
        return going & loop.proceed(inputs, carry), carry

    def one_round(state: Any) -> Any:
        waiting, members, going, carry, results = state
        waiting, members = lax.scan(_assigned, waiting, (members, going))
        inputs = tile.inputs_of(members)
        busy = jnp.where(waiting < count, jnp.int32(tile.slots * share), 0)
        going, carry = lax.while_loop(
            lambda pair: _are_more(pair[0], busy),
            lambda pair: tile.each(advance, inputs, *pair),
            tile.each(refill, inputs, going, members, carry),
        )

        def written(every: Array, own: Array) -> Array:
            return every.at[members].set(jnp.moveaxis(own, -1, 0), mode="drop", **_PLAIN)

        results = jax.tree.map(written, results, tile.each(loop.end, inputs, carry))
        return waiting, members, going, carry, results

    types = tile.input_types()
    carry = jax.eval_shape(loop.begin, types)
    results = jax.eval_shape(loop.end, types, carry)
    start = (
        jnp.int32(0),
        jnp.zeros(tile.slots, jnp.int32),
        jnp.zeros(tile.slots, bool),
        jax.tree.map(lambda kind: jnp.zeros((*kind.shape, tile.slots), kind.dtype), carry),
        jax.tree.map(lambda kind: jnp.zeros((count, *kind.shape), kind.dtype), results),
    )
    # The last round ends only when no member goes on.
    return lax.while_loop(lambda state: state[0] < count, one_round, start)[-1]
