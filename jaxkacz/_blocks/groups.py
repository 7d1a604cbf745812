"""The blocks of JᵀJ within and between sources. A source's short last axis makes a group."""

import jax.numpy as jnp
from jax import Array, lax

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


def group_inverses(part: Part, ridge: Array) -> Array:
    """The inverses of the blocks on the diagonal of one source, as (size, size, groups)."""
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
    blocks += identity * ridge.reshape(-1, size).T[None]

    def sweep(k: Array, matrix: Array) -> Array:
        """Gauss and Jordan's inversion in place. LAPACK would be called once for each group."""
        unit, row, column = identity[k], matrix[k], matrix[:, k]
        row = jnp.where(unit > 0, 1, row) / row[k][None]
        return jnp.where(
            unit[:, None] > 0, row[None], matrix * (1 - unit[None]) - column[:, None] * row[None]
        )

    return lax.fori_loop(0, size, sweep, blocks)


def by_groups(inverses: Array, entries: Array) -> Array:
    """Apply them to a flat source, or to each column of a matrix."""
    grouped = entries.reshape(inverses.shape[2], len(inverses), -1)
    terms = (inverses[:, k].T[:, :, None] * grouped[:, k, None] for k in range(len(inverses)))
    return sum(terms, jnp.zeros((), entries.dtype)).reshape(entries.shape)
