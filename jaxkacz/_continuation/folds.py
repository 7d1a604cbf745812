"""Find where within a step the parameter's slope is 0: by secants, kept within a bracket."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_MOST_TRIALS = 60


class Search(NamedTuple):
    """Places are shares of the step. The slope is positive before the fold."""

    trials: Array  # 0 if no fold is being sought
    before: Array
    after: Array
    latest: Array
    slope: Array  # at `latest`
    next: Array

    @classmethod
    def at_rest(cls, slope: Array) -> "Search":
        zero = jnp.zeros_like(slope)
        return cls(jnp.int32(0), zero, zero, zero, jnp.maximum(slope, 0), zero)

    def updated(self, place: Array, slope: Array) -> "Search":
        before = jnp.where(slope > 0, place, self.before)
        after = jnp.where(slope > 0, self.after, place)
        secant = place - slope * (place - self.latest) / (slope - self.slope)
        # The step may begin at another fold, which must not be found again.
        secant = jnp.where(self.trials == 0, jnp.maximum(secant, place / 8), secant)
        # At a kink or a flat fold the secants crawl.
        is_useful = (before <= secant) & (secant <= after)
        is_useful &= (self.trials < 8) | (self.trials % 2 == 0)
        following = jnp.where(is_useful, secant, (before + after) / 2)
        return Search(self.trials + 1, before, after, place, slope, following)

    def is_done(self, eps: float) -> Array:
        return (jnp.abs(self.next - self.latest) <= eps**0.6) | (self.trials >= _MOST_TRIALS)
