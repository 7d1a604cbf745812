"""Points at which F is at its rounding level, and has no root: poles, and where F has saturated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import vary, while_loop
from jaxkacz._goals.rounding import beside
from jaxkacz._linear.operator import Operator
from jaxkacz._numerics.vectors import all_of, any_of, is_zero, largest, ratio
from jaxkacz._systems.system import System

# Growth by this factor is beyond what rounding could do to a residual.
_GROWTH = 8
# Probes that have left F's domain are tried again this many times closer.
_CLOSER = 16
# Where to look at a flat equation first, on a line that has the anchor at 0 and x at 1.
_FIRST_PLACES = 1.0625, 2.0, 0.0, -63.0
# The phases of that search: those four places, and then these two.
_AT_ANCHOR, _BISECTING, _LAST = 2, 4, 5
# At so many times the distance to which an edge is known, a true zero has risen by this factor.
_BEYOND_EDGE, _RISE = 256, 32


def probe_distance(eps: float) -> float:
    """A share of x that leaves any pole which rounding could hide."""
    return max(1e-4, min(2400 * eps, 50 * eps**0.5))


def _follows(change: Array, tangent: Array) -> Array:
    return jnp.abs(change - tangent) < jnp.abs(tangent) / 2


def follows_tangent(system: System, J: Operator) -> Array:
    """Whether every equation does, at the first probe of `growth`."""
    residual, tangent = beside(system, J, system.magnitudes(J.source), probe_distance(system.eps))
    return all_of(_follows(residual - J.image, tangent))


class Growth(NamedTuple):
    evaluations: Array
    must_grow: Array  # of each equation: whether its tangent has said so at some probe
    has_grown: Array
    was_seen: Array  # whether it has been a number at some probe where it had to grow
    follows: Array  # whether it has changed about as its tangent says, and so is not flat
    bends: Array  # whether it has changed far more than that, as at a multiple root

    @property
    def is_pole(self) -> Array:
        return any_of(self.must_grow & ~self.has_grown)


def growth(system: System, J: Operator, is_wanted: Array) -> Growth:
    """Whether each |Fᵢ| grows where its tangent says that it must.

    A pole has terms as large beside F as a root has, and so has any point that is too large for its
    dtype to resolve F. Growth on either side will do, since a root may lie on a kink. NaN is no
    growth, since a singularity may lie at the edge of F's domain, as that of log x does. If both
    sides are outside the domain, it looks closer.
    """
    sizes = jnp.abs(J.image)

    def reach(evaluations: Array) -> Array:
        pair, side = jnp.divmod(evaluations, 2)
        return (1 - 2 * side) * probe_distance(system.eps) / _CLOSER**pair

    def look(old: Growth) -> Growth:
        residual, tangent = beside(system, J, system.magnitudes(J.source), reach(old.evaluations))
        # F may bend, so it need grow by only a quarter of what its tangent does.
        must_grow = jnp.abs(tangent) > 4 * _GROWTH * sizes
        change = jnp.abs(residual - J.image)
        return Growth(
            old.evaluations + 1,
            old.must_grow | must_grow,
            old.has_grown | (must_grow & (jnp.abs(residual) >= _GROWTH * sizes)),
            old.was_seen | (must_grow & ~jnp.isnan(residual)),
            old.follows | _follows(residual - J.image, tangent),
            old.bends | (change > 2 * jnp.abs(tangent)),
        )

    def goes_on(growth: Growth) -> Array:
        count, in_doubt = growth.evaluations, growth.must_grow & ~growth.has_grown
        is_second_side = count % 2 == 1
        again = any_of(in_doubt & (is_second_side | ~growth.was_seen))
        if system.bounds is not None:  # one may have hidden the first side
            again |= count == 1
        return is_wanted & ((count == 0) | (again & (jnp.abs(reach(count)) > system.eps)))

    start = Growth(jnp.zeros((), system.dtype), *5 * [jnp.zeros_like(sizes, bool)])
    return while_loop(goes_on, look, vary(start, system.form.varying))


class _Bisection(NamedTuple):
    turn: Array  # -1 once it is over
    candidates: Array  # the equations that may have saturated
    scale: Array  # the most that each has been
    edge: Array  # each at the `outer` place
    inner: Array  # the place nearest to the anchor at which all candidates are known to be flat
    outer: Array


def has_saturated(system: System, J: Operator, x0: Array, flat: Array) -> Array:
    """Whether one of the `flat` or noisy equations has only faded below its rounding error.

    It must have faded from somewhere. That is looked for towards x0, towards the origin, and away
    from that.
    """
    anchors = [x0, 0 * x0, 2 * J.source]

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, _has_faded_from(system, J, lax.select_n(carry[0], *anchors), flat)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < len(anchors)) & ~carry[1] & any_of(flat)

    return while_loop(goes_on, look, vary((jnp.int32(0), jnp.array(False)), system.form.varying))[1]


def _has_faded_from(system: System, J: Operator, anchor: Array, flat: Array) -> Array:
    """A saturated equation stays flat beyond x. So does max(g(x), 0), whose zeros are true.

    The two differ at the edge of the flat stretch, which is found by bisection on the way to the
    anchor. There a true zero rises or jumps, and a saturated one is still flat and tiny.
    """
    way, floor = J.source - anchor, 4 * jnp.abs(J.image)
    first_places = jnp.array(_FIRST_PLACES, way.dtype)

    def look(old: _Bisection) -> _Bisection:
        # In shares of the way: about two thirds of the digits of the point at the edge.
        sizes = jnp.maximum(jnp.abs(anchor), jnp.abs(anchor + old.inner * way))
        resolution = system.eps ** (2 / 3) * ratio(1, largest(ratio(jnp.abs(way), sizes)))
        middle = (old.inner + old.outer) / 2
        is_last = ~(old.inner - old.outer > resolution) | is_zero(middle)
        phase = jnp.where(
            old.turn < _BISECTING, old.turn, jnp.where(is_last, _LAST, _BISECTING)
        ).astype(jnp.int32)
        place = lax.select_n(phase, *first_places, middle, old.outer - _BEYOND_EDGE * resolution)

        found = jnp.abs(system.residual(system.box.move(anchor, place * way)).ravel())
        found = jnp.where(jnp.isnan(found), 0, found)
        is_off, always = found > floor, jnp.ones_like(flat)
        is_tiny = (old.edge > floor) & (old.edge <= system.eps**0.5 * old.scale)
        is_soft = is_tiny & (found < _RISE * old.edge)
        stays = lax.select_n(phase, ~is_off, ~is_off, is_off, always, always, is_soft)
        candidates = old.candidates & stays
        is_outside = ((phase == _AT_ANCHOR) | (phase == _BISECTING)) & any_of(candidates & is_off)
        return _Bisection(
            jnp.where(phase == _LAST, -1, old.turn + 1),
            candidates,
            jnp.maximum(old.scale, found),
            jnp.where(is_outside, found, old.edge),
            jnp.where((phase == _BISECTING) & ~is_outside, place, old.inner),
            jnp.where(is_outside, place, old.outer),
        )

    zero, zeros = jnp.zeros((), way.dtype), jnp.zeros_like(floor)
    start = vary(_Bisection(jnp.int32(0), flat, zeros, zeros, zero + 1, zero), system.form.varying)
    return any_of(
        while_loop(lambda at: (at.turn >= 0) & any_of(at.candidates), look, start).candidates
    )
