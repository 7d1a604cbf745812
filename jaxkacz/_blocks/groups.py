"""The blocks of JᵀJ within and between sources. A source's short last axis makes a group."""

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.fusion import fusion_barrier
from jaxkacz._blocks.matrix import Part, over_width, scattered


def _products(left: Part, right: Part) -> Array:
    return over_width(left.values[:, None] * right.values[None])


def cross(left: Part, right: Part) -> Array:
    """The dense block of JᵀJ between two sources."""
    height, width = left.labels.size, right.labels.size
    if left is right and len(left.values) == 1:
        block = jnp.diag(left.squares)
    elif left.places is None and right.places is None:
        block = jnp.einsum("awm,bwm->ab", left.values, right.values)
    elif left.places is None:
        return cross(right, left).T
    elif right.places is None:
        block = scattered(height, left.places, _products(left, right).transpose(0, 2, 1))
    else:
        places = left.places[:, None] * width + right.places[None]
        block = scattered(height * width, places, _products(left, right)).reshape(height, width)
    return left.scales[:, None] * block * right.scales[None]


def inverse_factors(part: Part, ridge: Array) -> Array:
    """L⁻¹ for each block LLᵀ on the diagonal of one source, as (size, size, groups).

    The blocks' own inverses would round so badly, where a group is hardly determined, that a Schur
    complement made with them would be indefinite.
    """
    size = part.group
    if part.places is None:
        blocks = cross(part, part)[:, :, None]
    else:
        if size == 1:
            sums = part.squares
        else:
            groups, offsets = jnp.divmod(part.places, size)
            products = jnp.where(groups[:, None] == groups[None], _products(part, part), 0)
            sums = scattered(
                part.labels.size * size, part.places[:, None] * size + offsets[None], products
            )
        scales = part.scales.reshape(-1, size).T
        blocks = scales[:, None] * sums.reshape(-1, size, size).transpose(1, 2, 0) * scales[None]
    identity = jnp.eye(size, dtype=ridge.dtype)[:, :, None]
    ridge, places = ridge.reshape(-1, size).T, jnp.arange(size)[:, None, None]

    def eliminate(k: Array, both: Array) -> Array:
        """It turns [LLᵀ I] into [Lᵀ L⁻¹]. LAPACK would be called once for each group."""
        pivot = jnp.maximum(both[k, k], ridge[k])  # only rounding could take it below the ridge
        row = both[k] / jnp.sqrt(pivot)[None]
        below = jnp.where(places > k, row[:size, None] * row[None], 0)
        return jnp.where(places == k, row[None], both - below)

    both = [blocks + identity * ridge[None], jnp.broadcast_to(identity, blocks.shape)]
    return lax.fori_loop(0, size, eliminate, jnp.concatenate(both, axis=1))[:, size:]


def by_groups(matrices: Array, entries: Array) -> Array:
    """Apply one matrix to each group of a flat source, or of each column of a matrix."""
    grouped = entries.reshape(matrices.shape[2], len(matrices), -1)
    terms = (matrices[:, k].T[:, :, None] * grouped[:, k, None] for k in range(len(matrices)))
    return sum(terms, jnp.zeros((), entries.dtype)).reshape(entries.shape)


def solve_groups(factors: Array, entries: Array) -> Array:
    """Solve with the blocks whose `inverse_factors` these are."""
    return by_groups(factors.swapaxes(0, 1), fusion_barrier(by_groups(factors, entries)))
