"""About the inverse of JᵀJ + diag(ridge), for J in blocks with scaled columns. It is pure JAX.

It works on the entries of the sources, and is exact where those are distinct unknowns and the
Schur complement applies. Otherwise conjugate gradients make up for it.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._blocks.matrix import Blocks, Part, over_width, scattered
from jaxkacz._linear import lapack
from jaxkacz._linear.operator import Linear

# A source's last axis is taken for a group, such as a pose or a camera, up to this length.
_GROUP = 16
# The most unknowns to factor densely, and the most memory and work for their Schur complement.
_MOST_KEPT, _MOST_ENTRIES, _MOST_WORK = 2048, 2**25, 2**33

Inverse = Callable[[list[Array]], list[Array]]


def _group_size(shape: tuple[int, ...]) -> int:
    return shape[-1] if len(shape) > 1 and shape[-1] <= _GROUP else 1


def source_to_eliminate(blocks: Blocks, most_work: int = _MOST_WORK) -> int | None:
    """The largest source of which each row reads one group, if the rest is small."""
    sizes = [part.labels.size for part in blocks.parts]
    alone = [
        index
        for index, part in enumerate(blocks.parts)
        if part.places is not None and len(part.places) == _group_size(part.labels.shape)
    ]
    if (index := max(alone, key=sizes.__getitem__, default=None)) is None:
        return None
    kept = sum(sizes) - sizes[index]
    fits = kept <= _MOST_KEPT and sizes[index] * kept <= _MOST_ENTRIES
    return index if fits and sizes[index] * kept**2 <= most_work else None


def _products(left: Part, right: Part) -> Array:
    return over_width(left.values[:, None] * right.values[None])


def _cross(left: Part, right: Part) -> Array:
    """The dense block of JᵀJ between two sources."""
    height, width = left.labels.size, right.labels.size
    if left.places is None and right.places is None:
        block = jnp.einsum("awm,bwm->ab", left.values, right.values)
    elif left.places is None:
        return _cross(right, left).T
    elif right.places is None:
        block = scattered(height, left.places, _products(left, right).transpose(0, 2, 1))
    else:
        places = left.places[:, None] * width + right.places[None]
        block = scattered(height * width, places, _products(left, right)).reshape(height, width)
    return left.scales[:, None] * block * right.scales[None]


def _group_inverses(part: Part, ridge: Array) -> Array:
    """The inverses of the blocks on the diagonal of one source, as (size, size, groups)."""
    size = part.labels.size if part.places is None else _group_size(part.labels.shape)
    if part.places is None:
        blocks = _cross(part, part)[:, :, None]
    else:
        if size == 1:
            sums = part.collect(over_width(jnp.square(part.values)))
        else:
            groups, offsets = jnp.divmod(part.places, size)
            products = jnp.where(groups[:, None] == groups[None], _products(part, part), 0)
            sums = scattered(
                part.labels.size * size, part.places[:, None] * size + offsets[None], products
            )
        scales = part.scales.reshape(-1, size).T
        blocks = scales[:, None] * sums.reshape(-1, size, size).transpose(1, 2, 0) * scales[None]
    identity = jnp.eye(size, dtype=ridge.dtype)[:, :, None]
    blocks += identity * ridge.reshape(-1, size).T[None]

    def sweep(k: Array, matrix: Array) -> Array:
        """Gauss and Jordan's inversion in place. LAPACK would be called once for each group."""
        unit, row, column = identity[k], matrix[k], matrix[:, k]
        row = jnp.where(unit > 0, 1, row) / row[k][None]
        return jnp.where(
            unit[:, None] > 0, row[None], matrix * (1 - unit[None]) - column[:, None] * row[None]
        )

    return lax.fori_loop(0, size, sweep, blocks)


def _by_groups(inverses: Array, entries: Array) -> Array:
    """Apply them to a flat source, or to each column of a matrix."""
    grouped = entries.reshape(inverses.shape[2], len(inverses), -1)
    terms = (inverses[:, k].T[:, :, None] * grouped[:, k, None] for k in range(len(inverses)))
    return sum(terms, jnp.zeros((), entries.dtype)).reshape(entries.shape)


def _by_elimination(parts: list[Part], ridges: list[Array], index: int) -> Inverse:
    inverses = _group_inverses(parts[index], ridges[index])
    kept = [i for i in range(len(parts)) if i != index]
    if not kept:
        return lambda entries: [_by_groups(inverses, entries[0])]
    across = jnp.concatenate([_cross(parts[index], parts[i]) for i in kept], axis=1)
    carried = _by_groups(inverses, across)
    own = jnp.block([[_cross(parts[i], parts[j]) for j in kept] for i in kept])
    R = lapack.cholesky(
        own + jnp.diag(jnp.concatenate([ridges[i] for i in kept])) - across.T @ carried
    )
    # Rounding may leave it indefinite. The diagonal of JᵀJ is about 1.
    R = jnp.where(jnp.isfinite(R.sum()), R, jnp.eye(len(R), dtype=R.dtype))

    def inverse(entries: list[Array]) -> list[Array]:
        target = jnp.concatenate([entries[i] for i in kept]) - entries[index] @ carried
        rest = lapack.solve_triangular(R, lapack.solve_triangular(R, target, transposed=True))
        found = jnp.split(rest, np.cumsum([len(entries[i]) for i in kept])[:-1].tolist())
        return [
            *found[:index],
            _by_groups(inverses, entries[index]) - carried @ rest,
            *found[index:],
        ]

    return inverse


def preconditioner(blocks: Blocks, ridge: Array) -> Linear:
    parts, index = blocks.parts, source_to_eliminate(blocks)
    used = [part.scales != 0 for part in parts]
    least = 256 * jnp.finfo(ridge.dtype).eps  # it outweighs the rounding errors of the sums
    ridges = [
        jnp.where(u, ridge[p.labels.ravel()] + least, 1) for p, u in zip(parts, used, strict=True)
    ]
    if index is None:
        groups = list(map(_group_inverses, parts, ridges))
        inverse: Inverse = lambda entries: list(map(_by_groups, groups, entries))  # noqa: E731
    else:
        inverse = _by_elimination(parts, ridges, index)

    def apply(gradient: Array) -> Array:
        entries = [
            jnp.where(u, gradient[p.labels.ravel()], 0) for p, u in zip(parts, used, strict=True)
        ]
        return blocks.to_unknowns(
            [jnp.where(u, e, 0) for e, u in zip(inverse(entries), used, strict=True)]
        )

    return apply
