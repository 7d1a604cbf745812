"""A linear model of F, and the region in which it is trusted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._linear import dense
from jaxkacz._linear.operator import Linear, Scales, reciprocal
from jaxkacz._numerics.vectors import column_norms, inner, norm, ratio
from jaxkacz._systems.system import System


class Region(NamedTuple):
    radius: Array  # infinite before the first step
    column_norms: Array  # the largest seen, so that the region does not balloon

    @classmethod
    def start(cls, x: Array) -> "Region":
        return cls(jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))

    def limit(self, scaled_x: Array, size: Array, cautious: ArrayLike) -> Array:
        """The radius for this step. Where x is about 0, the residual's `size` gives the scale."""
        span, first = norm(scaled_x), jnp.isinf(self.radius)
        radius = jnp.where(
            cautious & first & (span > 0), jnp.maximum(span, size / 1000), self.radius
        )
        return jnp.minimum(radius, 10 * (span + size))


def resized(radius: Array, length: Array, quality: Array) -> Array:
    """The next radius, from how much of its promise a step of this length has kept."""
    radius = jnp.where(quality > 0.75, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(quality > 0.1, radius, length / jnp.where(jnp.isfinite(quality), 3, 10))


class Model(NamedTuple):
    """F near x, in scaled rows and columns: ‖residual + apply(u)‖, and the step that lowers it."""

    norm: Array  # unscaled
    merit: Array  # the norm in scaled rows
    scales: Scales
    region: Region
    residual: Array
    apply: Linear
    step: dense.Step
    work: Any  # the effort that it took

    def promise(self, move: Array) -> Array:
        """The share of the squared merit that this move should remove."""
        change = ratio(self.apply(move / self.scales.columns), self.merit)
        return -inner(change, 2 * ratio(self.residual, self.merit) + change)


def dense_model(
    system: System,
    x: Array,
    whole: Array,
    region: Region,
    scales: Scales | None,
    cautious: ArrayLike,
    balanced: ArrayLike = False,
) -> Model:
    """The model from the triangle `whole` of [J F]. If `balanced`, `scales` gives its scaling."""
    R, c = whole[:-1, :-1], whole[:-1, -1]
    merit, spans = norm(whole[:, -1]), column_norms(R)
    largest = jnp.maximum(region.column_norms, spans)
    columns = reciprocal(largest)
    if scales is not None:
        columns = jnp.where(balanced, scales.columns, columns)
    R = R * columns[None]
    region = Region(region.limit(x / columns, merit, cautious), largest)
    free = system.box.unblocked(x, -(ratio(c, merit) @ R))
    step = dense.gauss_newton(R, c, free, system.eps, region.radius)
    rows = jnp.ones((), x.dtype) if scales is None else scales.rows
    return Model(
        merit, merit, Scales(rows, columns), region, c, lambda u: R @ u, step, jnp.ones_like(merit)
    )
