"""When a point counts as a root."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond, while_loop
from jaxkacz._goals.evidence import NEGLIGIBLE, Evidence, Inquiry, Limits, gather_evidence
from jaxkacz._goals.goal import Candidate, Goal, Point, Verdict, restored
from jaxkacz._numerics.vectors import any_of, largest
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


class _Trial(NamedTuple):
    turn: Array
    again: Array
    x: Array
    norm: Array
    good: Array
    target: Array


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
        """No test of relative size passes at an unknown whose root is 0, short of being 0. So after
        a failure, the unknowns that still move by their own size are tried at exactly 0; and after
        a stall, those that are negligible beside the largest."""
        (x, size), final = candidate.point, candidate.final
        allowed = jnp.maximum(size, self.tolerance(system, candidate.first_norm))

        def examine(old: _Trial) -> _Trial:
            zeroed = old.turn > 0
            asked = Inquiry(final, jnp.where(zeroed, 2 * allowed, jnp.inf), key)
            found = gather_evidence(system, old.x, candidate.survey, zeroed, asked)
            # With the negligible unknowns at 0, a row that has a source of its own stands out.
            found = found._replace(at_rounding=found.at_rounding | ((old.turn == 2) & found.fading))
            settled, excess = _weigh(system, found, old.x)
            reached = jnp.where(zeroed, found.norm, size)
            good = (settled & (reached <= allowed)) | (reached == 0)
            target = size * jnp.where(excess > 2, jnp.maximum(0.5 / excess, 1e-3), 0.25)

            def with_zeros() -> tuple[Array, Array]:
                sizes, step = system.magnitudes(x), found.step
                guess = 100 * jnp.abs(x - restored(candidate.previous, x.dtype))
                moving = jnp.where(jnp.max(step) > 0, 32 * step, guess)
                floor = jnp.where(zeroed, NEGLIGIBLE * system.eps * largest(sizes), moving)
                following = system.box.clip(jnp.where(sizes < floor, 0, x))
                return following, final | any_of(following != x)

            more = ~good & (old.turn < jnp.where(final, 2, 1))
            following, again = cond(more, with_zeros, lambda: (old.x, jnp.array(False)))
            target = jnp.where(zeroed, old.target, target)
            return _Trial(old.turn + 1, again, following, reached, good, target)

        first = _Trial(jnp.int32(0), size != 0, x, size, size == 0, size)
        last = while_loop(lambda trial: trial.again, examine, first)
        return Verdict(last.good, Point(last.x, last.norm), last.target)


def _weigh(system: System, found: Evidence, x: Array) -> tuple[Array, Array]:
    """Whether x has settled, and by what factor its errors exceed the limits."""
    limits, sizes, error = Limits.of(system), system.magnitudes(x), found.error
    worst = largest(jnp.where(error > limits.forward * sizes, error / sizes, 0))
    excess = jnp.maximum(found.backward / limits.backward, worst / limits.forward)
    return ((excess <= 1) | found.at_rounding) & (found.hidden <= limits.forward), excess
