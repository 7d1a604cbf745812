"""Estimates of how far x is from a root, which do not depend on the units of x or of F.

They rest on the size of each row's terms, sᵢ = Σⱼ|Jᵢⱼ||xⱼ|. Then |Fᵢ|/sᵢ is the share by which the
unknowns would have to change to explain that row: the backward error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._linear import dense
from jaxkacz._linear.operator import Operator, reciprocal
from jaxkacz._numerics.control import cond, vary, while_loop
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import all_of, any_of, inner, norm, ratio
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import Survey, System

_PROBES, _NUDGES = 12, 4
# An unknown is lost beside one that is larger by 1/ε over this.
NEGLIGIBLE = 16


class Limits(NamedTuple):
    backward: float
    forward: float  # of each unknown, as a share of its size
    rounding: float  # the backward error that rounding may cause

    @classmethod
    def of(cls, system: System) -> "Limits":
        eps = system.eps
        backward = max(1e-6, min(24 * eps, eps**0.5 / 2))
        return cls(backward, max(1e-5, eps**0.5 / 2), min(16 * eps, backward))


class Evidence(NamedTuple):
    norm: Array
    backward: Array  # of the worst row
    at_rounding: Array
    fading: Array  # the same, if unknowns far below the largest need only be right beside that
    reach: Array  # for each unknown, the largest |Jᵢⱼ|/sᵢ
    step: Array  # the size of the Gauss-Newton step in each unknown, or 0 if not known
    hidden: Array  # a lower bound on the relative error, which ill-conditioning can hide from sᵢ

    @property
    def error(self) -> Array:
        """An unknown with a small part in every row needs a smaller backward error to be right."""
        return jnp.maximum(
            self.step, jnp.where(self.reach > 0, ratio(self.backward, self.reach), 0)
        )


def _backward(residual: Array, terms: Array) -> Array:
    return jnp.max(jnp.where(residual == 0, 0, jnp.abs(residual) / terms))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _by_factoring(system: System, x: Array) -> tuple[Operator, Array, Array, Array, Array]:
    residual, jacobian = system.jacobian(x)
    jacobian = _finite(jacobian)
    terms = jnp.abs(jacobian) @ system.magnitudes(x)
    rows = reciprocal(jnp.where(terms > 0, terms, jnp.abs(jacobian).sum(axis=1)))
    scaled = rows[:, None] * jacobian
    reach = jnp.max(jnp.abs(scaled), axis=0)
    columns = reciprocal(reach)
    step = columns * dense.solve(scaled * columns[None], -rows * residual, system.sharded)
    return Operator.of(jacobian, x, residual), terms, reach, step, jnp.zeros((), x.dtype)


def _by_probing(
    system: System, x: Array, key: Array, most: int
) -> tuple[Operator, Array, Array, Array, Array]:
    J, sizes, limits = system.operator(x), system.magnitudes(x), Limits.of(system)
    unit = ratio(J.image, norm(J.image))

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, terms, reach = carry
        terms = jnp.maximum(terms, _finite(jnp.abs(J.apply(sizes * random_signs(key, turn, x)))))
        # A row that the probes have all but cancelled must not count as a sensitive one.
        weights = ratio(
            random_signs(key, -1 - turn, terms),
            jnp.maximum(terms, jnp.abs(J.image) / limits.backward),
        )
        return turn + 1, terms, jnp.maximum(reach, _finite(jnp.abs(J.transpose(weights))))

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        turn, terms, reach = carry
        backward = _backward(J.image, terms)
        fine = (backward <= limits.backward) & all_of(backward <= limits.forward * reach * sizes)
        hopeless = norm(J.image) > 4 * limits.backward * norm(terms)
        hopeless |= (turn >= 4) & (backward <= limits.backward)
        return (turn == 0) | ((turn < most) & ~fine & (backward > limits.rounding) & ~hopeless)

    start = vary((jnp.int32(0), jnp.zeros_like(unit), jnp.zeros_like(x)), system.form.varying)
    _, terms, reach = while_loop(undecided, probe, start)

    # For any w, |wᵀF| ≤ Σⱼ|Jᵀw|ⱼ|errorⱼ. On a discretised PDE, the smooth w = x shows the most.
    def bound(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, largest = carry
        w = jnp.where(turn == 0, unit, ratio(x, norm(x))) if square else unit
        found = ratio(jnp.abs(inner(w, J.image)), inner(jnp.abs(J.transpose(w)), sizes))
        return turn + 1, jnp.maximum(largest, _finite(found))

    square = system.equations == system.unknowns
    zero = vary((jnp.int32(0), jnp.zeros((), x.dtype)), system.form.varying)
    hidden = while_loop(lambda carry: carry[0] < 1 + square, bound, zero)[1]
    return J, terms, reach, jnp.zeros_like(x), hidden


def _nudge(
    system: System, J: Operator, terms: Array, step: Array, final: Array, key: Array
) -> tuple[Array, Array]:
    """What short moves show and J does not: rounding noise in each row, and whether x is at a pole.

    Noise, as in exp(x) - 1.001, is how far F strays from its tangent. A jump in F strays too, so
    that is capped. Near x = 0 the cap says nothing: there a row is all noise if it does not move at
    all, and is at the rounding level of numbers near 1.
    """
    x, size, share = J.source, jnp.abs(J.image), system.eps**0.5

    def nudge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, noise, pole = carry
        signs, order = random_signs(key, _PROBES + turn, x), turn.astype(x.dtype)
        # The first move is the one that reaches well past a pole.
        reach = jnp.where(turn == 0, 100 * Limits.of(system).backward, share).astype(x.dtype)
        moved = system.box.move(x, reach * system.magnitudes(x) * signs + 4 * step / 4**order)
        reached, tangent = system.residual(moved).ravel(), J.apply(moved - x)
        slopes = _finite(jnp.abs(J.apply(signs)))
        deaf = (slopes == 0) | ((reached == J.image) & (jnp.abs(tangent) > 8 * system.eps * size))
        level = 16 * system.eps * jnp.minimum(jnp.where(slopes > 0, slopes, jnp.max(slopes)), 1)
        stray = jnp.minimum(4 * _finite(jnp.abs(reached - J.image - tangent)), share * terms)
        found = jnp.maximum(stray, jnp.where(deaf, level, 0))
        falls = large & (jnp.abs(reached) < size / 4) & (jnp.abs(tangent) > 16 * size)
        return turn + 1, jnp.where(turn > 0, jnp.maximum(noise, found), noise), pole | any_of(falls)

    large = size > 100 * Limits.of(system).backward
    turns = jnp.where(final, 1 + _NUDGES, any_of(large).astype(jnp.int32))
    start = vary((jnp.int32(0), jnp.zeros_like(terms), jnp.array(False)), system.form.varying)
    return while_loop(lambda carry: carry[0] < turns, nudge, start)[1:]


def _tails(system: System, J: Operator, final: Array, key: Array) -> Array:
    """The residual to allow in rows where x fades away, as it does far from a source of heat."""
    x, sizes = J.source, system.magnitudes(J.source)
    faint = jnp.where(sizes < 1e-3 * jnp.max(sizes), sizes, 0)

    def allowance() -> Array:
        touched = J.apply(faint * random_signs(key, 0, x)) != 0
        slopes = _finite(J.row_norms(jnp.ones_like(x)))
        return jnp.where(touched, 4 * NEGLIGIBLE * system.eps * jnp.max(sizes) * slopes, 0)

    return cond(final, allowance, lambda: jnp.zeros_like(J.image))


def _examine(system: System, x: Array, final: Array, key: Array, is_part: bool = False) -> Evidence:
    """A part of the rows may not determine x, so it is only probed, and briefly."""
    factoring = system.is_small and not is_part and (system.separable or not system.sharded)
    J, terms, reach, step, hidden = (
        _by_factoring(system, x)
        if factoring
        else _by_probing(system, x, key, _NUDGES if is_part else _PROBES)
    )
    rounding = Limits.of(system).rounding / (4 if factoring else 1)  # probes underrate the terms
    noise, pole = _nudge(system, J, terms, step, final, key)
    excess = jnp.abs(J.image) - rounding * terms - noise
    levels = all_of(excess <= 0), all_of(excess <= _tails(system, J, final, key))
    hidden = jnp.where(pole, jnp.inf, hidden)
    return Evidence(norm(J.image), _backward(J.image, terms), *levels, reach, jnp.abs(step), hidden)


def gather_evidence(
    system: System, x: Array, survey: Survey | None, thorough: Array, final: Array, key: Array
) -> Evidence:
    """A survey's suspects and a sample stand for all rows, if they involve every unknown."""
    if survey is None or not isinstance(system, RowSystem):
        return _examine(system, x, final, key)
    # The worst rows alone may all lie in one corner of the data.
    drawn = Sampler(None).indices(system, key, jnp.int32(0))
    few = _examine(system.subset(jnp.concatenate([survey.suspects, drawn], 1)), x, final, key)

    def merge(a: Evidence, b: Evidence) -> Evidence:
        largest = jax.tree.map(jnp.maximum, a, b)
        return largest._replace(
            norm=jnp.hypot(a.norm, b.norm),
            at_rounding=a.at_rounding & b.at_rounding,
            fading=a.fading & b.fading,
        )

    def of_all_rows() -> Evidence:
        nothing = jax.tree.map(jnp.zeros_like, few)._replace(
            at_rounding=jnp.array(True), fading=jnp.array(True)
        )
        parts = system.fold(
            lambda part: _examine(part, x, final, key, is_part=True), merge, nothing
        )
        whole = jax.tree.map(lambda leaf: leaf.max(axis=0), parts)
        return whole._replace(
            norm=norm(parts.norm),
            at_rounding=parts.at_rounding.all(),
            fading=parts.fading.all(),
            step=few.step,
            hidden=few.hidden,
        )

    return cond(thorough | any_of(few.reach == 0), of_all_rows, lambda: few)
