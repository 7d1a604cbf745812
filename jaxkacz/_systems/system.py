"""F as the methods see it: a real vector in, one residual a row out."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._numerics.control import vary
from jaxkacz._numerics.krylov import Linear
from jaxkacz._systems import derivatives
from jaxkacz._systems.mesh import explicit_mesh, in_explicit_mode, specs
from jaxkacz._systems.problem import Problem


class Placement(NamedTuple):
    """How the inputs were sharded, read before the solver turns Explicit axes to Auto."""

    mesh: Any
    x: Any
    problem: Any

    @classmethod
    def of(cls, problem: Problem, x: Any, *others: Any) -> "Placement":
        return cls(explicit_mesh((x, problem, others)), *specs((x, problem)))


class Linearization(NamedTuple):
    """The residual at a point, with the products Jᵀw and Jv there."""

    residual: Array
    pullback: Linear
    pushforward: Linear

    def flattened(self) -> "Linearization":
        """The same with one entry for each real equation, as a Krylov solve takes them."""
        return Linearization(
            self.residual.ravel(),
            lambda weights: self.pullback(weights.reshape(self.residual.shape)),
            lambda direction: self.pushforward(direction).ravel(),
        )


class System:
    """What a whole F and an F given by rows have in common.

    x is one real vector. A residual has shape `(rows,)`, or `(rows, width)` when each row has
    several real numbers, as a complex one does.
    """

    rows: int
    width: int

    def __init__(self, problem: Problem, placement: Placement, bounds: Any = None) -> None:
        self.problem, self.placement, self.trace = problem, placement, problem.trace
        self.unknowns = sum(self.trace.unknowns.real_sizes)
        dtypes = self.trace.unknowns.dtypes + self.trace.residual.dtypes
        formats = [jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        self.eps = max(float(limits.eps) for limits in formats)
        self.dtype = np.dtype("float64" if any(f.bits == 64 for f in formats) else "float32")
        self.sharded = problem.shards > 1
        self.bounds = None if bounds is None else self._flatten_bounds(*bounds)
        crossing = None if self.trace.automatic else placement.mesh
        self._call = in_explicit_mode(
            lambda x, problem: problem(x), crossing, (placement.x, placement.problem)
        )

    @property
    def equations(self) -> int:
        """The number of real equations."""
        return self.rows * self.width

    @property
    def origin(self) -> Array:
        """A vector of x's type, for tracing."""
        return vary(jnp.zeros(self.unknowns, self.dtype), self.trace.varying)

    @cached_property
    def has_vjp(self) -> bool:
        return derivatives.has_vjp(self.residual, self.origin)

    def residual(self, x: Array) -> Array:
        """F(x), all rows."""
        raise NotImplementedError

    def aux(self, x: Any) -> Any:
        """F's second output, at `x` in the user's structure."""
        wanted = self.trace.outputs.children()[1] != jax.tree.structure(None)
        return self._call(x, self.problem)[1] if wanted else None

    def flatten(self, tree: Any) -> Array:
        return vary(self.trace.unknowns.flatten(tree, self.dtype), self.trace.varying)

    def unflatten(self, x: Array) -> Any:
        return self.trace.unknowns.unflatten(vary(x, self.trace.varying))

    def linearize(
        self, x: Array, evaluate: Callable[[Array], Array] | None = None
    ) -> Linearization:
        """Evaluate all rows, or those that `evaluate` gives, keeping what the products need."""
        function = evaluate or self.residual
        residual, vjp = (jax.vjp if self.has_vjp else derivatives.dense_vjp)(function, x)

        def pullback(weights: Array) -> Array:
            return vjp(vary(weights, self.trace.varying))[0]

        def pushforward(direction: Array) -> Array:
            direction = vary(direction, self.trace.varying)
            if product := derivatives.transpose(pullback, residual, x):
                return product(direction)
            step = derivatives.difference_step(x, direction, self.eps)
            return (function(self.move(x, step * direction)) - residual) / step

        return Linearization(residual, pullback, pushforward)

    def row_norms(self, x: Array, at: Linearization, indices: Array | None) -> Array:
        """‖∇Fᵢ‖ for each row of `at`, at one product for each row or column, whichever is fewer."""
        by_columns = self.unknowns <= at.residual.size
        like, product = (x, at.pushforward) if by_columns else (at.residual, at.pullback)
        batch = max(1, min(like.size, 2**20 // max(self.unknowns, at.residual.size)))

        def squares(positions: Array) -> Array:
            units = jax.nn.one_hot(positions, like.size, dtype=self.dtype)
            images = jnp.square(jax.vmap(product)(units.reshape(batch, *like.shape)))
            return images.reshape(batch, -1)

        positions = jnp.arange(-(-like.size // batch) * batch).reshape(-1, batch)
        if by_columns:
            zero = jnp.zeros_like(at.residual).ravel()
            total, _ = jax.lax.scan(lambda s, p: (s + squares(p).sum(0), None), zero, positions)
        else:
            total = jax.lax.map(lambda p: squares(p).sum(1), positions).ravel()[: like.size]
        return jnp.sqrt(total.reshape(len(at.residual), -1).sum(axis=1))

    def _flatten_bounds(self, lower: Any, upper: Any) -> tuple[Array, Array]:
        layout = self.trace.unknowns

        def inward(bound: Any, shape: tuple[int, ...], dtype: Any, sign: int) -> Array:
            """Round towards the inside, so that a narrower x is still within the bound."""
            exact = jnp.asarray(bound).astype(float)
            rounded = exact.astype(dtype)
            outside = sign * (rounded.astype(float) - exact) < 0
            inside = jnp.nextafter(rounded, jnp.array(sign * jnp.inf, dtype))
            return jnp.broadcast_to(jnp.where(outside, inside, rounded), shape)

        def flatten(side: Any, sign: int) -> Array:
            leaves = zip(jax.tree.leaves(side), layout.shapes, layout.dtypes, strict=True)
            return self.flatten([inward(*leaf, sign) for leaf in leaves])

        return flatten(lower, 1), flatten(upper, -1)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds; NaN where traced bounds cross."""
        if self.bounds is None:
            return x
        lower, upper = self.bounds
        return jnp.where(lower <= upper, jnp.clip(x, lower, upper), jnp.nan)

    def move(self, x: Array, step: Array) -> Array:
        """x + step, within the bounds. NaN is within none, so such an entry stays put."""
        if self.bounds is None:
            return x + step
        return jnp.where(jnp.isnan(x + step), x, self.clip(x + step))

    def unblocked(self, x: Array, step: Array) -> Array:
        """Which entries of x are free to move along `step`."""
        if self.bounds is None:
            return jnp.array(True)
        lower, upper = self.bounds
        return ~(((x <= lower) & (step < 0)) | ((x >= upper) & (step > 0)))
