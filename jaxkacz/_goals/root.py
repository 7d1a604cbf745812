"""When a point counts as a root."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._goals.evidence import Limits, gather_evidence
from jaxkacz._goals.goal import Candidate, Goal, Point, Verdict
from jaxkacz._numerics.control import select, while_loop
from jaxkacz._numerics.vectors import all_of, any_of, norm
from jaxkacz._systems.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmallResidual(Goal):
    """‖F(x)‖ ≤ atol + rtol·‖F(x0)‖."""

    atol: ArrayLike
    rtol: ArrayLike

    by_norm: ClassVar[bool] = True

    def tolerance(self, system: System, first_norm: Array) -> Array:
        atol, rtol = (jnp.asarray(value).astype(system.dtype) for value in (self.atol, self.rtol))
        return atol + rtol * jnp.where(jnp.isfinite(first_norm), first_norm, 0)

    def judge(self, system: System, candidate: Candidate, key: Array) -> Verdict:
        tolerance = self.tolerance(system, candidate.start.norm)
        return Verdict(candidate.point.norm <= tolerance, candidate.point, tolerance)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settled(Goal):
    """Every unknown is right relative to its own size, or as right as rounding allows."""

    def tolerance(self, system: System, first_norm: Array) -> Array:
        """The paper's in float64, and otherwise just above rounding level."""
        if system.eps < 1e-12:
            return SmallResidual(1e-6, 1e-8).tolerance(system, first_norm)
        reachable = min(100 * system.eps, system.eps**0.5)
        return SmallResidual(reachable * system.rows**0.5, reachable).tolerance(system, first_norm)

    def judge(self, system: System, candidate: Candidate, key: Array) -> Verdict:
        """No test of relative size passes at an unknown whose root is 0, short of being 0. So
        after a failure, the unknowns that still move by their own size are tried at exactly 0."""
        limits, (x, size) = Limits.of(system), candidate.point
        allowed = jnp.maximum(size, self.tolerance(system, candidate.start.norm))

        def examine(carry: tuple[Array, Array, Verdict]) -> tuple[Array, Array, Verdict]:
            turn, trial, old = carry
            zeroed, sizes = turn > 0, system.magnitudes(trial)
            found = gather_evidence(system, trial, candidate.survey, zeroed, candidate.final, key)
            planned = jnp.where(zeroed & (trial == 0), 0, jnp.abs(candidate.outlook.step))
            error = jnp.maximum(found.error, planned)
            worst = jnp.max(jnp.where(error > limits.forward * sizes, error / sizes, 0))
            excess = jnp.maximum(found.backward / limits.backward, worst / limits.forward)
            # Rounding can hide a smooth error, which a stage that solves with J would remove.
            steady = candidate.final | (norm(planned) <= limits.forward * norm(sizes))
            good = (excess <= 1) | (found.at_rounding & steady)
            reached = Point(trial, jnp.where(zeroed, found.norm, size))
            good &= (found.hidden <= limits.forward) & (reached.norm <= allowed)
            good |= reached.norm == 0
            target = size * jnp.where(excess > 2, jnp.maximum(0.5 / excess, 1e-3), 0.25)
            verdict = Verdict(
                good, select(good, reached, old.point), jnp.where(zeroed, old.target, target)
            )

            step = jnp.maximum(found.step, planned)
            moving = jnp.where(any_of(step > 0), 32 * step, 100 * jnp.abs(x - candidate.previous))
            following = system.box.clip(jnp.where(moving > sizes, 0, x))
            return jnp.where(all_of(following == x), 2, turn + 1), following, verdict

        start = jnp.int32(0), x, Verdict(size == 0, candidate.point, size)
        return while_loop(lambda carry: (carry[0] < 2) & ~carry[2].success, examine, start)[2]
