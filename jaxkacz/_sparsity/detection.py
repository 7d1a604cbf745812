"""Find where a Jacobian is nonzero, from a few hundred products with it.

The columns are dealt into buckets. A bucket is probed with random weights z, and again with z times
each digit of the column's number. Where a row has one unknown entry in the bucket, the ratios spell
its column, and a last probe confirms that. What is known is subtracted, and the columns dealt anew.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxkacz._linear.operator import each
from jaxkacz._linear.pattern import Pattern
from jaxkacz._systems.build import build_system
from jaxkacz._systems.derivatives import primitives
from jaxkacz._systems.function import CapturedF
from jaxkacz._tracing.capture import compiled

# Primes, so that the columns of a stencil soon fall into different buckets.
_BUCKETS = (7, 11, 13, 17, 19, 23, 29, 31, 37, 43, 53, 61, 67, 79, 97, 113, 127)
# The most entries to read off directly, row by row.
_DIRECT = 2**25


class TooDense(ValueError):
    pass


class _Point(NamedTuple):
    F: CapturedF
    x: Array
    sizes: np.ndarray  # a typical change of each unknown


@compiled
def _apply(F: CapturedF, x: Array, directions: Array) -> Array:
    return each(build_system(F).operator(x).apply, directions)


@compiled
def _row(F: CapturedF, x: Array, index: Array) -> Array:
    J = build_system(F).operator(x)
    return J.transpose(jnp.zeros_like(J.image).at[index].set(1))


def _round(
    point: _Point,
    known: Any,
    rows: np.ndarray,
    buckets: int,
    eps: float,
    random: np.random.Generator,
) -> tuple[Any, np.ndarray]:
    """The entries of `rows` that one deal shows, and which of those rows still hide others."""
    size = len(point.x)
    slots, base = -(-size // buckets), 2 ** (24 if eps < 1e-12 else 8)
    digits = max(1, math.ceil(math.log(slots, base) - 1e-9))
    # Columns that are a multiple of `buckets` apart share a bucket.
    places = np.arange(slots)
    codes = [(places // base**digit % base + 0.5) / base for digit in range(digits)]
    part = known[rows].tocsc()
    terms = abs(part) @ point.sizes
    found, unsolved = [], np.zeros(len(rows), bool)
    directions = np.zeros((digits + 2, size), point.x.dtype)
    for bucket in range(min(buckets, size)):
        columns = slice(bucket, size, buckets)
        sizes = point.sizes[columns]
        z, check = sizes * random.uniform(1, 2, len(sizes)), random.uniform(-1, 1, len(sizes))
        weights = np.stack([z, z * check, *(z * code[: len(z)] for code in codes)])
        directions[:, columns] = weights
        images = np.asarray(_apply(point.F, point.x, directions))
        directions[:, columns] = 0
        images = images if len(rows) == images.shape[1] else images[:, rows]
        images = images - (part[:, columns] @ weights.T).T if part.nnz else images
        (hit,) = np.nonzero(~(abs(images[0]) <= 512 * eps * terms))
        first = images[0, hit]
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(images[1:, hit] / first, nan=2, posinf=2, neginf=2)
        spelled = np.clip(shares[1:] * base, 0, base - 1).astype(np.int64)
        place = np.minimum(base ** np.arange(digits) @ spelled, len(z) - 1)
        slack = 64 * eps * (4 + terms[hit] / abs(first))
        single = abs(shares[0] - check[place]) < np.minimum(slack, 1e-3)
        for share, code in zip(shares[1:], codes, strict=True):
            single &= abs(share - code[place]) < slack
        unsolved[hit[~single]] = True
        place = place[single]
        found.append((first[single] / z[place], rows[hit[single]], bucket + buckets * place))
    values, *indices = map(np.concatenate, zip(*found, strict=True))
    return scipy.sparse.csr_array((values, tuple(indices)), known.shape), unsolved


def _entries(point: _Point, shape: tuple[int, int], eps: float, random: np.random.Generator) -> Any:
    """J at the point."""
    known, rows, turn = scipy.sparse.csr_array(shape), np.arange(shape[0]), 0
    for _ in range(3 * len(_BUCKETS)):
        buckets = _BUCKETS[turn % len(_BUCKETS)]
        if len(rows) <= 3 * buckets or turn >= len(_BUCKETS):
            break
        found, unsolved = _round(point, known, rows, buckets, eps, random)
        known, turn = known + found, turn + (1 if found.nnz > len(rows) / 4 else 4)
        rows = rows[unsolved]
    if len(rows) > 64 and len(rows) * shape[1] > _DIRECT * 16:
        raise TooDense
    lines, total = [], 0
    for row in rows:
        lines.append(scipy.sparse.csr_array(np.asarray(_row(point.F, point.x, row))[None] != 0))
        total += lines[-1].nnz
        if total > max(_DIRECT, 16 * shape[1]) or (
            len(lines) == 64 and total / 64 * len(rows) > _DIRECT
        ):
            raise TooDense
    pattern = known != 0
    if not lines:
        return pattern
    direct = scipy.sparse.vstack(lines).tocoo()
    return pattern + scipy.sparse.csr_array((direct.data, (rows[direct.row], direct.col)), shape)


def calls_host(F: CapturedF, start: Any) -> bool:
    """A callback runs on another thread, which a scoped `enable_x64` does not reach."""
    return any("callback" in name for name in primitives(jax.make_jaxpr(F)(start)))


def _points_near(F: CapturedF, start: Any, bounds: Any) -> list[_Point]:
    """Two opposite points near the start, so that both sides of a branch in F show."""
    system, random = build_system(F, bounds), np.random.default_rng(0)
    x0 = np.asarray(system.box.clip(system.flatten(start)))
    sizes = abs(x0).astype(float)
    sizes[sizes == 0] = np.median(sizes[sizes > 0]) if sizes.any() else 1
    offset = sizes * random.uniform(0.5, 1, len(x0)) * random.choice([-1, 1], len(x0))

    def point_along(offset: np.ndarray) -> _Point | None:
        """The farthest of a few points at which J is finite."""
        for move in (0.05 * offset, 1e-4 * offset, 1e-4 * abs(offset), 0 * offset):
            x = system.box.clip(jnp.asarray(x0 + move, system.dtype))
            x = jnp.where(x == x0, system.box.clip(jnp.asarray(x0 - move / 2, system.dtype)), x)
            if np.isfinite(_apply(F, x, offset[None].astype(system.dtype))).all():
                return _Point(F, x, sizes)
        return None

    points = [point for point in map(point_along, (offset, -offset)) if point is not None]
    if not points:
        raise ValueError("J's pattern cannot be found: F's derivative is not finite near `x0`.")
    return points


def find_pattern(F: CapturedF, start: Any, bounds: Any) -> Any:
    """The union of J's patterns at points near the start."""
    system, random, points = (
        build_system(F),
        np.random.default_rng(0),
        _points_near(F, start, bounds),
    )
    shape = system.equations, system.unknowns
    find: Callable[[_Point], Any] = partial(_entries, shape=shape, eps=system.eps, random=random)
    pattern = find(points[0])
    if len(points) > 1 and not _covers(pattern, points[1], random):
        pattern = pattern + find(points[1])
    return scipy.sparse.csr_array(pattern, dtype=bool)


@compiled
def _fits(F: CapturedF, x: Array, direction: Array, *, pattern: Pattern) -> Array:
    system = build_system(F)
    J = system.operator(x)
    terms, image = pattern.entries(J) * direction[pattern.columns], J.apply(direction)
    rebuilt, sizes = (jnp.zeros_like(image).at[pattern.rows].add(t) for t in (terms, abs(terms)))
    return ~jnp.any(abs(image - rebuilt) > system.eps**0.5 * (sizes + abs(image)))


def fits(pattern: Pattern, F: CapturedF, start: Any, bounds: Any) -> bool:
    """Whether the entries that the pattern gives make up a random product, near the start."""
    points, random = _points_near(F, start, bounds), np.random.default_rng(1)
    direction = (points[0].sizes * random.uniform(1, 2, pattern.shape[1])).astype(points[0].x.dtype)
    return all(_fits(F, point.x, direction, pattern=pattern) for point in points)


def _covers(pattern: Any, point: _Point, random: np.random.Generator) -> bool:
    """Whether some random sets of columns reach only the rows that the pattern says they can."""
    share = min(0.5, pattern.shape[0] / max(pattern.nnz, 1))
    numbers = pattern.astype(np.float32)
    for _ in range(min(24, math.ceil(6 / share / 3))):
        chosen = random.random((3, len(point.x)), np.float32) < share
        images = np.asarray(_apply(point.F, point.x, (chosen * point.sizes).astype(point.x.dtype)))
        if np.any((images != 0) & (numbers @ chosen.T.astype(np.float32) == 0).T):
            return False
    return True
