"""Sparse factorisation on the host.

Factors cannot live in a JAX array, so each solve is given the matrix's entries and looks its
factors up by them. They depend on nothing else, so the cache never changes a result.
"""

import contextlib
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.sparse.csgraph import breadth_first_order, structural_rank
from scipy.sparse.linalg import spilu, splu

from jaxkacz._linear.factor_threads import KeptLU
from jaxkacz._linear.pattern import Pattern, with_entries
from jaxkacz._linear.singular import harmless_stride

# The cache keeps the newest factors, and older ones within these limits.
_MOST_FACTORS, _MOST_ENTRIES = 64, 2**23
# A diagonal entry is a good pivot at the first share of its row, and is passed over below the
# second. What such small pivots lose, refinement with true products wins back.
_GOOD_PIVOT, _POOR_PIVOT = 0.01, 1e-6
_PIECE = 2**12
# A solve that magnifies by this share of 1/ε has met a pivot that is all rounding.
_SINGULAR = 1e-2
# Factoring this many entries costs less than keeping the factors and calling the host with them.
FEW = 2**12

Solve = Callable[[np.ndarray, bool], np.ndarray]


class _Factors(NamedTuple):
    pattern: Pattern
    numbers: np.ndarray
    solve: Solve
    size: int


_cache: list[_Factors] = []
_lock = threading.Lock()


class _Order(NamedTuple):
    """A symmetric permutation, and the transposed pattern under it."""

    forward: np.ndarray  # the new place of each row and column
    backward: np.ndarray
    permuted: Any  # its data gives each entry's old place


def symmetric_order(matrix: Any) -> np.ndarray:
    """Minimum degree on A + Aᵀ. Lines that touch most others go last, or it takes n² time."""
    size = matrix.shape[0]
    graph = (abs(matrix) + abs(matrix.T)).astype(bool).astype(float).tocsc()
    hub = np.diff(graph.indptr) > max(64, 10 * size**0.5)
    (light,) = np.nonzero(~hub)
    places = np.empty(size, np.int64)
    places[hub] = np.arange(len(light), size)
    if len(light):
        # SciPy gives an ordering only with factors, so ask for the cheapest ones.
        stand_in = (graph[light][:, light] + 4 * size * scipy.sparse.eye_array(len(light))).tocsc()
        options = {"SymmetricMode": True}
        places[light] = spilu(
            stand_in, 0.9, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        ).perm_c
    return places


def _ordered(matrix: Any) -> _Order:
    forward = symmetric_order(matrix)
    backward = np.argsort(forward)
    numbered = scipy.sparse.csc_array(
        (np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape
    )
    permuted = numbered[backward][:, backward].T.tocsc()
    permuted.sum_duplicates()  # it sorts, and spares `splu` the test
    permuted.data -= 1
    return _Order(forward, backward, permuted)


@lru_cache(8)
def _order_of(pattern: Pattern) -> _Order:
    return _ordered(pattern.matrix)


@lru_cache(8)
def fill_per_row(pattern: Pattern) -> float:
    """About how many entries a row of the factors has, as a connected piece of the graph shows."""
    nodes = breadth_first_order(pattern.matrix, pattern.shape[0] // 2, False, False)[:_PIECE]
    identity = scipy.sparse.eye_array(len(nodes))
    piece = (pattern.matrix[nodes][:, nodes] + 2 * len(nodes) * identity).tocsc()
    return _on_the_diagonal(piece.data, _ordered(piece), splu).nnz / len(nodes)


def _lu_for(pattern: Pattern) -> Any:
    return splu if pattern.size <= FEW else KeptLU


def _on_the_diagonal(values: np.ndarray, order: _Order, lu: Any) -> Any:
    """Pivots that keep to the diagonal keep the low fill of a symmetric ordering."""
    matrix = with_entries(order.permuted, values[order.permuted.data])
    options = {"SymmetricMode": True, "Equil": False}
    return lu(matrix, "NATURAL", _POOR_PIVOT, relax=1, panel_size=2, options=options)


def _by_superlu(pattern: Pattern, values: np.ndarray) -> tuple[Solve, int]:
    """It factors Aᵀ, since SuperLU's transposed solve is up to twice as fast as its plain one."""
    size, lu = pattern.shape[0], _lu_for(pattern)
    rows = _row_scales(np.bincount(pattern.rows, abs(values), size))
    values = values * rows[pattern.rows]
    # As many weak pivots as a grid has boundary points cause little fill.
    if size - np.count_nonzero(abs(values[pattern.diagonal]) >= _GOOD_PIVOT) <= 4 * size**0.5:
        forward, backward, _ = order = _order_of(pattern)
        factors = _on_the_diagonal(values, order, lu)
    else:
        factors = lu(pattern.filled(values).T.tocsc(), "COLAMD", 0.1)
        forward = backward = np.arange(size)

    def solve(target: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return rows * factors.solve(target[backward], "N")[forward]
        return factors.solve((rows * target)[backward], "T")[forward]

    return solve, factors.nnz


def _as_tridiagonal(pattern: Pattern, values: np.ndarray) -> tuple[Solve, int]:
    """Ten times as fast as SuperLU. For a wider band, LAPACK is no faster."""
    bands = np.zeros((3, pattern.shape[0]))
    bands.ravel()[pattern.in_three_bands] = values
    rows = _row_scales(abs(bands).sum(axis=0))
    bands *= rows
    *factors, singular = dgttrf(bands[0, 1:], bands[1], bands[2, :-1], True, True, True)
    if singular:
        raise RuntimeError("The matrix is singular.")

    def solve(target: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return rows * dgttrs(*factors, target, "T")[0]
        return dgttrs(*factors, rows * target, "N", True)[0]

    return solve, sum(map(len, factors))


def _row_scales(sums: np.ndarray) -> np.ndarray:
    return 1 / np.where(sums > 0, sums, 1)


def _damped(pattern: Pattern, values: np.ndarray, damping: float) -> tuple[Solve, int]:
    """Least squares, by [[αI, A], [Aᵀ, -βI]], which stays sparse where AᵀA would not."""
    (height, width), matrix = pattern.shape, pattern.filled(values)
    norms = np.sqrt(matrix.multiply(matrix).sum(axis=0))
    # With more unknowns than equations, scaling the columns would change the shortest solution.
    norms = np.where(norms > 0, norms if height >= width else norms.max(), 1)
    norms = np.ones(width) if damping else norms  # a damping is meant for the columns as they are
    scaled, ridge = matrix @ scipy.sparse.diags_array(1 / norms), max(damping, 1e-20) ** 0.5
    identities = [scipy.sparse.eye_array(size) * ridge for size in matrix.shape]
    whole = scipy.sparse.block_array([[identities[0], scaled], [scaled.T, -identities[1]]]).tocsc()
    factors = _lu_for(pattern)(whole, "COLAMD", 0.1)

    def solve(target: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return factors.solve(np.concatenate([np.zeros(height), target / norms]))[:height]
        return factors.solve(np.concatenate([target, np.zeros(width)]))[height:] / norms

    return solve, factors.nnz


@lru_cache(8)
def _may_be_regular(pattern: Pattern) -> bool:
    """SuperLU reads uninitialised memory on a matrix that is singular by its pattern alone."""
    height, width = pattern.shape
    full = len(pattern.diagonal) == width
    return height == width and (full or structural_rank(pattern.matrix) == width)


def _guarded(exactly: Solve, pattern: Pattern, values: np.ndarray, dtype: Any) -> Solve:
    """If A is singular but for rounding, a solution may be huge along its null space. Least squares
    then stands in. A solve for random numbers tells that A from one that is ill-conditioned."""
    eps = float(np.finfo(dtype).eps)

    def growth(solution: np.ndarray, target: np.ndarray) -> float:
        return max(solution.max(), -solution.min()) / max(target.max(), -target.min())

    @cache
    def for_long_solutions() -> Solve:
        probe = np.random.default_rng(0).uniform(-1, 1, pattern.shape[0])
        is_singular = growth(exactly(probe, False), probe) > _SINGULAR / eps
        return _damped(pattern, values, eps**1.25)[0] if is_singular else exactly

    def solve(target: np.ndarray, transposed: bool) -> np.ndarray:
        found = exactly(target, transposed)
        if growth(found, target) <= harmless_stride(eps) or for_long_solutions() is exactly:
            return found
        return for_long_solutions()(target, transposed)

    return solve


def _factor(pattern: Pattern, numbers: np.ndarray) -> tuple[Solve, int]:
    values, (shift, damping) = numbers[:-2].astype(float), numbers[-2:].tolist()
    values[~np.isfinite(values)] = 0
    if shift:
        values[pattern.diagonal] *= 1 + shift
    if damping == 0 and _may_be_regular(pattern):
        with contextlib.suppress(RuntimeError):  # it is singular
            banded = pattern.in_three_bands is not None
            exactly, size = (_as_tridiagonal if banded else _by_superlu)(pattern, values)
            return _guarded(exactly, pattern, values, numbers.dtype), size
    return _damped(pattern, values, damping)


def _cached(pattern: Pattern, numbers: np.ndarray) -> Solve:
    bits = numbers.view(f"u{numbers.itemsize}")
    with _lock:
        candidates = list(_cache)
    sparse = slice(None, None, len(bits) // 64 + 1)
    for known in reversed(candidates):
        if (
            known.pattern == pattern
            and np.array_equal(known.numbers[sparse], bits[sparse])
            and np.array_equal(known.numbers, bits)
        ):
            break
    else:
        known = _Factors(pattern, bits.copy(), *_factor(pattern, numbers))
    with _lock:
        _cache[:] = [*(other for other in _cache if other is not known), known][-_MOST_FACTORS:]
        while sum(other.size for other in _cache[:-1]) > _MOST_ENTRIES:
            del _cache[0]
    return known.solve


def solve(pattern: Pattern, transposed: bool, numbers: Any, target: Any) -> np.ndarray:
    """A⁺ target, or (Aᵀ)⁺ target. `numbers` are A's entries, and then a shift and a damping."""
    numbers, target = np.asarray(numbers), np.asarray(target)
    if not (target.any() and np.isfinite(target).all()):  # a member of a batch with nothing to do
        return np.zeros(pattern.shape[0 if transposed else 1], target.dtype)
    inverse = _factor(pattern, numbers)[0] if pattern.size <= FEW else _cached(pattern, numbers)
    with np.errstate(all="ignore"):
        return inverse(np.asarray(target, float), transposed).astype(target.dtype, copy=False)
