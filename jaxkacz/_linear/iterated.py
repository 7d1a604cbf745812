"""Newton steps from products with J: by a rough solver that true products correct, or damped CG."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, vary, varying_axes, when, while_loop
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.conjugate_gradients import newton_step
from jaxkacz._linear.operator import (
    PROBES,
    Operator,
    Scales,
    equilibrate,
    extent,
    reciprocal,
    row_weights,
)
from jaxkacz._linear.refinement import Refined, accelerate
from jaxkacz._linear.solvers import LinearSolver
from jaxkacz._linear.steps import Direction, Request, StepSolver, column_sizes
from jaxkacz._numerics.vectors import ratio

# Old factors are given up once an application leaves this much of the residual.
_SLOWEST = 0.9
# Rows of one kind differ by less than this, even on a stretched grid.
_SAME_UNITS = 1e6
_MOST_ITERATIONS = 2000


class _SolverMemory(NamedTuple):
    scales: Any  # they outlast a step only if the factors do
    weights: Array
    factors: Any


class _Attempt(NamedTuple):
    again: Array
    renews: Array  # whether the next attempt factors J anew
    factors: Any
    found: Refined


def _weights(rows: Array, equilibrates: Array | bool = True) -> Array:
    """One weight for all is the better guide, unless the rows are in very different units."""
    most, spread = extent(rows)
    return jnp.where((spread > _SAME_UNITS) & equilibrates, rows, most)


def _first_scales(J: Operator) -> Scales:
    """To their order of magnitude. A start near 0 looks like mixed units, so J must agree."""
    plain = Scales(reciprocal(J.row_norms(jnp.ones_like(J.source), 3)), jnp.ones_like(J.source))
    return when(~(extent(plain.rows)[1] <= _SAME_UNITS), lambda _: equilibrate(J, probes=3), plain)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Iterated(StepSolver):
    """`rough` takes the undamped steps, and the damped ones too if it can. None is for CG alone."""

    rough: LinearSolver | None
    # Whether a strategy may weigh the rows for CG. A `rough` solver always has weights.
    weighs: bool = field(default=False, metadata={"static": True})

    @property
    def _keeps(self) -> bool:
        return self.rough is not None and self.rough.keeps

    @property
    def factors_jacobian(self) -> bool:
        return self.rough is not None and self.rough.ages

    def least_damping(self, eps: float) -> float:
        return eps**1.25  # the least that an iteration or a sparse factor can tell from none

    def spare_products(self, are_expensive: bool) -> float:
        if not are_expensive:
            return 0
        if self.rough is not None:  # it cannot be stopped part of the way
            return math.inf
        return 2 + PROBES * (7 if self.weighs else 1) + 2  # for the scales, bounds and terms

    def blank(self, x: Array, equations: int) -> _SolverMemory:
        scales = Scales(jnp.ones(equations, x.dtype), jnp.ones_like(x))
        if self.rough is None or not self._keeps:
            return _SolverMemory(None, scales.rows, None)
        return _SolverMemory(scales, scales.rows, self.rough.blank(x, scales))

    def weights(self, memory: _SolverMemory) -> Array | None:
        return memory.weights if self.weighs or self.rough else None

    def factored(self, memory: _SolverMemory) -> Factored | None:
        return Factored(self.rough, memory.factors) if self.rough and self._keeps else None

    def prepare(
        self,
        J: Operator,
        memory: _SolverMemory,
        is_first: Array,
        damped: Array,
        equilibrates: Array,
    ) -> tuple[_SolverMemory, Array]:
        def measured(weights: Array) -> Array:
            return column_sizes(J, J.T.row_norms(weights), equilibrates)

        if self.rough is None:
            weights = row_weights(J, equilibrates) if self.weighs else memory.weights
            return memory._replace(weights=weights), measured(weights)
        if self._keeps:
            scales = when(is_first, lambda _: _first_scales(J), memory.scales)
        else:
            scales = equilibrate(J, with_rows=~damped | equilibrates)
        weights = jnp.where(is_first, _weights(scales.rows, equilibrates), memory.weights)
        weights = jnp.where(damped & equilibrates, scales.rows, weights)
        columns = 1 / scales.columns
        if self._keeps:
            columns = when(damped, lambda _: measured(weights), columns)
        return _SolverMemory(scales, weights, memory.factors), columns

    def solve(
        self, J: Operator, memory: _SolverMemory, request: Request, eps: float
    ) -> tuple[_SolverMemory, Direction]:
        least = request.damping <= self.least_damping(eps)

        def by_gradients() -> tuple[_SolverMemory, Direction]:
            return memory, self._by_gradients(J, memory.weights, request)

        if self.rough is None:
            _, found = by_gradients()
            return memory, found._replace(exact=least & found.exact)
        directly = partial(self._directly, self.rough, J, memory, request)
        memory, found = (
            directly() if self.rough.damps else cond(request.damped, by_gradients, directly)
        )
        exact = least & found.exact & (request.shift < 1e-6)
        memory = memory if self._keeps else memory._replace(scales=None)
        return memory, found._replace(exact=exact)

    def _by_gradients(self, J: Operator, weights: Array, request: Request) -> Direction:
        """In units where F and each column of J have a norm of at most 1."""
        A, ridge = J.scaled(weights, request.scales), request.ridge
        inverse = self.rough.normal_inverse(J, request.columns) if self.rough else None
        limit: Array | int = min(4 * min(J.source.size, J.image.size) + 20, _MOST_ITERATIONS)
        if request.most_products is not None:
            limit = jnp.minimum(limit, request.most_products // 2).astype(jnp.int32)
        found, iterations, finished = newton_step(
            lambda u: A.transpose(A.apply(u)) + ridge * u,
            A.transpose(weights * J.image * ratio(-1, request.norm)),
            inverse or (lambda gradient: gradient / (1 + ridge) if ridge.ndim else gradient),
            limit,
            request.least_reduction,
            request.radius / request.norm if request.is_root else None,
        )
        step = request.norm * request.scales * found
        return Direction(step, finished, 2 * iterations, change=J.apply(step))

    def _directly(
        self, rough: LinearSolver, J: Operator, memory: _SolverMemory, request: Request
    ) -> tuple[_SolverMemory, Direction]:
        """By the old factors if they serve, and else by new ones."""
        tolerance = jnp.clip(request.forcing, rough.forcing, 0.5)
        J = J.scaled(1, request.free.astype(J.source.dtype)) if request.free.ndim else J
        altered = (request.damped & rough.damps) | (request.shift > 0)
        damping = jnp.where(request.damped, request.damping, 0)
        scales = memory.scales
        if rough.keeps:  # the columns take up what their damping has beyond the common one
            even = jnp.sqrt(ratio(damping, request.ridge)) / request.columns
            scales = Scales(memory.weights, jnp.where(request.damped, even, scales.columns))

        def refined(factors: Any, slowest: Any) -> Refined:
            apply = partial(rough.solve, factors, J, tolerance=tolerance, transposed=False)
            limits = tolerance, rough.applications, slowest, altered
            return accelerate(J, apply, -J.image, _weights(memory.scales.rows), *limits)

        def attempt(last: _Attempt) -> _Attempt:
            factors = when(
                last.renews, lambda _: rough.factor(J, scales, request.shift, damping), last.factors
            )
            are_old = ~last.renews & rough.ages
            found = refined(factors, jnp.where(are_old, _SLOWEST, 1).astype(J.source.dtype))
            return _Attempt(are_old & (found.left > tolerance), jnp.array(True), factors, found)

        if rough.keeps:
            nothing = Refined._make(
                map(jnp.zeros_like, (J.source, J.image, tolerance, jnp.int32(0)))
            )
            is_stale = altered | ~(request.contraction < rough.stale_beyond)
            start = _Attempt(jnp.array(True), is_stale, memory.factors, nothing)
            start = vary(start, varying_axes(J.image))
            _, _, factors, found = while_loop(lambda last: last.again, attempt, start)
        else:
            factors, found = None, refined(scales, 1.0)
        step, change, left, products = found
        direction = Direction(step, left < 0.5, products, change=change)
        return memory._replace(factors=factors), direction
