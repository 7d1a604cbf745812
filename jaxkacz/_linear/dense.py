"""Least squares on a dense matrix, by way of the triangle of its QR factorisation."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, when
from jaxkacz._backend.lapack import cholesky, qr, solve_triangular
from jaxkacz._linear.operator import reciprocal
from jaxkacz._numerics.vectors import all_of, column_norms, norm, ratio

# Up to this many unknowns, factoring J is about as fast as iterating on a well-conditioned one.
SMALL, SMALL_ENTRIES = 64, 2**18
# Up to these sizes a Newton step costs no more than a few steps of any other kind.
DIRECT, DIRECT_ROWS = 32, 1024
# Up to this many unknowns, factoring J costs less than iterating on an ill-conditioned one.
MODERATE = 512
# Up to these sizes it is the last resort.
_MOST_UNKNOWNS, _MOST_ENTRIES = 4096, 2**25
# An eigenvalue of AᵀA that is this many times its rounding error has three digits left.
_ROUNDING = 1000


def fits(equations: int, unknowns: int) -> bool:
    return unknowns <= _MOST_UNKNOWNS and equations * unknowns <= _MOST_ENTRIES


def _cholesky(gram: Array) -> Array:
    """Of a Gram matrix with a unit diagonal. The ridge outweighs its rounding errors."""
    ridge = 8 * len(gram) * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    return cholesky(gram + ridge)


def triangle(matrix: Array, sharded: bool = False) -> Array:
    """The square R of A = QR. Householder's QR would gather sharded rows."""
    rows, size = matrix.shape
    if not sharded:
        return jnp.pad(qr(matrix), ((0, max(size - rows, 0)), (0, 0)))
    # Each round leaves a better conditioned matrix to the next.
    product = identity = jnp.eye(size, dtype=matrix.dtype)
    used = column_norms(matrix) > 0
    for _ in range(3):
        columns = reciprocal(column_norms(matrix))[None]
        factor = _cholesky((matrix * columns).T @ (matrix * columns)) / columns
        matrix, product = matrix @ solve_triangular(factor, identity), factor @ product
    return jnp.where(used[None], product, 0)


def solve(matrix: Array, target: Array, sharded: bool) -> Array:
    """About A⁺ target, for A with columns near unit size. A ridge keeps a singular A harmless."""
    size, whole = matrix.shape[1], jnp.column_stack([matrix, target])
    ridge = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.eye(size, size + 1, dtype=matrix.dtype)
    R = triangle(jnp.concatenate([triangle(whole, True) if sharded else whole, ridge]))
    return solve_triangular(R[:size, :size], R[:size, size])


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """A tall matrix with each column divided by its norm, and those norms."""
    ones = jnp.ones(len(matrix), matrix.dtype)  # a product sums faster than a reduction does
    rough = ones @ jnp.abs(matrix)
    norms = rough * jnp.sqrt(ones @ jnp.square(matrix * ratio(1, rough)[None]))
    return matrix * ratio(1, norms)[None], norms


def whitener(matrix: Array, used: Array, sharded: bool) -> Array:
    """An invertible R with RᵀR ≈ AᵀA, for A with unit columns, or zero ones where not `used`."""
    eps, spare = jnp.finfo(matrix.dtype).eps, jnp.diag(~used).astype(matrix.dtype)
    rough = _cholesky(matrix.T @ matrix + spare)

    def least(R: Array) -> Array:
        return jnp.min(jnp.abs(jnp.diagonal(R)))

    def by_qr() -> Array:
        exact = triangle(jnp.concatenate([triangle(matrix, sharded), spare]))
        return jnp.where(least(exact) > 32 * eps, exact, rough)  # if singular, keep the ridge

    return cond(~(least(rough) ** 2 > _ROUNDING * len(rough) * eps), by_qr, lambda: rough)


def rough_triangle(matrix: Array, last: Array, sharded: bool) -> Array:
    """`triangle` of [A b], from AᵀA if that keeps a few digits, and else by QR.

    RᵀR has all the digits of Aᵀb, so the steps still lead to the exact minimum.
    """
    gram, size, limits = matrix.T @ matrix, norm(last), jnp.finfo(matrix.dtype)
    squares, identity = jnp.diagonal(gram), jnp.eye(len(gram), dtype=gram.dtype)
    norms = jnp.sqrt(squares)
    R = cholesky(gram / norms[None] / norms[:, None])
    pulled = ((last * ratio(1, size)) @ matrix) / norms
    solved = solve_triangular(R, jnp.column_stack([pulled, identity]), transposed=True)
    along, inverse = solved[:, 0], solved[:, 1:]
    share = jnp.sum(along * along)
    column = jnp.append(
        along / jnp.sqrt(jnp.maximum(share, 1)), jnp.sqrt(jnp.maximum(1 - share, 0))
    )
    quick = jnp.column_stack([jnp.pad(R * norms[None], ((0, 1), (0, 0))), size * column])

    # The pivots alone would overlook the ill-conditioning of a polynomial.
    sound = jnp.sum(inverse * inverse) * limits.eps < 1 / _ROUNDING
    sound &= all_of(squares > limits.tiny / limits.eps * len(matrix))
    return when(~sound, lambda _: triangle(jnp.column_stack([matrix, last]), sharded), quick)
