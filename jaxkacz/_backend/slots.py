"""Run the members of a batch in a fixed number of slots.

A plain batched loop keeps every member until the slowest ends, and its arrays leave the cache. Here
members that end are written out, and waiting ones take their place. The time is then about the sum
of the members' own steps.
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
# The slowest member takes about this many times the steps of the mean one.
_SLOWEST = 32
# A full tile's step costs about this many times the overhead of any step.
_OVERHEADS = 8
# A tile is refilled once no more than this share of it is busy. A refill and the `leave` before it
# cost as much as a few steps, however few slots they serve.
_REFILL_SHARE = 0.2
# No index here is negative, and each test of that would take kernels.
_PLAIN: dict[str, Any] = {"wrap_negative_indices": False}


class Loop(NamedTuple):
    """Two nested loops. Each part takes the member's inputs first.

    run = begin()
    while not is_done(run):
        carry = enter(run)
        while proceed(run, carry):
            carry = advance(run, carry)
        run = leave(run, carry, is_wanted=True)
    return result(run)

    Unless it `is_wanted` the result is not used, so `leave` may skip its work, and a whole member
    gets no slot. In slots the outer loop runs at least once, so `leave` must keep a run that is
    done at its start done.
    """

    begin: Callable[..., Any]
    is_done: Callable[..., Array]
    enter: Callable[..., Any]
    proceed: Callable[..., Array]
    advance: Callable[..., Any]
    leave: Callable[..., Any]
    result: Callable[..., Any]
    is_wanted: Callable[..., Array] | None = None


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


def round_slots(slots: int) -> int:
    """Up to whole SIMD vectors. Many slots get an odd multiple of 32, since rows whose length is a
    power of two would compete for cache lines."""
    return 32 * (math.ceil(slots / 32) | 1) if slots > 64 else 8 * max(math.ceil(slots / 8), 1)


def tile_by_tile(work: Callable[[Leaves], Any], tile: Tile) -> Any:
    """`work` of each member's inputs."""

    def one_tile(first: Array) -> Any:
        results = tile.each(work, tile.inputs_of(first + jnp.arange(tile.slots, dtype=jnp.int32)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    results = lax.map(one_tile, jnp.arange(0, tile.count, tile.slots, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: tile.count], results)


def _sized(tile: Tile) -> Tile:
    """With the number of slots s that wastes least, counted in solves of a mean member.

    The slowest member holds a whole tile, which wastes `_SLOWEST`·s. Each of the count/s fillings
    has an overhead of `tile.slots`/`_OVERHEADS`. The sum is least where the two are equal.
    """
    best = math.isqrt(tile.count * tile.slots // (_SLOWEST * _OVERHEADS))
    return replace(tile, slots=min(tile.slots, round_slots(best)))


def _assigned(begun: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
    """Give a vacant slot the next waiting member. A `cumsum` would take a dozen kernels."""
    member, is_vacant = slot
    return begun + is_vacant, jnp.where(is_vacant, begun, member)


def _are_more(going: Array, threshold: Array) -> Array:
    count = count_true(going)
    if jax.__version_info__ < (0, 11):
        return count > threshold
    # The same, by a needless sort. XLA fuses a loop without a sort into one kernel, which takes
    # twice as long to compile.
    return lax.sort(jnp.stack([count, threshold]))[1] > threshold


def _queue(loop: Loop, tile: Tile) -> tuple[Any, Callable[[Array], Array]]:
    """How many members wait for a slot, and the member at each place; past the end, none."""
    if loop.is_wanted is None:
        return tile.count, lambda places: places
    whole, everyone = replace(tile, slots=tile.count), jnp.arange(tile.count, dtype=jnp.int32)
    wanted = whole.each(loop.is_wanted, whole.inputs_of(everyone))
    nobody = jnp.full_like(everyone, tile.count)
    length, places = lax.scan(_assigned, jnp.int32(0), (nobody, wanted))
    queue = nobody.at[places].set(everyone, mode="drop", **_PLAIN)
    return length, lambda places: queue.at[places].get(mode="fill", fill_value=tile.count, **_PLAIN)


class _Slots(NamedTuple):
    begun: Array  # how many members have had a slot, and so the next place in the queue
    places: Array  # in that queue, of the member in each slot
    vacant: Array
    going: Array  # whether each is within its inner loop
    run: Any
    carry: Any
    results: Any  # of the whole batch


def in_slots(loop: Loop, tile: Tile) -> Any:
    """What the `loop` computes for each member.

    A round fills the vacant slots, runs the inner loop until too few members are still in it, and
    lets the others leave it. Those that are then done vacate their slots.
    """
    tile, count = _sized(tile), tile.count
    length, members_at = _queue(loop, tile)

    def enter(inputs: Leaves, member: Array, vacant: Array, going: Array, *state: Any) -> Any:
        run = select(vacant, loop.begin(inputs), state[0])
        carry = select(going, state[1], loop.enter(inputs, run))
        return (member < count) & loop.proceed(inputs, run, carry), run, carry

    def advance(inputs: Leaves, run: Any, going: Array, carry: Any) -> tuple[Array, Any]:
        carry = select(going, loop.advance(inputs, run, carry), carry)
        return going & loop.proceed(inputs, run, carry), carry

    def leave(inputs: Leaves, member: Array, going: Array, run: Any, carry: Any) -> Any:
        has_stopped = ~going & (member < count)
        run = select(has_stopped, loop.leave(inputs, run, carry, has_stopped), run)
        is_vacant = (member >= count) | (has_stopped & loop.is_done(inputs, run))
        return is_vacant, run, loop.result(inputs, run)

    def one_round(old: _Slots) -> _Slots:
        begun, places = lax.scan(_assigned, old.begun, (old.places, old.vacant))
        members = members_at(places)
        inputs = tile.inputs_of(members)
        going, run, carry = tile.each(
            enter, inputs, members, old.vacant, old.going, old.run, old.carry
        )
        # Once no member waits, a refill has nothing to bring, so all run to their end.
        threshold = jnp.where(begun < length, jnp.int32(tile.slots * _REFILL_SHARE), 0)
        going, carry = lax.while_loop(
            lambda pair: _are_more(pair[0], threshold),
            lambda pair: tile.each(advance, inputs, run, *pair),
            (going, carry),
        )
        vacant, run, own = tile.each(leave, inputs, members, going, run, carry)

        # An unfinished member is written too, and again when it ends. That saves a mask.
        def written(every: Array, own: Array) -> Array:
            return every.at[members].set(jnp.moveaxis(own, -1, 0), mode="drop", **_PLAIN)

        results = jax.tree.map(written, old.results, own)
        # The count must not run on, lest it overflow.
        return _Slots(jnp.minimum(begun, length), places, vacant, going, run, carry, results)

    types = tile.input_types()
    run = jax.eval_shape(loop.begin, types)
    carry, result = (jax.eval_shape(part, types, run) for part in (loop.enter, loop.result))
    run, carry = jax.tree.map(lambda a: jnp.zeros((*a.shape, tile.slots), a.dtype), (run, carry))
    start = _Slots(
        jnp.int32(0),
        jnp.zeros(tile.slots, jnp.int32),
        jnp.ones(tile.slots, bool),
        jnp.zeros(tile.slots, bool),
        run,
        carry,
        jax.tree.map(lambda kind: jnp.zeros((count, *kind.shape), kind.dtype), result),
    )

    def has_work(slots: _Slots) -> Array:
        return (slots.begun < length) | (count_true(~slots.vacant) > 0)

    return lax.while_loop(has_work, one_round, start).results
