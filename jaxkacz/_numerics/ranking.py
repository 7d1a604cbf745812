"""Masks of the largest entries, found without sorting.

Scores are compared as float32. For non-negative floats that is the order of their bit patterns,
so every search here runs on int32 keys, with a negative key for an entry that takes no part. A cut
is a value that the `count` largest keys reach; a search also tells whether others tie with it.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import select, vary, varying_axes, when, while_loop
from jaxkacz._backend.device import by_device
from jaxkacz._numerics.permutation import PAIRWISE_UP_TO, distinct, distinct_bits, holders, permute

_ABSENT = np.int32(-1)
_KEY_BITS = 30  # enough for any score below 2
_LARGEST = np.int32(2**_KEY_BITS - 1)
_OCTAVE = 2**23
_DIGIT_BITS, _LOOKED_UP = 5, 10
_SUBSAMPLE = 1024
# `top_k` keeps a heap: on the CPU it beats counting only while the heap is small.
_TOP_K_UP_TO = 16


def _keys(scores: Array) -> Array:
    bits = lax.bitcast_convert_type(jnp.abs(scores).astype(jnp.float32), jnp.int32)
    return jnp.minimum(bits, _LARGEST)


def _top_keys(keys: Array, count: int) -> Array:
    floats = jnp.where(keys < 0, -1, lax.bitcast_convert_type(keys, jnp.float32))
    return lax.bitcast_convert_type(lax.top_k(floats, count)[0], jnp.int32)


def _cut_by_top_k(keys: Array, count: int) -> tuple[Array, Array]:
    top = _top_keys(keys, count + 1)
    value = jnp.maximum(jnp.min(jnp.where(jnp.arange(count + 1) < count, top, _LARGEST)), 0)
    return value, jnp.min(top) >= value  # slicing `top` would make XLA sort


def _cut_by_digits(keys: Array, count: int, bits: range, ahead: Array) -> tuple[Array, Array]:
    """Fix these bits of the cut, a few at a time: a set number of passes, and no host to wait for.

    `ahead` counts the keys that the bits fixed so far put beyond the cut.
    """
    digits, value = np.arange(1, 2**_DIGIT_BITS, dtype=np.int32), jnp.zeros((), jnp.int32)
    for shift in reversed(bits[::_DIGIT_BITS]):
        beyond = keys[:, None] - (digits << shift)[None]
        reaching = jnp.sum(beyond >= value, axis=0, dtype=jnp.int32)
        value += jnp.sum(reaching >= count, dtype=jnp.int32) << shift
        ahead = jnp.append(reaching, ahead)[(value >> shift) % 2**_DIGIT_BITS]
    return value, ahead


def _tally(keys: Array, pivot: Array, sharded: bool) -> tuple[Array, ...]:
    """How many keys reach the pivot, the least that does, and the largest that does not."""
    above = keys >= pivot
    parts = above.astype(jnp.int32), jnp.where(above, keys, _LARGEST), jnp.where(above, 0, keys)
    if sharded:  # XLA would gather the parts of a joint reduction
        return parts[0].sum(dtype=jnp.int32), parts[1].min(), parts[2].max()
    return lax.reduce(
        parts,
        (np.int32(0), _LARGEST, np.int32(0)),
        lambda a, b: (a[0] + b[0], jnp.minimum(a[1], b[1]), jnp.maximum(a[2], b[2])),
        (0,),
    )


def _cut_by_counting(
    keys: Array, count: Array | int, sharded: bool, guess: Array, reach: Array | int
) -> tuple[Array, Array]:
    """Bracket the cut in growing strides from a guess, and close in by false position."""

    # The scalars travel in one array, since each would otherwise cost a kernel at every pass.
    def narrow(state: Array) -> Array:
        turn, low, high, too_many, too_few, rose, pivot, stride = (state[i] for i in range(8))
        # The bracket moves onto real keys, so a run of ties takes no searching.
        found, least_above, most_below = _tally(keys, pivot, sharded)
        # An end that stays put twice has its weight halved (the Illinois rule).
        risen = [least_above, high, found - count, (too_few + rose) >> rose, jnp.int32(1)]
        fallen = [low, most_below, (too_many + 1 - rose) >> (1 - rose), count - found, jnp.int32(0)]
        low, high, too_many, too_few, rose = select(found >= count, risen, fallen)

        share = too_many.astype(jnp.float32) / (too_many + too_few).astype(jnp.float32)
        # Bisecting now and then bounds the passes on any distribution.
        share = jnp.where((turn > 10) & (turn % 2 == 1), 0.5, share)
        pivot = low + (share * (high - low).astype(jnp.float32)).astype(jnp.int32)
        pivot = jnp.where(high == _LARGEST, low + stride, jnp.where(low == 0, high - stride, pivot))
        pivot, stride = jnp.clip(pivot, low + 1, high), 4 * jnp.minimum(stride, _LARGEST // 4)
        return jnp.stack([turn + 1, low, high, too_many, too_few, rose, pivot, stride])

    def is_open(state: Array) -> Array:
        return (state[3] > 0) & (state[1] < state[2])

    first = [0, 0, _LARGEST, keys.size, count, 0, jnp.maximum(guess, 1), jnp.maximum(reach, 1)]
    state = while_loop(is_open, narrow, vary(jnp.array(first, jnp.int32), varying_axes(keys)))
    return state[1], state[3] > 0


def _guess(keys: Array, count: int, sharded: bool) -> tuple[Array, Array | int]:
    """A key near the cut, and how far off it may be."""
    if sharded or keys.size < 32 * _SUBSAMPLE:  # `top_k` would gather the rows, or not pay
        return _keys(jnp.float32(0.7 / math.sqrt(keys.size))), _OCTAVE // 2
    subsample = keys[:: keys.size // _SUBSAMPLE | 1]
    share = count / keys.size
    middle, margin = share * subsample.size, 1 + (4 * share * (1 - share) * subsample.size) ** 0.5
    top = _top_keys(subsample, min(int(middle + margin), subsample.size))
    return top[min(int(middle), top.size - 1)], top[int(middle) // 2] // 8 - top[-1] // 8


def _by_searching(count: int, sharded: bool, keys: Array, key: Array) -> Array:
    if count <= _TOP_K_UP_TO and not sharded:
        value, tied = _cut_by_top_k(keys, count)
    else:
        value, tied = _cut_by_counting(keys, count, sharded, *_guess(keys, count, sharded))

    def drop_losers(keys: Array) -> Array:
        lots = jnp.where(keys == value, distinct(key, keys.size), _ABSENT)
        wanted = count - jnp.sum(keys > value, dtype=jnp.int32)
        middle = 2 ** (distinct_bits(keys.size) - 1)
        last, _ = _cut_by_counting(lots, wanted, sharded, jnp.int32(middle), middle)
        return jnp.where((keys > value) | (lots >= last), keys, _ABSENT)

    return when(tied, drop_losers, keys) >= value


def _by_digits(count: int, keys: Array, key: Array) -> Array:
    value, ahead = _cut_by_digits(keys, count, range(_KEY_BITS), jnp.int32(0))
    lots = jnp.where(keys == value, distinct(key, keys.size), _ABSENT)
    lots = jnp.where(keys > value, _LARGEST + 1, lots)
    coarse, ahead = _cut_by_digits(lots, count, range(_LOOKED_UP, distinct_bits(keys.size)), ahead)
    # So few lots are left in doubt that looking up who holds them costs less than more passes.
    doubtful = coarse + jnp.arange(2**_LOOKED_UP, dtype=jnp.int32)
    held = lots.at[holders(key, keys.size, doubtful)].get(mode="clip") == doubtful
    ahead += jnp.sum(held[None] & (doubtful[None] >= doubtful[:, None]), axis=1, dtype=jnp.int32)
    return lots >= jnp.max(jnp.where(ahead >= count, doubtful, 0))


def _by_pairs(count: int, keys: Array, key: Array) -> Array:
    lots = distinct(key, keys.size)
    ahead = (keys[None] > keys[:, None]) | (
        (keys[None] == keys[:, None]) & (lots[None] > lots[:, None])
    )
    return jnp.sum(ahead, axis=1, dtype=jnp.int32) < count


@partial(jax.jit, static_argnames=("count", "sharded"))
def largest(scores: Array, eligible: Array, count: int, key: Array, sharded: bool) -> Array:
    """A mask of exactly the `count` largest eligible scores, with ties broken at random.

    The scores are at most 1, as the entries of a unit vector are.
    """
    keys = jnp.where(eligible, _keys(scores), _ABSENT)
    if keys.size <= PAIRWISE_UP_TO and not sharded:
        return _by_pairs(count, keys, key)
    # On a GPU `top_k` sorts, and a search of unknown length waits for the host at every pass.
    return by_device(
        keys,
        key,
        cpu=partial(_by_searching, count, sharded),
        accelerator=partial(_by_digits, count),
    )


def _subsample_size(size: int, share: float) -> int:
    return max(min(_SUBSAMPLE // 2, size // 128), math.ceil(32 / share))


def can_estimate(size: int, share: float) -> bool:
    """Whether a subsample that is fine enough to place this share is cheap beside the whole."""
    return _subsample_size(size, share) <= min(_SUBSAMPLE, max(size**0.5, size // 128))


def roughly_largest(scores: Array, order: Array, eligible: int, count: int, key: Array) -> Array:
    """A mask of the `count` largest eligible scores on average, judged from a random subsample.

    `order` is uniformly random. An entry is eligible if its order is below `eligible`, and among
    ties the lowest orders win.
    """
    size = _subsample_size(scores.size, count / eligible)
    drawn, wanted = scores[permute(key, scores.size, jnp.arange(size))], count / eligible * size
    # Joint reductions take one kernel each.
    beyond = drawn[None] > drawn[:, None], drawn[None] == drawn[:, None]
    counts, zero = tuple(mask.astype(jnp.int32) for mask in beyond), np.int32(0)
    above, tied = lax.reduce(counts, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))
    above, tied = above.astype(jnp.float32), tied.astype(jnp.float32)
    at_cut = (above < wanted) & (wanted <= above + tied)
    cuts = select(at_cut, (drawn, ((wanted - above) / tied * eligible).astype(jnp.int32)), (0, 0))
    nothing = np.zeros((), drawn.dtype), np.int32(0)
    value, for_ties = lax.reduce(cuts, nothing, partial(jax.tree.map, jnp.maximum), (0,))
    return ((scores > value) & (order < eligible)) | ((scores == value) & (order < for_ties))
