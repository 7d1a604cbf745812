"""JᵀJ + diag(ridge), factored on the host. Its ordering and symbolic work are kept.

They depend on the columns alone, so the cache never changes a result.
"""

import threading
from typing import Any

import numpy as np
import scipy.sparse

from jaxkacz._linear.superlu import symmetric_order

try:
    import qdldl
except ImportError:  # the solvers in pure JAX then serve
    qdldl = None

_KEPT = 4
# A factor is refused if it takes more than 2 GB, or fills in so much that iterating is faster: a
# graph that fills in has no narrow places, and so is well conditioned.
_MOST_ENTRIES, _MOST_FILL, _ALWAYS_FINE = 2**27, 40, 2**20
# It has filled in, too, if it holds this share of a dense one.
_MOST_DENSITY = 1 / 10
_SAMPLED_ROWS = 256


def _entries_in_factor(graph: Any) -> float:
    """An estimate without factoring: a row of the factor is a subtree of the elimination tree."""
    order = np.argsort(symmetric_order(graph))
    lower = scipy.sparse.tril(graph[order][:, order], -1, "csr")
    starts, columns, size = lower.indptr.tolist(), lower.indices.tolist(), len(order)
    parents, ancestors = [size] * size, [size] * size
    for row in range(size):  # Liu's algorithm
        for node in columns[starts[row] : starts[row + 1]]:
            while node < row:
                following, ancestors[node] = ancestors[node], row
                parents[node] = min(parents[node], row)
                node = following

    def length(row: int) -> int:
        seen = set[int]()
        for node in columns[starts[row] : starts[row + 1]]:
            while node < row and node not in seen:
                seen.add(node)
                node = parents[node]
        return len(seen) + 1

    # The last rows are the long ones, so the sample is densest there.
    rows = size - np.unique(np.geomspace(1, size, _SAMPLED_ROWS).astype(int))[::-1]
    return float(np.interp(np.arange(size), rows, list(map(length, rows.tolist()))).sum())


def _is_affordable(upper: Any) -> bool:
    size = upper.shape[0]
    if size**2 <= 2 * _ALWAYS_FINE:
        return True
    # Columns with the same neighbours, as a pose's are, count as one.
    whole = (upper + upper.T).astype(bool).tocsr()
    _, nodes = np.unique(
        whole @ np.random.default_rng(0).integers(2**40, size=size), return_index=True
    )
    entries = _entries_in_factor(whole[nodes][:, nodes]) * (size / len(nodes)) ** 2
    filled = min(_MOST_FILL * upper.nnz, _MOST_DENSITY * size**2 / 2)
    return entries <= min(_MOST_ENTRIES, max(_ALWAYS_FINE, filled))


class _Structure:
    def __init__(self, columns: np.ndarray, size: int) -> None:
        self.columns, self.size, self.lock = columns.copy(), size, threading.Lock()
        first, second = np.triu_indices(len(columns))
        low, high = (end(columns[first], columns[second]) for end in (np.minimum, np.maximum))
        # Two reads of one unknown meet on the diagonal from both sides.
        twice = ((low == high) & (first != second)[:, None]).ravel()
        places = low.ravel(), high.ravel()
        pattern = scipy.sparse.csc_array((np.ones(low.size, bool), places), (size, size))
        pattern = (pattern + scipy.sparse.eye_array(size, dtype=bool)).sorted_indices()
        index = np.int32 if low.size + size < 2**31 else np.int64
        pattern.data = np.arange(pattern.nnz, dtype=index)
        self.diagonal, starts = pattern.diagonal(), np.arange(low.size + 1, dtype=index)
        summing = 1.0 + twice, pattern[places], starts
        self.assemble = scipy.sparse.csc_array(summing, (pattern.nnz, low.size))
        self.upper = scipy.sparse.csc_matrix(pattern, dtype=float)
        self.upper.data[:] = 1
        self.is_affordable = _is_affordable(self.upper)
        self.factors: Any = None
        self.is_definite = False

    def _factor(self, entries: np.ndarray) -> None:
        if self.factors is None:  # a matrix that is sure to factor, for the symbolic work
            self.upper.data[self.diagonal] = 2.0 * self.size
            self.factors = qdldl.Solver(self.upper, upper=True)
        self.upper.data[:] = entries
        self.factors.update(self.upper, upper=True)
        # qdldl accepts an indefinite matrix, whose solution need not be a descent direction.
        self.is_definite = bool((self.factors.factors()[1] > 0).all())

    def solve(self, products: np.ndarray, ridge: np.ndarray, targets: np.ndarray) -> np.ndarray:
        entries = self.assemble @ products.ravel()
        entries[self.diagonal] += ridge
        with self.lock:
            if self.factors is None or not np.array_equal(entries, self.upper.data):
                self._factor(entries)
            if not self.is_definite:
                return np.full_like(targets, np.nan)
            return np.stack([self.factors.solve(target.astype(float)) for target in targets])


_structures: list[_Structure] = []
_lock = threading.Lock()


def solve(
    columns: np.ndarray, products: np.ndarray, ridge: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """A solution for each line of `targets`, or NaN if there is no positive definite factor.

    `columns` gives the unknown of each read of each row, and `products` each row's share of JᵀJ for
    the pairs of its reads in an upper triangle.
    """
    with _lock:
        same = (
            s for s in _structures if s.size == len(ridge) and np.array_equal(s.columns, columns)
        )
        structure = next(same, None) or _Structure(columns, len(ridge))
        _structures[:] = [*(s for s in _structures if s is not structure), structure][-_KEPT:]
    if not structure.is_affordable or not np.isfinite(targets).all():
        return np.full_like(targets, np.nan)
    return structure.solve(products, ridge, targets).astype(targets.dtype, copy=False)


def solve_from_blocks(
    columns: np.ndarray, ridge: np.ndarray, targets: np.ndarray, *blocks: np.ndarray
) -> np.ndarray:
    """The same from J's entries, a (reads, width, rows) array for each kind of rows.

    It multiplies in float64: float32 would round the small eigenvalues of JᵀJ away, or below 0.
    """

    def products(block: np.ndarray) -> np.ndarray:
        block = block.astype(float)
        return np.vstack([np.einsum("wm,awm->am", read, block[i:]) for i, read in enumerate(block)])

    return solve(columns, np.hstack(list(map(products, blocks))), ridge, targets)
