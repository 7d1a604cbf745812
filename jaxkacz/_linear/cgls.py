"""Matrix-free linear least squares, without the rounding errors of the normal equations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import while_loop
from jaxkacz._linear.operator import Linear
from jaxkacz._numerics.vectors import inner, norm, ratio


class LeastSquares(NamedTuple):
    solution: Array
    residual: Array
    iterations: Array
    finished: Array


class _CGLSIterate(NamedTuple):
    iteration: Array
    solution: Array
    residual: Array
    direction: Array
    slope: Array  # the squared norm of the gradient
    gain_seen: Array  # the largest ‖Ap‖²/‖p‖² seen: a lower bound on ‖A‖²


def least_squares(
    apply: Linear,
    transpose: Linear,
    target: Array,
    *,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
    hopeless_after: int | None = None,
) -> LeastSquares:
    """The shortest u that minimises ‖Au - target‖, by CGLS.

    Stops when the residual has fallen by `tolerance`, or when the gradient is at rounding level:
    going on would drift into the null space of A. From `hopeless_after` iterations on, it also
    stops if at its mean rate so far it would need more than the most iterations.
    """
    # Rescale so that the first residual and gradient have unit norm: no square can overflow.
    size = norm(target)
    target = ratio(target, size)
    gradient = transpose(target)
    gain = norm(gradient)
    shrink = ratio(1, gain)
    noise = (32 * jnp.finfo(target.dtype).eps) ** 2

    def unsolved(at: _CGLSIterate) -> Array:
        remaining = inner(at.residual, at.residual)
        sloped = at.slope > noise * at.gain_seen * remaining
        return (remaining > jnp.square(tolerance)) & sloped

    def advance(at: _CGLSIterate) -> _CGLSIterate:
        image = apply(at.direction) * shrink
        span, curvature = inner(at.direction, at.direction), inner(image, image)
        length = ratio(at.slope, curvature)
        residual = at.residual - length * image
        gradient = transpose(residual) * shrink
        slope = inner(gradient, gradient)
        return _CGLSIterate(
            at.iteration + 1,
            at.solution + length * at.direction,
            residual,
            gradient + slope / at.slope * at.direction,
            slope,
            jnp.maximum(at.gain_seen, curvature / span),
        )

    def goes_on(at: _CGLSIterate) -> Array:
        allowed = at.iteration < jnp.asarray(max_iterations).astype(jnp.int32)
        if hopeless_after is not None:
            due = jnp.power(tolerance, at.iteration.astype(target.dtype) / max_iterations)
            allowed &= (at.iteration < hopeless_after) | (inner(at.residual, at.residual) <= due**2)
        return allowed & unsolved(at)

    unit = jnp.sign(gain)  # 0 if there is no gradient; NaN is passed on to the result
    iteration = jnp.zeros((), jnp.int32)
    start = _CGLSIterate(iteration, jnp.zeros_like(gradient), target, gradient * shrink, unit, unit)
    end = while_loop(goes_on, advance, start)
    solution = end.solution * (size * shrink * unit)
    return LeastSquares(solution, end.residual * size, end.iteration, ~unsolved(end))
