"""A matrix-free solve of a square linear system, in a fixed number of vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond, while_loop
from jaxkacz._linear.operator import Operator, Scales, probe_vector
from jaxkacz._numerics.vectors import inner, inners, norm, ratio, totals

_LEAST_COSINE = 0.3


class _BiCGIterate(NamedTuple):
    iteration: Array
    solution: Array
    residual: Array
    direction: Array
    shadow_residual: Array  # the shadows follow the same recurrence with Aᵀ
    shadow_direction: Array
    overlap: Array


def _most_turns(size: int, products: int, limit: int) -> int:
    """A 1D grid takes about n iterations, affordable only for small n. A 2D one takes a few √n."""
    most = min(3 * size, 20_000 // products) if size <= 20_000 else max(3000, int(4 * size**0.5))
    return min(most, limit * size // products)


def _inspect(A: Operator, weights: Array, probe: Array) -> tuple[Array, Array]:
    """Whether the spectrum is lopsided, and whether A is symmetric, as one random probe shows.

    Lopsided means that Σλ or Σλ² is large for the size of A. If the eigenvalues surround 0, as a
    rotation's do, no short polynomial in A inverts it.
    """
    mirror, twin = A.transpose(weights * probe), A.apply(weights * probe)
    image, odd = weights * A.apply(probe), mirror - twin
    pairs = (odd, odd), (mirror, mirror), (image, image), (probe, image), (mirror, image)
    skew, mirrors, images, first, second = inners(*pairs)
    overlap = jnp.maximum(first**2 / probe.size, ratio(second**2, mirrors))
    symmetric = skew <= (8 * jnp.finfo(probe.dtype).eps) ** 2 * mirrors
    return overlap > _LEAST_COSINE**2 * images, symmetric


def biconjugate_gradients(
    A: Operator, scales: Scales, target: Array, tolerance: ArrayLike, limit: int
) -> tuple[Array, Array]:
    """A u with ‖Au - target‖ ≤ tolerance · ‖target‖, by BiCG, or 0; and the iterations taken.

    It takes at most `limit` products for each unknown. The scales are a diagonal preconditioner; if
    both sides have some, the norm is in scaled rows. For a symmetric A these are the steps of CG.
    Restarted GMRES stagnates on such systems when they are ill-conditioned, and BiCGSTAB does when
    A has eigenvalues far from the real axis.
    """
    # With its rows and columns in the same units, a symmetric A stays symmetric.
    in_rows, in_columns = totals((), [side != 1 for side in scales])
    same, weights = ~(in_rows & in_columns), scales.rows * scales.columns
    left, right = (jnp.where(same, 1, side) for side in scales)
    promising, symmetric = _inspect(
        A.scaled(left, right), jnp.where(same, weights, 1), probe_vector(0, target)
    )
    one, two = (_most_turns(target.size, products, limit) for products in (1, 2))
    max_iterations = jnp.where(promising, jnp.where(symmetric & same, one, two), 0)
    # Rescale so that no product of residuals can overflow.
    size = norm(left * target)
    target = ratio(target, size)

    def square(at: _BiCGIterate) -> Array:
        return inner(left * at.residual, left * at.residual)

    def solved(at: _BiCGIterate) -> Array:
        return square(at) <= jnp.square(tolerance)

    def proceed(at: _BiCGIterate) -> Array:
        # Once the residual has grown this far, rounding errors outweigh the target.
        sane = square(at) < jnp.finfo(target.dtype).eps ** -2
        return (at.iteration < max_iterations) & ~solved(at) & sane & (jnp.abs(at.overlap) > 0)

    def advance(at: _BiCGIterate) -> _BiCGIterate:
        image = A.apply(at.direction)
        length = at.overlap / inner(at.shadow_direction, image)
        residual = at.residual - length * image
        # A and Aᵀ may round differently, and shadows that drift apart ruin a long solve.
        shadow = cond(
            ~(symmetric & same),
            lambda: at.shadow_residual - length * A.transpose(at.shadow_direction),
            lambda: residual,
        )
        overlap = inner(shadow, weights * residual)
        direction = weights * residual + overlap / at.overlap * at.direction
        mirrored = weights * shadow + overlap / at.overlap * at.shadow_direction
        solution = at.solution + length * at.direction
        return _BiCGIterate(
            at.iteration + 1, solution, residual, direction, shadow, mirrored, overlap
        )

    first, shadow = weights * target, left * target / right
    start = _BiCGIterate(
        jnp.int32(0),
        jnp.zeros_like(first),
        target,
        first,
        shadow,
        weights * shadow,
        inner(shadow, first),
    )
    end = while_loop(proceed, advance, start)
    # An unfinished solve is no use: if A is singular, it is huge along the null space.
    useful = solved(end) | (square(end) < 1e-4)
    return jnp.where(useful, end.solution * size, 0), end.iteration
