"""Points at which F is at its rounding level, and has no root: poles, and where F has saturated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import vary, while_loop
from jaxkacz._goals.rounding import beside
from jaxkacz._linear.operator import Operator
from jaxkacz._numerics.vectors import any_of, largest, ratio
from jaxkacz._systems.system import System

# Growth by this factor is beyond what rounding could do to a residual.
_GROWTH = 8
# Probes that have left F's domain are tried again this many times closer.
_CLOSER = 16
# Where to look at a flat equation, in multiples of the way from x0 to x: far back, on, and back.
_FIRST_PLACES = -64.0, 1.0, -1.0
# Beyond an edge, a rise is looked for at this many times the distance to which the edge is known.
_BEYOND_EDGE = 16


def probe_distance(eps: float) -> float:
    """A share of x that leaves any pole which rounding could hide."""
    return max(1e-4, min(2400 * eps, 50 * eps**0.5))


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


def growth(system: System, J: Operator) -> Growth:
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
            old.follows | (jnp.abs(residual - J.image - tangent) < jnp.abs(tangent) / 2),
            old.bends | (change > 2 * jnp.abs(tangent)),
        )

    def goes_on(growth: Growth) -> Array:
        count, in_doubt = growth.evaluations, growth.must_grow & ~growth.has_grown
        is_second_side = count % 2 == 1
        is_wanted = any_of(in_doubt & (is_second_side | ~growth.was_seen))
        if system.bounds is not None:  # one may have hidden the first side
            is_wanted |= count == 1
        return (count == 0) | (is_wanted & (jnp.abs(reach(count)) > system.eps))

    start = Growth(jnp.zeros((), system.dtype), *5 * [jnp.zeros_like(sizes, bool)])
    return while_loop(goes_on, look, vary(start, system.form.varying))


class _Bisection(NamedTuple):
    turn: Array
    suspects: Array  # the equations that may have saturated
    scale: Array  # the most that each has been
    edge: Array  # each at the `outer` place
    inner: Array  # the place nearest to x0 at which all suspects are known to be 0
    outer: Array


def has_saturated(system: System, x: Array, x0: Array, flat: Array) -> Array:
    """Whether one of the `flat` equations, which are exactly 0, has only faded below rounding.

    Such an equation stays 0 further on. So does max(g(x), 0), whose zeros are true. The two differ
    at the edge of their zeros, which is found by bisection on the way back to x0. There a true one
    rises or jumps, and a saturated one is as flat as it is tiny. A start that has not moved looks
    towards the origin.
    """
    way = jnp.where(any_of(x != x0), x - x0, x)
    resolution = system.eps ** (2 / 3) * jnp.maximum(ratio(largest(abs(x)), largest(abs(way))), 1)
    first_places = jnp.array(_FIRST_PLACES, x.dtype)

    def look(old: _Bisection) -> _Bisection:
        is_early, is_last = old.turn < len(first_places), old.inner - old.outer <= resolution
        place = jnp.where(
            is_last, old.outer - _BEYOND_EDGE * resolution, (old.inner + old.outer) / 2
        )
        place = jnp.where(is_early, first_places.at[old.turn].get(mode="clip"), place)
        sizes = jnp.abs(system.residual(system.box.move(x, place * way)).ravel())
        sizes = jnp.where(jnp.isnan(sizes), 0, sizes)
        is_soft = (
            (old.edge > 0) & (old.edge <= system.eps**0.5 * old.scale) & (sizes < 2 * old.edge)
        )
        phase = jnp.where(is_early, old.turn, 3 + is_last).astype(jnp.int32)
        yes = jnp.ones_like(flat)
        suspects = old.suspects & lax.select_n(phase, yes, sizes == 0, sizes > 0, yes, is_soft)
        is_outside = (phase >= 2) & any_of(suspects & (sizes > 0))
        return _Bisection(
            jnp.where(phase == 4, -1, old.turn + 1),
            suspects,
            jnp.maximum(old.scale, sizes),
            jnp.where(is_outside, sizes, old.edge),
            jnp.where((phase == 3) & ~is_outside, place, old.inner),
            jnp.where(is_outside, place, old.outer),
        )

    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(flat, x.dtype)
    start = vary(_Bisection(jnp.int32(0), flat, zeros, zeros, zero, zero - 1), system.form.varying)
    return any_of(while_loop(lambda at: (at.turn >= 0) & any_of(at.suspects), look, start).suspects)
