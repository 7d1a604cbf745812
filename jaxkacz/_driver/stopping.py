"""When a point counts as a root."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxkacz._numerics.control import while_loop
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import norm, ratio, row_magnitudes
from jaxkacz._systems.system import System

_PROBES = 12


def default_tolerances(system: System) -> tuple[float, float]:
    """`(atol, rtol)`: the paper's in float64, and otherwise just above rounding level."""
    if system.eps < 1e-12:
        return 1e-6, 1e-8
    reachable = min(100 * system.eps, system.eps**0.5)
    return reachable * system.rows**0.5, reachable


def _nudge(system: System, x: Array, x0: Array, lenient: Array) -> tuple[Array, Array]:
    """How far each entry may be from a root, as a share and the size that it is a share of.

    When no method can do better, rounding noise may be the cause, so more is allowed.
    """
    strict = max(1e-6, min(24 * system.eps, system.eps**0.5 / 2))
    loose = max(1e-6, min(1000 * system.eps, system.eps**0.5))
    typical = jnp.clip(jnp.maximum(jnp.max(jnp.abs(x)), jnp.max(jnp.abs(x0))), 1e-3, 1)
    return jnp.where(lenient, loose, strict), jnp.abs(x) + jnp.where(lenient, 1, typical)


def is_settled(
    system: System,
    evaluate: Callable[[Array], Array],
    x: Array,
    x0: Array,
    key: Array,
    lenient: Array,
) -> tuple[Array, Array]:
    """Whether every row's residual is less than what some tiny nudge of x changes it by.

    That estimates |Fᵢ|/‖∇Fᵢ‖, the length of the row's Kaczmarz step, so the scale of a row plays
    no part. A far start must not loosen the tolerance either, so the relative rule has to hold for
    F's size around x too. Also gives the factor by which to reduce ‖F‖ before asking again.
    """
    residual = evaluate(x)
    share, scale = _nudge(system, x, x0, lenient)
    nudge, sizes = share * scale, row_magnitudes(residual)

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, response = carry
        signs = random_signs(key, count // 2, x)
        # Each nudge goes both ways, since a bound or F's domain may block one.
        moved = evaluate(system.move(x, jnp.where(count % 2 == 0, nudge, -nudge) * signs))
        change = row_magnitudes(moved - residual)
        return count + 1, jnp.maximum(response, jnp.where(jnp.isfinite(change), change, 0))

    def explained(response: Array) -> Array:
        # A row that is constant but for rounding error responds to nothing.
        rounding = jnp.minimum(jnp.max(response) * system.eps / jnp.max(nudge), 16 * system.eps)
        return jnp.all(sizes <= jnp.maximum(response, rounding))

    def proceed(carry: tuple[Array, Array]) -> Array:
        count, response = carry
        hopeless = (count >= 2) & (norm(sizes) > 4 * norm(response))
        return (count < _PROBES) & ~explained(response) & ~hopeless

    _, response = while_loop(proceed, probe, (jnp.zeros((), jnp.int32), jnp.zeros_like(sizes)))
    atol, rtol = default_tolerances(system)
    small = lenient | (norm(sizes) <= atol + rtol * norm(response) / share)
    return explained(response) & small, jnp.clip(ratio(norm(response), 4 * norm(sizes)), 1e-3, 0.25)
