"""Blocks of rows, half of them drawn by the paper's greedy rule: in proportion to r².

Each row is weighted by the inverse root of its chance, so that a block's cost is that of all rows
on average. A block is a number of *chunks* of one size, so it can grow without a new compilation.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._kaczmarz.damping import MOST_ENTRIES
from jaxkacz._numerics.permutation import random_signs, subkey
from jaxkacz._numerics.vectors import norm, ratio, row_magnitudes
from jaxkacz._systems.system import System

# With more equations, JJᵀ costs more than the rows themselves; with few rows, they are soon unlike.
_EQUATIONS, _FEWEST_ROWS = 256, 16
# A small part, such as a boundary condition, gets this share of a chunk at least.
_LEAST_SHARE = 1 / 8
_GREEDY_SHARE = 0.5


def _shards(part: System) -> int:
    return part.shards if part.separable else 1


def chunk_rows(system: System) -> list[int] | None:
    """The rows of each part in a chunk, or None if too few would fit."""
    # Nearly n rows of any kind predict the others, which would pass for their being alike.
    equations = min(_EQUATIONS, system.unknowns / 4, MOST_ENTRIES / 2 / system.unknowns)
    shares = [max(part.equations / system.equations, _LEAST_SHARE) for part in system.parts]
    counts = [
        min(equations * share / sum(shares) / part.width, part.rows)
        for part, share in zip(system.parts, shares, strict=True)
    ]
    pairs = list(zip(system.parts, counts, strict=True))
    if min(counts) < 1 or sum(count for part, count in pairs if part.separable) < _FEWEST_ROWS:
        return None
    return [math.ceil(round(count) / _shards(part)) * _shards(part) for part, count in pairs]


def _counted(system: System) -> list[tuple[System, int]]:
    return list(zip(system.parts, chunk_rows(system) or (), strict=True))


def chunks_in_all(system: System) -> int:
    """A block of so many has every row, with a weight of 1."""
    return max(-(-part.rows // count) for part, count in _counted(system))


def chunk_passes(system: System, thinning: int = 1) -> float:
    sampled = [(part, count) for part, count in _counted(system) if part.separable]
    drawn = sum(part.in_equal_shares(count / thinning) for part, count in sampled)
    return drawn / sum(part.rows for part, _ in sampled)


def row_sizes(system: System, x: Array) -> list[Array]:
    """|rᵢ| for each part."""
    return [row_magnitudes(part.residual(x)) for part in system.parts]


class Chances(NamedTuple):
    """For one part, with a line for each shard."""

    each: Array  # that a row is in the block
    running: Array  # their cumulative sum
    is_whole: Array


def chances(system: System, sizes: list[Array], chunks: Array) -> list[Chances]:
    def of_part(part: System, count: int, sizes: Array) -> Chances:
        sizes = sizes.reshape(_shards(part), -1)
        greedy = jnp.square(ratio(sizes, jax.vmap(norm)(sizes)[:, None]))
        shares = _GREEDY_SHARE * greedy + (1 - _GREEDY_SHARE) / sizes.shape[1]
        drawn, is_whole = chunks * (count // len(sizes)), chunks * count >= part.rows
        each = jnp.where(is_whole, 1, jnp.minimum(drawn.astype(shares.dtype) * shares, 1))
        return Chances(each, jnp.cumsum(each, axis=1), is_whole)

    return [of_part(*pair, own) for pair, own in zip(_counted(system), sizes, strict=True)]


def draw(
    system: System, chances: list[Chances], key: Array, chunk: Array, thinning: int = 1
) -> list[tuple[System, Array]]:
    """Each part's rows in one chunk of a block, and the weights of their equations.

    There is one row from each unit of the running sum of chances, or from each `thinning` units.
    """

    def of_part(number: int, part: System, count: int, own: Chances) -> tuple[System, Array]:
        slots = count // _shards(part)
        places = jnp.arange(-(-slots // thinning), dtype=system.dtype)
        offsets = 2 * jnp.abs(random_signs(subkey(key, number), chunk, places)) - 1
        offsets = jnp.where(own.is_whole & (thinning == 1), 0.5, offsets)
        points = slots * (chunk.astype(system.dtype) + (places + offsets) / len(places))
        rows = jax.vmap(lambda running: jnp.searchsorted(running, points))(own.running)
        is_row = rows < own.each.shape[1]
        rows = jnp.where(is_row, rows, 0).astype(jnp.int32)
        weights = jnp.where(is_row, jnp.take_along_axis(own.each, rows, axis=1) ** -0.5, 0)
        return part.subset(rows), jnp.repeat(weights.ravel(), part.width)

    return [of_part(i, *pair, chances[i]) for i, pair in enumerate(_counted(system))]


def residual(rows: list[tuple[System, Array]], x: Array) -> Array:
    return jnp.concatenate([weights * part.residual(x).ravel() for part, weights in rows])


def jacobian(rows: list[tuple[System, Array]], x: Array) -> tuple[Array, Array]:
    """The weighted residual and J."""
    weights = jnp.concatenate([own for _, own in rows])
    residuals, matrices = zip(*(part._differentiated(x) for part, _ in rows), strict=True)
    return weights * jnp.concatenate(residuals), weights[:, None] * jnp.concatenate(matrices)
