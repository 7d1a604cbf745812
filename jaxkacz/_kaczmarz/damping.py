"""The damped projection, -Jᵀ(JJᵀ + λI)⁻¹r, for blocks whose rows are too alike to average."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import while_loop
from jaxkacz._backend.lapack import cholesky, solve_triangular
from jaxkacz._checks import read_static
from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._kaczmarz.updates import Update
from jaxkacz._linear.cgls import least_squares
from jaxkacz._numerics.vectors import norm, per_row, ratio
from jaxkacz._systems.stacked import StackSystem

# A sample of up to this many equations, and entries of J, is factored.
MOST_EQUATIONS, MOST_ENTRIES = 1024, 2**24
# Without a given damping, these are tried in turn.
_CANDIDATES = (1e-4, 1e-2, 1.0, 1e2)

# The step for a damping.
Projector = Callable[[ArrayLike], Array]


def dense_projector(jacobian: Array, residual: Array) -> Projector:
    """For a J that is scaled so that its rows have a mean square norm of 1."""
    gram = jacobian @ jacobian.T

    def step(damping: ArrayLike) -> Array:
        R = cholesky(gram + damping * jnp.eye(len(gram), dtype=gram.dtype))
        weights = solve_triangular(R, solve_triangular(R, residual, transposed=True))
        return -weights @ jacobian

    return step


def _by_factoring(sample: Sample, block: Array, free: Array) -> Projector:
    system, rows = sample._system, sample._indices
    if rows is None:  # every row has been evaluated, so the block's are picked out
        (picked,) = jnp.nonzero(block, size=sample.size, fill_value=0)
        rows, block = picked[None], jnp.arange(sample.size) < jnp.sum(block)
    residual, jacobian = system.subset(rows).jacobian(sample.x)
    used = jnp.repeat(block, system.width)
    jacobian = jnp.where(used[:, None] & jnp.broadcast_to(free, sample.x.shape)[None], jacobian, 0)
    scale = ratio(jnp.sqrt(jnp.sum(used, dtype=residual.dtype)), norm(jacobian))
    return dense_projector(scale * jacobian, jnp.where(used, scale * residual, 0))


def _by_iterating(sample: Sample, block: Array, free: Array) -> Projector:
    """The shortest solution of [J √λI] u = -r begins with the step."""
    system, target = sample._system, sample.restrict(-sample.residual, block)
    equations = (jnp.sum(block) * system.width).astype(target.dtype)
    slope = ratio(norm(jnp.where(block, sample.row_norms(), 0)), jnp.sqrt(equations))

    def step(damping: ArrayLike) -> Array:
        root, unknowns = slope * damping**0.5, system.unknowns

        def apply(u: Array) -> Array:
            slack = root * u[unknowns:].reshape(target.shape)
            return sample.restrict(sample.pushforward(u[:unknowns]) + slack, block)

        def transpose(weights: Array) -> Array:
            pulled = jnp.where(free, sample.pullback(weights), 0)
            return jnp.concatenate([pulled, root * weights.ravel()])

        limit = 8 * min(target.size, unknowns) + 20
        found = least_squares(
            apply, transpose, target, tolerance=system.eps**0.5, max_iterations=limit
        )
        return found.solution[:unknowns]

    return step


@dataclass(frozen=True)
class Damped:
    damping: float | None

    @property
    def evaluations(self) -> int:
        """Of the sample, beyond the one that every step makes."""
        return 1 + len(_CANDIDATES) * (self.damping is None)

    def __call__(self, sample: Sample, block: Array, key: Array) -> tuple[Array, Array]:
        system, residual = sample._system, sample.restrict(sample.residual, block)
        free = system.box.unblocked(sample.x, -sample.pullback(residual))
        equations = sample.size * system.width
        is_small = equations <= MOST_EQUATIONS and equations * system.unknowns <= MOST_ENTRIES
        is_stack = isinstance(system, StackSystem)  # whose `subset` cannot pick single equations
        is_small &= sample._indices is not None or not (system.sharded or is_stack)
        projector = (_by_factoring if is_small else _by_iterating)(sample, block, free)
        one = jnp.ones((), sample.x.dtype)
        if self.damping is not None:
            return one, projector(self.damping)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step = projector(jnp.array(_CANDIDATES, one.dtype)[carry[0]])
            rows = system if sample._indices is None else system.subset(sample._indices)
            reached = rows.residual(system.box.move(sample.x, step))
            modelled = residual + sample.pushforward(step)
            reached, modelled = (
                norm(jnp.where(per_row(block, residual), each, 0)) for each in (reached, modelled)
            )
            return carry[0] + 1, step, reached <= (norm(residual) + modelled) / 2

        start = jnp.int32(0), jnp.zeros_like(sample.x), jnp.array(False)
        _, step, _ = while_loop(lambda c: (c[0] < len(_CANDIDATES)) & ~c[2], attempt, start)
        return one, step


def damped(damping: float | None = None) -> Update:
    """Project on all of the block's rows at once, with damping: -Jᵀ(JJᵀ + λI)⁻¹r.

    It suits rows that are too alike for `averaged`, such as a neural network's. A sample of up to
    1024 equations is factored. A larger one, or one of a stack, is solved by CGLS.

    Args:
        damping: λ over the mean of the diagonal of JJᵀ. None takes the least of 1e-4, 1e-2, 1 and
            100 with which the block's residual falls by half of what its linear model predicts.
    """
    if damping is None:
        return Damped(None)
    takes = "a positive number, or None"
    return Damped(float(read_static("damping", damping, lambda value: 0 < value < jnp.inf, takes)))
