"""The test of a root. With `atol` or `rtol` it is ‖F‖ alone. Otherwise x is a root if F(x) = 0, or

1. every equation holds to a small share of its own terms, and the error that this leaves in every
   unknown is a small share of that unknown; or else every equation holds to its rounding error;
2. and F grows away from x as J says, which it does not at a pole.

None of that depends on the units of x or of F, but for two allowances in `probes.is_noise`:
for tails, and for constant equations.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond
from jaxkacz._goals import errors, probes
from jaxkacz._goals.errors import Tolerances
from jaxkacz._goals.goal import Goal, Point, Verdict
from jaxkacz._linear.operator import PROBE_KEY
from jaxkacz._numerics.permutation import as_key, permute
from jaxkacz._numerics.vectors import all_of, any_of, largest, ratio
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.survey import Survey
from jaxkacz._systems.system import System


def _finite(first_norm: Array) -> Array:
    return jnp.where(jnp.isfinite(first_norm), first_norm, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmallResidual(Goal):
    """‖F(x)‖ ≤ atol + rtol·‖F(x0)‖."""

    atol: ArrayLike
    rtol: ArrayLike

    by_norm: ClassVar[bool] = True

    def target(self, system: System, first_norm: Array) -> Array:
        atol, rtol = (jnp.asarray(value).astype(system.dtype) for value in (self.atol, self.rtol))
        return atol + rtol * _finite(first_norm)

    def test(self, system: System, point: Point, survey: Survey | None, passes: Array) -> Verdict:
        """The driver asks only at a point that has reached the target."""
        zero = jnp.zeros_like(point.norm)
        return Verdict(jnp.array(True), jnp.array(False), point, zero, zero)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Root(Goal):
    """The default: every unknown is right beside its own size, or as right as rounding allows."""

    def target(self, system: System, first_norm: Array) -> Array:
        """The paper's atol + rtol·‖F(x0)‖ in float64, and otherwise just above rounding level.

        It assumes that F is of order 1. It only says when to test, so other units cost only time.
        """
        atol, rtol = 1e-6, 1e-8
        if system.eps > 1e-12:
            rtol = min(100 * system.eps, system.eps**0.5)
            atol = rtol * system.rows**0.5
        # A warm start may be within atol already. It must gain what a Newton step would, about the
        # square of its error, or a time stepper with short steps would stand still.
        first_norm = _finite(first_norm)
        return jnp.minimum(atol, jnp.square(first_norm) / system.rows**0.5) + rtol * first_norm

    def passes(self, system: System) -> float:
        return probes.LEAST_EVALUATIONS + errors.passes(system)

    def test(self, system: System, point: Point, survey: Survey | None, passes: Array) -> Verdict:
        evaluations = passes - errors.passes(system)
        if survey is not None and isinstance(system, RowSystem):
            found = _examine_by_sample(system, point.x, survey, evaluations)
        else:
            found = _examine(system, point.x, evaluations)
        shortfall = _shortfall(system, point.x, found)
        is_root = ((shortfall <= 1) | found.at_rounding) & found.grows
        success = (point.norm == 0) | (is_root & jnp.isfinite(point.norm))
        return Verdict(success, jnp.array(False), point, shortfall, found.passes)


class _Findings(NamedTuple):
    backward: Array  # these three as in `errors.Errors`
    sensitivity: Array
    forward: Array
    at_rounding: Array  # whether every equation holds to its rounding error
    grows: Array  # whether F has been seen to grow away from x as J says, in every row that counts
    passes: Array


def _shortfall(system: System, x: Array, found: errors.Errors | _Findings) -> Array:
    """The factor by which the errors exceed their tolerances."""
    # `found.forward` may underrate the error, being a lower bound or blind to J's null space. So
    # here is a second estimate: were every equation as far off as the worst one, an unknown could
    # be wrong by this share before the equation that feels it most would tell.
    weakest = ratio(found.backward, found.sensitivity) / errors.sizes_of(system, x)
    forward, tolerances = jnp.maximum(found.forward, largest(weakest)), Tolerances.at(system.eps)
    return jnp.maximum(found.backward / tolerances.backward, forward / tolerances.forward)


def _examine(system: System, x: Array, evaluations: Array, is_chunk: bool = False) -> _Findings:
    J, found = errors.estimate(system, x, is_chunk)
    excess = jnp.abs(J.image) - found.rounding * found.terms
    is_within_terms = all_of(excess <= 0)
    spare = evaluations - probes.LEAST_EVALUATIONS
    # F may round worse than its terms suggest. That takes evaluations to see, so it comes last.
    at_rounding, spent = cond(
        ~is_within_terms & ~(_shortfall(system, x, found) <= 1) & (spare > 0),
        lambda: probes.is_noise(system, J, excess, found, spare),
        lambda: (is_within_terms, jnp.zeros((), x.dtype)),
    )
    distance = 100 * Tolerances.at(system.eps).backward
    grows, more = probes.grows_with_tangent(system, J, distance, evaluations - spent)
    passes = errors.passes(system) + spent + more
    return _Findings(found.backward, found.sensitivity, found.forward, at_rounding, grows, passes)


def _examine_by_sample(
    system: RowSystem, x: Array, survey: Survey, evaluations: Array
) -> _Findings:
    """The worst rows and a sample stand for all, if between them they involve every unknown."""
    places = jnp.arange(-(-system.sample_size // system.shards), dtype=jnp.int32)
    draw = jax.vmap(
        lambda shard: permute(as_key(jnp.asarray(PROBE_KEY)), system.shard_rows, places, shard)
    )
    rows = jnp.concatenate([survey.suspects, draw(jnp.arange(system.shards))], axis=1)
    share = system.passes_for(rows.size)
    few = _examine(system.subset(rows), x, evaluations / share)
    few = few._replace(passes=share * few.passes)

    def merge(a: _Findings, b: _Findings) -> _Findings:
        worst = jax.tree.map(jnp.maximum, a, b)
        return worst._replace(at_rounding=a.at_rounding & b.at_rounding, grows=a.grows & b.grows)

    def all_rows() -> _Findings:
        yes, left = jnp.array(True), evaluations - few.passes
        nothing = jax.tree.map(jnp.zeros_like, few)._replace(at_rounding=yes, grows=yes)
        shards = system.fold(lambda rows: _examine(rows, x, left, is_chunk=True), merge, nothing)
        worst = jax.tree.map(lambda leaf: leaf.max(axis=0), shards)
        return worst._replace(
            forward=few.forward,  # a lower bound from any rows holds; these have the worst
            at_rounding=shards.at_rounding.all(),
            grows=shards.grows.all(),
            passes=few.passes + worst.passes,
        )

    misses_unknowns = any_of(few.sensitivity == 0)
    can_afford = evaluations - few.passes >= probes.LEAST_EVALUATIONS
    unsure = few._replace(grows=few.grows & ~misses_unknowns)
    return cond(misses_unknowns & can_afford, all_rows, lambda: unsure)
