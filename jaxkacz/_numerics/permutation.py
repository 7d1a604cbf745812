"""Random permutations that can be read at any position in constant time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this size a shuffle by `top_k` is fast, and the hash below has too few bits to mix.
_SHUFFLE_UP_TO = 128
_ROUNDS = 4


def permute(key: Array, size: int, positions: Array) -> Array:
    """Entries `positions` of a random permutation of `range(size)`.

    Distinct positions give distinct entries, so a sample without replacement needs no sort and
    no work for the rows that are left out.
    """
    if size <= _SHUFFLE_UP_TO:
        return lax.top_k(jax.random.uniform(key, (size,), jnp.float32), size)[1][positions]

    bits = size.bit_length() - 1
    window, last = np.uint32(2**bits - 1), np.uint32(size - 1)
    secrets = jax.random.bits(key, (2 * _ROUNDS + 1,), jnp.uint32)
    index = positions.astype(jnp.uint32)
    for turn in range(_ROUNDS):
        # Each operation is one-to-one on the largest power of two that fits. Reflecting the
        # range then brings the indices beyond that window into it for the next round.
        mixed = ((index ^ secrets[2 * turn]) * (secrets[2 * turn + 1] | 1)) & window
        mixed = ((mixed ^ (mixed >> (bits + 1) // 2)) * np.uint32(0x9E3779B1)) & window
        mixed ^= mixed >> (bits + 1) // 2
        index = last - jnp.where(index <= window, mixed, index)
    # A uniform rotation gives every entry the same chance, whatever the hash's flaws.
    index += secrets[-1] % np.uint32(size)
    return jnp.where(index > last, index - np.uint32(size), index).astype(jnp.int32)


def random_signs(key: Array, like: Array) -> Array:
    """Independent numbers of random sign and size in [0.5, 1), shaped and typed as `like`.

    Varied sizes keep a row such as x₁ - x₂ from cancelling exactly.
    """
    draws = jax.random.uniform(key, like.shape, jnp.float32, -0.5, 0.5)
    return (draws + jnp.where(draws < 0, -0.5, 0.5)).astype(like.dtype)
