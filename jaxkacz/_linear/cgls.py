"""Matrix-free linear least squares."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import while_loop
from jaxkacz._linear.operator import Linear, Operator
from jaxkacz._numerics.vectors import inner, norm, ratio

# A damped solve ends when its residual or its gradient has fallen by these factors.
_FORCING, _FLATNESS = 1e-3, 1e-5
_LEAST_SHARE, _MOST_ITERATIONS = 0.01, 2000


class LeastSquares(NamedTuple):
    solution: Array
    residual: Array
    iterations: Array
    finished: Array


class _Iterate(NamedTuple):
    iteration: Array
    solution: Array
    residual: Array
    direction: Array
    slope: Array  # the squared norm of the gradient
    reach: Array  # the largest ‖Ap‖²/‖p‖² seen: a lower bound on ‖A‖²


def least_squares(
    apply: Linear,
    transpose: Linear,
    target: Array,
    *,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
) -> LeastSquares:
    """The shortest u that minimises ‖Au - target‖, by CGLS.

    Stops when the residual has fallen by `tolerance`, or when the gradient is at rounding level:
    going on would drift into the null space of A.
    """
    # Rescale so that the first residual and gradient have unit norm: no square can overflow.
    size = norm(target)
    target = ratio(target, size)
    gradient = transpose(target)
    gain = norm(gradient)
    shrink = ratio(1, gain)
    noise = (32 * jnp.finfo(target.dtype).eps) ** 2

    def unsolved(at: _Iterate) -> Array:
        remaining = inner(at.residual, at.residual)
        sloped = at.slope > noise * at.reach * remaining
        return (remaining > jnp.square(tolerance)) & sloped

    def advance(at: _Iterate) -> _Iterate:
        image = apply(at.direction) * shrink
        span, curvature = inner(at.direction, at.direction), inner(image, image)
        length = ratio(at.slope, curvature)
        residual = at.residual - length * image
        gradient = transpose(residual) * shrink
        slope = inner(gradient, gradient)
        return _Iterate(
            at.iteration + 1,
            at.solution + length * at.direction,
            residual,
            gradient + slope / at.slope * at.direction,
            slope,
            jnp.maximum(at.reach, curvature / span),
        )

    unit = jnp.sign(gain)  # 0 if there is no gradient; NaN is passed on to the result
    iteration = jnp.zeros((), jnp.int32)
    start = _Iterate(iteration, jnp.zeros_like(gradient), target, gradient * shrink, unit, unit)
    end = while_loop(lambda at: (at.iteration < max_iterations) & unsolved(at), advance, start)
    solution = end.solution * (size * shrink * unit)
    return LeastSquares(solution, end.residual * size, end.iteration, ~unsolved(end))


def damped_least_squares(
    A: Operator,
    target: Array,
    ridge: Array,
    worth: Array,
    radius: Array | None,
    inverse: Linear | None,
    most_products: Array | None,
) -> tuple[Array, Array, Array]:
    """The u that minimises ‖Au - target‖² + Σ ridgeⱼuⱼ², for a unit target and columns of norm ≤ 1.

    `inverse` is about that of the normal matrix. The rest is as in `conjugate_gradients`.
    """
    limit = min(4 * min(A.source.size, A.image.size) + 20, _MOST_ITERATIONS)
    return conjugate_gradients(
        lambda u: A.transpose(A.apply(u)) + ridge * u,
        A.transpose(target),
        inverse or (lambda gradient: gradient / (1 + ridge) if ridge.ndim else gradient),
        worth,
        limit
        if most_products is None
        else jnp.minimum(limit, most_products // 2).astype(jnp.int32),
        radius,
    )


def conjugate_gradients(
    normal: Linear,
    gradient: Array,
    inverse: Linear,
    worth: Array | None,
    max_turns: ArrayLike,
    radius: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Solve normal equations whose residual has unit norm. Also the iterations, and if it finished.

    A fit that has found a fall well `worth` having stops once further iterations add little to it
    (Nash and Sofer, 1990). Only a solve that finds nothing needs to be thorough. A `worth` of None
    is for any other right-hand side, and all the digits that can be had. The iterates grow in
    length, so the first beyond a trust `radius` ends it too (Steihaug, 1983).
    """
    first = inverse(gradient)
    slope, zero = inner(gradient, first), jnp.zeros((), gradient.dtype)
    eps = float(jnp.finfo(gradient.dtype).eps)
    # Earlier solves may have brought the gradient far below what matters, and that counts too.
    steep = slope if worth is None else jnp.maximum(slope, worth)
    flat = max(eps**0.5 if worth is None else _FLATNESS, 32 * eps) ** 2 * steep

    def finished(carry: Any) -> Array:
        iteration, *_, slope, fall, _ = carry
        # No step at all would suggest a saddle.
        level = ~(slope > jnp.where(iteration > 0, flat, 0))
        return level | ((fall > 1 - _FORCING**2) & (worth is not None))

    def proceed(carry: Any) -> Array:
        iteration, solution, *_, fall, latest = carry
        least = 0 if worth is None else worth
        ample = (
            (least > 0)
            & (fall > 4 * least)
            & (iteration.astype(fall.dtype) * latest < _LEAST_SHARE * fall)
        )
        if radius is not None:
            ample |= inner(solution, solution) > jnp.square(radius)
        return (iteration < max_turns) & ~finished(carry) & ~ample

    def advance(carry: Any) -> Any:
        iteration, solution, gradient, direction, slope, fall, _ = carry
        image = normal(direction)
        length = jnp.maximum(ratio(slope, inner(direction, image)), 0)
        gradient = gradient - length * image
        preconditioned = inverse(gradient)
        new = jnp.where(length > 0, inner(gradient, preconditioned), 0)
        moved = solution + length * direction, gradient, preconditioned + new / slope * direction
        return iteration + 1, *moved, new, fall + length * slope, length * slope

    start = jnp.int32(0), jnp.zeros_like(gradient), gradient, first, slope, zero, zero
    end = while_loop(proceed, advance, start)
    return end[1], end[0], finished(end)
