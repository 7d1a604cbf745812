"""Selection rules. A rule is `select(sample, key) -> mask`, one boolean for each row."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._checks import read_size, read_static, resolve_size
from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._numerics import ranking
from jaxkacz._numerics.vectors import ratio, row_magnitudes

Selection = Callable[[Sample, Array], Array]


def _typed(size: int | float) -> tuple[type, int | float]:
    """Rules compare by value, and the count 1 is not the share 1.0."""
    return type(size), size


def everything(sample: Sample, key: Array) -> Array:
    """Every row drawn."""
    return sample.drawn


def largest(block_size: int | float = 0.5, *, exact: bool = True) -> Selection:
    """The β rows with the largest residuals, ties broken at random.

    Args:
        block_size: β, as a count or as a share of the sample.
        exact: If false, a large block has β rows on average only, which is faster to find.
    """
    return _Largest(_typed(read_size("block_size", block_size)), bool(exact))


@dataclass(frozen=True)
class _Largest:
    block_size: tuple[type, int | float]
    exact: bool

    def __call__(self, sample: Sample, key: Array) -> Array:
        count = resolve_size("block_size", self.block_size[1], sample.size, "the sample size")
        share, rows, sharded = count / sample.size, len(sample.drawn), sample._system.sharded
        if count == sample.size:
            return sample.drawn
        if self.exact or sharded or not ranking.can_estimate(rows, share):
            return ranking.largest(sample.magnitudes, sample.drawn, count, key, sharded)
        scores = row_magnitudes(sample.residual)
        return ranking.roughly_largest(scores, sample.order, sample.size, count, key)


def _at_least(sample: Sample, scores: Array, threshold: Array) -> Array:
    """Rounding must never lift the threshold above the best row."""
    return sample.drawn & (scores >= jnp.minimum(threshold, jnp.max(scores)))


def capped(sample: Sample, key: Array) -> Array:
    """The rows whose squared residual is at least midway between the mean and the largest."""
    squares = jnp.square(sample.magnitudes)
    return _at_least(sample, squares, (jnp.max(squares) + jnp.sum(squares) / sample.size) / 2)


def near_largest(share: float = 0.1) -> Selection:
    """The rows whose squared residual is at least `share` times the largest."""
    return _NearLargest(read_static("share", share, lambda s: 0 <= s <= 1, "a number in [0, 1]"))


@dataclass(frozen=True)
class _NearLargest:
    share: float

    def __call__(self, sample: Sample, key: Array) -> Array:
        squares = jnp.square(sample.magnitudes)
        return _at_least(sample, squares, self.share * jnp.max(squares))


def above_pilot(pilot_size: int | float, *, distance: bool = False) -> Selection:
    """Draw a few pilot rows, and take every row that scores at least as high as their best.

    Args:
        pilot_size: How many pilot rows: a count, cut to the sample's size, or a share.
        distance: Score a row by |rᵢ|/‖∇Fᵢ‖, the distance to its hyperplane, instead of |rᵢ|.
    """
    return _AbovePilot(_typed(read_size("pilot_size", pilot_size)), bool(distance))


@dataclass(frozen=True)
class _AbovePilot:
    pilot_size: tuple[type, int | float]
    distance: bool

    @property
    def evaluations(self) -> int:
        """Of the sample, beyond the one that every step makes."""
        return int(self.distance)

    def __call__(self, sample: Sample, key: Array) -> Array:
        count = resolve_size("pilot_size", min(self.pilot_size[1], sample.size), sample.size, "α")
        scores = (
            ratio(sample.magnitudes, sample.row_norms()) if self.distance else sample.magnitudes
        )
        return _at_least(sample, scores, jnp.max(jnp.where(sample.order < count, scores, 0)))


def proportional(sample: Sample, key: Array) -> Array:
    """One row, with probability proportional to its squared residual."""
    chosen = jax.random.categorical(key, 2 * jnp.log(sample.magnitudes))
    return jnp.arange(len(sample.drawn), dtype=chosen.dtype) == chosen
