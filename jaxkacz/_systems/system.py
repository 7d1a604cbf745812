"""F as the methods see it: a real vector in, one residual a row out."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._linear import dense
from jaxkacz._linear.operator import Linear, Operator
from jaxkacz._numerics.control import vary, when
from jaxkacz._numerics.fusion import settled
from jaxkacz._numerics.vectors import any_of, column_norms, norm, quick_norm, ratio, typical
from jaxkacz._systems import derivatives
from jaxkacz._systems.bounds import Box
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.mesh import in_explicit_mode
from jaxkacz._systems.survey import Survey

T = TypeVar("T")

# Differences that are this close to J leave Newton's steps as good as they were.
_AGREEMENT = 1e-5


class Linearization(NamedTuple):
    """The residual at a point, with the products Jᵀw and Jv there."""

    residual: Array
    pullback: Linear
    pushforward: Linear


class System:
    """A system whose rows are evaluated all together.

    x is one real vector. A residual has shape `(rows,)`, or `(rows, width)` when each row has
    several real numbers, as a complex one does.
    """

    # Whether some rows cost less than all. If so, it has the methods of `RowSystem`.
    separable = False
    # Whether each row reads few of the unknowns, so that J can be had in blocks.
    reads_few = False

    def __init__(self, F: CapturedF, bounds: Any = None) -> None:
        self.F, self.form, self.bounds = F, F.form, bounds
        self.unknowns = sum(self.form.unknowns.real_sizes)
        self.rows, self.width = self.form.residual.size, 1 + self.form.residual.is_complex
        dtypes = {*self.form.unknowns.dtypes, *self.form.residual.dtypes}
        formats = [jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        self.eps = max(float(limits.eps) for limits in formats)
        self.dtype = np.dtype("float64" if any(f.bits == 64 for f in formats) else "float32")
        self.shards, self.sharded = self.form.shards, self.form.shards > 1

    @property
    def equations(self) -> int:
        """The number of real equations."""
        return self.rows * self.width

    @property
    def entries(self) -> int:
        """The size of a dense J."""
        return self.equations * self.unknowns

    @property
    def is_small(self) -> bool:
        """Whether factoring J costs about as little as iterating."""
        return self.unknowns <= dense.SMALL and self.entries <= dense.SMALL_ENTRIES

    @property
    def is_square(self) -> bool:
        return self.equations == self.unknowns

    @property
    def is_wide(self) -> bool:
        return self.equations < self.unknowns

    @property
    def is_tall(self) -> bool:
        """Whether it pays to reduce J to its triangle before any other work on it."""
        return self.entries >= 2**12 and self.equations >= 8 * self.unknowns

    @property
    def is_direct(self) -> bool:
        """Whether to go straight to Newton's method."""
        few = self.unknowns <= dense.DIRECT and self.equations <= dense.DIRECT_ROWS
        return few and not self.sharded

    @property
    def origin(self) -> Array:
        """A vector of x's type, for tracing."""
        return vary(jnp.zeros(self.unknowns, self.dtype), self.form.varying)

    @property
    def box(self) -> Box:
        return Box(self.bounds, self.form.unknowns, self.dtype)

    @cached_property
    def modes(self) -> derivatives.Modes:
        return derivatives.modes_of(self.residual, self.origin)

    def flatten(self, tree: Any) -> Array:
        return vary(self.form.unknowns.flatten(tree, self.dtype), self.form.varying)

    def unflatten(self, x: Array) -> Any:
        return self.form.unknowns.unflatten(vary(x, self.form.varying))

    def magnitudes(self, x: Array) -> Array:
        """The size of each unknown."""
        return self.form.unknowns.magnitudes(x)

    def _call(self, x: Any, function: Any, data: Any) -> tuple[Any, Any]:
        def call(x: Any, function: Any, data: Any) -> tuple[Any, Any]:
            return CapturedF(function, data, self.form)(x)

        if self.form.explicit_specs is None:
            return call(x, function, data)
        placed = jax.tree.unflatten(jax.tree.structure((function, data)), self.form.explicit_specs)
        crossing = in_explicit_mode(call, self.form.mesh, (self.form.x_placement, *placed))
        return crossing(x, function, data)

    def _numbers(self, x: Array, data: Any, leading: tuple[int, ...] = ()) -> Array:
        residual, _ = self._call(self.unflatten(x), self.F.function, data)
        return self._as_numbers(residual, leading)

    def _as_numbers(self, residual: Any, leading: tuple[int, ...]) -> Array:
        numbers = self.form.residual.numbers(residual, self.dtype, leading)
        loss = self.F.loss
        return numbers if loss is None else loss(numbers, self.form.residual.is_complex)

    def residual(self, x: Array) -> Array:
        """F(x), all rows."""
        return self._numbers(x, None)

    def as_output(self, residual: Array) -> Any:
        """A residual in the structure that F returns."""
        return self.form.residual.from_numbers(residual)

    def aux(self, x: Any) -> Any:
        """F's second output, at `x` in the user's structure."""
        wanted = self.F.function.structure.children()[1] != jax.tree.structure(None)
        return self._call(x, self.F.function, self.F.data)[1] if wanted else None

    def linearize(
        self, x: Array, evaluate: Callable[[Array], Array] | None = None
    ) -> Linearization:
        """Evaluate all rows, or those that `evaluate` gives, keeping what the products need."""
        function = evaluate or self.residual
        residual, vjp = (jax.vjp if self.modes.reverse else derivatives.vjp_by_columns)(function, x)

        def pullback(weights: Array) -> Array:
            return vjp(vary(weights, self.form.varying))[0]

        def pushforward(direction: Array) -> Array:
            direction = vary(direction, self.form.varying)
            if not self.modes.reverse:
                return jax.jvp(function, (x,), (direction,))[1]
            if product := derivatives.transpose(pullback, residual, x):
                return product(direction)
            if self.modes.forward:
                return jax.jvp(function, (x,), (direction,))[1]
            step = derivatives.difference_step(x, direction, self.eps)
            return (function(self.box.move(x, step * direction)) - residual) / step

        return Linearization(residual, pullback, pushforward)

    def operator(self, x: Array) -> Operator:
        """J at x, with one row for each real equation. Its `image` is F(x)."""
        at = self.linearize(x)
        return Operator(
            lambda direction: at.pushforward(direction).ravel(),
            lambda weights: at.pullback(weights.reshape(at.residual.shape)),
            x,
            at.residual.ravel(),
        )

    def _differentiated(self, x: Array) -> tuple[Array, Array]:
        """By columns or by rows, whichever F's derivatives allow and are fewer."""
        (reverse, forward, has_sines), size = self.modes, max(self.equations, self.unknowns)
        if forward and not (reverse and self.is_wide):
            if reverse:  # F is then evaluated once, even if the columns must take turns
                residual, column = jax.linearize(self.residual, x)
                column = derivatives.with_held_factors(column, self.F) if has_sines else column
            else:
                residual, column = self.residual(x), lambda v: jax.jvp(self.residual, (x,), (v,))[1]
            return residual.ravel(), derivatives.over_units(column, x, size).reshape(len(x), -1).T
        J = self.operator(x)
        # Where Jv is only a difference, rows are exact, and so worth many more products.
        affordable = self.equations**2 <= derivatives.DENSE_LIMIT
        if self.is_wide or (affordable and not derivatives.transpose(J.transpose, J.image, x)):
            return J.image, derivatives.over_units(J.transpose, J.image, size)
        return J.image, derivatives.over_units(J.apply, x, size).T

    def _differences(self, x: Array, residual: Array) -> Array:
        step = self.eps**0.5 * jnp.abs(typical(x))
        step = jnp.where(self.box.unblocked(x + step, step), step, -step)

        def change(unit: Array) -> Array:
            return self.residual(self.box.move(x, unit * step)).ravel() - residual

        return derivatives.over_units(change, x, max(len(x), len(residual))).T / step[None]

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """F(x) and the dense J, with one row for each real equation.

        JAX's derivative may not be finite where F is, as in 0ᵇ. A difference of F stands in there.
        """
        residual, exact = self._differentiated(x)
        residual, columns = settled(residual, exact.T)  # as they lie in memory, which saves a copy

        def repaired(exact: Array) -> Array:
            return jnp.where(jnp.isfinite(exact), exact, self._differences(x, residual).T)

        return residual, when(~jnp.isfinite(columns.sum()), repaired, columns).T

    def _quick_jacobian(self, x: Array) -> tuple[Array, Array]:
        """With a vjp alone, a tall J takes a pass for each row. Differences take one for each
        column, and a single vjp both checks them and makes JᵀF, and so the minimum, exact."""
        if self.modes.forward or self.eps > 1e-12 or self.equations < 4 * self.unknowns:
            return self.jacobian(x)
        J = self.operator(x)
        if derivatives.transpose(J.transpose, J.image, x):
            return self.jacobian(x)
        rough, unit = self._differences(x, J.image), ratio(J.image, norm(J.image))
        missed = J.transpose(unit) - unit @ rough

        def by_rows(rough: Array) -> Array:
            exact = derivatives.over_units(J.transpose, J.image, self.equations)
            return jnp.where(jnp.isfinite(exact), exact, rough)

        poor = any_of(jnp.abs(missed) > _AGREEMENT * column_norms(rough))
        missed = jnp.where(jnp.isfinite(missed), missed, 0)
        return J.image, when(poor, by_rows, rough + jnp.outer(unit, missed))

    def model(self, x: Array, form: str) -> Operator:
        """J at x as a linear solver takes it. A triangle gives the same norms with few rows."""
        if form == "products":
            return self.operator(x)
        if form == "triangle":
            whole = self.triangle(x)
        else:
            residual, jacobian = (self.jacobian if form == "matrix" else self._quick_jacobian)(x)
            if form != "rough triangle":
                return Operator.of(jacobian, x, residual)
            whole = dense.rough_triangle(jacobian, residual, self.sharded)
        return Operator.of(whole[:, :-1], x, whole[:, -1])

    @property
    def part_size(self) -> int:
        """Rows to take at a time for a gradient."""
        return self.rows

    def fold(
        self, measure: Callable[["System"], T], merge: Callable[[T, T], T], zero: T, size: int = 0
    ) -> T:
        """`measure` of all rows, in bounded memory, with a leading axis over the shards.

        It may be given the rows in parts of `size`, by default `part_size`. `merge` joins two
        results, and `zero` is that of no rows.
        """
        return jax.tree.map(lambda leaf: leaf[None], measure(self))

    def _zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.dtype)

    def norm(self, x: Array) -> Array:
        """‖F(x)‖."""
        return norm(self.fold(lambda part: quick_norm(part.residual(x)), jnp.hypot, self._zeros()))

    def gradient(self, x: Array, unit: Array) -> tuple[Array, Array]:
        """‖F(x)‖ and JᵀF/unit. A `unit` near the norm keeps the product in range."""

        def measure(part: System) -> tuple[Array, Array]:
            at = part.linearize(x)
            return quick_norm(at.residual), at.pullback(at.residual * ratio(1, unit))

        norms, gradients = self.fold(
            measure,
            lambda a, b: (jnp.hypot(a[0], b[0]), a[1] + b[1]),
            (self._zeros(), self._zeros(self.unknowns)),
        )
        return norm(norms), gradients.sum(axis=0)

    def triangle(self, x: Array) -> Array:
        """The R of [J F] = QR."""
        residual, jacobian = self.jacobian(x)
        return dense.triangle(jnp.column_stack([jacobian, residual]), self.sharded)

    def blank_survey(self) -> Survey:
        """Only a `separable` system is sampled, and so only that is surveyed."""
        raise NotImplementedError

    def survey(self, x: Array, estimate: Array, known: Any) -> tuple[Array, Survey, Array]:
        """‖F(x)‖, the survey that follows `known`, and whether `estimate` was the first to miss."""
        raise NotImplementedError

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
