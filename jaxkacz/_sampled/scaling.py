"""Scales for the unknowns, so that a step does not depend on their units.

An unknown that most rows feel is scaled by its own column of J. A column that few rows touch may be
small because the data says little about it, as at the edge of an image, and scaling it up would
throw that unknown far. So those share one scale with the rest of their array.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import vary
from jaxkacz._backend.fusion import fusion_barrier
from jaxkacz._linear.operator import positive
from jaxkacz._numerics.permutation import permute, random_signs, subkey
from jaxkacz._numerics.vectors import ratio
from jaxkacz._systems.system import System

# A column is dense if this share of its entries are not 0, and its weight is spread over the second
# share of them. For Gaussian entries that is 0.64.
_NONZERO, _SPREAD = 0.75, 0.2
_FEWEST_PROBES, _MOST_PROBES = 32, 256
_ENTRIES_AT_ONCE = 2**17


class Scales(NamedTuple):
    columns: Array
    has_dense: Array  # whether some unknown is felt by most rows


class _Column(NamedTuple):
    """Of the entries seen in each column. The sums are over the largest, so none can overflow."""

    largest: Array
    absolute: Array
    squares: Array
    nonzero: Array


def _probed_rows(part: System) -> int:
    """From each shard: a power of two, so that they divide into equal groups."""
    count = min(max(part.rows // 16, _FEWEST_PROBES), _MOST_PROBES, part.rows)
    return 2 ** (max(count // part.shards, 1).bit_length() - 1)


def probing_passes(system: System) -> float:
    sampled = [part for part in system.parts if part.separable]
    probed = sum(_probed_rows(part) * part.shards for part in sampled)
    return probed / sum(part.rows for part in sampled)


def _probe(part: System, x: Array, key: Array) -> _Column:
    """Single rows of J, each summed with random signs if it has several residuals."""
    count = _probed_rows(part)
    group = min(count, 2 ** (max(_ENTRIES_AT_ONCE // part.unknowns, 1).bit_length() - 1))
    positions = jnp.arange(count, dtype=jnp.int32)
    draw = jax.vmap(lambda shard: permute(key, part.shard_rows, positions, shard), out_axes=1)
    rows = fusion_barrier(draw(jnp.arange(part.shards))).reshape(-1, group, part.shards, 1)

    def row_of_jacobian(number: Array, row: Array) -> Array:
        at = part.subset(row).linearize(x)
        return at.pullback(jnp.sign(random_signs(key, number, at.residual)))

    def add(seen: _Column, drawn: tuple[Array, Array]) -> tuple[_Column, None]:
        entries = jnp.abs(jax.vmap(row_of_jacobian)(*drawn))
        entries = jnp.where(jnp.isfinite(entries), entries, 0)
        largest = jnp.maximum(seen.largest, entries.max(axis=0))
        old, new = ratio(seen.largest, largest), entries * ratio(1, largest)[None]
        absolute = old * seen.absolute + new.sum(axis=0)
        squares = jnp.square(old) * seen.squares + jnp.square(new).sum(axis=0)
        return _Column(largest, absolute, squares, seen.nonzero + jnp.sign(new).sum(axis=0)), None

    nothing = vary(_Column(*4 * [jnp.zeros_like(x)]), part.form.varying)
    return lax.scan(add, nothing, (positions.reshape(-1, group), rows))[0]


def pooled(system: System, sizes: Array) -> Array:
    """For each unknown, a mean of the `sizes` in its array, in which the large ones count most."""

    def mean(sizes: Array) -> Array:
        top = jnp.max(sizes, initial=0)
        squares = jnp.square(ratio(sizes, top))
        square = ratio(jnp.sum(jnp.square(squares)), jnp.sum(squares))
        return jnp.broadcast_to(top * jnp.sqrt(square), sizes.shape)

    if system.is_wide:  # only steps in the user's own units lead to the nearest of many roots
        return mean(sizes)
    ends = np.cumsum(system.form.unknowns.real_sizes)[:-1].tolist()
    return jnp.concatenate(list(map(mean, jnp.split(sizes, ends))))


def estimate_scales(system: System, x: Array, key: Array) -> Scales:
    """From the norms of J's columns, as a few rows show them."""
    norms, dense = [], []
    for number, part in enumerate(system.parts):
        if not part.separable:
            norms.append(part.operator(x).T.row_norms(jnp.ones(part.equations, x.dtype)))
            continue
        seen, count = _probe(part, x, subkey(key, number)), _probed_rows(part)
        norms.append(seen.largest * jnp.sqrt(seen.squares * (part.shard_rows / count)))
        is_spread = jnp.square(seen.absolute) > _SPREAD * count * seen.squares
        dense.append(is_spread & (seen.nonzero >= _NONZERO * count))
    sizes, is_dense = reduce(jnp.hypot, norms), reduce(jnp.logical_or, dense)
    sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
    columns = jnp.where(is_dense & (not system.is_wide), sizes, pooled(system, sizes))
    return Scales(positive(columns), jnp.any(is_dense))
