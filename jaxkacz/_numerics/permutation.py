"""Random permutations and signs from a counter hash.

The key comes from `jax.random`, once a step. Stretching it by a hash costs a twentieth of drawing
every number with Threefry, and compiles faster.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Up to this size a shuffle by `top_k` is fast, and the rounds below have too few bits to mix.
_SHUFFLE_UP_TO = 128
_GOLDEN = np.uint32(0x9E3779B1)


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips each of the output half the time."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _words(key: Array, stream: ArrayLike, size: int) -> Array:
    """`size` random 32-bit words. Different streams of one key are independent."""
    first, second = jax.random.key_data(key)
    offset = _mix(second + jnp.asarray(stream).astype(jnp.uint32) * _GOLDEN)
    return _mix(_mix(lax.iota(jnp.uint32, size) + first) ^ offset)


def _uniform(words: Array) -> Array:
    return (words >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24


def subkey(key: Array, stream: int) -> Array:
    """A key for `jax.random` that is independent of the other streams."""
    return jax.random.wrap_key_data(_words(key, -1 - stream, 2), impl="threefry2x32")


def permute(key: Array, size: int, positions: Array, stream: ArrayLike = 0) -> Array:
    """Entries `positions` of a random permutation of `range(size)`.

    Distinct positions give distinct entries, so a sample without replacement needs no sort and
    no work for the rows that are left out.

    It is a Feistel network. The range is laid out as a table whose last line may be short; each
    round rotates every full line, then every column, by an amount hashed from its number.
    """
    if size <= _SHUFFLE_UP_TO:
        # With nothing to leave out, XLA would replace `top_k` by its much slower sort.
        draws = jnp.append(_uniform(_words(key, stream, size)), np.float32(-1))
        return lax.top_k(draws, size)[1][positions]

    bits = (size.bit_length() + 1) // 2
    width, lines, short = np.uint32(2**bits), np.uint32(size >> bits), np.uint32(size % 2**bits)
    rounds = 2 if size > 2**14 else 3  # in a small table, two entries often share a line
    secrets = iter(_words(key, stream, 2 * rounds + 1))

    def amount(number: Array) -> Array:
        word = (number ^ next(secrets)) * np.uint32(0x85EBCA6B)
        return ((word ^ (word >> 15)) * _GOLDEN) >> 16

    index = positions.astype(jnp.uint32)
    line, column = index >> bits, index & (width - 1)
    for _ in range(rounds):
        column = jnp.where(line < lines, (column + amount(line)) & (width - 1), column)
        height = jnp.where(column < short, lines + 1, lines)
        line = _wrap(line + (amount(column) * height >> 16), height)
    # A uniform rotation gives every entry the same chance, whatever the hash's flaws.
    total = np.uint32(size)
    return _wrap((line << bits | column) + next(secrets) % total, total).astype(jnp.int32)


def _wrap(value: Array, modulus: ArrayLike) -> Array:
    """`value % modulus` below twice the modulus: a negative difference is huge when unsigned."""
    return jnp.minimum(value, value - modulus)


def scatter(key: Array, size: int) -> Array:
    """`size` independent draws from `range(size)`: a permutation on average, and much cheaper."""
    secrets = _words(key, 0, 2)
    words = _mix(lax.iota(jnp.uint32, size) * (secrets[0] | 1) + secrets[1])
    return (_uniform(words) * size).astype(jnp.int32)


def random_signs(key: Array, stream: ArrayLike, like: Array) -> Array:
    """A vector like `like` of independent numbers with random sign and size in [0.5, 1).

    Varied sizes keep a row such as x₁ - x₂ from cancelling exactly.
    """
    draws = _uniform(_words(key, stream, like.size))
    return jnp.where(draws < 0.5, draws - 1, draws).astype(like.dtype)
