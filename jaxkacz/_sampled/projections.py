"""The damped projection on a block of weighted rows, in its two forms."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, while_loop
from jaxkacz._backend.lapack import cholesky, solve_triangular
from jaxkacz._kaczmarz.damping import dense_projector
from jaxkacz._linear.dense import unit_columns
from jaxkacz._linear.operator import extent
from jaxkacz._numerics.vectors import inner, norm, ratio
from jaxkacz._sampled import scaling
from jaxkacz._systems.system import System

# Rows are alike if those before them leave less than this share of their squares unexplained.
_UNEXPLAINED, _RIDGE = 0.15, 1e-2
# Arrays whose columns are within this factor of each other are taken to be in the same units. The
# layers of a network are, and it trains worse if they are rescaled.
_SAME_UNITS = 1e3

# The residual and J of the chunk with this number.
Chunk = Callable[[Array], tuple[Array, Array]]


class Projection(NamedTuple):
    step: Array
    scales: Array  # in which J's rows have a mean square of 1; the damping is for those
    left: Array  # the share of the block's cost, by its linear model
    is_alike: Array


def _scales(system: System, norms: Array, rows: Array | int) -> Array:
    scales = scaling.pooled(system, norms)
    most, spread = extent(scales)
    scales = jnp.where(spread > _SAME_UNITS, scales, most)
    return scales * (norm(norms / scales) / rows**0.5)


def _are_alike(jacobian: Array) -> Array:
    """For unit columns. Cholesky's pivots are what the rows before each leave of it."""
    gram = jacobian @ jacobian.T
    gram *= ratio(len(gram), jnp.trace(gram))
    R = cholesky(gram + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype))
    return jnp.mean(jnp.square(jnp.diagonal(R))) - _RIDGE < _UNEXPLAINED


def by_rows(system: System, x: Array, chunk: Chunk, damping: Array, is_trial: Array) -> Projection:
    """-Jᵀ(JJᵀ + λI)⁻¹r, for one chunk. Only a trial looks at whether the rows are alike."""
    residual, jacobian = chunk(jnp.int32(0))
    size, (units, norms) = norm(residual), unit_columns(jacobian)
    is_alike = cond(is_trial, lambda: _are_alike(units), lambda: jnp.array(True))
    scales = _scales(system, norms, len(residual))
    free = jnp.where(system.box.unblocked(x, ratio(-residual, size) @ jacobian), 1 / scales, 0)
    step = free * dense_projector(jacobian * free[None], residual)(damping)
    left = jnp.square(ratio(norm(residual + jacobian @ step), size))
    return Projection(step, scales, left, is_alike)


def by_columns(
    system: System,
    x: Array,
    chunk: Chunk,
    damping: Array,
    chunks: Array,
    units: tuple[Array, Array],
) -> Projection:
    """The same step as -(JᵀJ + λI)⁻¹Jᵀr, for any number of chunks.

    The `units`, near ‖F‖ and near the scales, keep the sums in range.
    """
    unit, columns = units

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, rows, cost, gram, slope = carry
        residual, jacobian = chunk(number)
        residual, jacobian = residual / unit, jacobian / columns[None]
        gram, slope = gram + jacobian.T @ jacobian, slope + residual @ jacobian
        return number + 1, rows + len(residual), cost + inner(residual, residual), gram, slope

    zero, identity = jnp.zeros((), x.dtype), jnp.eye(len(x), dtype=x.dtype)
    start: tuple[Array, ...] = jnp.int32(0), zero, zero, 0 * identity, jnp.zeros_like(x)
    _, rows, cost, gram, slope = while_loop(lambda carry: carry[0] < chunks, add, start)
    scales = _scales(system, columns * jnp.sqrt(jnp.diagonal(gram)), rows)
    free = jnp.where(system.box.unblocked(x, -slope), columns / scales, 0)
    R = cholesky(free[:, None] * gram * free[None] + damping * identity)
    found = solve_triangular(R, solve_triangular(R, free * slope, transposed=True))
    left = 1 - ratio(inner(found, free * slope + damping * found), cost)
    return Projection(-found * (unit / scales), scales, left, jnp.array(True))
