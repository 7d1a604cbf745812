"""How far x is from a root, as J shows it.

Equation i has terms of size sᵢ = Σⱼ|Jᵢⱼ||xⱼ|. Then |Fᵢ|/sᵢ is the share by which the unknowns would
have to change to explain its residual: the componentwise backward error (Oettli and Prager, 1964).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import vary, while_loop
from jaxkacz._backend.fusion import in_turn
from jaxkacz._linear import small
from jaxkacz._linear.operator import Operator, probe_vector, reciprocal
from jaxkacz._numerics.vectors import all_of, inners, largest, norm, ratio
from jaxkacz._systems.system import System

_MOST_PROBES, _FEWEST_PROBES = 12, 4


class Tolerances(NamedTuple):
    backward: float
    forward: float  # the error of an unknown, as a share of its size

    @classmethod
    def at(cls, eps: float) -> "Tolerances":
        """The fixed numbers serve float64, 24ε float32, and √ε/2 any narrower type."""
        return cls(max(1e-6, min(24 * eps, eps**0.5 / 2)), max(1e-5, eps**0.5 / 2))


class Errors(NamedTuple):
    terms: Array  # sᵢ
    rounding: float  # the share of those that rounding may leave in F
    backward: Array  # of the worst equation
    sensitivity: Array  # for each unknown, the largest |Jᵢⱼ|/sᵢ
    forward: Array  # the largest relative error of an unknown, or a lower bound on it
    profile: Array  # each unknown's move in the search for noise, in proportion to its error


def _is_dense(system: System) -> bool:
    return system.is_small and not system.sharded


def passes(system: System) -> float:
    """The most that `estimate` takes."""
    if _is_dense(system):
        return system.jacobian_passes
    return 1 + (2 * _MOST_PROBES + 2) * system.recomputes


def estimate(system: System, x: Array, is_chunk: bool) -> tuple[Operator, Errors]:
    """J, and the errors. A chunk of rows may not determine x, so it is only probed, briefly."""
    if _is_dense(system) and not is_chunk:
        J = system.model(x, "matrix")
        return J, _by_solving(system, J)
    J = system.operator(x)
    return J, _by_probing(system, J, _FEWEST_PROBES if is_chunk else _MOST_PROBES)


def sizes_of(system: System, x: Array) -> Array:
    """Of the unknowns; but none below the size at which numbers lose digits to underflow."""
    return system.magnitudes(x) + jnp.finfo(x.dtype).tiny / system.eps


def _backward(residual: Array, terms: Array) -> Array:
    return largest(jnp.where(residual == 0, 0, jnp.abs(residual) / terms))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _by_solving(system: System, J: Operator) -> Errors:
    """The forward error is the Gauss-Newton step, with rows and columns scaled to unit size."""
    matrix, sizes = _finite(J.matrix()), sizes_of(system, J.source)
    slopes = jnp.abs(matrix)
    terms = Operator.of(slopes, J.source, J.image).apply(sizes)
    rows = reciprocal(terms)
    sensitivity = jnp.max(rows[:, None] * slopes, axis=0)
    columns = reciprocal(sensitivity) / len(rows) ** 0.5
    whole = rows[:, None] * jnp.column_stack([matrix * columns[None], -J.image])
    # J may be singular. This ridge is far above the ε² of rounding in JᵀJ, and hides little else.
    step = columns * small.least_squares(whole, jnp.full_like(sizes, system.eps**1.5))[0]
    forward = largest(jnp.abs(step) / sizes)
    # An unknown with no error must be moved too, or its equations would show no noise.
    profile = jnp.where(step == 0, system.magnitudes(J.source), jnp.abs(step) / forward)
    return Errors(terms, 4 * system.eps, _backward(J.image, terms), sensitivity, forward, profile)


class _Probed(NamedTuple):
    turn: Array
    again: Array
    terms: Array
    backward: Array
    sensitivity: Array


def _by_probing(system: System, J: Operator, most_probes: int) -> Errors:
    """From products with random signs. Each can only underrate a size, so the largest is kept."""
    tolerances, size, forward = Tolerances.at(system.eps), norm(J.image), _lower_bound(system, J)
    rounding = min(16 * system.eps, tolerances.backward)  # more, as the terms are underrated

    def probe(old: _Probed) -> _Probed:
        x, residual = in_turn(old.turn, (J.source, J.image))
        sizes = system.magnitudes(x)
        change = J.apply(sizes * probe_vector(old.turn, x))
        terms = jnp.maximum(old.terms, _finite(jnp.abs(change)))
        # An equation whose terms the probes have all but cancelled must not count as sensitive.
        safe_terms = jnp.maximum(terms, jnp.abs(residual) / tolerances.backward)
        slopes = J.transpose(ratio(probe_vector(-1 - old.turn, terms), safe_terms))
        sensitivity = jnp.maximum(old.sensitivity, _finite(jnp.abs(slopes)))
        backward, count = _backward(residual, terms), old.turn + 1

        holds = backward <= tolerances.backward
        is_settled = holds & all_of(backward <= tolerances.forward * sensitivity * sizes)
        # A probe may underrate single terms badly, but their norm seldom by a factor of 4.
        is_hopeless = size > 4 * tolerances.backward * norm(terms)
        # Once only the sensitivities fall short, a step of the solver helps more than a probe.
        most = jnp.where(holds, _FEWEST_PROBES, most_probes)
        again = (count < most) & ~is_settled & ~is_hopeless & (backward > rounding)
        return _Probed(count, again, terms, backward, sensitivity)

    zero = 0 * forward  # so that XLA runs `_lower_bound` first, and reuses its memory
    blanks = jnp.full_like(J.image, zero), zero, jnp.full_like(J.source, zero)
    start = vary(_Probed(jnp.int32(0), jnp.array(True), *blanks), system.form.varying)
    end = while_loop(lambda probed: probed.again, probe, start)
    return Errors(
        end.terms, rounding, end.backward, end.sensitivity, forward, system.magnitudes(J.source)
    )


def _lower_bound(system: System, J: Operator) -> Array:
    """On the forward error, from |wᵀF| ≤ Σⱼ|Jᵀw|ⱼ|errorⱼ|, which holds for any w.

    It takes w = F. On a discretised PDE the smooth w = x shows more, so a square J gets that too.
    """

    def bound(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, known = carry
        w = jnp.where(count == 0, J.image, J.source) if system.is_square else J.image
        w *= ratio(1, largest(jnp.abs(w)))
        sizes = system.magnitudes(in_turn(count, J.source))
        shown, possible = inners((w, J.image), (jnp.abs(J.transpose(w)), sizes))
        return count + 1, jnp.maximum(known, _finite(ratio(jnp.abs(shown), possible)))

    start = vary((jnp.int32(0), jnp.zeros((), system.dtype)), system.form.varying)
    return while_loop(lambda carry: carry[0] < 1 + system.is_square, bound, start)[1]
