"""Matrix-free linear least squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._numerics.control import vary, varying_axes, while_loop
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import inner, norm, ratio

Linear = Callable[[Array], Array]

_PROBES = 8


class _Iterate(NamedTuple):
    turn: Array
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
    tolerance: float,
    max_turns: ArrayLike,
    radius: Array | None = None,
) -> tuple[Array, Array]:
    """The shortest u that minimises ‖Au - target‖, by CGLS, and the residual left.

    Stops when the residual has fallen by `tolerance`, when ‖u‖ reaches `radius` (Steihaug's rule),
    or when the gradient is at rounding level: going on would drift into the null space of A.
    """
    # Rescale so that the first residual and gradient have unit norm: no square can overflow.
    size = norm(target)
    target = ratio(target, size)
    gradient = transpose(target)
    gain = norm(gradient)
    shrink = ratio(1, gain)
    noise = (32 * jnp.finfo(target.dtype).eps) ** 2

    def proceed(at: _Iterate) -> Array:
        remaining = inner(at.residual, at.residual)
        sloped = at.slope > noise * at.reach * remaining
        return (at.turn < max_turns) & (remaining > tolerance**2) & sloped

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
        slope = jnp.where(inside, inner(gradient, gradient), 0)
        return _Iterate(
            at.turn + 1,
            at.solution + length * at.direction,
            residual,
            gradient + slope / at.slope * at.direction,
            slope,
            jnp.maximum(at.reach, curvature / span),
        )

    unit = jnp.sign(gain)  # 0 if there is no gradient; NaN is passed on to the result
    turn = jnp.zeros((), jnp.int32)
    start = _Iterate(turn, jnp.zeros_like(gradient), target, gradient * shrink, unit, unit)
    end = while_loop(proceed, advance, start)
    return end.solution * (size * shrink * unit), end.residual * size


def probe_vector(number: ArrayLike, like: Array) -> Array:
    """Random signs that are the same at every call, so an estimate changes only as A does."""
    return vary(random_signs(jax.random.key(0), number, like), varying_axes(like))


def probe_rows(apply: Linear, source: Array, image: Array, probes: int = _PROBES) -> Array:
    """Estimate the norm of each row of A, up to a common factor, from random products.

    `source` and `image` show the types of A's input and output.
    """

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        probe, total = carry
        return probe + 1, total + jnp.abs(apply(probe_vector(probe, source))) / probes

    start = jnp.zeros((), jnp.int32), vary(jnp.zeros_like(image), varying_axes(image))
    return while_loop(lambda carry: carry[0] < probes, add, start)[1]


def equilibration(row_norms: Array) -> Array:
    """Weights that bring every row to unit norm. A zero row keeps the smallest weight."""
    usable = row_norms > jnp.finfo(row_norms.dtype).tiny
    largest = jnp.max(row_norms)
    return 1 / jnp.where(usable, row_norms, jnp.where(largest > 0, largest, 1))


def balance(apply: Linear, like: Array, probes: int = _PROBES) -> Array:
    """Weights that bring the rows of a square A, on vectors like `like`, to about equal norm."""
    return equilibration(probe_rows(apply, like, like, probes))
