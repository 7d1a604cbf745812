"""The points that a branch keeps.

The newest always is, but the next takes its place if that leaves no wide gap. So the short steps
near a difficulty do not use up `max_points`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import select
from jaxkacz._continuation import metric
from jaxkacz._numerics.vectors import ratio
from jaxkacz._systems.system import System

# The widest gap that is made in x, as a share of its range so far.
_GAP = 0.1
# Over a smaller share of the span than this a branch is upright, and x may grow tenfold.
_UPRIGHT, _UPRIGHT_GAP = 1e-4, 0.9
_HIGH_POWER = 2.5
# One point in so many stays in any case, so that `max_points` also limits the work.
_MOST_STEPS = 8


class Record(NamedTuple):
    points: Any  # x and the parameter, in the user's structure
    is_fold: Array
    used: Array
    anchor: Array  # the last point that is sure to stay
    since: Array  # the points found after that
    least_rate: Array  # at which x has grown with the parameter, relative to its range

    @classmethod
    def empty(cls, system: System, y: Array, size: int) -> "Record":
        points = jax.tree.map(
            lambda leaf: jnp.full((size, *leaf.shape), jnp.nan, leaf.dtype), system.unflatten(y)
        )
        rate = jnp.full((), jnp.inf, y.dtype)
        return cls(points, jnp.zeros(size, bool), jnp.int32(0), y, jnp.int32(0), rate)

    def add(
        self,
        system: System,
        last: Array,
        y: Array,
        *,
        is_new: Array,
        is_fold: Array,
        weights: Array,
        longest: Array,
        span: Array,
        travelled: Array,
    ) -> tuple["Record", Array]:
        """With the point after `last`, if it `is_new`; and whether there was no room for it."""

        def gaps(origin: Array) -> tuple[Array, Array]:
            change = y - origin
            return metric.length(weights[:-1], change[:-1]), jnp.abs(change[-1])

        (in_x, in_parameter), rate = gaps(self.anchor), ratio(*gaps(last))
        # While x takes off like a high power or an exponential, its range so far says nothing.
        takes_off = (rate <= 1.1 * self.least_rate) & (rate * travelled > _HIGH_POWER)
        widest = jnp.where(in_parameter < _UPRIGHT * span, _UPRIGHT_GAP, _GAP)
        appends = self.since % _MOST_STEPS == 0
        appends |= (in_parameter > longest) | ((in_x > widest) & ~takes_off)
        is_full = is_new & appends & (self.used == len(self.is_fold))
        is_kept, used = is_new & ~is_full, self.used + appends.astype(jnp.int32)

        def write(column: Array, value: Array) -> Array:
            return column.at[jnp.where(is_kept, used - 1, len(column))].set(value, mode="drop")

        is_firm = is_fold | (self.used == 0)
        anchor = jnp.where(is_firm, y, jnp.where(appends, last, self.anchor))
        since = jnp.where(is_firm, 0, jnp.where(appends, 1, self.since + 1))
        least_rate = jnp.where(rate > 0, jnp.minimum(rate, self.least_rate), self.least_rate)
        least_rate = jnp.where(self.used == 0, jnp.inf, least_rate)
        rest = select(is_kept, (used, anchor, since, least_rate), tuple(self[2:]))
        points = jax.tree.map(write, self.points, system.unflatten(y))
        return Record(points, write(self.is_fold, is_fold), *rest), is_full
