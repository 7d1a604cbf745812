"""Make a rough solver exact with true products: flexible GCR, which takes GMRES's steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import vary, varying_axes, while_loop
from jaxkacz._backend.fusion import in_turn
from jaxkacz._linear.operator import Operator
from jaxkacz._numerics.vectors import inner, norm, ratio

# Gives a rough solution for a right-hand side, and the products that it took.
Rough = Callable[[Array], tuple[Array, Array | int]]


class Refined(NamedTuple):
    solution: Array
    image: Array  # A times that
    left: Array  # the share of the weighted residual that remains
    products: Array


class _Basis(NamedTuple):
    iteration: Array
    found: Refined
    residual: Array
    hopeful: Array
    directions: Array
    images: Array  # orthonormal


def accelerate(
    A: Operator,
    rough: Rough,
    target: Array,
    weights: Array | int,
    tolerance: ArrayLike,
    most: int,
    slowest: ArrayLike = 1.0,
    as_given: ArrayLike = False,
) -> Refined:
    """Minimise ‖weights · (Au - target)‖ over up to `most` applications of `rough`.

    It stops once an iteration leaves more than `slowest` of the residual. With `as_given` it is
    one application, uncorrected, for a solver that stands for another matrix on purpose.
    """
    depth = min(most, max(8, min(40, 2**22 // max(A.source.size, target.size))))
    size = norm(weights * target)
    if most == 1:
        solution, products = rough(target)
        image = A.apply(solution)
        left = ratio(norm(weights * (target - image)), size)
        return Refined(solution, image, left, jnp.int32(products + 1))

    def advance(at: _Basis) -> _Basis:
        slot = at.iteration % depth  # a full basis starts again
        direction, products = rough(at.residual / weights * size)
        image = weights * A.apply(direction)

        def remove(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, direction, image = carry
            overlap = inner(at.images[index], image)
            moved = direction - overlap * at.directions[index], image - overlap * at.images[index]
            return index + 1, *moved

        start = jnp.int32(0), direction, image
        _, direction, image = while_loop(lambda carry: carry[0] < slot, remove, start)
        span = norm(image)
        direction, image = ratio(direction, span), ratio(image, span)
        length = jnp.where(as_given, span / size, inner(image, at.residual))
        residual = at.residual - length * image
        left = jnp.where(as_given, 0 * length, norm(residual))
        usable = jnp.isfinite(left)
        found = Refined(
            jnp.where(usable, at.found.solution + length * size * direction, at.found.solution),
            jnp.where(usable, at.found.image + length * size * image / weights, at.found.image),
            jnp.where(usable, left, at.found.left),
            at.found.products + products + 1,
        )
        hopeful = (left <= slowest * at.found.left) & (span > 0)
        directions, images = at.directions.at[slot].set(direction), at.images.at[slot].set(image)
        return _Basis(at.iteration + 1, found, residual, hopeful, directions, images)

    def proceed(at: _Basis) -> Array:
        return (at.iteration < most) & at.hopeful & (at.found.left > tolerance)

    def blank(like: Array) -> Array:
        """Made outside a caller's loop, it would be copied at each iteration of that."""
        return jnp.full((depth, like.size), in_turn(slowest, jnp.zeros((), like.dtype)))

    zero = jnp.int32(0)
    nothing = Refined(jnp.zeros_like(A.source), jnp.zeros_like(target), jnp.sign(size), zero)
    start = _Basis(
        zero, nothing, ratio(weights * target, size), size > 0, blank(A.source), blank(target)
    )
    return while_loop(proceed, advance, vary(start, varying_axes(A.image))).found
