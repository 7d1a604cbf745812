"""Draw α distinct rows and evaluate what the system needs to give their residuals."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._checks import resolve_size
from jaxkacz._numerics.control import cond
from jaxkacz._numerics.permutation import permute, scatter
from jaxkacz._numerics.vectors import norm
from jaxkacz._parts.sample import Sample
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

# By rows, a sample of a few times n is as well conditioned as the whole system, and smaller ones
# than this save no time.
_ROWS_PER_UNKNOWN = 8
_FEWEST_ROWS = 256


@dataclass(frozen=True)
class Sampler:
    """Draws rows uniformly or, if `cyclic`, in turn. A `size` of None is the default α."""

    size: int | float | None
    cyclic: bool = False
    exact: bool = True  # if false, a large sample of a whole F has α rows on average only

    def count(self, system: System) -> int:
        """α. Sharded rows give equally from each shard, so there it is rounded up."""
        size = 0.75 if self.size is None else self.size
        count = resolve_size("sample_size", size, system.rows, "m, the number of rows")
        if not isinstance(system, RowSystem):
            return count
        if self.size is None:
            count = min(count, max(_ROWS_PER_UNKNOWN * system.unknowns, _FEWEST_ROWS))
        return math.ceil(count / system.shards) * system.shards

    def is_partial(self, system: System) -> bool:
        """Whether a step leaves rows unevaluated, and so can only estimate ‖F‖."""
        return isinstance(system, RowSystem) and self.count(system) < system.rows

    def indices(self, system: RowSystem, key: Array, step: Array) -> Array:
        """The rows to evaluate, as one line of local indices a shard."""
        count, rows = self.count(system) // system.shards, system.shard_rows
        positions = jnp.arange(count, dtype=jnp.int32)
        if self.cyclic:
            turn = (_cycle_start(step, count, rows) + positions) % rows
            return jnp.broadcast_to(turn, (system.shards, count))
        shards = jnp.arange(system.shards)
        return jax.vmap(lambda shard: permute(key, rows, positions, shard))(shards)

    def draw_from_whole(self, system: System, x: Array, key: Array, step: Array) -> Sample:
        """Evaluate every row, and mark α of them as drawn."""
        count, rows = self.count(system), system.rows

        def order() -> Array:
            positions = jnp.arange(rows, dtype=jnp.int32)
            if self.cyclic:
                return (positions - _cycle_start(step, count, rows)) % rows
            exact = self.exact or count < _FEWEST_ROWS
            return permute(key, rows, positions) if exact else scatter(key, rows)

        def mask() -> Array:
            return order() < count

        def mask_apart() -> Array:
            """A branch, always taken, keeps XLA from fusing the hash into each of its readers."""
            return cond(step >= 0, mask, lambda: jnp.zeros(rows, bool))

        if count == rows:
            drawn = jnp.ones(rows, bool)
        elif self.exact and not system.sharded:
            drawn = lax.platform_dependent(cpu=mask_apart, default=mask)
        else:
            drawn = mask()
        at = system.linearize(x)
        return Sample(x, norm(at.residual), drawn, count, order(), system, at, None)


def _cycle_start(step: Array, count: int, rows: int) -> Array:
    """step · count mod rows, by doubling, since the product may not fit in 32 bits."""
    start, term = jnp.zeros_like(step), step % rows
    for bit in range(count.bit_length()):
        start = (start + term) % rows if count >> bit & 1 else start
        term = 2 * term % rows
    return start


def draw_rows(system: RowSystem, x: Array, indices: Array) -> Sample:
    """Evaluate the rows `indices` alone."""
    at = system.linearize(x, lambda x: system.residual_at(x, indices))
    # Each shard's rows are in random order already; interleaving the shards favours none.
    order = jnp.arange(indices.size, dtype=jnp.int32)
    order = order % indices.shape[1] * system.shards + order // indices.shape[1]
    drawn = jnp.ones(indices.size, bool)
    return Sample(x, norm(at.residual), drawn, indices.size, order, system, at, indices)
