"""What a Newton step says of the point that it starts from: it is its own error estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.steps import Direction
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.system import System


class Prospect(NamedTuple):
    """The linear model along a step δ. At length t it lowers ‖F‖² by the share 2·slope·t - curve·t²."""

    slope: Array
    curve: Array
    stride: Array  # ‖δ‖ in scaled columns
    span: Array  # ‖x‖ in the same
    noise: Array  # the share of ‖F‖² that rounding may hide

    def promise(self, length: Array | float) -> Array:
        return length * (2 * self.slope - length * self.curve)


class Signs(NamedTuple):
    conclusive: Array  # x is the answer
    credible: Array  # x is the answer if no step improves on it
    doubtful: Array  # a fit that may be on a saddle; a root that rounding may keep from settling


def forward_limit(system: System) -> float:
    """The error allowed in each unknown, as a share of its size: 7 digits, or what the dtype has."""
    return max(1e-7, 24 * system.eps)


def of_a_root(
    system: System, x: Array, residual: Array, found: Direction, ahead: Prospect, is_small: Array
) -> Signs:
    """`is_small` tells whether ‖F‖ is, since at a pole the step is as short as at a root."""
    limit, sizes = forward_limit(system), system.magnitudes(x)
    error = jnp.max(jnp.where(found.step == 0, 0, jnp.abs(found.step) / sizes))
    # A short step proves nothing if it would leave most of F, as at a least-squares point.
    explains, at_rounding = ahead.promise(1.0) > 0.75, jnp.array(False)
    if found.terms is not None:
        backward = jnp.max(jnp.where(residual == 0, 0, jnp.abs(residual) / found.terms))
        explains, at_rounding = explains | (backward <= limit), backward <= 8 * system.eps
    trusted = found.exact & explains & jnp.isfinite(ahead.stride)
    # No step is short beside an unknown whose root is 0, but then F gets to rounding level.
    settled = (trusted & (error <= limit)) | (at_rounding & ~(ahead.stride > limit * ahead.span))
    steady = found.exact & (ahead.stride <= system.eps ** (1 / 3) * ahead.span)
    return Signs(
        settled & is_small,
        at_rounding | (trusted & (error <= max(limit, system.eps**0.5))),
        (steady & (ahead.noise > system.eps**0.5)) | (ahead.noise > 1),
    )


def of_a_fit(
    system: System, x: Array, found: Direction, ahead: Prospect, shares: Array, stays: Array
) -> Signs:
    """`shares` are the falls of ‖F‖² that are needed and aimed at. `stays` marks unmoved unknowns."""
    unmovable = all_of(jnp.abs(found.step) <= 4 * system.eps * system.magnitudes(x))
    # Descent does not end on a saddle or a maximum, unless it began on a line that leads there.
    doubtful = (found.singular | ~all_of(~stays)) & (ahead.noise < 1)
    return Signs(
        found.exact & ((ahead.slope <= shares[1]) | unmovable),
        found.exact & (ahead.slope <= jnp.maximum(shares[0], ahead.noise)),
        doubtful,
    )


def vanishing(system: System, x: Array, step: Array) -> Array:
    """The unknowns that still move by their own size while the others have settled.

    No test of relative size passes at a root of 0 short of 0 itself, so they are tried there.
    """
    sizes, moves = system.magnitudes(x), jnp.abs(step)
    return (32 * moves > sizes) & all_of((32 * moves > sizes) | (moves <= system.eps**0.5 * sizes))
