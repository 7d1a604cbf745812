"""The linear solver for J in blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import cond
from jaxkacz._backend.host import on_host
from jaxkacz._blocks import cholesky
from jaxkacz._blocks.matrix import Blocks, over_width
from jaxkacz._blocks.preconditioner import preconditioner
from jaxkacz._blocks.schur import source_to_eliminate
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.conjugate_gradients import Solved, newton_step
from jaxkacz._linear.operator import Linear, Operator, row_weights
from jaxkacz._linear.steps import Direction, JacobianForm, Request, StepSolver, column_sizes
from jaxkacz._numerics.vectors import ratio

_MOST_ITERATIONS = 2000
# With more work than this in a dense Schur complement, a sparse factor is faster.
_QUICK_WORK = 2**30


def _reads(kind: Blocks) -> int:
    return sum(len(part.values) for part in kind.parts)


def _factored(blocks: Blocks, ridge: Array, targets: Array) -> Array:
    most = max(map(_reads, blocks.kinds))

    def entries(kind: Blocks) -> tuple[Array, Array]:
        """Rows that read less than the others read their last unknown again, with a slope of 0."""
        rows, extra = kind.parts[0].values.shape[-1], (0, most - _reads(kind))
        values = jnp.concatenate([p.values * p.read(p.scales)[:, None] for p in kind.parts])
        labels = jnp.concatenate(
            [jnp.broadcast_to(p.read(p.labels.ravel()), (len(p.values), rows)) for p in kind.parts]
        )
        return jnp.pad(labels, (extra, (0, 0)), "edge"), jnp.pad(values, (extra, (0, 0), (0, 0)))

    labels, values = zip(*map(entries, blocks.kinds), strict=True)
    columns = jnp.concatenate(labels, axis=1)
    if targets.dtype != np.float64:
        return on_host(cholesky.solve_from_blocks, targets, columns, ridge, targets, *values)
    first, second = np.triu_indices(most)  # XLA multiplies faster than NumPy
    products = jnp.concatenate([over_width(own[first] * own[second]) for own in values], axis=1)
    return on_host(cholesky.solve, targets, columns, products, ridge, targets)


@jax.tree_util.register_static
@dataclass(frozen=True)
class ByBlocks(StepSolver):
    """A Schur complement if that is small; else sparse Cholesky if the host may be called and the
    factor fits; else conjugate gradients."""

    may_call_host: bool
    weighs: bool = False  # whether a strategy may weigh the rows; the weights are then its memory

    form: ClassVar[JacobianForm] = JacobianForm.BLOCKS

    def least_damping(self, eps: float) -> float:
        return max(eps**1.25, 1e-13)  # JᵀJ is singular wherever the data leaves a symmetry

    def blank(self, x: Array, equations: int) -> Any:
        return jnp.ones(equations, x.dtype) if self.weighs else None

    def weights(self, memory: Any) -> Array | None:
        return memory

    def factored(self, memory: Any) -> Factored | None:
        """The derivative may call the host too."""
        return Factored(self, None) if self.may_call_host else None

    def rough_inverse(self, blocks: Blocks, eps: float) -> Linear:
        """About (JᵀJ)⁻¹, for columns of unit norm."""
        ridge = jnp.full(blocks.unknowns, eps**0.5, blocks.parts[0].values.dtype)
        inverse = preconditioner(blocks, ridge)
        if not self._factors(blocks):
            return inverse

        def by_factor(gradient: Array) -> Array:
            (found,) = _factored(blocks, ridge, gradient[None])
            return cond(~jnp.isfinite(found.sum()), lambda: inverse(gradient), lambda: found)

        return by_factor

    def _factors(self, blocks: Blocks) -> bool:
        if not self.may_call_host or cholesky.qdldl is None:
            return False
        is_coupled = any(_reads(other) > 1 for other in blocks.others)  # beyond their diagonal
        return is_coupled or source_to_eliminate(blocks, _QUICK_WORK) is None

    def prepare(
        self, J: Operator, memory: Any, is_first: Array, damped: Array, equilibrates: Array
    ) -> tuple[Any, Array]:
        weights = row_weights(J, equilibrates) if self.weighs else None
        return weights, column_sizes(J, J.blocks.weighted(weights).column_norms(), equilibrates)

    def solve_normal(
        self, blocks: Blocks, ridge: Array, targets: Array, iterate: Callable[..., Solved]
    ) -> Solved:
        """(JᵀJ + diag(ridge))⁻¹ of each line of `targets`.

        `iterate(normal, target, inverse)` solves for one target, where there is no factor.
        """

        def by_gradients() -> Solved:
            inverse = preconditioner(blocks, ridge)

            def one(target: Array) -> Solved:
                return iterate(
                    lambda u: blocks.transpose(blocks.apply(u)) + ridge * u, target, inverse
                )

            if len(targets) == 1:
                return jax.tree.map(lambda leaf: leaf[None], one(targets[0]))
            return jax.lax.map(one, targets)

        if not self._factors(blocks):
            return by_gradients()
        found, count = _factored(blocks, ridge, targets), len(targets)
        direct = Solved(found, jnp.zeros(count, jnp.int32), jnp.ones(count, bool))
        return cond(~jnp.isfinite(found.sum()), by_gradients, lambda: direct)

    def solve(
        self, J: Operator, memory: Any, request: Request, eps: float
    ) -> tuple[Any, Direction]:
        blocks, size = J.blocks.weighted(memory).scaled(request.scales), request.norm
        image = J.image if memory is None else memory * J.image
        gradient = blocks.transpose(image) * ratio(-1, size)

        def iterate(normal: Linear, target: Array, inverse: Linear) -> Solved:
            return newton_step(normal, target, inverse, _MOST_ITERATIONS, request.least_reduction)

        (found,), (iterations,), (finished,) = self.solve_normal(
            blocks, request.ridges, gradient[None], iterate
        )
        exact = finished & (request.damping <= self.least_damping(eps))
        return memory, Direction(size * request.scales * found, exact, 2 * iterations)
