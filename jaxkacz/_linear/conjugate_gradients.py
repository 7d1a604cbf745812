"""Preconditioned conjugate gradients on normal equations, and the rules for when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import vary, varying_axes, while_loop
from jaxkacz._linear.operator import Linear
from jaxkacz._numerics.vectors import inner, ratio

# A Newton step is finished once its linear residual, or its gradient, has fallen by these factors.
_FORCING, _FLATNESS = 1e-3, 1e-5
# It is truncated once an iteration gains less than this share of the mean one.
_LEAST_SHARE = 0.01


class CGIterate(NamedTuple):
    iteration: Array
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual, in the preconditioner's norm; 0 after a breakdown
    first_square: Array
    reduction: Array  # of the least-squares cost, by all iterations
    last_reduction: Array


class Solved(NamedTuple):
    solution: Array
    iterations: Array
    finished: Array


def conjugate_gradients(
    normal: Linear,
    target: Array,
    inverse: Linear,
    max_iterations: ArrayLike,
    is_enough: Callable[[CGIterate], Array],
) -> CGIterate:
    """Solve normal(u) = target, where `inverse` is about the inverse of `normal`."""

    def advance(at: CGIterate) -> CGIterate:
        image = normal(at.direction)
        length = jnp.maximum(ratio(at.square, inner(at.direction, image)), 0)
        residual = at.residual - length * image
        preconditioned = inverse(residual)
        square = jnp.where(length == 0, 0, inner(residual, preconditioned))
        return at._replace(
            iteration=at.iteration + 1,
            solution=at.solution + length * at.direction,
            residual=residual,
            direction=preconditioned + square / at.square * at.direction,
            square=square,
            reduction=at.reduction + length * at.square,
            last_reduction=length * at.square,
        )

    def goes_on(at: CGIterate) -> Array:
        return (at.iteration < max_iterations) & (at.square > 0) & ~is_enough(at)

    direction, zero = inverse(target), jnp.zeros((), target.dtype)
    square = inner(target, direction)
    start = CGIterate(
        jnp.int32(0), jnp.zeros_like(target), target, direction, square, square, zero, zero
    )
    return while_loop(goes_on, advance, vary(start, varying_axes(direction)))


def to_all_digits(
    normal: Linear, target: Array, inverse: Linear, max_iterations: ArrayLike
) -> Solved:
    """All that normal equations allow, which is about half of the dtype's."""
    eps = float(jnp.finfo(target.dtype).eps)

    def is_finished(at: CGIterate) -> Array:
        return at.square <= max(eps**0.5, 32 * eps) ** 2 * at.first_square

    end = conjugate_gradients(normal, target, inverse, max_iterations, is_finished)
    return Solved(end.solution, end.iteration, is_finished(end))


def newton_step(
    normal: Linear,
    gradient: Array,
    inverse: Linear,
    max_iterations: ArrayLike,
    least_reduction: Array,
    radius: Array | None = None,
) -> Solved:
    """A damped Gauss-Newton step, for an F of unit norm. Two things may leave it unfinished.

    With a positive `least_reduction`, a step that gains well over that is truncated once further
    iterations add little (Nash and Sofer, 1990). So only a solve that finds nothing is thorough.
    And the iterates grow in length, so the first beyond a trust `radius` ends it (Steihaug, 1983).
    """
    flatness = max(_FLATNESS, 32 * float(jnp.finfo(gradient.dtype).eps))

    def is_finished(at: CGIterate) -> Array:
        # Earlier steps may have brought the gradient far below what matters, and that counts too.
        flat = flatness**2 * jnp.maximum(at.first_square, least_reduction)
        # It takes one iteration even so, since the line search has no use for a step of 0.
        is_flat = at.square <= jnp.where(at.iteration > 0, flat, 0)
        return is_flat | (at.reduction > 1 - _FORCING**2)

    def is_enough(at: CGIterate) -> Array:
        is_ample = (least_reduction > 0) & (at.reduction > 4 * least_reduction)
        count = at.iteration.astype(gradient.dtype)
        has_slowed = count * at.last_reduction < _LEAST_SHARE * at.reduction
        is_outside = False if radius is None else inner(at.solution, at.solution) > radius**2
        return is_finished(at) | (is_ample & has_slowed) | is_outside

    end = conjugate_gradients(normal, gradient, inverse, max_iterations, is_enough)
    return Solved(end.solution, end.iteration, is_finished(end))
