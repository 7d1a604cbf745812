"""When a point counts as a least-squares fit."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._goals.goal import Candidate, Goal, Verdict
from jaxkacz._goals.root import Settled
from jaxkacz._linear import dense
from jaxkacz._linear.lapack import cholesky, solve_triangular
from jaxkacz._linear.operator import each, reciprocal
from jaxkacz._numerics.control import cond, vary
from jaxkacz._numerics.vectors import all_of, any_of, norm, ratio
from jaxkacz._systems import derivatives
from jaxkacz._systems.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Minimum(Goal):
    """The Gauss-Newton step that remains is a small share of a standard error."""

    precision: ArrayLike  # the largest ‖Jδ‖/‖F‖

    is_root: ClassVar[bool] = False

    def tolerance(self, system: System, first_norm: Array) -> Array:
        return jnp.zeros_like(first_norm)

    def judge(self, system: System, candidate: Candidate, key: Array) -> Verdict:
        (x, size), (_, gap, floor) = candidate.point, candidate.outlook
        flat = gap <= jnp.maximum(self.precision * size, floor)
        # Descent does not end at a maximum or a saddle, unless it began on a line that leads there.
        doubtful = ~flat | any_of(x == candidate.start.x) | (system.entries <= dense.SMALL_ENTRIES)
        if system.unknowns <= dense.SMALL and _has_hessian(system):
            success = cond(doubtful, lambda: _curves_up(system, candidate, flat), lambda: flat)
        else:
            success = flat & ((gap > 0) | any_of(x != candidate.start.x))
        verdict = Verdict(success | (size == 0), candidate.point, jnp.zeros_like(size))
        return cond(
            ~verdict.success,
            lambda: Settled().judge(system, candidate, key)._replace(target=verdict.target),
            lambda: verdict,
        )


def _has_hessian(system: System) -> bool:
    def slope(x: Array) -> Array:
        at = system.linearize(x)
        return at.pullback(at.residual)

    return derivatives.failure(lambda x: jax.jvp(slope, (x,), (x,)), system.origin) is None


def _curves_up(system: System, candidate: Candidate, flat: Array) -> Array:
    """Whether the Hessian shows a minimum: by the Gauss-Newton step if that is `flat`, or else by
    Newton's, which also sees the minimum of x² + 1."""
    (x, size), (_, gap, floor) = candidate.point, candidate.outlook
    identity = vary(jnp.eye(len(x), dtype=x.dtype), system.form.varying)
    # Steps in this unit change F by about its norm, which keeps the products in range.
    unit = jnp.where(x != 0, jnp.abs(x), 1)

    def measure(part: System) -> tuple[Array, Array]:
        def slope(x: Array) -> Array:
            at = part.linearize(x)
            return unit * at.pullback(at.residual * ratio(1, size)) * ratio(1, size)

        gradient, curve = jax.linearize(slope, x)
        return gradient, each(curve, identity * unit[None])

    zero = jnp.zeros_like(x), jnp.zeros_like(identity)
    rows = -(-system.part_size // len(x))  # each column of the Hessian takes a gradient's memory
    parts = system.fold(measure, lambda a, b: (a[0] + b[0], a[1] + b[1]), zero, rows)
    gradient, hessian = (part.sum(axis=0) for part in parts)
    free = jnp.broadcast_to(system.box.unblocked(x, -gradient), x.shape)
    used = free & (jnp.any(hessian != 0, axis=0) | (gradient != 0))
    scales = jnp.where(used, reciprocal(jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))), 0)
    hessian = scales[:, None] * hessian * scales[None] + jnp.diag(~used).astype(x.dtype)

    # Short of the minimum, a direction that does not matter curves a little either way.
    slack = 16 * system.eps**0.5 + jnp.minimum(16 * system.eps * ratio(gap, floor), 1e-2)
    factor = cholesky(hessian + jnp.where(flat, slack, 0) * identity)
    remaining = norm(solve_triangular(factor, scales * gradient, transposed=True))
    level = jnp.isfinite(remaining) & (flat | (jnp.square(remaining) <= 16 * ratio(floor, size)))
    return level & (any_of(used) | ~all_of(free))
