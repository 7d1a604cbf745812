"""What F shows a short way from x and J does not: poles, and rounding inside F."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import vary, when, while_loop
from jaxkacz._goals.errors import Errors
from jaxkacz._linear.operator import Operator, probe_vector
from jaxkacz._numerics.vectors import all_of, any_of, largest
from jaxkacz._systems.system import System

LEAST_EVALUATIONS = 2
# The longest move, in sizes of an unknown. Rounding may blur a tiny one by all of its size, and F
# follows its tangent only over moves far longer than the blur.
_FARTHEST = 256
# Growth by this factor is beyond what rounding could do to a residual.
_GROWTH = 8
# Probes that have left F's domain are tried again this many times closer.
_CLOSER = 16
# A few samples underrate the noise, so a residual may be this many times the largest one seen.
_NOISE_MARGIN = 16
# The search for noise begins with moves of this many ε. Moves up to the second size change only
# the last two or three digits of x, which is too little for F's curvature to show.
_SHORTEST, _SHORT = 16, 256
# A constant equation may be this many ε, as after a few operations on numbers of order 1.
_CONSTANT_NOISE = 16
# An unknown below this share of the largest may belong to a tail.
_TAIL = 1e-3


def _change(system: System, J: Operator, sizes: Array, distance: Array) -> tuple[Array, Array]:
    """F with each unknown moved by about this share of its size, and the change by J."""
    x = J.source
    sizes = jnp.where(x == 0, system.eps**0.5, sizes)  # a 0 has no size of its own
    moved = system.box.move(x, distance * sizes * probe_vector(0, x))
    return system.residual(moved).ravel(), J.apply(moved - x)


class _Growth(NamedTuple):
    evaluations: Array
    must_grow: Array  # of each equation: whether its tangent has said so at some probe
    has_grown: Array
    was_seen: Array  # whether it has been a number at some probe where it had to grow


def grows_with_tangent(
    system: System, J: Operator, distance: float, most_evaluations: Array
) -> tuple[Array, Array]:
    """Whether each |Fᵢ| grows where its tangent says that it must; and the evaluations taken.

    A pole has as small a backward error as a root, and so has any point that is too large for its
    dtype to resolve F. Growth on either side will do, since a root may lie on a kink. NaN is no
    growth, since a singularity may lie at the edge of F's domain, as that of log x does. If both
    sides are outside the domain, it looks closer.
    """
    sizes = jnp.abs(J.image)

    def reach(evaluations: Array) -> Array:
        pair, side = jnp.divmod(evaluations, 2)
        return (1 - 2 * side) * distance / _CLOSER**pair

    def look(old: _Growth) -> _Growth:
        residual, tangent = _change(system, J, system.magnitudes(J.source), reach(old.evaluations))
        # F may bend, so it need grow by only a quarter of what its tangent does.
        must_grow = jnp.abs(tangent) > 4 * _GROWTH * sizes
        return _Growth(
            old.evaluations + 1,
            old.must_grow | must_grow,
            old.has_grown | (must_grow & (jnp.abs(residual) >= _GROWTH * sizes)),
            old.was_seen | (must_grow & ~jnp.isnan(residual)),
        )

    def goes_on(growth: _Growth) -> Array:
        count, in_doubt = growth.evaluations, growth.must_grow & ~growth.has_grown
        is_second_side = count % 2 == 1
        is_wanted = any_of(in_doubt & (is_second_side | ~growth.was_seen))
        if system.bounds is not None:  # one may have hidden the first side
            is_wanted |= count == 1
        is_allowed = (count + 1 <= most_evaluations) & (jnp.abs(reach(count)) > system.eps)
        return (count == 0) | (is_wanted & is_allowed)

    none = jnp.zeros_like(sizes, bool)
    start = vary(_Growth(jnp.zeros((), system.dtype), none, none, none), system.form.varying)
    end = while_loop(goes_on, look, start)
    return ~any_of(end.must_grow & ~end.has_grown), end.evaluations


class _Search(NamedTuple):
    distance: Array
    noise: Array  # of each equation: the most that it has strayed from its tangent so far
    measured: Array  # whether its noise is final
    varies: Array  # whether it has changed at all, on either side
    evaluations: Array


def is_noise(
    system: System, J: Operator, excess: Array, errors: Errors, most_evaluations: Array
) -> tuple[Array, Array]:
    """Whether rounding inside F explains each equation's `excess`; and the evaluations taken.

    A constant inside F, as in exp(x) - 1.001, rounds far more than the terms in x suggest. Such an
    equation strays from its tangent over short moves, and follows it over longer ones. Its noise is
    how far it strays until then (compare Moré and Wild, 2011). Two kinds of non-root also
    stray, and are kept out. At the minimum of x² + 1e-20 that is curvature, so F never comes to
    follow its tangent. Beside a jump it strays on one side only, and the lesser side counts.
    """
    excess = when(most_evaluations >= 1, lambda excess: excess - _tails(system, J), excess)

    def straying(distance: Array) -> tuple[Array, Array]:
        residual, tangent = _change(system, J, errors.profile, distance)
        own_rounding = 4 * system.eps * jnp.abs(tangent)
        stray = jnp.maximum(jnp.abs(residual - J.image - tangent) - own_rounding, 0)
        return jnp.where(jnp.isnan(stray), jnp.inf, stray), jnp.abs(tangent)

    def widen(old: _Search) -> _Search:
        strays, tangents = lax.map(straying, jnp.stack([old.distance, -old.distance]))
        # A bound may leave only one side to look at. The other counts as infinite, as NaN does, so
        # the minimum passes over it. That also makes the equation count as one that `varies`.
        strays = jnp.where((tangents == 0) & (tangents[::-1] > 0), jnp.inf, strays)
        noise, tangent = jnp.maximum(old.noise, strays.min(axis=0)), tangents.max(axis=0)
        follows = _GROWTH * noise < tangent
        # At a multiple root F never follows its flat tangent. But over the shortest moves it
        # strays by noise alone. No tangent confirms that, so it gets only a small margin.
        is_short = old.distance <= _SHORT * system.eps
        is_noisy = is_short & (excess <= 2 * noise) & jnp.isfinite(noise)
        measured = old.measured | follows | is_noisy
        noise = jnp.where(old.measured, old.noise, noise)
        varies = old.varies | (strays.max(axis=0) > 0)
        return _Search(4 * old.distance, noise, measured, varies, old.evaluations + 2)

    def is_explained(search: _Search) -> Array:
        return (excess <= 0) | (search.measured & (excess <= _NOISE_MARGIN * search.noise))

    def goes_on(search: _Search) -> Array:
        open_ = ~is_explained(search)
        allowed = (search.distance < _FARTHEST) & (search.evaluations + 2 <= most_evaluations)
        return allowed & any_of(open_) & ~any_of(open_ & search.measured)

    start = _Search(
        distance=jnp.asarray(_SHORTEST * system.eps, system.dtype),
        noise=jnp.zeros_like(excess),
        measured=excess <= 0,
        varies=jnp.zeros_like(excess, bool),
        evaluations=jnp.ones((), system.dtype),  # that of `_tails`
    )
    end = while_loop(goes_on, widen, vary(start, system.form.varying))
    # An equation that does not depend on x, as 0.1 + 0.2 - 0.3, has no scale of its own. It must be
    # rounding error both beside the other equations and beside 1, as those may be in large units.
    constant_noise = system.eps * jnp.minimum(largest(errors.terms), _CONSTANT_NOISE)
    is_constant = ~end.measured & ~end.varies & (end.distance >= _FARTHEST)
    return all_of(is_explained(end) | (is_constant & (excess <= constant_noise))), end.evaluations


def _tails(system: System, J: Operator) -> Array:
    """The residual to allow in each equation of a tail, and 0 in the others.

    Far from a source, as of heat, x fades. An iteration leaves errors of some ε times the peak in
    every unknown, so it never gets the tail right to its own digits. An equation belongs to the
    tail if it holds with all small unknowns at 0, and so has no source of its own. It is allowed
    the residual that such errors in the small unknowns would cause.
    """
    x, sizes = J.source, system.magnitudes(J.source)
    is_small = sizes < _TAIL * largest(sizes)
    # The largest unknown may only be in other units. So the peak is inferred from the tail's first
    # entry: about the largest unknown if x fades smoothly, and far less if there is a gap.
    peak = largest(jnp.where(is_small, sizes, 0)) / _TAIL
    has_no_source = system.residual(system.box.clip(jnp.where(is_small, 0, x))).ravel() == 0
    slopes = J.row_norms(is_small.astype(x.dtype), probes=4)
    # Unknowns of mixed sizes are no tail, unless they fade all the way to rounding level.
    is_below_rounding = any_of(sizes <= 16 * system.eps * peak)
    return jnp.where(has_no_source & is_below_rounding, 64 * system.eps * peak * slopes, 0)
