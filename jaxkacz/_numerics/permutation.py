"""Random permutations and signs from a counter hash.

The key comes from `jax.random`. Stretching it by a hash costs a twentieth of drawing every number
with Threefry, and compiles faster.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._backend.fusion import in_turn

# Up to this size comparing all pairs is fast, and Feistel rounds have too few bits to mix.
PAIRWISE_UP_TO = 32
_GOLDEN = np.uint32(0x9E3779B1)
_FIRST_FACTOR, _SECOND_FACTOR = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)  # MurmurHash3's


@partial(jax.jit, inline=True)  # traced once
def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips each of the output half the time."""
    word = (word ^ (word >> 16)) * _FIRST_FACTOR
    word = (word ^ (word >> 13)) * _SECOND_FACTOR
    return word ^ (word >> 16)


def _words_at(key: Array, stream: ArrayLike, positions: Array) -> Array:
    """A random 32-bit word for each position. Different streams of one key are independent."""
    first, second = jax.random.key_data(key)
    offset = _mix(second + jnp.asarray(stream).astype(jnp.uint32) * _GOLDEN)
    return _mix(_mix(positions + first) ^ offset)


def _words(key: Array, stream: ArrayLike, size: int) -> Array:
    return _words_at(key, stream, lax.iota(jnp.uint32, size))


def _uniform(words: Array) -> Array:
    return (words >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24


def as_key(words: ArrayLike) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def subkey(key: Array, stream: ArrayLike) -> Array:
    """A key for `jax.random` that is independent of the other streams."""
    first, second = jax.random.key_data(key)
    halves = _mix(lax.iota(jnp.uint32, 2) * _GOLDEN + _mix(first + _GOLDEN)) ^ second
    return as_key(_mix(_mix(halves) + _mix(~jnp.asarray(stream).astype(jnp.uint32))))


def distinct_bits(size: int) -> int:
    return 25 if size <= 2**25 else 30


def distinct(key: Array, size: int) -> Array:
    """`size` different random integers of `distinct_bits`: every step here is one to one."""
    secrets, bits = _words(key, 0, 2), distinct_bits(size)
    low, half = np.uint32(2**bits - 1), bits // 2
    word = (lax.iota(jnp.uint32, size) + secrets[0]) * _FIRST_FACTOR & low
    word = (word ^ (word >> half) ^ secrets[1]) * _SECOND_FACTOR & low
    word = (word ^ (word >> half)) * _GOLDEN & low
    return (word ^ (word >> half)).astype(jnp.int32)


def holders(key: Array, size: int, values: Array) -> Array:
    """Where `distinct` has these values, or a place past its end: its steps in reverse."""
    secrets, bits = _words(key, 0, 2), distinct_bits(size)
    low, half, word = np.uint32(2**bits - 1), bits // 2, values.astype(jnp.uint32)

    def undo(word: Array, factor: np.uint32) -> Array:
        word, inverse = word & low, np.uint32(pow(int(factor), -1, 2**32))
        return (word ^ (word >> half) ^ (word >> 2 * half)) * inverse

    word = undo(undo(undo(word, _GOLDEN), _SECOND_FACTOR) ^ secrets[1], _FIRST_FACTOR)
    return ((word - secrets[0]) & low).astype(jnp.int32)


@partial(jax.jit, static_argnames="size", inline=True)
def permute(key: Array, size: int, positions: Array, stream: ArrayLike = 0) -> Array:
    """Entries `positions` of a random permutation of `range(size)`.

    Distinct positions give distinct entries, so a sample without replacement needs no sort and
    no work for the rows that are left out.

    It is a Feistel network. The range is laid out as a table whose last line may be short; each
    round rotates every full line, then every column, by an amount hashed from its number.
    """
    if size <= PAIRWISE_UP_TO:  # the ranks of words that all differ
        own = _words_at(key, stream, positions.astype(jnp.uint32))
        return jnp.sum(_words(key, stream, size)[None] < own[:, None], axis=1, dtype=jnp.int32)

    bits = (size.bit_length() + 1) // 2
    width, lines, short = np.uint32(2**bits), np.uint32(size >> bits), np.uint32(size % 2**bits)
    # In a small table, two entries often share a line.
    rounds = 2 if size > 2**14 else 3 if size > 2**7 else 4
    total, words = np.uint32(size), _words(key, stream, 2 * rounds + 1)
    # The last one is an amount to rotate by. Reduced here, it costs no kernel of its own.
    secrets = iter(jnp.where(jnp.arange(len(words)) < 2 * rounds, words, words % total))

    def amount(number: Array) -> Array:
        word = (number ^ next(secrets)) * _FIRST_FACTOR
        return ((word ^ (word >> 15)) * _GOLDEN) >> 16

    index = positions.astype(jnp.uint32)
    line, column = index >> bits, index & (width - 1)
    for _ in range(rounds):
        column = jnp.where(line < lines, (column + amount(line)) & (width - 1), column)
        height = jnp.where(column < short, lines + 1, lines)
        line = _wrap(line + (amount(column) * height >> 16), height)
    # A uniform rotation gives every entry the same chance, whatever the hash's flaws.
    return _wrap((line << bits | column) + next(secrets), total).astype(jnp.int32)


def _wrap(value: Array, modulus: ArrayLike) -> Array:
    """`value % modulus` below twice the modulus: a negative difference is huge when unsigned."""
    return jnp.minimum(value, value - modulus)


def scatter(key: Array, size: int) -> Array:
    """`size` independent draws from `range(size)`: a permutation on average, and much cheaper."""
    secrets = _words(key, 0, 2)
    words = lax.iota(jnp.uint32, size) * (secrets[0] | 1) + secrets[1]
    words = (words ^ (words >> 16)) * _GOLDEN  # the high bits need only half of `_mix`
    return (_uniform(words) * size).astype(jnp.int32)


def stratified(key: Array, size: int, count: int, stream: ArrayLike) -> Array:
    """One entry from each of `count` nearly equal runs of `range(size)`, in rising order."""
    runs = jnp.arange(count + 1, dtype=jnp.int32)
    extra = (runs.astype(jnp.float32) * (size % count / count)).astype(jnp.int32)
    edges = runs * (size // count) + jnp.minimum(extra, size % count)
    widths = jnp.diff(edges).astype(jnp.uint32)
    return edges[:-1] + (_words(key, stream, count) % widths).astype(jnp.int32)


def random_signs(key: Array, stream: ArrayLike, like: Array) -> Array:
    """A vector like `like` of independent numbers with random sign and size in [0.5, 1).

    Varied sizes keep a row such as x₁ - x₂ from cancelling exactly.
    """
    key = as_key(in_turn(stream, jax.random.key_data(key)))
    draws = _uniform(_words(key, stream, like.size)).reshape(like.shape)
    return jnp.where(draws < 0.5, draws - 1, draws).astype(like.dtype)
