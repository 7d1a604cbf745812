"""Whether each equation holds to its rounding error.

Equation i has terms of size sᵢ = Σⱼ|Jᵢⱼ||xⱼ|, and rounding leaves a few ε of those. That is its
*level*. F may round worse than J shows, which only evaluations beside x can tell.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import vary, when, while_loop
from jaxkacz._backend.fusion import in_turn
from jaxkacz._linear.operator import Operator, probe_vector, reciprocal
from jaxkacz._numerics.vectors import all_of, any_of, finite_or_zero, largest, norm, totals
from jaxkacz._systems.system import System

# The level in ε of the terms. Products with random signs underrate those, and so get more.
_EXACT_LEVEL, _PROBED_LEVEL = 4, 16
FEWEST_PROBES, _MOST_PROBES = 2, 12
# The longest move, in sizes of an unknown. Rounding may blur a tiny one by all of its size, and F
# follows its tangent only over moves far longer than the blur.
_FARTHEST = 256
# F follows its tangent if that is this many times the difference between the two.
_FOLLOWS = 8
# A few samples underrate the noise, so a residual may be this many times the largest one seen.
_NOISE_MARGIN = 16
# The search for noise begins with moves of this many ε. Moves up to the second size change only
# the last two or three digits of x, which is too little for F's curvature to show.
_SHORTEST, _SHORT = 16, 256
# A constant equation may be this many ε, as after a few operations on numbers of order 1.
_CONSTANT_NOISE = 16
# An unknown below this share of the largest may belong to a tail.
_TAIL = 1e-3
# Slopes within this factor are in the same units.
_SAME_UNITS = 100


def sizes_of(system: System, x: Array) -> Array:
    """Of the unknowns; but none below the size at which numbers lose digits to underflow."""
    return system.magnitudes(x) + jnp.finfo(x.dtype).tiny / system.eps


def terms(J: Operator, sizes: Array) -> Array:
    """|J| times the sizes, or an estimate."""
    if J.entries is None:
        return finite_or_zero(J.row_norms(sizes, probes=3))
    return Operator.of(jnp.abs(finite_or_zero(J.entries)), J.source, J.image).apply(sizes)


def level_in_eps(J: Operator) -> int:
    return _PROBED_LEVEL if J.entries is None else _EXACT_LEVEL


def level(system: System, J: Operator) -> Array:
    """Without J's entries it is the largest of some products, since each can only underrate it."""
    share = level_in_eps(J) * system.eps
    if J.entries is not None:
        return share * terms(J, sizes_of(system, J.source))
    size = norm(J.image)

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, turn, known = carry
        x, residual = in_turn(turn, (J.source, J.image))
        change = J.apply(sizes_of(system, x) * probe_vector(turn, x))
        known = jnp.maximum(known, share * finite_or_zero(jnp.abs(change)))
        # A product may underrate single terms badly, but their norm seldom by a factor of 4.
        is_hopeless = (turn + 1 >= FEWEST_PROBES) & (size > 4 * norm(known))
        again = (turn + 1 < _MOST_PROBES) & ~is_hopeless & any_of(jnp.abs(residual) > known)
        return again, turn + 1, known

    start = jnp.array(True), jnp.int32(0), jnp.zeros_like(J.image)
    return while_loop(lambda carry: carry[0], probe, vary(start, system.form.varying))[2]


def negligible(eps: float) -> float:
    """The `excess` that an iteration may leave. In float64, at a condition number of 1e8, it hides
    an error of 2e-4."""
    return eps**0.75


def excess(system: System, J: Operator, levels: Array, residual: Array) -> Array:
    """The norm of what the equations have beyond their levels, as shares of their terms."""
    rows = reciprocal(levels / (level_in_eps(J) * system.eps))
    return norm(rows * jnp.maximum(jnp.abs(residual) - levels, 0))


def constants_hold(J: Operator, levels: Array) -> Array:
    """Whether each equation without terms is 0. It has no scale for `excess` to go by."""
    return all_of((levels > 0) | (J.image == 0))


def is_hidden(J: Operator, levels: Array) -> Array:
    """Whether the rounding errors of some equations hide the residuals of the others from ‖F‖."""
    return norm(J.image) <= norm(levels)


def is_at_level(system: System, J: Operator, levels: Array) -> Array:
    """An iteration goes by ‖F‖, so it may leave a little in a few equations that this hides."""
    if J.entries is not None:
        return all_of(jnp.abs(J.image) <= levels)
    is_negligible = excess(system, J, levels, J.image) <= negligible(system.eps)
    return is_hidden(J, levels) & is_negligible & constants_hold(J, levels)


def beside(system: System, J: Operator, sizes: Array, distance: Any) -> tuple[Array, Array]:
    """F with each unknown moved by about this share of its size, and the change by J."""
    x = J.source
    sizes = jnp.where(x == 0, system.eps**0.5, sizes)  # a 0 has no size of its own
    moved = system.box.move(x, distance * sizes * probe_vector(0, x))
    return system.residual(moved).ravel(), J.apply(moved - x)


class _Search(NamedTuple):
    distance: Array
    noise: Array  # of each equation: the most that it has strayed from its tangent so far
    measured: Array  # whether its noise is final
    varies: Array  # whether it has changed at all, on either side


def is_noise(system: System, J: Operator, levels: Array, profile: Array, is_wanted: Array) -> Array:
    """Whether rounding inside F explains what each equation has beyond its level.

    A constant inside F, as in exp(x) - 1.001, rounds far more than the terms in x suggest. Such an
    equation strays from its tangent over short moves, and follows it over longer ones. Its noise is
    how far it strays until then (compare Moré and Wild, 2011). Two kinds of non-root also
    stray, and are kept out. At the minimum of x² + 1e-20 that is curvature, so F never comes to
    follow its tangent. Beside a jump it strays on one side only, and the lesser side counts.

    The unknowns move in proportion to the `profile`.
    """
    beyond, sizes = jnp.abs(J.image) - levels, system.magnitudes(J.source)
    may_fade = is_wanted & any_of(sizes <= 16 * system.eps * largest(sizes))
    beyond = when(may_fade, lambda beyond: beyond - _tails(system, J), beyond)

    def straying(distance: Array) -> tuple[Array, Array]:
        residual, tangent = beside(system, J, profile, distance)
        own_rounding = 4 * system.eps * jnp.abs(tangent)
        stray = jnp.maximum(jnp.abs(residual - J.image - tangent) - own_rounding, 0)
        return jnp.where(jnp.isnan(stray), jnp.inf, stray), jnp.abs(tangent)

    def widen(old: _Search) -> _Search:
        strays, tangents = lax.map(straying, jnp.stack([old.distance, -old.distance]))
        # A bound may leave only one side to look at. The other counts as infinite, as NaN does, so
        # the minimum passes over it. That also makes the equation count as one that `varies`.
        strays = jnp.where((tangents == 0) & (tangents[::-1] > 0), jnp.inf, strays)
        noise = jnp.maximum(old.noise, strays.min(axis=0))
        # It may also shorten one side, whose tangent is then the one to follow.
        tangent = jnp.where(strays[0] <= strays[1], tangents[0], tangents[1])
        follows = _FOLLOWS * noise < tangent
        # At a multiple root F never follows its flat tangent. But over the shortest moves it
        # strays by noise alone. No tangent confirms that, so it gets only a small margin.
        is_short = old.distance <= _SHORT * system.eps
        is_noisy = is_short & (beyond <= 2 * noise) & jnp.isfinite(noise)
        measured = old.measured | follows | is_noisy
        noise = jnp.where(old.measured, old.noise, noise)
        return _Search(4 * old.distance, noise, measured, old.varies | (strays.max(axis=0) > 0))

    def is_explained(search: _Search) -> Array:
        return (beyond <= 0) | (search.measured & (beyond <= _NOISE_MARGIN * search.noise))

    def goes_on(search: _Search) -> Array:
        open_ = ~is_explained(search)
        allowed = is_wanted & (search.distance < _FARTHEST)
        return allowed & any_of(open_) & ~any_of(open_ & search.measured)

    start = _Search(
        distance=jnp.asarray(_SHORTEST * system.eps, system.dtype),
        noise=jnp.zeros_like(beyond),
        measured=beyond <= 0,
        varies=jnp.zeros_like(beyond, bool),
    )
    end = while_loop(goes_on, widen, vary(start, system.form.varying))
    # An equation that does not depend on x, as 0.1 + 0.2 - 0.3, has no scale of its own. It must be
    # rounding error both beside the other equations and beside 1, as those may be in large units.
    constant_noise = jnp.minimum(largest(levels), _CONSTANT_NOISE * system.eps)
    is_constant = ~end.measured & ~end.varies & (end.distance >= _FARTHEST)
    return is_wanted & all_of(is_explained(end) | (is_constant & (beyond <= constant_noise)))


def _tails(system: System, J: Operator) -> Array:
    """The residual to allow in each equation of a tail, and 0 in the others.

    Far from a source, as of heat, x fades. An iteration leaves errors of some ε times the peak in
    every unknown, so it never gets the tail right to its own digits. A tail's equations are allowed
    the residual that such errors in its unknowns would cause.
    """
    x, sizes = J.source, system.magnitudes(J.source)
    is_small = sizes < _TAIL * largest(sizes)
    # The largest unknown may only be in other units. So the peak is inferred from the tail's first
    # entry: about the largest unknown if x fades smoothly, and far less if there is a gap.
    peak = largest(jnp.where(is_small, sizes, 0)) / _TAIL
    by_small, by_large = lax.map(
        lambda chosen: terms(J, peak * chosen.astype(x.dtype)), jnp.stack([is_small, ~is_small])
    )
    # An equation belongs to it if it has no source of its own: it holds with the tail at 0.
    is_tail = system.residual(system.box.clip(jnp.where(is_small, 0, x))).ravel() == 0
    if not system.is_small:  # a factored J gets a source's tail right too
        # Or all do, if x is one coupled field, which fades from its peak without a gap.
        bands = np.geomspace(1, 16 * system.eps, 6).tolist()
        counts = totals([(sizes <= peak * band).astype(jnp.int32) for band in bands])
        is_coupled = any_of((by_small > 0) & (by_large > 0))
        is_tail |= is_coupled & all_of(jnp.diff(jnp.stack(counts)) < 0)
    # Unknowns of mixed sizes are no tail, unless they fade all the way to rounding level, and F
    # feels the small ones no more than the large ones.
    is_tail &= any_of(sizes <= 16 * system.eps * peak)
    is_tail &= largest(by_small) <= _SAME_UNITS * largest(by_large)
    return jnp.where(is_tail, 64 * system.eps * by_small, 0)
