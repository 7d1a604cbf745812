"""J as one small block for each row. Its columns are the entries of the sources that rows read."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.fusion import fusion_barrier
from jaxkacz._numerics.vectors import typical

_LONGEST_GROUP = 16


# Places are made here, so none is negative or out of range.
SURE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def added(terms: Sequence[Array]) -> Array:
    """Their sum, written out so that it is fused."""
    return sum(terms[1:], terms[0])


def scattered(size: int, places: Array, values: Array) -> Array:
    """The sums of the `values` that have each place, over the leading axes that the two share."""
    rest = values.shape[places.ndim :]
    window = rest if math.prod(rest) > 1 else ()  # XLA is slower with a window of one
    empty, values = jnp.zeros((size, *window), values.dtype), values.reshape(-1, *window)
    return empty.at[places.ravel()].add(values, **SURE).reshape(size, *rest)


def group_size(shape: tuple[int, ...]) -> int:
    """How many entries of a source belong together, as those of a pose or a camera do."""
    return shape[-1] if len(shape) > 1 and shape[-1] <= _LONGEST_GROUP else 1


class Part(NamedTuple):
    """What comes from one source."""

    values: Array  # (reads, width, rows): the derivatives of each row's residuals in what it reads
    places: Array | None  # (reads, rows): in the flat source; None if every row takes all of it
    labels: Array  # shaped like the source: the unknown that each entry depends on
    scales: Array  # flat: the derivative of each entry in its unknown, or 0 if it has none
    squares: Any = None  # flat: the sum of the squares of each entry's `values`

    @property
    def group(self) -> int:
        return self.labels.size if self.places is None else group_size(self.labels.shape)

    def measured(self) -> "Part":
        if self.places is None:
            return self._replace(squares=jnp.einsum("awm,awm->a", self.values, self.values))
        return self._replace(squares=self.collect(over_width(jnp.square(self.values))))

    def normalised(self) -> "Part":
        """The same, with the size of each entry's `values` moved to its scale."""
        sizes = over_width(jnp.abs(self.values))
        sizes = typical(sizes.sum(axis=1) if self.places is None else self.collect(sizes))
        values = self.values / self.read(sizes)[:, None]
        return self._replace(values=values, scales=self.scales * sizes).measured()

    def apply(self, entries: Array) -> Array:
        """Its share of each row's change, as (width, rows), if the entries change by these."""
        terms = jnp.unstack(self.values * self.read(self.scales * entries)[:, None])
        return added(terms)

    def transpose(self, weights: Array) -> Array:
        if self.places is None:
            return self.scales * jnp.einsum("awm,wm->a", self.values, weights)
        return self.scales * self.collect(over_width(self.values * weights[None]))

    def from_unknowns(self, vector: Array) -> Array:
        return self.scales * vector.at[self.labels.ravel()].get(**SURE)

    def read(self, entries: Array) -> Array:
        if self.places is None:
            return entries[:, None]
        return entries.at[self.places].get(**SURE)

    def collect(self, by_row: Array) -> Array:
        """The transpose of `read`."""
        assert self.places is not None
        return scattered(self.labels.size, self.places, by_row)


def over_width(terms: Array) -> Array:
    """The sum over the axis before the last."""
    return added(jnp.unstack(terms, axis=-2))


class Blocks(NamedTuple):
    parts: list[Part]
    unknowns: int
    others: tuple[Any, ...] = ()  # in a stack, the `Blocks` of the kinds of rows that follow these

    @property
    def kinds(self) -> "list[Blocks]":
        return [self._replace(others=()), *self.others]

    def _split(self, by_equation: Array) -> list[Array]:
        """One (width, rows) array for each kind of rows."""
        shapes = [kind.parts[0].values.shape[1:] for kind in self.kinds]
        pieces = jnp.split(by_equation, list(accumulate(map(math.prod, shapes)))[:-1])
        return list(map(jnp.reshape, pieces, shapes))

    def _of_kinds(self, parts: list[list[Part]]) -> "Blocks":
        first, *others = (Blocks(own, self.unknowns) for own in parts)
        return first._replace(others=tuple(others))

    def apply(self, vector: Array) -> Array:
        def change(parts: list[Part]) -> Array:
            return added([part.apply(vector.at[part.labels.ravel()].get(**SURE)) for part in parts])

        changes = [change(kind.parts).ravel() for kind in self.kinds]
        return fusion_barrier(
            jnp.concatenate(changes)
        )  # a sum that reads through the places is slow

    def transpose(self, weights: Array) -> Array:
        pairs = zip(self.kinds, self._split(weights), strict=True)
        return added([kind.to_unknowns([p.transpose(w) for p in kind.parts]) for kind, w in pairs])

    def to_unknowns(self, entries: list[Array]) -> Array:
        labels = jnp.concatenate([part.labels.ravel() for part in self.parts])
        return scattered(self.unknowns, labels, jnp.concatenate(entries))

    def column_norms(self) -> Array:
        """Exact unless a row reads an unknown twice."""
        norms = [jnp.abs(part.scales) * jnp.sqrt(part.squares) for part in self.parts]
        sums = typical(self.to_unknowns(norms))  # their squares might overflow
        pairs = zip(norms, self.parts, strict=True)
        shares = [jnp.square(own / sums[part.labels.ravel()]) for own, part in pairs]
        others = (other.column_norms() for other in self.others)
        return reduce(jnp.hypot, others, sums * jnp.sqrt(self.to_unknowns(shares)))

    def weighted(self, rows: Array | None) -> "Blocks":
        if rows is None:
            return self
        return self._of_kinds(
            [
                [part._replace(values=own[None] * part.values).normalised() for part in kind.parts]
                for kind, own in zip(self.kinds, self._split(rows), strict=True)
            ]
        )

    def scaled(self, columns: Array) -> "Blocks":
        return self._of_kinds(
            [
                [part._replace(scales=part.from_unknowns(columns)) for part in kind.parts]
                for kind in self.kinds
            ]
        )

    def constant(self) -> "Blocks":
        """Without derivatives."""
        return self._of_kinds([lax.stop_gradient(kind.parts) for kind in self.kinds])
