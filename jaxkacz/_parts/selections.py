"""Selection rules. A rule is `select(sample, key) -> mask`, one boolean for each row.

The factories are cached, so equal options give the same function and no second compilation.
"""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._checks import read_size, read_static, resolve_size
from jaxkacz._numerics import ranking
from jaxkacz._numerics.vectors import ratio, row_magnitudes
from jaxkacz._parts.sample import Sample

Selection = Callable[[Sample, Array], Array]

_cached = lru_cache(maxsize=None, typed=True)  # the count 1 is not the share 1.0


def everything(sample: Sample, key: Array) -> Array:
    """Every row drawn."""
    return sample.drawn


def largest(block_size: int | float = 0.5, *, exact: bool = True) -> Selection:
    """The β rows with the largest residuals, ties broken at random.

    Args:
        block_size: β, as a count or as a share of the sample.
        exact: If false, a large block has β rows on average only, which is faster to find.
    """
    return _largest(read_size("block_size", block_size), bool(exact))


@_cached
def _largest(block_size: int | float, exact: bool) -> Selection:
    def select(sample: Sample, key: Array) -> Array:
        count = resolve_size("block_size", block_size, sample.size, "the sample size")
        share, rows, sharded = count / sample.size, len(sample.drawn), sample._system.sharded
        if count == sample.size:
            return sample.drawn
        if exact or sharded or not ranking.can_estimate(rows, share):
            return ranking.largest(sample.magnitudes, sample.drawn, count, key, sharded)
        scores = row_magnitudes(sample.residual) * ratio(1, sample.norm)
        return ranking.roughly_largest(scores, sample.order, sample.size, count, key)

    return select


def _at_least(sample: Sample, scores: Array, threshold: Array) -> Array:
    """Rounding must never lift the threshold above the best row."""
    return sample.drawn & (scores >= jnp.minimum(threshold, jnp.max(scores)))


def capped(sample: Sample, key: Array) -> Array:
    """The rows whose squared residual is at least midway between the mean and the largest."""
    squares = jnp.square(sample.magnitudes)
    return _at_least(sample, squares, (jnp.max(squares) + jnp.sum(squares) / sample.size) / 2)


def near_largest(share: float = 0.1) -> Selection:
    """The rows whose squared residual is at least `share` times the largest."""
    return _near_largest(read_static("share", share, lambda s: 0 <= s <= 1, "a number in [0, 1]"))


@_cached
def _near_largest(share: float) -> Selection:
    def select(sample: Sample, key: Array) -> Array:
        squares = jnp.square(sample.magnitudes)
        return _at_least(sample, squares, share * jnp.max(squares))

    return select


def above_pilot(pilot_size: int | float, *, distance: bool = False) -> Selection:
    """Draw a few pilot rows, and take every row that scores at least as high as their best.

    Args:
        pilot_size: How many pilot rows: a count, cut to the sample's size, or a share.
        distance: Score a row by |rᵢ|/‖∇Fᵢ‖, the distance to its hyperplane, instead of |rᵢ|.
    """
    return _above_pilot(read_size("pilot_size", pilot_size), bool(distance))


@_cached
def _above_pilot(pilot_size: int | float, distance: bool) -> Selection:
    def select(sample: Sample, key: Array) -> Array:
        count = resolve_size("pilot_size", min(pilot_size, sample.size), sample.size, "α")
        scores = ratio(sample.magnitudes, sample.row_norms()) if distance else sample.magnitudes
        return _at_least(sample, scores, jnp.max(jnp.where(sample.order < count, scores, 0)))

    return select


def proportional(sample: Sample, key: Array) -> Array:
    """One row, with probability proportional to its squared residual."""
    chosen = jax.random.categorical(key, 2 * jnp.log(sample.magnitudes))
    return jnp.arange(len(sample.drawn), dtype=chosen.dtype) == chosen
