"""About the inverse of JᵀJ + diag(ridge), for J in blocks with scaled columns. It is pure JAX.

It works on the entries of the sources, and is exact where those are distinct unknowns and the
Schur complement applies. Otherwise conjugate gradients make up for it. In a stack, the
other kinds of rows count by their diagonal alone.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxkacz._blocks import schur
from jaxkacz._blocks.groups import inverse_factors, solve_groups
from jaxkacz._blocks.matrix import Blocks
from jaxkacz._linear.operator import Linear


def preconditioner(blocks: Blocks, ridge: Array) -> Linear:
    parts, index = blocks.parts, schur.source_to_eliminate(blocks)
    ridge += sum(jnp.square(other.column_norms()) for other in blocks.others)
    used = [part.scales != 0 for part in parts]
    least = 256 * jnp.finfo(ridge.dtype).eps  # it outweighs the rounding errors of the sums
    ridges = [
        jnp.where(u, ridge[p.labels.ravel()] + least, 1) for p, u in zip(parts, used, strict=True)
    ]
    inverse: Callable[[list[Array]], list[Array]]
    if index is None:
        factors = list(map(inverse_factors, parts, ridges))

        def inverse(entries: list[Array]) -> list[Array]:
            return list(map(solve_groups, factors, entries))
    else:
        inverse = schur.by_elimination(parts, ridges, index)

    def apply(gradient: Array) -> Array:
        entries = [
            jnp.where(u, gradient[p.labels.ravel()], 0) for p, u in zip(parts, used, strict=True)
        ]
        found = blocks.to_unknowns(
            [jnp.where(u, e, 0) for e, u in zip(inverse(entries), used, strict=True)]
        )
        if not blocks.others:
            return found
        is_read = blocks.to_unknowns([u.astype(ridge.dtype) for u in used]) > 0
        return jnp.where(is_read, found, gradient / (ridge + least))

    return apply
