"""Group the columns of a sparse matrix so that no two of a group share a row.

One product with the sum of a group's columns then shows all their entries.
"""

from typing import Any

import numpy as np


def heavy_rows(counts: np.ndarray) -> np.ndarray:
    """The rows that are cheaper to take one at a time: each would need a colour for every entry."""
    order = np.argsort(-counts, kind="stable")[:1024]
    cost = 2 * np.arange(len(order)) + counts[order]
    best = int(np.argmin(cost))
    return np.sort(order[: best if cost[best] < cost[0] / 2 else 0])


def _by_remainder(pattern: Any, fewest: int) -> np.ndarray | None:
    """On a regular grid, the column's number modulo something small will do."""
    starts = pattern.indptr[:-1][np.diff(pattern.indptr) > 0]

    def separates(colours: int, rows: int) -> bool:
        end = starts[rows] if rows < len(starts) else pattern.nnz
        bits = np.uint64(1) << (pattern.indices[:end] % colours).astype(np.uint64)
        return np.array_equal(
            np.add.reduceat(bits, starts[:rows]), np.bitwise_or.reduceat(bits, starts[:rows])
        )

    for colours in range(fewest, min(3 * fewest // 2 + 2, 56)):
        if separates(colours, len(starts) // 16 + 1) and separates(colours, len(starts)):
            return np.arange(pattern.shape[1]) % colours
    return None


def colour(pattern: Any) -> np.ndarray:
    """A colour for each column of a CSR pattern. Each takes as many columns as it can (Luby)."""
    height, width = pattern.shape
    if pattern.nnz == 0:
        return np.zeros(width, int)
    counts = np.diff(pattern.indptr)
    if (colours := _by_remainder(pattern, int(counts.max()))) is not None:
        return colours
    rank = np.random.default_rng(0).permutation(width).astype(np.int32)
    colours, current = np.full(width, -1), 0
    left = np.repeat(np.arange(height, dtype=np.int32), counts), pattern.indices
    while len(left[0]):
        rows, columns = left
        while len(rows):
            # A column is taken if it comes first in all its rows, and those rows are then closed.
            ranks, first = rank[columns], np.full(height, width, np.int32)
            np.minimum.at(first, rows, ranks)
            beaten, closed = np.zeros(width, bool), np.zeros(height, bool)
            beaten[columns[ranks > first[rows]]] = True
            taken = ~beaten[columns]
            colours[columns[taken]], closed[rows[taken]] = current, True
            barred = np.zeros(width, bool)
            barred[columns[closed[rows]]] = True
            still = ~barred[columns]
            rows, columns = rows[still], columns[still]
        open_ = colours[left[1]] < 0
        left, current = (left[0][open_], left[1][open_]), current + 1
    return np.maximum(colours, 0)
