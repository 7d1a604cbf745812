"""Ways down from a point at which the cost has no slope, and which J alone does not show."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import vary, while_loop
from jaxkacz._goals.goal import Point
from jaxkacz._linear.operator import Linear, probe_vector
from jaxkacz._numerics.vectors import inner, largest, ratio, typical
from jaxkacz._systems.system import System

# The chance of overlooking a direction of negative curvature, by stopping once the solve has
# converged without it.
MISSED = 1e-3


class Curvature(NamedTuple):
    is_negative: Array
    move: Array  # along which the cost's second-order model falls to 0, if so
    gradients: Array


class _CurvatureSearch(NamedTuple):
    turn: Array
    residual: Array
    direction: Array
    curvature: Array  # along the last direction
    move: Array  # that direction, in x


def negative_curvature(
    system: System, point: Point, gradient: Array, to_x: Linear, from_x: Linear, most: Any
) -> Curvature:
    """By conjugate gradients on the cost's Hessian, from a random right-hand side.

    They cannot converge while its part along a negative eigenvector is left, and so must come upon
    negative curvature (Royer, O'Neill and Wright, 2020). They run in coordinates in which JᵀJ is
    near the identity: `to_x` maps from those, and `from_x` is its transpose. Small residuals then
    need few iterations. The products are differences of gradients, which any F has.
    `gradient` is JᵀF/‖F‖ at the point.
    """
    (x, size), slope = point, from_x(gradient)
    target, sizes = probe_vector(0, x), jnp.abs(typical(system.magnitudes(x)))

    def advance(at: _CurvatureSearch) -> _CurvatureSearch:
        move = size * to_x(at.direction)
        # Far enough for the change of F to outweigh its rounding, and of x to outweigh its own.
        length = jnp.maximum(
            system.eps ** (1 / 3) * ratio(1, largest(jnp.abs(at.direction))),
            system.eps**0.5 * ratio(1, largest(jnp.abs(move) / sizes)),
        )
        there = from_x(system.gradient(system.box.move(x, length * move), size)[1])
        image, square = (there - slope) / length, inner(at.residual, at.residual)
        curvature = inner(at.direction, image)
        residual = at.residual - ratio(square, curvature) * image
        direction = residual + inner(residual, residual) / square * at.direction
        return _CurvatureSearch(at.turn + 1, residual, direction, curvature, move)

    def goes_on(at: _CurvatureSearch) -> Array:
        is_solved = inner(at.residual, at.residual) <= MISSED**2
        return (at.turn.astype(x.dtype) < most) & (at.curvature > 0) & ~is_solved

    target = jnp.where(from_x(jnp.ones_like(x)) == 0, 0, target)  # what is held takes no part
    start = _CurvatureSearch(jnp.int32(0), target, target, jnp.full_like(size, math.inf), 0 * x)
    end = while_loop(goes_on, advance, vary(start, system.form.varying))
    is_negative = end.curvature < 0
    move = jnp.where(is_negative, end.move / jnp.sqrt(jnp.abs(end.curvature)), 0)
    return Curvature(is_negative, move, end.turn.astype(x.dtype))
