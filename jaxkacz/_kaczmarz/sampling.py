"""Draw α distinct rows and evaluate what the system needs to give their residuals."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond
from jaxkacz._backend.device import by_device
from jaxkacz._checks import resolve_size
from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._numerics.permutation import PAIRWISE_UP_TO, permute, scatter
from jaxkacz._numerics.vectors import quick_norm
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System
from jaxkacz._systems.worst_rows import WorstRows

# A smaller sample is exact in any case, lest it come out empty.
_INEXACT_FROM = 256


class MissedRows(NamedTuple):
    """Rows that a full pass has found and the samples had missed. They get every other step."""

    rows: Array
    are_missed: Array
    their_turn: Array
    estimate: Array  # what the last step made of ‖F‖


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
        count = system.sample_size if self.size is None else count
        return math.ceil(count / system.shards) * system.shards

    def is_partial(self, system: System) -> bool:
        """Whether a step leaves rows unevaluated, and so can only estimate ‖F‖."""
        return isinstance(system, RowSystem) and self.count(system) < system.rows

    def missed_rows(self, system: System, worst_rows: WorstRows | None) -> MissedRows | None:
        if worst_rows is None or not self.is_partial(system):
            return None
        rows = worst_rows.first(self.count(system) // system.shards)
        return MissedRows(rows, worst_rows.missed, jnp.array(True), jnp.zeros((), system.dtype))

    def draw(
        self, system: System, x: Array, key: Array, step: Array, missed_rows: MissedRows | None
    ) -> tuple[Sample, Array, MissedRows | None]:
        """A sample, ‖F(x)‖ or an estimate of it, and the missed rows for the next step."""
        if missed_rows is None or not isinstance(system, RowSystem):
            sample = self._mark(system, x, key, step)
            return sample, sample.norm, None
        theirs = missed_rows.are_missed & missed_rows.their_turn
        indices = self.indices(system, key, step)
        indices = jnp.where(theirs, with_rows(indices, missed_rows.rows), indices)
        sample = _evaluate(system, x, indices)
        estimate = jnp.where(theirs, 1, (system.rows / sample.size) ** 0.5) * sample.norm
        size = jnp.where(
            missed_rows.are_missed, jnp.maximum(estimate, missed_rows.estimate), estimate
        )
        return (
            sample,
            size,
            missed_rows._replace(their_turn=~missed_rows.their_turn, estimate=estimate),
        )

    def indices(self, system: RowSystem, key: Array, step: Array) -> Array:
        """The rows to evaluate, as one line of local indices a shard."""
        count, rows = self.count(system) // system.shards, system.shard_rows
        positions = jnp.arange(count, dtype=jnp.int32)
        if self.cyclic:
            turn = (_cycle_start(step, count, rows) + positions) % rows
            return jnp.broadcast_to(turn, (system.shards, count))
        shards = jnp.arange(system.shards)
        return jax.vmap(lambda shard: permute(key, rows, positions, shard))(shards)

    def _mark(self, system: System, x: Array, key: Array, step: Array) -> Sample:
        """Evaluate every row, and mark α of them as drawn."""
        count, rows = self.count(system), system.rows

        def order() -> Array:
            positions = jnp.arange(rows, dtype=jnp.int32)
            if self.cyclic:
                return (positions - _cycle_start(step, count, rows)) % rows
            exact = self.exact or count < _INEXACT_FROM
            return permute(key, rows, positions) if exact else scatter(key, rows)

        def mask() -> Array:
            return order() < count

        def mask_apart() -> Array:
            """A branch, always taken, keeps XLA from fusing the hash into a float64 kernel."""
            return cond(step >= 0, mask, lambda: jnp.zeros(rows, bool))

        if count == rows:
            drawn = jnp.ones(rows, bool)
        elif self.exact and not system.sharded and rows > PAIRWISE_UP_TO:
            drawn = by_device(cpu=mask_apart, accelerator=mask)
        else:
            drawn = mask()
        at = system.linearize(x)
        return Sample(x, quick_norm(at.residual), drawn, count, order(), system, at, None)


def with_rows(indices: Array, rows: Array) -> Array:
    return jnp.concatenate([rows, indices[:, rows.shape[1] :]], axis=1)


def _cycle_start(step: Array, count: int, rows: int) -> Array:
    """step · count mod rows, by doubling, since the product may not fit in 32 bits."""
    start, term = jnp.zeros_like(step, jnp.uint32), (step % rows).astype(jnp.uint32)
    for bit in range(count.bit_length()):
        start = (start + term) % rows if count >> bit & 1 else start
        term = 2 * term % rows
    return start.astype(jnp.int32)


def _evaluate(system: RowSystem, x: Array, indices: Array) -> Sample:
    at = system.linearize(x, lambda x: system.residual_at(x, indices))
    # Each shard's rows are in random order already; interleaving the shards favours none.
    order = jnp.arange(indices.size, dtype=jnp.int32)
    order = order % indices.shape[1] * system.shards + order // indices.shape[1]
    drawn = jnp.ones(indices.size, bool)
    return Sample(x, quick_norm(at.residual), drawn, indices.size, order, system, at, indices)
