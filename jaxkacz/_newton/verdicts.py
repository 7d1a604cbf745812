"""What a Newton step says of the point that it starts from: it is its own error estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.fusion import materialise
from jaxkacz._linear.dense import DIRECT
from jaxkacz._linear.singular import is_far
from jaxkacz._linear.steps import Direction
from jaxkacz._numerics.vectors import totals
from jaxkacz._systems.system import System

# A few roundings of F move x by up to this many ε of the largest unknown.
_LOST = 256
# Near a minimum of ‖F‖ that is no root, J changes by its own size within a step.
_STRAIGHT = 1e-3


class Prospect(NamedTuple):
    """The linear model along a step δ.

    At length t it removes the share 2·slope·t - curve·t² of ‖F‖².
    """

    slope: Array
    curve: Array
    stride: Array  # ‖δ‖ in scaled columns, over ‖F‖
    noise: Array  # the share of ‖F‖² that rounding may hide

    def promise(self, length: Array | float) -> Array:
        return length * (2 * self.slope - length * self.curve)

    def explains_noise(self, system: System) -> Array:
        """Whether δ removes most of F; or, at rounding level, what J's range has of noise."""
        share = system.unknowns / system.equations
        return self.promise(1.0) > jnp.where(self.noise > 1, share / 4, 0.75)


class Measures(NamedTuple):
    ahead: Prospect
    span: Array  # ‖x‖, in the stride's units
    error: Array  # the largest step of an unknown, as a share of its size
    backward: Array  # the largest residual, as a share of its row's terms
    vanishes: Array  # whether some unknowns still move by their own size, and the rest have settled
    stays: Array  # whether an unknown that was watched is still at its start


class Signs(NamedTuple):
    conclusive: Array  # x is the answer
    credible: Array  # x is the answer if no step improves on it
    doubtful: Array  # a fit that may be on a saddle; a root that rounding may keep from settling


def is_vanishing(system: System, x: Array, step: Array) -> Array:
    """Newton's method nears even a root of high order by this share of the distance."""
    return 32 * jnp.abs(step) > system.magnitudes(x)


def measure(
    system: System,
    x: Array,
    unit: Array,
    columns: Array,
    unmoved: Array,
    found: Direction,
    change: Array,
) -> Measures:
    """`unit` is F over its norm, and `change` is Jδ over the same; so are `columns`."""
    moves, vanishing = jnp.abs(found.step), is_vanishing(system, x, found.step)
    errors = jnp.where(moves == 0, 0, moves / system.magnitudes(x))
    taken = (x + found.step) - x  # what the dtype can take of the step
    squares = jnp.square(columns * taken), jnp.square(columns * x)
    largest = errors, jnp.where(vanishing, 0, errors), unmoved.astype(x.dtype)
    stride, span, error, others, stays = totals(squares, largest)
    shown = [] if found.backward is None else [found.backward]
    slope, curve, *backward = totals((-unit * change, change * change), shown)
    stride, span, error, others, slope, curve, backward = materialise(
        stride, span, error, others, slope, curve, backward
    )
    stride, span = jnp.sqrt(jnp.stack([stride, span]))
    noise = 8 * system.eps * (1 + (span if found.scale is None else found.scale))
    vanishes = (32 * error > 1) & (others <= system.eps**0.5)
    backward.append(jnp.full_like(slope, jnp.inf))
    return Measures(
        Prospect(slope, curve, stride, noise), span, error, backward[0], vanishes, stays > 0
    )


def unless_flung(system: System, seen: Measures, singular: Array) -> Measures:
    """A far step from a J that is `singular` but for rounding is void, as if it were wholly so."""
    flung = singular & is_far(seen.ahead.stride, seen.span, system.eps)
    stride = jnp.where(flung, jnp.nan, seen.ahead.stride)
    return seen._replace(ahead=seen.ahead._replace(stride=stride))


def _limits(eps: float) -> tuple[float, float]:
    """Seven digits of each unknown, or what the dtype has; and fewer for an F that is noisier than
    its dtype, as an ODE's solution is."""
    limit = max(1e-7, 24 * eps)
    return limit, max(10 * limit, eps**0.5)


def is_rounding(
    system: System, x: Array, step: Array, trial: Array, stretch: Array, faint: Array
) -> Array:
    """Whether rounding made a whole step fail. Over it, J's columns grew by the factors `stretch`.

    If J is constant there, a root lies within the step (Kantorovich), and a constant inside F hides
    it. That will do for an unknown whose step is at rounding level beside the largest; or beside 1,
    if F is `faint` and the unknown does not vanish.
    """
    moves, sizes = jnp.abs(step), system.magnitudes(x)
    lost = faint & (moves <= _LOST * system.eps) & ~is_vanishing(system, x, step)
    rough = jnp.where(lost | (moves <= _limits(system.eps)[1] * sizes), 0, moves)
    bends = jnp.where(trial == x + step, jnp.abs(stretch - 1), 1)
    rough, most, bend = totals((), [rough, sizes, bends])
    return (rough <= _LOST * system.eps * most) & (bend < _STRAIGHT)


def of_a_root(system: System, seen: Measures, exact: Array, is_small: Array) -> Signs:
    """`is_small` tells whether ‖F‖ is, since at a pole the step is as short as at a root."""
    ahead, eps, (limit, loose) = seen.ahead, system.eps, _limits(system.eps)
    # A short step proves nothing if it would leave most of F, as at a least-squares point.
    explains = (ahead.promise(1.0) > 0.75) | (seen.backward <= limit)
    trusted, at_rounding = exact & explains & jnp.isfinite(ahead.stride), seen.backward <= 8 * eps
    # No step is short beside an unknown whose root is 0, but then F gets to rounding level.
    short = (trusted & (seen.error <= limit)) | (at_rounding & ~(ahead.stride > limit * seen.span))
    steady = exact & (ahead.stride <= eps ** (1 / 3) * seen.span)
    trusted |= exact & is_small & (seen.backward <= loose)
    credible = (at_rounding & (steady | is_small)) | (trusted & (seen.error <= loose))
    stopped = (steady & (ahead.noise > eps**0.5)) | (is_small & (ahead.noise > 1))
    return Signs(short & is_small, credible, stopped)


def of_a_fit(system: System, seen: Measures, found: Direction, shares: Array) -> Signs:
    """`shares` are the falls of ‖F‖² that are needed and aimed at."""
    slope, noise = seen.ahead.slope, seen.ahead.noise
    # The cost has settled, but x has not. With many unknowns no poll could look into that.
    runs_off = (seen.error > 1) & system.is_small & (system.unknowns <= DIRECT)
    return Signs(
        found.exact & ((slope <= shares[1]) | (seen.error <= 4 * system.eps)),
        found.exact & (slope <= jnp.maximum(shares[0], noise)),
        # Descent does not end on a saddle or a maximum, unless it began on a line that leads there.
        (found.doubtful | seen.stays | runs_off) & (noise < 1),
    )
