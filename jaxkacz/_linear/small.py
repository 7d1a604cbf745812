"""Dense solves."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear import lapack


def gram(left: Array, right: Array) -> Array:
    return left.T @ right


def solve(matrix: Array, target: Array) -> Array:
    return lapack.solve_lu(lapack.lu(matrix), target)


def damped_least_squares(matrix: Array, target: Array, ridge: Array) -> tuple[Array, Array]:
    """The u that minimises ‖Au - target‖² + Σ ridgeⱼuⱼ², and the smallest pivot of its QR."""
    size = len(ridge)
    below = jnp.sqrt(ridge)[:, None] * jnp.eye(size, size + 1, dtype=matrix.dtype)
    R = lapack.qr(jnp.concatenate([jnp.column_stack([matrix, target]), below]))
    return lapack.solve_triangular(R[:size, :size], R[:size, size]), jnp.min(
        jnp.abs(jnp.diagonal(R)[:size])
    )
