"""A system whose rows can be evaluated on their own.

The data is viewed as `(shards, rows in a shard, ...)`, and every slice or gather acts on the
second axis alone. Each device then reads only what it holds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend import device
from jaxkacz._backend.control import vary
from jaxkacz._linear import dense
from jaxkacz._numerics.vectors import norm, per_row, row_magnitudes
from jaxkacz._systems import worst_rows
from jaxkacz._systems.function import CapturedFunction
from jaxkacz._systems.rows import count_rows
from jaxkacz._systems.system import Linearization, System
from jaxkacz._systems.worst_rows import WorstRows
from jaxkacz._tracing.program import bytes_written

T = TypeVar("T")

# XLA's CPU loops are several times slower unless they divide evenly among threads.
_ROUND = 96
# Smaller samples save no time.
_FEWEST_ROWS = 256


def _cover(total: int, parts: int) -> tuple[int, Array]:
    """The size and starts of equal windows over `range(total)`. The last may overlap."""
    size = -(-total // parts)
    if size > 16 * _ROUND:
        size = min(-(-size // _ROUND) * _ROUND, total)
    return size, jnp.minimum(jnp.arange(-(-total // size), dtype=jnp.int32) * size, total - size)


def at_once_bytes() -> int:
    """Rows are evaluated at once up to this many bytes of intermediate values."""
    return 2**25 if device.is_cpu() else 2**30


def _chunk_bytes() -> int:
    """Rows of J are taken in chunks, which stay in a CPU's cache, or fill an accelerator."""
    return 2**20 if device.is_cpu() else 2**28


def _group() -> int:
    """The number of residuals that a pass over light rows holds at a time."""
    return at_once_bytes() // 256


class RowSystem(System):
    separable = True

    def __init__(self, F: CapturedFunction, bounds: Any = None, live: Array | None = None) -> None:
        """Rows outside the mask `live`, if there is one, count as zero."""
        super().__init__(F, bounds)
        self.rows, self.width, self._live = count_rows(F.data), self.equations, live

    @property
    def sample_size(self) -> int:
        """Rows enough to stand for all: a few times n are as well conditioned as the whole."""
        return max(1, min(3 * self.rows // 4, max(8 * self.unknowns, _FEWEST_ROWS)))

    def _part(self, data: Any, shards: int, live: Array | None = None) -> "RowSystem":
        F = replace(self.F, data=data, form=self.form._replace(shards=shards))
        part = RowSystem(F, self.bounds, live)
        part.modes = self.modes
        return part

    def subset(self, indices: Array) -> "RowSystem":
        return self._part(self._gather(indices), self.shards)

    def as_output(self, residual: Array) -> Any:
        return self.form.residual.from_numbers(residual, (self.rows,))

    def _cost(self, evaluate: Callable[[Array], Any]) -> int:
        return bytes_written(jax.make_jaxpr(evaluate)(self.origin))

    def _by_shard(self, x: Array, data: Any) -> Array:
        """Residuals `(shards, k, width)` of data whose rows lie along one axis."""
        return self._numbers(x, data, (count_rows(data),)).reshape(self.shards, -1, self.width)

    def _take(self, take: Callable[[Array], Array]) -> Any:
        def from_leaf(leaf: Array) -> Array:
            split = leaf.reshape(self.shards, self.shard_rows, *leaf.shape[1:])
            return lax.collapse(take(split), 0, 2)

        return jax.tree.map(from_leaf, self.F.data)

    def _window(self, start: Array | int, size: int) -> Any:
        return self._take(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, axis=1))

    def _gather(self, indices: Array) -> Any:
        pick = jax.vmap(lambda shard, local: shard.at[local].get(mode="promise_in_bounds"))
        return self._take(lambda leaf: pick(leaf, indices))

    def _bytes_for(self, size: int) -> int:
        return self._cost(lambda x: self._by_shard(x, self._window(0, size)))

    @cached_property
    def _first_bytes(self) -> int:
        """For one row in each shard, with the work on x that all rows share."""
        return self._bytes_for(1)

    @cached_property
    def row_bytes(self) -> int:  # type: ignore[override]
        """What one more row in each shard adds to the memory of an evaluation."""
        return max(1, (self._bytes_for(min(2, self.shard_rows)) - self._first_bytes) // self.shards)

    @property
    def part_size(self) -> int:
        """Rows to take at a time. They must outweigh their shared work, and the whole gradient."""
        shared = self._first_bytes - self.shards * self.row_bytes
        budget = max(at_once_bytes() // 4, 8 * max(shared, self.unknowns * self.dtype.itemsize))
        # Scalar operations are fused and write little, and threads need a long run of them.
        light = _group() // 2 if self.row_bytes <= 2 * at_once_bytes() // _group() else 1
        return max(budget // self.row_bytes, light)

    @cached_property
    def _whole_bytes(self) -> int:
        return self._cost(lambda x: self._by_shard(x, self.F.data))

    @property
    def _is_mostly_data(self) -> bool:
        """Whether all rows at once take little memory beside the data. Chunks must copy it."""
        data = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.F.data))
        return self._whole_bytes <= data // 8

    @property
    def _fits_whole(self) -> bool:
        return self._whole_bytes <= at_once_bytes() * self.shards or self._is_mostly_data

    def recomputes_for(self, count: int) -> bool:
        in_chunks = count // self.shards * self.row_bytes > at_once_bytes()
        in_chunks &= count < self.rows or not self._fits_whole
        return in_chunks or super().recomputes_for(count)

    @property
    def jacobian_passes(self) -> int:
        return 1 if self._has_own_gradients else super().jacobian_passes

    def _in_chunks(self, x: Array, count: int, fetch: Callable[[Any, int], Any]) -> Array:
        """Residuals of `count` rows a shard, of which `fetch(start, size)` gives the data."""

        def evaluate(x: Array, start: Any, size: int) -> Array:
            return self._by_shard(x, fetch(start, size))

        if count * self.row_bytes <= at_once_bytes():
            return evaluate(x, 0, count)
        size, starts = _cover(count, -(-count // self.part_size))
        # The vjp evaluates each chunk again, since keeping them all is what chunks avoid.
        chunk = jax.checkpoint(lambda x, start: evaluate(x, start, size), prevent_cse=False)
        chunks = lax.map(lambda start: chunk(x, start), starts)
        leading = lax.collapse(jnp.moveaxis(chunks[:-1], 0, 1), 1, 3)
        return jnp.concatenate([leading, chunks[-1, :, len(starts) * size - count :]], axis=1)

    def _run_of_rows(self, x: Array, start: Array | int, count: int) -> Array:
        if count == self.shard_rows and self._fits_whole:
            return self._by_shard(x, self.F.data)
        return self._in_chunks(x, count, lambda at, size: self._window(start + at, size))

    def _as_rows(self, residual: Array) -> Array:
        return residual.reshape(-1) if self.width == 1 else residual.reshape(-1, self.width)

    def residual(self, x: Array) -> Array:
        if self._live is None:
            return self._as_rows(self._run_of_rows(x, 0, self.shard_rows))
        residual = self._as_rows(self._by_shard(x, self.F.data))
        return jnp.where(per_row(self._live, residual), residual, 0)

    def residual_at(self, x: Array, indices: Array) -> Array:
        """The residuals of the rows `indices`, which has one line of local indices a shard."""

        def fetch(start: Any, size: int) -> Any:
            return self._gather(lax.dynamic_slice_in_dim(indices, start, size, axis=1))

        return self._as_rows(self._in_chunks(x, indices.shape[1], fetch))

    def _row_jacobian(self, x: Array, row: Any) -> tuple[Array, Array]:
        """One row's Jacobian and residual."""
        data = jax.tree.map(lambda leaf: leaf[None], row)
        differentiate = jax.jacrev if self.modes.reverse else jax.jacfwd
        return differentiate(lambda x: 2 * (self._numbers(x, data, (1,)).ravel(),), has_aux=True)(x)

    @property
    def _has_own_gradients(self) -> bool:
        """Whether J comes from each row's own gradient: less than n products, unless n is small."""
        return self.form.explicit_specs is None and self.unknowns > 12 * self.width

    def _differentiated(self, x: Array) -> tuple[Array, Array]:
        if not self._has_own_gradients:
            return super()._differentiated(x)
        blocks, residual = jax.vmap(lambda row: self._row_jacobian(x, row))(self.F.data)
        if self._live is not None:
            blocks = jnp.where(self._live[:, None, None], blocks, 0)
            residual = jnp.where(self._live[:, None], residual, 0)
        return residual.ravel(), blocks.reshape(-1, self.unknowns)

    def _by_row(self) -> tuple[Callable[..., Array], list[Any]]:
        leaves, structure = jax.tree.flatten(self.F.data)

        def of_one_row(x: Array, *row: Array) -> Array:
            residual, _ = self.F.function(self.unflatten(x), jax.tree.unflatten(structure, row))
            return self._as_numbers(residual, ()).ravel()

        return of_one_row, leaves

    def row_norms(self, x: Array, at: Linearization, indices: Array | None) -> Array:
        if self.sharded:  # one row cannot be split between devices
            return super().row_norms(x, at, indices)
        data = self.F.data if indices is None else self._gather(indices)
        each = self.row_bytes + self.unknowns * self.width * self.dtype.itemsize
        batch = max(1, _chunk_bytes() // each)
        return lax.map(lambda row: norm(self._row_jacobian(x, row)[0]), data, batch_size=batch)

    def fold(
        self, measure: Callable[[System], T], merge: Callable[[T, T], T], zero: T, size: int = 0
    ) -> T:
        """Each shard takes its own rows, `size` at a time, so nothing is sent until the end."""
        if self.form.explicit_specs is not None:  # F needs the rows as they are placed
            return super().fold(measure, merge, zero)
        if not size and not self.sharded and self._is_mostly_data:
            return super().fold(measure, merge, zero)
        size, starts = _cover(self.shard_rows, -(-self.shard_rows // (size or self.part_size)))

        def add(totals: T, turn: Array) -> tuple[T, None]:
            live = starts[turn] + jnp.arange(size, dtype=jnp.int32) >= turn * size

            def of_shard(total: T, data: Any) -> T:
                return merge(total, measure(self._part(data, 1, live)))

            if not self.sharded:  # a batch of one would make slower code
                total = of_shard(
                    jax.tree.map(lambda a: a[0], totals), self._window(starts[turn], size)
                )
                return vary(jax.tree.map(lambda a: a[None], total), self.form.varying), None
            window = self._window(starts[turn], size)
            split = jax.tree.map(lambda a: a.reshape(self.shards, size, *a.shape[1:]), window)
            return vary(jax.vmap(of_shard)(totals, split), self.form.varying), None

        zeros = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.shards, *a.shape)), zero)
        turns = jnp.arange(len(starts), dtype=jnp.int32)
        return lax.scan(add, vary(zeros, self.form.varying), turns)[0]

    def triangle(self, x: Array) -> Array:
        columns = self.unknowns + 1
        each = self.row_bytes + columns * self.width * self.dtype.itemsize

        def measure(part: System) -> Array:
            residual, jacobian = part.jacobian(x)
            return jnp.column_stack([jacobian, residual])

        if self.shard_rows * each <= at_once_bytes() // 4 or self.form.explicit_specs is not None:
            return super().triangle(x)
        # Each device has one member of the batch over shards, which must not be taken in groups.
        factor: Any = partial(jnp.linalg.qr, mode="r") if self.sharded else dense.triangle
        triangles = self.fold(
            measure,
            lambda known, block: factor(jnp.concatenate([known, block])),
            self._zeros(columns, columns),
            max(_chunk_bytes() // each, 8 * columns // self.width, 1),
        )
        return dense.triangle(lax.collapse(triangles, 0, 2), True) if self.sharded else triangles[0]

    def no_worst_rows(self) -> WorstRows:
        return worst_rows.blank(self.shards, self.sample_size, self.dtype)

    def evaluate_fully(
        self, x: Array, estimate: Array, known: Any
    ) -> tuple[Array, WorstRows, Array]:
        groups = -(-self.shard_rows // max(2 * known.indices.shape[1], _group()))
        size, starts = _cover(self.shard_rows, 1 if self._fits_whole else groups)

        def sizes(start: Array) -> Array:
            residual = self._as_rows(self._run_of_rows(x, start, size))
            return row_magnitudes(residual).reshape(self.shards, size)

        return worst_rows.take(sizes, starts, estimate, known, self.form.varying)
