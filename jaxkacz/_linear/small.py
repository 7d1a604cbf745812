"""Dense solves of [A b]. A batch of tiny ones is done in elementwise arithmetic.

LAPACK would be called once for each member, which takes longer than the work itself.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._linear import lapack
from jaxkacz._numerics.control import cond

# The code of an elementwise solve grows with the unknowns, and LAPACK catches up.
TINY = 8


def _in_batches(alone: Callable[..., Any], together: Callable[..., Any]) -> Callable[..., Any]:
    """`alone`, but under `vmap` and for few unknowns `together`. Neither has a derivative."""

    @jax.custom_batching.custom_vmap
    def either(*operands: Array) -> Any:
        return alone(*operands)

    @either.def_vmap
    def over_batch(size: int, batched: list[bool], *operands: Array) -> Any:
        results = jax.vmap(together, [0 if own else None for own in batched])(*operands)
        return results, jax.tree.map(lambda _: True, results)

    def call(whole: Array, *others: Array) -> Any:
        return (either if whole.shape[1] <= TINY + 1 else alone)(
            *lax.stop_gradient((whole, *others))
        )

    return call


def gram(matrix: Array) -> Array:
    return matrix.T @ matrix


def _entries(matrix: Array) -> list[list[Array]]:
    return [list(row) for row in matrix]


def _substitute(rows: list[list[Array]], inverses: list[Array]) -> Array:
    """Solve the upper triangle of these rows for their last column, given 1 over each pivot."""
    found: list[Array] = []
    for k in reversed(range(len(inverses))):
        known = (a * u for a, u in zip(rows[k][k + 1 : -1], found, strict=True))
        found.insert(0, reduce(jnp.subtract, known, rows[k][-1]) * inverses[k])
    return jnp.stack(found)


def _by_lu(whole: Array) -> Array:
    """Elimination carries b along, so the order of the rows need not be known."""
    both = lapack.lu(whole)[0]
    return lapack.solve_triangular(both[:, :-1], both[:, -1])


def _by_elimination(whole: Array) -> Array:
    """With partial pivoting."""
    rows, inverses = _entries(whole), []
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap, pair = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k]), (rows[k], rows[i])
            rows[k], rows[i] = (
                [jnp.where(swap, b, a) for a, b in zip(*pair[::way], strict=True)]
                for way in (1, -1)
            )
        inverses.append(1 / rows[k][k])
        for i in range(k + 1, len(rows)):
            share = rows[i][k] * inverses[k]
            rows[i] = [a - share * b for a, b in zip(rows[i], rows[k], strict=True)]
    return _substitute(rows, inverses)


def _stacked(whole: Array, ridge: Array) -> Array:
    diagonal = np.eye(len(ridge), len(ridge) + 1, dtype=bool)
    return jnp.concatenate([whole, jnp.where(diagonal, jnp.sqrt(ridge)[:, None], 0)])


def _by_qr(whole: Array, ridge: Array) -> tuple[Array, Array]:
    R = lapack.qr(_stacked(whole, ridge))[:-1]
    pivots = jnp.where(np.eye(*R.shape, dtype=bool), jnp.abs(R), jnp.inf)
    return lapack.solve_triangular(R[:, :-1], R[:, -1]), jnp.min(pivots)


def by_gram_schmidt(matrix: Array) -> Array:
    """The R of QR. In its modified form, that is as accurate as by Householder's (Björck, 1967)."""
    places = jnp.arange(matrix.shape[1], dtype=jnp.int32)

    def remove(rest: Array, k: Array) -> tuple[Array, Array]:
        column = rest[:, k]
        products = jnp.where(places >= k, column @ rest, 0)
        inverse = jnp.where(products[k] > 0, 1 / products[k], 0)
        return rest - jnp.outer(column, inverse * products), products * jnp.sqrt(inverse)

    return lax.scan(remove, matrix, places)[1]


def _by_normal_equations(whole: Array, ridge: Array) -> tuple[Array, Array]:
    """They square the condition number, so a member that would lose too much gets QR."""
    rows, inverses = _entries(gram(whole)[:-1]), []
    for k in range(len(rows)):
        inverses.append(1 / (rows[k][k] + ridge[k]))
        for i in range(k + 1, len(rows)):
            share = rows[k][i] * inverses[k]
            rows[i] = [a - share * b for a, b in zip(rows[i], rows[k], strict=True)]
    largest = reduce(jnp.maximum, [jnp.where(each > 0, each, jnp.inf) for each in inverses])
    quick = _substitute(rows, inverses), lax.rsqrt(largest)

    def careful() -> tuple[Array, Array]:
        rows = _entries(by_gram_schmidt(_stacked(whole, ridge))[:-1])
        pivots = [row[k] for k, row in enumerate(rows)]
        return _substitute(rows, [1 / pivot for pivot in pivots]), reduce(jnp.minimum, pivots)

    doubtful = (largest > jnp.finfo(whole.dtype).eps ** -0.625) & jnp.isfinite(rows[0][0])
    return cond(doubtful, careful, lambda: quick)


# The u with Au = b, for a square A.
solve = _in_batches(_by_lu, _by_elimination)
# The u that minimises ‖Au - b‖² + Σ ridgeⱼuⱼ², and the least pivot. A has columns of norm ≤ 1.
least_squares = _in_batches(_by_qr, _by_normal_equations)
