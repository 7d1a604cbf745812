"""A full evaluation, for stages that see only samples: the norm, and the rows they may miss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import vary
from jaxkacz._numerics.vectors import norm, quick_norm


class WorstRows(NamedTuple):
    indices: Array  # distinct rows with large residuals, one line of local indices a shard
    sizes: Array  # of their residuals
    missed: Array  # whether the samples have ever overlooked most of the residual

    def first(self, count: int) -> Array:
        """The very worst in each shard: `count` of them, or as many as it has."""
        if count >= self.indices.shape[1]:
            return self.indices
        return lax.sort_key_val(-self.sizes, self.indices)[1][:, :count]


def blank(shards: int, count: int, dtype: Any) -> WorstRows:
    """Before any row has been seen."""
    slots = -(-count // shards)
    rows = jnp.broadcast_to(jnp.arange(slots, dtype=jnp.int32), (shards, slots))
    return WorstRows(rows, jnp.full(rows.shape, -1, dtype), jnp.array(False))


def take(
    sizes: Callable[[Array], Array],
    starts: Array,
    estimate: Array,
    known: WorstRows,
    varying: frozenset[Any],
) -> tuple[Array, WorstRows, Array]:
    """`System.evaluate_fully`, from the `sizes` of each shard's rows in windows that may overlap.

    The rows are dealt out to the slots, and each slot keeps its worst.
    """
    (shards, slots), dtype = known.sizes.shape, known.sizes.dtype

    def add(carry: Any, start: Array) -> tuple[Any, None]:
        (total, indices, worst, seen), scores = carry, sizes(start)
        new = (start + jnp.arange(scores.shape[1], dtype=jnp.int32) >= seen)[None]
        scores = jnp.where(new, scores, 0)
        score, place = _worst_in_slots(scores, new, slots)
        indices = jnp.where(score > worst, start + place, indices)
        total = jnp.hypot(total, jax.vmap(quick_norm)(scores))
        return (total, indices, jnp.maximum(worst, score), start + scores.shape[1]), None

    nothing = vary((jnp.zeros(shards, dtype), *blank(shards, shards * slots, dtype)[:2]), varying)
    (total, indices, worst, _), _ = lax.scan(add, (*nothing, jnp.zeros((), jnp.int32)), starts)
    missed = norm(total) > 2 * estimate
    return norm(total), WorstRows(indices, worst, missed | known.missed), missed & ~known.missed


def _worst_in_slots(scores: Array, counted: Array, slots: int) -> tuple[Array, Array]:
    """Deal each line of scores out to slots, and give each slot's largest, roughly, and its place.

    The number of the deal rides in the score's lowest bits: a maximum is much faster than argmax.
    """
    shards, size = scores.shape
    deals, integer = -(-size // slots), np.dtype(f"i{scores.dtype.itemsize}")
    low = 2 ** deals.bit_length() - 1
    keys = jnp.where(counted, lax.bitcast_convert_type(scores, integer) & ~low, -1)
    dealt = jnp.pad(keys, ((0, 0), (0, -size % slots)), constant_values=-1)
    numbers = lax.broadcasted_iota(integer, (shards, deals, slots), 1)
    top = jnp.max(dealt.reshape(shards, deals, slots) | numbers, axis=1)
    place = (top & low).astype(jnp.int32) * slots + jnp.arange(slots, dtype=jnp.int32)[None]
    return jnp.where(top < 0, -1, lax.bitcast_convert_type(top, scores.dtype)), place
