"""Matrix-free linear least squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._linear.operator import Linear
from jaxkacz._numerics.control import while_loop
from jaxkacz._numerics.vectors import inner, norm, ratio


class LeastSquares(NamedTuple):
    solution: Array
    residual: Array
    turns: Array
    finished: Array  # neither the radius nor the turns ran out


class _Iterate(NamedTuple):
    turn: Array
    solution: Array
    residual: Array
    direction: Array
    slope: Array  # the squared norm of the gradient
    reach: Array  # the largest ‖Ap‖²/‖p‖² seen: a lower bound on ‖A‖²
    inside: Array


def least_squares(
    apply: Linear,
    transpose: Linear,
    target: Array,
    *,
    tolerance: ArrayLike,
    max_turns: ArrayLike,
    flatness: float = 0.0,
    radius: Array | None = None,
) -> LeastSquares:
    """The shortest u that minimises ‖Au - target‖, by CGLS.

    Stops when the residual has fallen by `tolerance` or the gradient by `flatness`, when ‖u‖
    reaches `radius` (Steihaug's rule), or when the gradient is at rounding level: going on would
    drift into the null space of A.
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
        sloped = at.slope > jnp.maximum(noise * at.reach * remaining, flatness**2)
        return (remaining > jnp.square(tolerance)) & sloped

    def advance(at: _Iterate) -> _Iterate:
        image = apply(at.direction) * shrink
        span, curvature = inner(at.direction, at.direction), inner(image, image)
        length = ratio(at.slope, curvature)
        inside = jnp.array(True)
        if radius is not None:
            along = inner(at.solution, at.direction)
            room = jnp.square(radius / (size * shrink)) - inner(at.solution, at.solution)
            to_edge = (jnp.sqrt(along**2 + span * jnp.maximum(room, 0)) - along) / span
            inside, length = length < to_edge, jnp.minimum(length, to_edge)
        residual = at.residual - length * image
        gradient = transpose(residual) * shrink
        slope = inner(gradient, gradient)
        return _Iterate(
            at.turn + 1,
            at.solution + length * at.direction,
            residual,
            gradient + slope / at.slope * at.direction,
            slope,
            jnp.maximum(at.reach, curvature / span),
            inside,
        )

    unit = jnp.sign(gain)  # 0 if there is no gradient; NaN is passed on to the result
    turn = jnp.zeros((), jnp.int32)
    start = _Iterate(
        turn, jnp.zeros_like(gradient), target, gradient * shrink, unit, unit, jnp.array(True)
    )
    end = while_loop(lambda at: (at.turn < max_turns) & at.inside & unsolved(at), advance, start)
    solution = end.solution * (size * shrink * unit)
    return LeastSquares(solution, end.residual * size, end.turn, end.inside & ~unsolved(end))
