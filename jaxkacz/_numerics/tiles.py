"""A loop that, under `vmap`, runs its members a tile at a time.

A plain batched loop keeps every member until the slowest ends, and its arrays leave the cache. Here
a fixed number of slots hold members; those that end are written out, and waiting ones take their
place. The time is then about the sum of the members' own passes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._numerics.control import is_placed
from jaxkacz._numerics.lanes import in_lanes

Leaves = list[Any]


class Loop(NamedTuple):
    """Each part takes the member's inputs first."""

    begin: Callable[[Any], Any]
    proceed: Callable[[Any, Any], Array]
    advance: Callable[[Any, Any], Any]
    end: Callable[[Any, Any], Any]


class _Batch(NamedTuple):
    shape: tuple[int, ...]  # one size for each `vmap`, the outermost first
    spans: list[tuple[bool, ...]]  # for each input, which of those axes it has


def in_tiles(alone: Callable[[Any], Any], loop: Loop, inputs: Any, slots: int) -> Any:
    """`alone(inputs)`, which must be what the `loop` computes. It has no derivative."""
    leaves, structure = jax.tree.flatten(inputs)

    def on_leaves(part: Any) -> Callable[..., Any]:
        return jax.jit(lambda leaves, *rest: part(jax.tree.unflatten(structure, leaves), *rest))

    whole, parts = on_leaves(alone), Loop._make(map(on_leaves, loop))

    def over(batch: _Batch) -> Callable[[Leaves], Any]:
        function = jax.custom_batching.custom_vmap(partial(_run, whole, parts, batch, slots))

        @function.def_vmap
        def once_more(size: int, batched: Any, leaves: Leaves) -> Any:
            spans = [(own, *old) for own, old in zip(batched[0], batch.spans, strict=True)]
            results = over(_Batch((size, *batch.shape), spans))(leaves)
            return results, jax.tree.map(lambda _: True, results)

        return function

    return over(_Batch((), [()] * len(leaves)))(leaves)


def _run(alone: Callable[..., Any], loop: Loop, batch: _Batch, slots: int, leaves: Leaves) -> Any:
    plain = alone
    for axis in reversed(range(len(batch.shape))):
        plain = jax.vmap(plain, ([0 if span[axis] else None for span in batch.spans],))
    # A batch that may be split between devices must stay where it is.
    placed = is_placed(leaves) or not jax.sharding.get_abstract_mesh().empty
    if math.prod(batch.shape) <= slots or placed:
        return plain(leaves)
    # An accelerator is filled only by the whole batch.
    return lax.platform_dependent(leaves, cpu=partial(_refilled, loop, batch, slots), default=plain)


def _refilled(loop: Loop, batch: _Batch, slots: int, leaves: Leaves) -> Any:
    count, mapped = math.prod(batch.shape), [any(span) for span in batch.spans]

    def each(part: Callable[..., Any], inputs: Leaves, *carry: Any) -> Any:
        return in_lanes(part, slots, (mapped, *[True] * len(carry)), inputs, *carry)

    def inputs_of(members: Array) -> Leaves:
        places = jnp.unravel_index(members, batch.shape)  # it clips those past the end
        own = (tuple(p for p, has in zip(places, span, strict=True) if has) for span in batch.spans)
        return [
            jnp.moveaxis(jnp.asarray(leaf).at[index].get(mode="promise_in_bounds"), 0, -1)
            if index
            else leaf
            for leaf, index in zip(leaves, own, strict=True)
        ]

    def in_slots(mask: Array, chosen: Any, otherwise: Any) -> Any:
        return jax.tree.map(
            lambda a, b: lax.select(jnp.broadcast_to(mask, a.shape), a, b), chosen, otherwise
        )

    def one_round(state: Any) -> Any:
        members, going, waiting, carry, results = state
        members = jnp.where(going, members, waiting + jnp.cumsum(~going, dtype=jnp.int32) - 1)
        waiting += jnp.sum(~going, dtype=jnp.int32)
        inputs, live = inputs_of(members), members < count
        carry = in_slots(going, carry, each(loop.begin, inputs))

        def one_pass(pair: Any) -> Any:
            carry = in_slots(pair[0], each(loop.advance, inputs, pair[1]), pair[1])
            return live & each(loop.proceed, inputs, carry), carry

        # A refill costs about a pass, so it waits until half the slots are free.
        busy = jnp.where(waiting < count, slots // 2, 0)
        start = live & each(loop.proceed, inputs, carry), carry
        going, carry = lax.while_loop(lambda pair: pair[0].sum() > busy, one_pass, start)
        results = jax.tree.map(
            lambda every, own: every.at[members].set(
                jnp.moveaxis(own, -1, 0), mode="drop", unique_indices=True
            ),
            results,
            each(loop.end, inputs, carry),
        )
        return members, going, waiting, carry, results

    members = jnp.zeros(slots, jnp.int32)
    carry = jax.eval_shape(partial(each, loop.begin), inputs_of(members))
    kinds = jax.eval_shape(partial(each, loop.end), inputs_of(members), carry)
    results = jax.tree.map(lambda kind: jnp.zeros((count, *kind.shape[:-1]), kind.dtype), kinds)
    start = members, members > 0, jnp.int32(0), jax.tree.map(jnp.zeros_like, carry), results
    results = lax.while_loop(lambda s: s[1].any() | (s[2] < count), one_round, start)[-1]
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), results)
