"""A system whose rows can be evaluated on their own.

The data is viewed as `(shards, rows in a shard, ...)`, and every slice or gather acts on the
second axis alone. Each device then reads only what it holds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxkacz._numerics.control import vary
from jaxkacz._numerics.vectors import norm, row_magnitudes
from jaxkacz._systems.problem import Problem
from jaxkacz._systems.rows import count_rows
from jaxkacz._systems.system import Linearization, Placement, System

# Rows are evaluated at once up to this many bytes of intermediate values, and beyond it in
# chunks: on the CPU, small enough to stay in cache.
_AT_ONCE_BYTES = 2**25
_CPU_CHUNK_BYTES = 2**20
# A full pass holds this many residuals at a time.
_GROUP = 2**16


def _bytes_written(jaxpr: Any) -> int:
    def written(equation: Any) -> int:
        kinds = (variable.aval for variable in equation.outvars)
        own = sum(kind.size * kind.dtype.itemsize for kind in kinds if hasattr(kind, "dtype"))
        return own + sum(map(_bytes_written, jaxprs_in_params(equation.params)))

    return sum(map(written, jaxpr.eqns))


def _cost(function: Callable[[Array], Any], x: Array) -> int:
    return _bytes_written(jax.make_jaxpr(function)(x).jaxpr)


def _cover(total: int, parts: int) -> tuple[int, Array]:
    """The size and starts of equal windows over `range(total)`. The last may overlap."""
    size = -(-total // parts)
    return size, jnp.minimum(jnp.arange(-(-total // size), dtype=jnp.int32) * size, total - size)


class RowSystem(System):
    def __init__(self, problem: Problem, placement: Placement, bounds: Any = None) -> None:
        super().__init__(problem, placement, bounds)
        self.rows, self.shards = count_rows(problem.data), problem.shards
        self.width = self.trace.residual.size * (1 + self.trace.residual.is_complex)
        self.shard_rows = self.rows // self.shards

    def _residuals(self, x: Array, data: Any) -> Any:
        return self._call(self.unflatten(x), replace(self.problem, data=data))[0]

    def _by_shard(self, x: Array, data: Any) -> Array:
        """Residuals `(shards, k, width)` of data whose rows lie along one axis."""
        numbers = self.trace.residual.numbers(
            self._residuals(x, data), self.dtype, (count_rows(data),)
        )
        return numbers.reshape(self.shards, -1, self.width)

    def _take(self, take: Callable[[Array], Array]) -> Any:
        def from_leaf(leaf: Array) -> Array:
            split = leaf.reshape(self.shards, self.shard_rows, *leaf.shape[1:])
            return lax.collapse(take(split), 0, 2)

        return jax.tree.map(from_leaf, self.problem.data)

    def _window(self, start: Array | int, size: int) -> Any:
        return self._take(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, axis=1))

    def _gather(self, indices: Array) -> Any:
        pick = jax.vmap(lambda shard, local: shard.at[local].get(mode="promise_in_bounds"))
        return self._take(lambda leaf: pick(leaf, indices))

    @cached_property
    def _row_bytes(self) -> int:
        """What one more row in each shard adds to the memory of an evaluation."""

        def cost(size: int) -> int:
            return _cost(lambda x: self._by_shard(x, self._window(0, size)), self.origin)

        return max(1, (cost(min(2, self.shard_rows)) - cost(1)) // self.shards)

    @cached_property
    def _fits_whole(self) -> bool:
        """Whether all rows at once take little memory beside the data. Chunks must copy it."""
        data = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.problem.data))
        needed = _cost(lambda x: self._residuals(x, self.problem.data), self.origin)
        return needed <= max(_AT_ONCE_BYTES * self.shards, data // 8)

    def _in_chunks(self, x: Array, count: int, fetch: Callable[[Any, int], Any]) -> Array:
        """Residuals of `count` rows a shard, of which `fetch(start, size)` gives the data."""

        def evaluate(x: Array, start: Any, size: int) -> Array:
            return self._by_shard(x, fetch(start, size))

        needed = count * self._row_bytes
        if needed <= _AT_ONCE_BYTES:
            return evaluate(x, 0, count)
        budget = _CPU_CHUNK_BYTES if jax.default_backend() == "cpu" else _AT_ONCE_BYTES
        # Each chunk's vjp writes a whole gradient, which must not outweigh the chunk.
        budget = max(budget, 8 * self.unknowns * self.dtype.itemsize)
        size, starts = _cover(count, -(-needed // budget))
        # The vjp evaluates each chunk again, since keeping them all is what chunks avoid.
        chunk = jax.checkpoint(lambda x, start: evaluate(x, start, size), prevent_cse=False)
        chunks = lax.map(lambda start: chunk(x, start), starts)
        leading = lax.collapse(jnp.moveaxis(chunks[:-1], 0, 1), 1, 3)
        return jnp.concatenate([leading, chunks[-1, :, len(starts) * size - count :]], axis=1)

    def _run_of_rows(self, x: Array, start: Array | int, count: int) -> Array:
        if count == self.shard_rows and self._fits_whole:
            return self._by_shard(x, self.problem.data)
        return self._in_chunks(x, count, lambda at, size: self._window(start + at, size))

    def _as_rows(self, residual: Array) -> Array:
        return residual.reshape(-1) if self.width == 1 else residual.reshape(-1, self.width)

    def residual(self, x: Array) -> Array:
        return self._as_rows(self._run_of_rows(x, 0, self.shard_rows))

    def residual_at(self, x: Array, indices: Array) -> Array:
        """The residuals of the rows `indices`, which has one line of local indices a shard."""

        def fetch(start: Any, size: int) -> Any:
            return self._gather(lax.dynamic_slice_in_dim(indices, start, size, axis=1))

        return self._as_rows(self._in_chunks(x, indices.shape[1], fetch))

    def row_norms(self, x: Array, at: Linearization, indices: Array | None) -> Array:
        """‖∇Fᵢ‖ from each row's own gradient."""
        if self.sharded:  # one row cannot be split between devices
            return super().row_norms(x, at, indices)

        def one(row: Any) -> Array:
            data = jax.tree.map(lambda leaf: leaf[None], row)
            return norm((jax.jacrev if self.has_vjp else jax.jacfwd)(self._by_shard)(x, data))

        data = self.problem.data if indices is None else self._gather(indices)
        each = self._row_bytes + self.unknowns * self.width * self.dtype.itemsize
        batch = max(1, _CPU_CHUNK_BYTES // each)
        return lax.map(one, data, batch_size=batch)

    def audit(self, x: Array, slots: int, ordered: bool) -> tuple[Array, Array]:
        """‖F(x)‖ over all rows, in bounded memory, and `slots` distinct suspect rows a shard.

        The rows are dealt out to the slots, and each slot keeps its worst. If `ordered`, the
        worst of these come first.
        """
        groups = 1 if self._fits_whole else max(1, self.shard_rows // max(slots, _GROUP))
        size, starts = _cover(self.shard_rows, groups)
        offsets = jnp.arange(size, dtype=jnp.int32)
        slot = jnp.arange(slots, dtype=jnp.int32)

        def fold(carry: tuple[Array, ...], start: Array) -> tuple[tuple[Array, ...], None]:
            total, worst, suspects, seen = carry
            residual = self._run_of_rows(x, start, size)
            scores = row_magnitudes(self._as_rows(residual)).reshape(self.shards, size)
            new = (start + offsets >= seen)[None]
            total = norm(jnp.stack([total, norm(jnp.where(new, scores, 0))]))
            padded = jnp.pad(
                jnp.where(new, scores, -1), ((0, 0), (0, -size % slots)), constant_values=-1
            )
            dealt = padded.reshape(self.shards, -1, slots)
            score = jnp.max(dealt, axis=1)
            row = start + lax.argmax(dealt, 1, jnp.int32) * slots + slot[None]
            suspects = jnp.where(score > worst, row, suspects)
            return (total, jnp.maximum(worst, score), suspects, start + size), None

        suspects = jnp.broadcast_to(slot, (self.shards, slots))
        worst = jnp.full(suspects.shape, -1, self.dtype)
        found = vary((jnp.zeros((), self.dtype), worst, suspects), self.trace.varying)
        start: tuple[Array, ...] = (*found, jnp.zeros((), jnp.int32))
        (total, worst, suspects, _), _ = lax.scan(fold, start, starts)
        return total, lax.sort_key_val(-worst, suspects)[1] if ordered else suspects
