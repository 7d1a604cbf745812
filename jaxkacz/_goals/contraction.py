"""Whether Newton's method contracts at x (compare Deuflhard, 2004).

Near a simple root a whole step leaves next to nothing of F. Nowhere else does it: beside a pole or
on a fading tail it leaves over 1/e, and at a near miss a quarter or more. How much it leaves is the
error of x over the distance in which J changes, and so depends on neither units nor offsets.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, select, when
from jaxkacz._goals import rounding
from jaxkacz._linear import cgls, small
from jaxkacz._linear.operator import Operator, reciprocal
from jaxkacz._numerics.vectors import all_of, finite_or_zero, largest, norm, ratio
from jaxkacz._systems.system import System

# An iterative solve is given up after this many iterations, if it is too slow to finish.
_TRIAL_ITERATIONS = 6
# The most of F that the linear model may leave.
_LEFT = 0.1
# Among many equations, a few random products underrate the level of some by about this factor.
_PROBED_MARGIN = 8
# Surplus equations may disagree by this share of their terms, as where F integrates an ODE.
_DISAGREEMENT = 2e-8


def tolerance(eps: float) -> float:
    """The share of each unknown that its error may be, and of F that a step may leave."""
    return max(1e-5, min(64 * eps, eps**0.5 / 2))


class NewtonStep(NamedTuple):
    delta: Array
    blur: Array  # how far each unknown can move without an equation leaving its rounding level
    products: Array


def by_factoring(system: System, J: Operator, levels: Array) -> NewtonStep:
    """The Gauss-Newton step, with rows and columns scaled to unit size."""
    matrix, rows = finite_or_zero(J.matrix()), reciprocal(levels / system.eps)
    slopes = jnp.max(rows[:, None] * jnp.abs(matrix), axis=0)
    columns = reciprocal(slopes) / len(rows) ** 0.5
    whole = rows[:, None] * jnp.column_stack([matrix * columns[None], -J.image])
    # J may be singular. This ridge is far above the ε² of rounding in JᵀJ, and hides little else.
    step, _ = small.least_squares(whole, jnp.full_like(columns, system.eps**1.5))
    # The solve's own rounding would be no short step for an unknown that is 0.
    step = jnp.where(jnp.abs(step) < 16 * system.eps * largest(jnp.abs(step)), 0, step)
    return NewtonStep(columns * step, ratio(system.eps, slopes), jnp.zeros((), system.dtype))


def by_iterating(system: System, J: Operator, levels: Array, iterations: Array) -> NewtonStep:
    """By CGLS, which converges sooner than any Kaczmarz method that has led here. It keeps the
    units in which that did, unless ‖F‖ no longer shows what is left."""
    unit = rounding.level_in_eps(J) * system.eps

    def solve() -> tuple[Array, Array]:
        scales = reciprocal(levels / unit), rounding.sizes_of(system, J.source)
        rows, columns = select(rounding.is_hidden(J, levels), scales, (1, 1))
        scaled, target = (
            J.scaled(rows, columns),
            jnp.clip(J.image, -levels / 2, levels / 2) - J.image,
        )
        share = ratio(rounding.negligible(system.eps), norm(scales[0] * target))
        found = cgls.least_squares(
            scaled.apply,
            scaled.transpose,
            rows * target,
            tolerance=jnp.minimum(_LEFT, share) / 4,
            max_iterations=iterations,
            hopeless_after=_TRIAL_ITERATIONS,
        )
        return columns * found.solution, 2 * found.iterations.astype(system.dtype)

    nothing = jnp.zeros_like(J.source), jnp.zeros((), system.dtype)
    delta, products = when(iterations > 0, lambda _: solve(), nothing)
    return NewtonStep(delta, unit * largest(system.magnitudes(J.source)), products)


def relative_error(system: System, x: Array, delta: Array) -> Array:
    """Of the worst unknown."""
    return largest(jnp.abs(delta) / rounding.sizes_of(system, x))


def _slack(system: System, J: Operator, levels: Array, delta: Array) -> Array:
    """How far each equation may stray from its linear model over the step."""
    margin = _PROBED_MARGIN if J.entries is None else 1
    return tolerance(system.eps) * rounding.terms(J, jnp.abs(delta)) + margin * levels


def solves(system: System, J: Operator, levels: Array, delta: Array) -> Array:
    """Whether a step contracts whose linear model leaves nothing of F."""
    is_short = jnp.abs(delta) <= tolerance(system.eps) * rounding.sizes_of(system, J.source)
    reached = system.residual(system.box.move(J.source, jnp.where(is_short, delta, 0))).ravel()
    return all_of(is_short & (jnp.abs(reached) <= _slack(system, J, levels, delta)))


def try_step(
    system: System, J: Operator, levels: Array, delta: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """Whether a short step contracts: it solves the linear model, and F does as that does. Also
    whether it at least halves what the equations have beyond their levels."""
    x, share = J.source, tolerance(system.eps)
    excess = partial(rounding.excess, system, J, levels)

    def evaluate() -> tuple[Array, Array]:
        moved = system.box.move(x, delta)
        modelled, reached = J.image + J.apply(moved - x), system.residual(moved).ravel()
        # An unfinished solve proves nothing: the error along a weak direction is the last to show.
        allowed = jnp.minimum(_LEFT * excess(J.image), rounding.negligible(system.eps))
        if J.entries is not None and system.equations > system.unknowns:
            allowed = jnp.maximum(allowed, _DISAGREEMENT)  # this solve has finished
        follows = all_of(jnp.abs(reached - modelled) <= _slack(system, J, levels, delta))
        contracts = (excess(modelled) <= allowed) & follows & rounding.constants_hold(J, levels)
        return contracts, excess(reached) < excess(J.image) / 2

    error = relative_error(system, x, delta)
    is_short = ((error > 0) | (J.entries is not None)) & (error <= share)
    return cond(is_wanted & is_short, evaluate, lambda: (jnp.array(False),) * 2)
