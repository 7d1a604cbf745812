"""A system that is a stack of others. Its residual is theirs, flat and end to end.

A sample is drawn from the *lead*, the part with the most rows, and the other parts follow it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._blocks.jacobian import stacked_operator
from jaxkacz._linear import dense
from jaxkacz._linear.operator import Operator
from jaxkacz._numerics.vectors import norm
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.function import CapturedFunction, CapturedStack
from jaxkacz._systems.system import System
from jaxkacz._systems.worst_rows import WorstRows

T = TypeVar("T")

# A part joins a sample whole if it has at most this share of the sample's rows and of its cost.
_SMALL_SHARE = 0.25


class StackSystem(System):
    def __init__(self, F: CapturedStack, bounds: Any = None) -> None:
        super().__init__(F, bounds)
        self._parts = [
            System(part, bounds) if part.data is None else RowSystem(part, bounds)
            for part in F.parts
        ]
        self._lead = max(self._parts, key=lambda part: (part.separable, part.rows))
        self._others = [part for part in self._parts if part is not self._lead]
        self.separable, self.shards = self._lead.separable, self._lead.shards

    @property
    def parts(self) -> list[System]:
        return self._parts

    @property
    def population(self) -> int:
        return self._lead.rows

    @cached_property
    def row_bytes(self) -> int:  # type: ignore[override]
        """For each row of the lead, with its share of the other rows."""
        total = sum(part.rows * part.row_bytes for part in self._parts if part.separable)
        return total // self.population

    def recomputes_for(self, count: int) -> bool:
        return any(part.recomputes_for(self._rows_to_join(part, count)) for part in self._parts)

    @property
    def jacobian_passes(self) -> int:
        return max(part.jacobian_passes for part in self._parts)

    def _rows_to_join(self, part: System, count: int) -> int:
        """How many rows of a part go with `count` of the lead's."""
        if not part.separable or part is self._lead:
            return count if part is self._lead else part.rows
        most = _SMALL_SHARE * count * min(1, self._lead.row_bytes / part.row_bytes)
        if part.rows <= most:
            return part.rows
        return math.ceil(part.rows * count / self.population / part.shards) * part.shards

    def passes_for(self, count: int) -> float:
        sampled = [part for part in self._parts if part.separable] or [self._lead]
        drawn = sum(self._rows_to_join(part, count) for part in sampled)
        return drawn / sum(part.rows for part in sampled)

    def subset(self, indices: Array) -> System:
        """Each part is weighted so that its cost is, on average, the same share of its total."""

        def of_part(part: System) -> CapturedFunction:
            count = self._rows_to_join(part, indices.size)
            weight = (indices.size / self.population * part.rows / count) ** 0.5
            if part is self._lead:
                part = part.subset(indices)
            elif count < part.rows:
                part = part.subset(self._at_same_places(indices, part, count))
            return replace(part.F, weight=part.F.weight * weight)

        sample = StackSystem(CapturedStack.of(list(map(of_part, self._parts))), self.bounds)
        sample.modes = self.modes
        for own, whole in zip(sample.parts, self._parts, strict=True):
            own.modes = whole.modes
        return sample

    def _at_same_places(self, indices: Array, part: System, count: int) -> Array:
        """The lead's rows are drawn uniformly, and so then are these rows of another part."""
        shards = part.shards if part.separable else 1
        chosen = indices.ravel()[np.linspace(0, indices.size - 1, count).astype(np.int32)]
        rows = part.rows // shards
        places = ((chosen.astype(np.float32) + 0.5) * (rows / self.shard_rows)).astype(jnp.int32)
        shift = indices.sum(dtype=jnp.int32) if rows > self.shard_rows else 0  # or some never come
        return ((places + shift) % rows).reshape(shards, -1)

    def residual(self, x: Array) -> Array:
        return jnp.concatenate([part.residual(x).ravel() for part in self._parts])

    def as_output(self, residual: Array) -> Any:
        ends = np.cumsum([part.equations for part in self._parts])[:-1].tolist()
        pairs = zip(self._parts, jnp.split(residual, ends), strict=True)
        return jax.tree.unflatten(self.F.nesting, [part.as_output(own) for part, own in pairs])

    def aux(self, x: Any) -> Any:
        found = [part.aux(x) for part in self._parts]
        return jax.tree.unflatten(self.F.nesting, found) if self.F.has_aux else None

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        residuals, matrices = zip(*(part.jacobian(x) for part in self._parts), strict=True)
        return jnp.concatenate(residuals), jnp.concatenate(matrices)

    def triangle(self, x: Array) -> Array:
        return dense.triangle(jnp.concatenate([part.triangle(x) for part in self._parts]))

    @property
    def reads_few(self) -> bool:
        return self._lead.reads_few and all(part.has_blocks for part in self._others)

    @property
    def fills_in(self) -> bool:
        return self.reads_few and self._lead.fills_in

    def blocks(self, x: Array) -> Operator:
        return stacked_operator([part.blocks(x) for part in (self._lead, *self._others)])

    def fold(
        self, measure: Callable[[System], T], merge: Callable[[T, T], T], zero: T, size: int = 0
    ) -> T:
        """The leading axis runs over the shards of every part."""
        found = [part.fold(measure, merge, zero, size) for part in self._parts]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)

    def no_worst_rows(self) -> WorstRows:
        return self._lead.no_worst_rows()

    def evaluate_fully(
        self, x: Array, estimate: Array, known: Any
    ) -> tuple[Array, WorstRows, Array]:
        size, worst_rows, news = self._lead.evaluate_fully(x, estimate, known)
        return norm(jnp.stack([size, *(part.norm(x) for part in self._others)])), worst_rows, news
