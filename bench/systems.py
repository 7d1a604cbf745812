"""The systems of the comparison, each as `(F, x0, args)` with F called as `F(x, args)`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz import problems


def packed(problem):
    return (lambda x, args: problem.F(x, *args)), problem.x0, problem.args


def bent(x, args):
    matrix, target = args
    return matrix @ (x + 0.3 * jnp.tanh(x)) - target


def _bent_system(matrix, random):
    root = jnp.asarray(random.normal(size=matrix.shape[1]))
    matrix = jnp.asarray(matrix)
    return bent, jnp.zeros_like(root), (matrix, bent(root, (matrix, 0)))


def rotation(n):
    """Q(x + 0.3 tanh x) = b for a random orthogonal Q: the residual is useless as a direction."""
    random = np.random.default_rng(0)
    return _bent_system(np.linalg.qr(random.normal(size=(n, n)))[0], random)


def underdetermined(m, n):
    """The same with a wide Gaussian matrix."""
    random = np.random.default_rng(0)
    return _bent_system(random.normal(size=(m, n)) / n**0.5, random)


def phase_retrieval(m, n):
    problem = problems.phase_retrieval(m, n)
    return (lambda x, rows: rows(x)), problem.x0, problem.F


def bratu(side, preconditioned):
    """-Δu = 6 exp(u) on the unit square; optionally with the inverse Laplacian applied."""
    spacing, index = 1 / (side + 1), np.arange(1, side + 1)
    sines = np.sqrt(2 * spacing) * np.sin(np.pi * spacing * np.outer(index, index))
    line = 2 - 2 * np.cos(np.pi * spacing * index)

    def F(x, args):
        u, (sines, eigenvalues) = x.reshape(side, side), args
        source = 6 * spacing**2 * jnp.exp(u)
        if preconditioned:
            return (u - sines @ (sines @ source @ sines / eigenvalues) @ sines).ravel()
        framed = jnp.pad(u, 1)
        around = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
        return (4 * u - around - source).ravel()

    return F, jnp.zeros(side**2), jax.device_put((sines, line[:, None] + line))
