"""Masks of the largest entries, found without sorting.

Scores are compared as float32. For non-negative floats that is the order of their bit patterns,
so every search here runs on int32 keys, with a negative key for an entry that takes no part.
"""

import math
from collections.abc import Callable
from functools import partial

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

# Gives a value that the `count` largest keys reach and, but for ties with it, no others do.
Cut = Callable[[Array, Array | int], Array]


def _keys(scores: Array) -> Array:
    bits = lax.bitcast_convert_type(jnp.abs(scores).astype(jnp.float32), jnp.int32)
    return jnp.minimum(bits, _INFINITY)


def _top_keys(keys: Array, count: int) -> Array:
    floats = jnp.where(keys < 0, -1, lax.bitcast_convert_type(keys, jnp.float32))
    return lax.bitcast_convert_type(lax.top_k(floats, count)[0], jnp.int32)


def _cut_by_top_k(keys: Array, count: Array | int, most: int) -> Array:
    return jnp.maximum(_top_keys(keys, most)[count - 1], 0)


def _cut_by_digits(keys: Array, count: Array | int) -> Array:
    """Fix the cut three bits at a time: a set number of passes, and sums alone between devices."""
    digits = jnp.arange(1, 8, dtype=jnp.uint32)

    def refine(turn: Array, value: Array) -> Array:
        shift = (30 - 3 * turn).astype(jnp.uint32)
        pivots = (value.astype(jnp.uint32) + (digits << shift)).astype(jnp.int32)
        enough = jnp.sum(keys[None] >= pivots[:, None], axis=1, dtype=jnp.int32) >= count
        return jnp.max(jnp.where(enough, pivots, value))

    return lax.fori_loop(0, 11, refine, vary(jnp.zeros((), jnp.int32), varying_axes(keys)))


def _cut_by_counting(keys: Array, count: Array | int, guesses: Array) -> tuple[Array, Array]:
    """Close a bracket on the cut, at two guesses and then by false position (the Illinois rule).

    Also tells whether more than `count` keys may reach the cut.
    """

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return a[0] + b[0], jnp.minimum(a[1], b[1]), jnp.maximum(a[2], b[2])

    # The scalars travel in one array, since each would otherwise cost a kernel at every pass.
    def narrow(state: Array) -> Array:
        turn, low, high, too_many, too_few, rose = (state[i] for i in range(6))
        share = too_many.astype(jnp.float32) / (too_many + too_few).astype(jnp.float32)
        # Bisecting now and then bounds the passes on any distribution.
        share = jnp.where((turn > 10) & (turn % 2 == 1), 0.5, share)
        pivot = low + (share * (high - low).astype(jnp.float32)).astype(jnp.int32)
        pivot = jnp.where(turn < 2, guesses[jnp.minimum(turn, 1)], pivot)
        above = keys >= jnp.clip(pivot, low + 1, high)
        # The same pass moves the bracket onto real keys, so a run of ties takes no searching.
        found, least_above, most_below = lax.reduce(
            (above.astype(jnp.int32), jnp.where(above, keys, _INFINITY), jnp.where(above, 0, keys)),
            (np.int32(0), _INFINITY, np.int32(0)),
            combine,
            (0,),
        )
        # An end that stays put twice has its weight halved.
        risen = [least_above, high, found - count, (too_few + rose) >> rose, jnp.int32(1)]
        fallen = [low, most_below, (too_many + 1 - rose) >> (1 - rose), count - found, jnp.int32(0)]
        return jnp.stack([turn + 1, *select(found >= count, risen, fallen)])

    def is_open(state: Array) -> Array:
        return (state[3] > 0) & (state[1] < state[2])

    start = jnp.array([0, 0, _INFINITY, keys.size, count, 0], jnp.int32)
    state = while_loop(is_open, narrow, vary(start, varying_axes(keys)))
    return state[1], state[3] > 0


def _bracket(keys: Array, count: int) -> Array:
    """Two keys that probably enclose the cut, from `top_k` of evenly spaced entries."""
    subsample = keys[:: max(keys.size // _SUBSAMPLE, 64) | 1]
    share = count / keys.size
    middle, margin = share * subsample.size, 1 + (4 * share * (1 - share) * subsample.size) ** 0.5
    top = _top_keys(subsample, min(int(middle + margin), subsample.size))
    return jnp.stack([top[-1], top[min(max(int(middle - margin), 0), top.size - 1)]])


def _break_ties(keys: Array, value: Array, count: int, key: Array, cut: Cut) -> Array:
    """The keys above `value`, and enough of those equal to it, at random, to make up `count`."""
    order = permute(key, keys.size, jnp.arange(keys.size, dtype=jnp.int32))
    # Offset, since `top_k` might flush small bit patterns to zero as subnormal floats.
    ties = jnp.where(keys == value, order + _SMALLEST_NORMAL, _ABSENT)
    return (keys > value) | (ties >= cut(ties, count - jnp.sum(keys > value, dtype=jnp.int32)))


def _largest_by(cut: Cut, count: int, keys: Array, key: Array) -> Array:
    return _break_ties(keys, cut(keys, count), count, key, cut)


def _largest_by_counting(count: int, keys: Array, key: Array) -> Array:
    value, tied = _cut_by_counting(keys, count, _bracket(keys, count))

    def cut(ties: Array, count: Array | int) -> Array:
        extremes = jnp.array([1, ties.size - 1], jnp.int32) + _SMALLEST_NORMAL
        return _cut_by_counting(ties, count, extremes)[0]

    return cond(tied, lambda: _break_ties(keys, value, count, key, cut), lambda: keys >= value)


@partial(jax.jit, static_argnames=("count", "sharded"))
def largest(scores: Array, eligible: Array, count: int, key: Array, sharded: bool) -> Array:
    """A mask of exactly the `count` largest eligible scores, with ties broken at random."""
    keys = jnp.where(eligible, _keys(scores), _ABSENT)
    by_digits = partial(_largest_by, _cut_by_digits, count)
    if sharded:  # `top_k` would gather the rows
        return by_digits(keys, key)
    by_top_k = partial(_largest_by, partial(_cut_by_top_k, most=count), count)
    return lax.platform_dependent(
        keys,
        key,
        cpu=by_top_k if count <= _TOP_K_UP_TO else partial(_largest_by_counting, count),
        # On a GPU `top_k` sorts, and a search of unknown length waits for the host at every pass.
        default=by_top_k if keys.size <= 4 * _SUBSAMPLE else by_digits,
    )


def can_estimate(size: int, share: float) -> bool:
    """Whether a subsample is smaller than the whole, yet fine enough to place this share."""
    return share * min(_SUBSAMPLE, size // 32) >= 32


def roughly_largest(scores: Array, order: Array, eligible: int, count: int, key: Array) -> Array:
    """A mask of the `count` largest eligible scores on average, judged from a random subsample.

    `order` is uniformly random. An entry is eligible if its order is below `eligible`, and among
    ties the lowest orders win.
    """
    scores = scores.astype(jnp.float32)
    size = min(_SUBSAMPLE, scores.size // 32)
    drawn = scores[permute(key, scores.size, jnp.arange(size))]
    wanted = count / eligible * size
    value = jnp.min(lax.top_k(drawn, math.ceil(wanted))[0])  # slicing would make XLA sort
    above = jnp.sum(drawn > value, dtype=jnp.float32)
    tied = jnp.sum(drawn == value, dtype=jnp.float32)
    for_ties = ((wanted - above) / tied * eligible).astype(jnp.int32)
    return order < jnp.where(scores > value, eligible, jnp.where(scores == value, for_ties, 0))
