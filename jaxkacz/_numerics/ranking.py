"""Masks of the largest entries, found without sorting.

Scores are compared as float32. For non-negative floats that is the order of their bit patterns,
so every search here runs on int32 keys, with a negative key for an entry that takes no part.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._numerics.control import cond, select, vary, varying_axes, while_loop
from jaxkacz._numerics.permutation import permute

_ABSENT = np.int32(-1)
_INFINITY = np.int32(0x7F800000)
_SMALLEST_NORMAL = np.int32(0x00800000)
# `top_k` keeps a heap: on the CPU it beats counting only while the heap is small.
_TOP_K_UP_TO = 64
_SUBSAMPLE = 1024


class Cut(NamedTuple):
    """The keys from `value` up hold the wanted ones, and `surplus` more that tie at `value`."""

    value: Array
    surplus: Array


def _keys(scores: Array) -> Array:
    bits = lax.bitcast_convert_type(jnp.abs(scores).astype(jnp.float32), jnp.int32)
    return jnp.minimum(bits, _INFINITY)


def _top_keys(keys: Array, count: int) -> Array:
    floats = jnp.where(keys < 0, -1, lax.bitcast_convert_type(keys, jnp.float32))
    return lax.bitcast_convert_type(lax.top_k(floats, count)[0], jnp.int32)


def _cut_at(keys: Array, value: Array, count: Array | int) -> Cut:
    return Cut(value, jnp.sum(keys >= value, dtype=jnp.int32) - count)


def _cut_by_digits(keys: Array, count: Array | int) -> Cut:
    """Fix the cut three bits at a time: a set number of passes, and sums alone between devices."""
    digits = jnp.arange(1, 8, dtype=jnp.uint32)

    def refine(turn: Array, value: Array) -> Array:
        shift = (30 - 3 * turn).astype(jnp.uint32)
        pivots = (value.astype(jnp.uint32) + (digits << shift)).astype(jnp.int32)
        enough = jnp.sum(keys >= pivots[:, None], axis=1, dtype=jnp.int32) >= count
        return jnp.max(jnp.where(enough, pivots, value))

    start = vary(jnp.zeros((), jnp.int32), varying_axes(keys))
    return _cut_at(keys, lax.fori_loop(0, 11, refine, start), count)


class _End(NamedTuple):
    key: Array
    excess: Array  # keys from this end up, less the count wanted
    weight: Array  # |excess|, shrunk while this end stays put (the Illinois rule)


def _cut_by_interpolation(keys: Array, count: Array | int, guesses: Array) -> Cut:
    """Close a bracket on the cut by counting: at two guesses first, then by false position."""

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return a[0] + b[0], jnp.minimum(a[1], b[1]), jnp.maximum(a[2], b[2])

    def narrow(carry: tuple[Array, _End, _End, Array]) -> tuple[Array, _End, _End, Array]:
        turn, low, high, rose = carry
        # Bisecting now and then bounds the passes on any distribution.
        bisect = (turn > 10) & (turn % 2 == 1)
        share = jnp.where(bisect, 0.5, low.weight / (low.weight + high.weight))
        pivot = low.key + (share * (high.key - low.key).astype(jnp.float32)).astype(jnp.int32)
        pivot = jnp.where(turn < 2, guesses[jnp.minimum(turn, 1)], pivot)
        above = keys >= jnp.clip(pivot, low.key + 1, high.key)
        # The same pass moves the bracket onto real keys, so a run of ties takes no searching.
        found, least_above, most_below = lax.reduce(
            (above.astype(jnp.int32), jnp.where(above, keys, _INFINITY), jnp.where(above, 0, keys)),
            (np.int32(0), _INFINITY, np.int32(0)),
            combine,
            (0,),
        )
        excess = found - count
        rises = excess >= 0
        moved = _End(
            jnp.where(rises, least_above, most_below), excess, abs(excess).astype(jnp.float32)
        )
        kept = select(rises, high, low)
        kept = kept._replace(weight=jnp.where(rises == rose, kept.weight / 2, kept.weight))
        return turn + 1, select(rises, moved, kept), select(rises, kept, moved), rises

    def open_end(key: np.int32, excess: Array | int) -> _End:
        excess = jnp.asarray(excess, jnp.int32)
        return _End(jnp.asarray(key), excess, abs(excess).astype(jnp.float32))

    present = jnp.sum(keys >= 0, dtype=jnp.int32)
    ends = open_end(np.int32(0), present - count), open_end(_INFINITY, -count)
    _, low, _, _ = while_loop(
        lambda carry: (carry[1].excess > 0) & (carry[1].key < carry[2].key),
        narrow,
        (jnp.zeros((), jnp.int32), *ends, jnp.array(False)),
    )
    return Cut(low.key, low.excess)


def _bracket(keys: Array, count: int) -> Array:
    """Two keys that probably enclose the cut, from `top_k` of evenly spaced entries."""
    subsample = keys[:: max(keys.size // _SUBSAMPLE, 32) | 1]
    share = count / keys.size
    middle, margin = share * subsample.size, 1 + (4 * share * (1 - share) * subsample.size) ** 0.5
    top = _top_keys(subsample, min(int(middle + margin), subsample.size))
    return jnp.stack([top[-1], top[min(max(int(middle - margin), 0), top.size - 1)]])


def _tie_keys(keys: Array, value: Array, order: Array) -> Array:
    # Offset, since `top_k` might flush small bit patterns to zero as subnormal floats.
    return jnp.where(keys == value, order + _SMALLEST_NORMAL, _ABSENT)


def _mask(keys: Array, value: Array, ties: Array, tie_value: Array) -> Array:
    return (keys > value) | (ties >= tie_value)


def _wanted_ties(keys: Array, cut: Cut) -> Array:
    return jnp.sum(keys == cut.value, dtype=jnp.int32) - cut.surplus


def _largest_by_digits(keys: Array, order: Array, count: int) -> tuple[Array, Array]:
    cut = _cut_by_digits(keys, count)
    ties = _tie_keys(keys, cut.value, order)
    return cut.value, _cut_by_digits(ties, _wanted_ties(keys, cut)).value


def _largest_by_top_k(keys: Array, order: Array, count: int) -> tuple[Array, Array]:
    top = _top_keys(keys, count)
    wanted = jnp.sum(top == top[-1], dtype=jnp.int32)
    return top[-1], _top_keys(_tie_keys(keys, top[-1], order), count)[wanted - 1]


def _largest_by_interpolation(keys: Array, order: Array, count: int) -> tuple[Array, Array]:
    cut = _cut_by_interpolation(keys, count, _bracket(keys, count))

    def break_ties() -> Array:
        ties = _tie_keys(keys, cut.value, order)
        extremes = jnp.array([1, keys.size], jnp.int32) + _SMALLEST_NORMAL
        return _cut_by_interpolation(ties, _wanted_ties(keys, cut), extremes).value

    return cut.value, cond(cut.surplus > 0, break_ties, lambda: jnp.zeros((), jnp.int32))


@partial(jax.jit, static_argnames=("count", "sharded"))
def largest(scores: Array, eligible: Array, order: Array, count: int, sharded: bool) -> Array:
    """A mask of exactly the `count` largest eligible scores.

    `order` holds distinct integers in `range(scores.size)`; among ties the higher one wins.
    """
    keys = jnp.where(eligible, _keys(scores), _ABSENT)
    by_digits = partial(_largest_by_digits, count=count)
    if sharded:  # `top_k` would gather the rows
        value, tie_value = by_digits(keys, order)
    else:
        on_cpu = _largest_by_top_k if count <= _TOP_K_UP_TO else _largest_by_interpolation
        # On a GPU, a search of unknown length waits for the host at every pass.
        elsewhere = _largest_by_top_k if keys.size <= 4 * _SUBSAMPLE else _largest_by_digits
        value, tie_value = lax.platform_dependent(
            keys, order, cpu=partial(on_cpu, count=count), default=partial(elsewhere, count=count)
        )
    return _mask(keys, value, _tie_keys(keys, value, order), tie_value)


def can_estimate(size: int, share: float) -> bool:
    """Whether a subsample is smaller than the whole, yet fine enough to place this share."""
    return size >= 4 * _SUBSAMPLE and share * _SUBSAMPLE >= 32


def roughly_largest(scores: Array, chance: Array, share: float, key: Array) -> Array:
    """A mask of the largest `share` of the scores on average, judged from a random subsample.

    `chance` is uniform on [0, 1) and decides ties.
    """
    drawn = _keys(scores[permute(key, scores.size, jnp.arange(_SUBSAMPLE))])
    wanted = share * _SUBSAMPLE
    value = _top_keys(drawn, math.ceil(wanted))[-1]
    above = jnp.sum(drawn > value, dtype=jnp.float32)
    tied = jnp.sum(drawn == value, dtype=jnp.float32)
    keys = _keys(scores)
    return (keys > value) | ((keys == value) & (chance * tied < wanted - above))
