"""Eliminate a source whose groups no row shares, and factor what is left densely."""

from collections.abc import Callable
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend import device, lapack
from jaxkacz._backend.control import cond
from jaxkacz._backend.fusion import fusion_barrier
from jaxkacz._blocks.groups import by_groups, cross, inverse_factors, solve_groups
from jaxkacz._blocks.matrix import SURE, Blocks, Part, added, scattered

# The most unknowns to factor densely, and the most memory and work for their Schur complement.
_MOST_KEPT, _MOST_ENTRIES, _MOST_WORK = 2048, 2**25, 2**33
# An entry of a pair of rows takes as long as this many of a dense product.
_PAIR_WORK = 50
# A group with more rows is left to conjugate gradients, since its pairs grow with their square.
_MOST_PARTNERS = 512
# On the CPU they stay in cache. An accelerator waits for the host after each lot.
_CPU_PAIRS, _ACCELERATOR_PAIRS = 2**10, 2**17


def _work(parts: list[Part], index: int) -> tuple[float, float]:
    """That of the complement by a dense product, and by the pairs of rows that share a group."""
    gone, kept = parts[index], [*parts[:index], *parts[index + 1 :]]
    size, width, rows = gone.labels.size, sum(p.labels.size for p in kept), gone.values.shape[-1]
    pairs = rows * (rows * gone.group / size + 1) / 2
    simple = all(len(part.values) <= part.group for part in kept)
    return (
        size * width**2 if size * width <= _MOST_ENTRIES else np.inf,
        _PAIR_WORK * pairs * sum(part.group for part in kept) ** 2 if simple else np.inf,
    )


def source_to_eliminate(blocks: Blocks, most_work: int = _MOST_WORK) -> int | None:
    """The largest source of which each row reads one group, if the rest is small."""
    parts, sizes = blocks.parts, [part.labels.size for part in blocks.parts]
    alone = [i for i, p in enumerate(parts) if p.places is not None and len(p.places) == p.group]
    index = max(alone, key=sizes.__getitem__, default=None)
    if index is None or sum(sizes) - sizes[index] > _MOST_KEPT:
        return None
    return index if min(_work(parts, index)) <= most_work else None


def _in_groups(part: Part) -> tuple[Array, Array]:
    """The group that each row reads, and the row's derivatives in it as (rows, width, group)."""
    if part.places is None:
        return jnp.zeros(part.values.shape[-1], jnp.int32), part.values.T
    groups, offsets = jnp.divmod(part.places, part.group)
    slots = jnp.where(groups == groups[:1], offsets, -1)
    here = jnp.arange(part.group, dtype=slots.dtype)

    def sorted_in() -> Array:
        pairs = zip(slots[:, :, None, None] == here[None, None, None], part.values, strict=True)
        return added([jnp.where(own, values.T[:, :, None], 0) for own, values in pairs])

    if len(slots) != part.group:
        return groups[0], sorted_in()
    return groups[0], cond(jnp.any(slots != here[:, None]), sorted_in, lambda: part.values.T)


def _dot(left: Array, right: Array) -> Array:
    """A product of each row's small matrices, written out so that it is fused."""
    terms = [left[:, :, k, None] * right[:, None, k] for k in range(left.shape[2])]
    return added(terms)


def _by_pairs(gone: Part, factors: Array, kept: list[Part]) -> Array:
    """Σ over the pairs of rows a and b of one group of Kₐᵀ (δₐᵦ - Gₐ Gᵦᵀ) Kᵦ.

    K has a row's derivatives in the kept sources, and G those in the eliminated one, times L⁻ᵀ.
    """
    owners, G = _in_groups(gone)
    G *= gone.scales.reshape(-1, gone.group)[owners][:, None]
    G, read = _dot(G, factors.T[owners]), list(map(_in_groups, kept))

    rows = jnp.arange(len(owners), dtype=jnp.int32)
    shuffled = jnp.any(owners[1:] < owners[:-1])
    order = cond(shuffled, lambda: lax.sort_key_val(owners, rows)[1], lambda: rows)
    sizes = scattered(factors.shape[2], owners, jnp.ones_like(owners))
    light = (sizes <= _MOST_PARTNERS)[owners]
    partners = jnp.where(light[order], jnp.cumsum(sizes, dtype=jnp.int32)[owners[order]] - rows, 1)
    ends = jnp.cumsum(partners, dtype=jnp.int32)
    G = jnp.where(light[:, None, None], G, 0)
    at_once = _CPU_PAIRS if device.is_cpu() else min(_ACCELERATOR_PAIRS, 4 * len(rows))
    identity, lanes = jnp.eye(G.shape[1], dtype=G.dtype)[None], jnp.arange(at_once, dtype="i")

    def add(carry: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        done, first, totals = carry
        # Each row has a pair, so these pairs begin with as many rows at most.
        begins = ends.at[first + lanes].get(mode="fill", fill_value=2**31 - 1) - done
        marks = jnp.zeros_like(lanes).at[begins].add(1, mode="drop")
        own = jnp.minimum(first + jnp.cumsum(marks, dtype=jnp.int32), len(rows) - 1)
        left = ends[own] - done - lanes
        a, b = order[own], order.at[own + left - 1].get(mode="clip")
        # Half of each pair with itself, since the transpose is added.
        middle = jnp.where((left == 1)[:, None, None], identity, 0) - _dot(G[a], G[b].mT)
        middle *= jnp.clip(left, 0, 2).astype(G.dtype)[:, None, None] / 2
        middle = fusion_barrier(middle)
        right = fusion_barrier([(g[b], _dot(middle, K[b])) for g, K in read])
        sides = product([(g[a], K[a].mT) for g, K in read], right)
        totals = [
            total.at[above, beside].add(_dot(Ka, Kb), **SURE)
            for total, ((above, Ka), (beside, Kb)) in zip(totals, sides, strict=True)
        ]
        return done + len(lanes), own[-1], totals

    shapes = [(part.labels.size // part.group, part.group) for part in kept]
    empty = [jnp.zeros((p[0], q[0], p[1], q[1]), G.dtype) for p, q in product(shapes, shapes)]
    start = jnp.int32(0), jnp.int32(0), empty
    totals: Any = iter(lax.while_loop(lambda carry: carry[0] < ends[-1], add, start)[2])
    half = jnp.block(
        [[next(totals).swapaxes(1, 2).reshape(p[0] * p[1], -1) for _ in shapes] for p in shapes]
    )
    scales = jnp.concatenate([part.scales for part in kept])
    return scales[:, None] * (half + half.T) * scales[None]


def by_elimination(
    parts: list[Part], ridges: list[Array], index: int
) -> Callable[[list[Array]], list[Array]]:
    """The inverse of JᵀJ + diag(ridges), on the entries of each source."""
    gone, factors = parts[index], inverse_factors(parts[index], ridges[index])
    if len(parts) == 1:
        return lambda entries: [solve_groups(factors, entries[0])]

    def others(items: list[Any]) -> list[Any]:
        return [*items[:index], *items[index + 1 :]]

    kept = others(parts)
    ends = np.cumsum([part.labels.size for part in kept])[:-1].tolist()
    densely, in_pairs = _work(parts, index)
    if in_pairs < densely:
        complement = _by_pairs(gone, factors, kept)

        def towards(entries: Array) -> Array:
            return jnp.concatenate([part.transpose(gone.apply(entries)) for part in kept])

        def back(rest: Array) -> Array:
            terms = list(map(Part.apply, kept, jnp.split(rest, ends)))
            return gone.transpose(added(terms))
    else:
        across = jnp.concatenate([cross(gone, part) for part in kept], axis=1)
        own = jnp.block([[cross(left, right) for right in kept] for left in kept])
        whitened = by_groups(factors, across)
        complement = own - whitened.T @ whitened
        towards, back = across.__rmatmul__, across.__matmul__  # type: ignore[assignment]
    R = lapack.cholesky(complement + jnp.diag(jnp.concatenate(others(ridges))))
    # Rounding may leave it indefinite. The diagonal of JᵀJ is about 1.
    R = jnp.where(jnp.isfinite(R.sum()), R, jnp.eye(len(R), dtype=R.dtype))

    def inverse(entries: list[Array]) -> list[Array]:
        target = jnp.concatenate(others(entries)) - towards(solve_groups(factors, entries[index]))
        rest = lapack.solve_triangular(R, lapack.solve_triangular(R, target, transposed=True))
        found = jnp.split(rest, ends)
        found.insert(index, solve_groups(factors, entries[index] - back(rest)))
        return found

    return inverse
