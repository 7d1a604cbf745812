"""Plateaus on which the model ignores the data, as a peak does that lies outside all of it.

The cost is flat there in some unknowns, the *idle* ones. So it is in an unknown that F never reads,
that a factor of 0 switches off, or that has run away while the model still fits. Those are no
plateau. One needs idle unknowns that F does feel elsewhere, and also one of these:

- They are at least half of all, and were idle at x0 too, so the fit never had a slope to follow.
- The other unknowns only shift all residuals alike, so the model is a constant.
- There are no others, and the model might as well be left out: it is the same with x at 0.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._goals.goal import Point
from jaxkacz._linear.operator import Operator, probe_vector
from jaxkacz._numerics.vectors import all_of, any_of, inner, norm, ratio
from jaxkacz._systems.system import System

# An idle unknown can move by this share of its size, or of 1, and not change the cost.
_NUDGE = 0.1
# F is looked at with the idle unknowns multiplied by about these. The first is as good as 0.
_FACTORS = 1e-12, -1.0, 1e-3, 1e3, -1e3, 1e6


def _sizes(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def _flatness(system: System) -> float:
    return system.eps ** (2 / 3)


def idle_unknowns(system: System, J: Operator) -> Array:
    """As J shows them."""
    slopes = jnp.abs(J.transpose(probe_vector(0, J.image)))
    return slopes * _NUDGE * _sizes(J.source) <= _flatness(system) * norm(J.image)


def is_plateau(system: System, point: Point, x0: Array, idle: Array) -> Array:
    x, signs = point.x, probe_vector(1, point.x)
    places = [
        x + _NUDGE * _sizes(x) * signs,
        x0 + _NUDGE * _sizes(x0) * signs,
        *(factor * (1 + _NUDGE * signs) * jnp.where(x == 0, 1, x) for factor in _FACTORS),
    ]
    bases = [x, x0, *len(_FACTORS) * [x]]
    points = [
        x0,
        *(jnp.where(idle, place, base) for place, base in zip(places, bases, strict=True)),
    ]
    first, *norms = lax.map(lambda there: system.norm(system.box.clip(there)), jnp.stack(points))

    def is_same(found: Array, known: Array) -> Array:
        return jnp.abs(found - known) <= _flatness(system) * known

    far = jnp.stack(norms[2:])
    is_felt_elsewhere = any_of(~is_same(far, point.norm) & ~jnp.isnan(far))
    never_had_slope = is_same(norms[1], first) & (2 * jnp.sum(idle) >= len(idle))
    is_left_out = all_of(idle) & is_same(far[0], point.norm)
    ignores = never_had_slope | is_left_out | _only_shifts(system, point, jnp.where(idle, 0, signs))
    return is_same(norms[0], point.norm) & is_felt_elsewhere & ignores


def _only_shifts(system: System, point: Point, signs: Array) -> Array:
    """Whether moving the unknowns that have `signs` changes every residual by the same amount."""

    def moments(part: System) -> Array:
        change = part.linearize(point.x).pushforward(_sizes(point.x) * signs) * ratio(1, point.norm)
        return jnp.stack([change.sum(), inner(change, change)])

    total, squares = system.fold(moments, jnp.add, jnp.zeros(2, system.dtype)).sum(axis=0)
    return jnp.square(total) > (1 - system.eps**0.5) * system.equations * squares
