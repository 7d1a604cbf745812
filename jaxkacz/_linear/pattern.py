"""Where a matrix is nonzero, and how to get those entries from few products."""

import copy
import hashlib
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxkacz._linear.colouring import colour, heavy_rows
from jaxkacz._linear.operator import Linear, Operator, each

# Products are taken together only while they stay in cache.
_AT_ONCE = 2**17


class Compression(NamedTuple):
    colours: np.ndarray  # of the columns
    heavy: np.ndarray  # rows that take a transposed product each
    places: np.ndarray  # of the entries, in all those products laid end to end


def with_entries(matrix: Any, values: np.ndarray) -> Any:
    """SciPy's constructor would check the indices, which takes as long as a small factorisation."""
    other = copy.copy(matrix)
    other.data = values
    return other


class Pattern:
    """It compares by content, so that an equal one causes no compilation."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csc_array(matrix != 0)
        self.matrix.sort_indices()
        self.shape, self.size = self.matrix.shape, self.matrix.nnz
        self.rows = self.matrix.indices.astype(np.intp)  # NumPy would convert it at each use
        self.columns = np.repeat(
            np.arange(self.shape[1], dtype=np.int32), np.diff(self.matrix.indptr)
        )
        places = np.stack([self.rows, self.columns], dtype=np.int32)
        self._key = self.shape, hashlib.sha256(places.data).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The places of the entries on the diagonal."""
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def in_three_bands(self) -> np.ndarray | None:
        """The places of the entries in a 3 × m array of the diagonals, if they all lie on those."""
        bands = self.columns - self.rows + 1
        return bands * self.shape[0] + self.rows if np.all((bands >= 0) & (bands < 3)) else None

    def filled(self, values: np.ndarray) -> Any:
        return with_entries(self.matrix, values)

    @cached_property
    def compression(self) -> Compression:
        height, width = self.shape
        heavy = heavy_rows(np.bincount(self.rows, minlength=height))
        light = ~np.isin(self.rows, heavy)
        entries = np.ones(light.sum(), bool), (self.rows[light], self.columns[light])
        colours = colour(scipy.sparse.csr_array(entries, self.shape))
        by_row = (
            (colours.max() + 1) * height + np.searchsorted(heavy, self.rows) * width + self.columns
        )
        places = np.where(light, colours[self.columns] * height + self.rows, by_row)
        return Compression(
            colours.astype(np.int32),
            heavy.astype(np.int32),
            places.astype(np.min_scalar_type(-places.max(initial=2**30))),
        )

    def entries(self, A: Operator) -> Array:
        """A's entries, column by column."""
        colours, heavy, places = self.compression

        def products(linear: Linear, labels: Any, wanted: np.ndarray) -> Array:
            def one(label: Array) -> Array:
                return linear((labels == label).astype(A.source.dtype))

            together = len(wanted) * max(self.shape) <= _AT_ONCE
            return (each if together else lax.map)(one, jnp.asarray(wanted)).ravel()

        parts = [products(A.apply, colours, np.arange(colours.max() + 1, dtype=np.int32))]
        if len(heavy):
            parts.append(products(A.transpose, jnp.arange(self.shape[0], dtype=jnp.int32), heavy))
        return jnp.concatenate(parts).at[places].get(mode="promise_in_bounds")
