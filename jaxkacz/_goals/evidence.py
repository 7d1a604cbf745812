"""Estimates of how far x is from a root, which do not depend on the units of x or of F.

They rest on the size of each row's terms, sᵢ = Σⱼ|Jᵢⱼ||xⱼ|. Then |Fᵢ|/sᵢ is the share by which the
unknowns would have to change to explain that row: the backward error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, vary, when, while_loop
from jaxkacz._backend.fusion import in_turn
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._linear import dense
from jaxkacz._linear.operator import Operator, reciprocal
from jaxkacz._numerics.permutation import random_signs
from jaxkacz._numerics.vectors import all_of, any_of, inners, largest, norm, ratio, totals
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.survey import Survey
from jaxkacz._systems.system import System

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


class Inquiry(NamedTuple):
    final: Array  # whether the solve can get no closer, so that a close look is worth its cost
    hopeless: Array  # a norm beyond which a point is not looked at
    key: Array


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
    return largest(jnp.where(residual == 0, 0, jnp.abs(residual) / terms))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


class _Sizes(NamedTuple):
    """What J shows. The fields after `terms` are those of `Evidence`."""

    terms: Array
    backward: Array
    reach: Array
    hidden: Array


def _by_factoring(system: System, x: Array) -> tuple[Operator, _Sizes, Array]:
    residual, jacobian = system.jacobian(x)
    jacobian = _finite(jacobian)
    terms = jnp.abs(jacobian) @ system.magnitudes(x)
    rows = reciprocal(jnp.where(terms > 0, terms, jnp.abs(jacobian).sum(axis=1)))
    scaled = rows[:, None] * jacobian
    reach = jnp.max(jnp.abs(scaled), axis=0)
    columns = reciprocal(reach)
    step = columns * dense.solve(scaled * columns[None], -rows * residual, system.sharded)
    sizes = _Sizes(terms, _backward(residual, terms), reach, jnp.zeros((), x.dtype))
    return Operator.of(jacobian, x, residual), sizes, step


def _by_probing(system: System, J: Operator, size: Array, asked: Inquiry, most: int) -> _Sizes:
    x, limits, square = J.source, Limits.of(system), system.equations == system.unknowns
    zero, key = jnp.zeros((), x.dtype), asked.key

    # For any w, |wᵀF| ≤ Σⱼ|Jᵀw|ⱼ|errorⱼ. On a discretised PDE, the smooth w = x shows the most.
    def bound(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, known = carry
        w = jnp.where(turn == 0, J.image, x) if square else J.image
        sizes = system.magnitudes(in_turn(turn, x))
        w *= ratio(1, jnp.where(turn == 0, size, largest(sizes)))
        gap, spanned = inners((w, J.image), (jnp.abs(J.transpose(w)), sizes))
        return turn + 1, jnp.maximum(known, _finite(ratio(jnp.abs(gap), spanned)))

    def probe(carry: tuple[Array, Array, _Sizes]) -> tuple[Array, Array, _Sizes]:
        turn, _, (terms, _, reach, hidden) = carry
        sizes, image = system.magnitudes(in_turn(turn, x)), in_turn(turn, J.image)
        terms = jnp.maximum(terms, _finite(jnp.abs(J.apply(sizes * random_signs(key, turn, x)))))
        # A row that the probes have all but cancelled must not count as a sensitive one.
        spans = jnp.maximum(terms, jnp.abs(image) / limits.backward)
        pulled = J.transpose(ratio(random_signs(key, -1 - turn, terms), spans))
        reach, backward = jnp.maximum(reach, _finite(jnp.abs(pulled))), _backward(image, terms)
        fine = (backward <= limits.backward) & all_of(backward <= limits.forward * reach * sizes)
        hopeless = size > 4 * limits.backward * norm(terms)
        hopeless |= (turn >= 3) & (backward <= limits.backward)
        again = (turn + 1 < most) & ~fine & (backward > limits.rounding) & ~hopeless
        return turn + 1, again, _Sizes(terms, backward, reach, hidden)

    start = vary((jnp.int32(0), zero), system.form.varying)
    turns = jnp.where(size > asked.hopeless, 0, 1 + square)
    done, hidden = while_loop(lambda carry: carry[0] < turns, bound, start)
    # Waiting for the first loop lets the two share their memory.
    nothing = _Sizes(jnp.full_like(J.image, 0 * hidden), zero, jnp.full_like(x, 0 * hidden), hidden)
    first = vary((jnp.int32(0), done > 0, nothing), system.form.varying)
    return while_loop(lambda carry: carry[1], probe, first)[2]


class _Nudged(NamedTuple):
    noise: Array
    slopes: Array  # the size of each row of J, or 0 if it has no faint unknown
    pole: Array


def _nudge(
    system: System, J: Operator, all_terms: Array, step: Array, turns: Array, key: Array
) -> _Nudged:
    """What short moves show and J does not: rounding noise in each row, and whether x is at a pole.

    Noise, as in exp(x) - 1.001, is how far F strays from its tangent. A jump in F strays too, so
    that is capped. Near x = 0 the cap says nothing: there a row is all noise if it does not move at
    all, and is at the rounding level of numbers near 1.
    """
    share, large = system.eps**0.5, 100 * Limits.of(system).backward

    def nudge(carry: tuple[Array, _Nudged]) -> tuple[Array, _Nudged]:
        turn, old = carry
        x, image, terms = in_turn(turn, (J.source, J.image, all_terms))
        size, sizes = jnp.abs(image), system.magnitudes(x)
        signs, first = random_signs(key, _PROBES + turn, x), turn == 0
        # The first move reaches well past a pole, and its slopes find the rows of faint unknowns.
        reach = jnp.where(first, large, share).astype(x.dtype)
        moved = system.box.move(x, reach * sizes * signs + 4 * step / 4 ** turn.astype(x.dtype))
        reached, tangent = system.residual(moved).ravel(), J.apply(moved - x)
        faint = jnp.where(sizes < 1e-3 * largest(sizes), sizes, 0)
        slopes = _finite(jnp.abs(J.apply(jnp.where(first, faint, 1) * signs)))

        deaf = (slopes == 0) | ((reached == image) & (jnp.abs(tangent) > 8 * system.eps * size))
        level = 16 * system.eps * jnp.minimum(jnp.where(slopes > 0, slopes, largest(slopes)), 1)
        stray = jnp.minimum(4 * _finite(jnp.abs(reached - image - tangent)), share * terms)
        noise = jnp.maximum(old.noise, jnp.maximum(stray, jnp.where(deaf, level, 0)))
        touched = jnp.where(slopes > 0, jnp.finfo(x.dtype).tiny, 0).astype(x.dtype)
        slopes = jnp.where(
            first, touched, jnp.where(old.slopes > 0, jnp.maximum(old.slopes, slopes), 0)
        )
        falls = (size > large) & (jnp.abs(reached) < size / 4) & (jnp.abs(tangent) > 16 * size)
        return turn + 1, _Nudged(jnp.where(first, 0, noise), slopes, old.pole | any_of(falls))

    nothing = _Nudged(jnp.zeros_like(J.image), jnp.zeros_like(J.image), jnp.array(False))
    start = vary((jnp.int32(0), nothing), system.form.varying)
    return while_loop(lambda carry: carry[0] < turns, nudge, start)[1]


def _examine(system: System, x: Array, asked: Inquiry, is_part: bool = False) -> Evidence:
    """A part of the rows may not determine x, so it is only probed, and briefly."""
    limits, (final, hopeless, key) = Limits.of(system), asked
    if system.is_small and not is_part and (system.separable or not system.sharded):
        J, sizes, step = _by_factoring(system, x)
        size, rounding = norm(J.image), limits.rounding / 4  # probes would underrate the terms
    else:
        J, step, rounding = system.operator(x), jnp.zeros((), x.dtype), limits.rounding
        size = norm(J.image)
        sizes = _by_probing(system, J, size, asked, _NUDGES if is_part else _PROBES)

    def closely(_: Array) -> Array:
        nudged = _nudge(system, J, sizes.terms, step, jnp.where(final, 1 + _NUDGES, 1), key)
        excess = jnp.abs(J.image) - rounding * sizes.terms - nudged.noise
        # Where x fades away, as it does far from a source of heat, its tail is lost in rounding.
        tails = 4 * NEGLIGIBLE * system.eps * largest(system.magnitudes(x)) * nudged.slopes
        loud, louder = totals((), [~(excess <= 0), ~(excess <= tails)])
        return jnp.stack([~loud, ~louder, nudged.pole])

    level = sizes.backward <= rounding
    doubtful = final | any_of(jnp.abs(J.image) > 100 * limits.backward)
    doubtful &= ~(size > hopeless)
    at_rounding, fading, pole = when(doubtful, closely, jnp.stack([level, level, level & False]))
    hidden = jnp.where(pole, jnp.inf, sizes.hidden)
    return Evidence(size, sizes.backward, at_rounding, fading, sizes.reach, jnp.abs(step), hidden)


def gather_evidence(
    system: System, x: Array, survey: Survey | None, thorough: Array, asked: Inquiry
) -> Evidence:
    """A survey's suspects and a sample stand for all rows, if they involve every unknown."""
    if survey is None or not isinstance(system, RowSystem):
        return _examine(system, x, asked)
    # The worst rows alone may all lie in one corner of the data.
    drawn = Sampler(None).indices(system, asked.key, jnp.int32(0))
    few = _examine(system.subset(jnp.concatenate([survey.suspects, drawn], 1)), x, asked)

    def merge(a: Evidence, b: Evidence) -> Evidence:
        return jax.tree.map(jnp.maximum, a, b)._replace(
            norm=jnp.hypot(a.norm, b.norm),
            at_rounding=a.at_rounding & b.at_rounding,
            fading=a.fading & b.fading,
        )

    def of_all_rows() -> Evidence:
        nothing = jax.tree.map(jnp.zeros_like, few)._replace(
            at_rounding=jnp.array(True), fading=jnp.array(True)
        )
        parts = system.fold(lambda part: _examine(part, x, asked, is_part=True), merge, nothing)
        whole = jax.tree.map(lambda leaf: leaf.max(axis=0), parts)
        return whole._replace(
            norm=norm(parts.norm),
            at_rounding=parts.at_rounding.all(),
            fading=parts.fading.all(),
            step=few.step,
            hidden=few.hidden,
        )

    wanted = (thorough | any_of(few.reach == 0)) & ~(few.norm > asked.hopeless)
    return cond(wanted, of_all_rows, lambda: few)
