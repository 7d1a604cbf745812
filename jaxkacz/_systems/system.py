"""F as the methods see it: a real vector in, one residual a row out."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import vary, when
from jaxkacz._backend.fusion import materialise
from jaxkacz._blocks.jacobian import block_operator
from jaxkacz._blocks.reads import Reads, find_reads
from jaxkacz._linear import dense
from jaxkacz._linear.operator import Linear, Operator
from jaxkacz._linear.steps import JacobianForm, StepSolver
from jaxkacz._numerics.vectors import (
    any_of,
    column_norms,
    finite_or,
    norm,
    quick_norm,
    ratio,
    typical,
)
from jaxkacz._systems import derivatives
from jaxkacz._systems.bounds import Box
from jaxkacz._systems.function import CapturedF, CapturedFunction
from jaxkacz._systems.mesh import in_explicit_mode
from jaxkacz._systems.worst_rows import WorstRows

T = TypeVar("T")

# Differences that are this close to J leave Newton's steps as good as they were.
_AGREEMENT = 1e-5
# A row's share of JᵀJ grows with the square of what it reads.
_MOST_READS = 64
# A first-order method is well on its way after so many evaluations of F.
_MOST_ELIMINATION = 50
# Reading f's trace takes as long as a small fit, so the answer is kept for some programs.
_REMEMBERED = 16
_known_reads: dict[Any, "_Reading"] = {}


class _Reading(NamedTuple):
    numbers: float = np.inf  # how many a row reads of x
    varies: bool = False  # whether they differ from row to row
    elimination: float = 0  # as `Reads.elimination` gives it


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

    # Whether some rows cost less than all. If so, it has `evaluate_fully` and `row_bytes`.
    separable = False
    row_bytes: int

    def __init__(self, F: CapturedF, bounds: Any = None) -> None:
        self.F: Any = F
        self.form, self.bounds = F.form, bounds
        self.unknowns = sum(self.form.unknowns.real_sizes)
        self.rows, self.width = self.form.residual.size, 1 + self.form.residual.is_complex
        if isinstance(F, CapturedFunction) and F.picked is not None:
            self.rows = len(F.picked)
        formats = [
            jnp.finfo(dtype) for dtype in self.form.dtypes if jnp.issubdtype(dtype, jnp.inexact)
        ]
        self.eps = max(float(limits.eps) for limits in formats)
        self.dtype = np.dtype("float64" if any(f.bits == 64 for f in formats) else "float32")
        self.shards, self.sharded = self.form.shards, self.form.shards > 1

    @property
    def parts(self) -> "list[System]":
        """Those of a stack."""
        return [self]

    @property
    def population(self) -> int:
        """The number of rows that a sample is drawn from."""
        return self.rows

    @property
    def shard_rows(self) -> int:
        return self.population // self.shards

    def passes_for(self, count: int) -> float:
        """The share of a pass that it takes to evaluate a sample of `count` rows."""
        return count / self.population

    def recomputes_for(self, count: int) -> bool:
        """Whether, on a sample of `count` rows, each product with J evaluates them again."""
        return not self.modes.reverse

    @property
    def recomputes(self) -> bool:
        return self.recomputes_for(self.population)

    @property
    def jacobian_passes(self) -> int:
        """How often the rows are evaluated for a dense J: without a jvp, for differences."""
        return 1 + self.recomputes if self.modes.forward else 1 + self.unknowns

    def has_large_matrix_for(self, solver: StepSolver) -> bool:
        """Whether it would hold a J so large that the members of a batch must take turns."""
        return solver.holds_matrix and not self.is_small

    def passes_for_model(self, solver: StepSolver) -> float:
        """The same for J in the solver's form, besides the products that a solve reports."""
        if solver.form is JacobianForm.PRODUCTS:
            return 1 + solver.spare_products(self.recomputes)
        return 1 if solver.form is JacobianForm.BLOCKS else self.jacobian_passes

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
    def is_tiny(self) -> bool:
        """Whether a Newton step is so cheap that no other kind is worth trying."""
        few = self.unknowns <= dense.DIRECT and self.equations <= dense.DIRECT_ROWS
        return few and not self.sharded

    @property
    def representative_rows(self) -> int:
        """A few times n rows are as well conditioned as all, and fewer than 512 save no time."""
        return max(8 * self.unknowns, 512)

    @property
    def has_many_rows(self) -> bool:
        """Whether dense steps on samples pay."""
        many = self.population >= 16 * self.representative_rows and not self.is_small
        return self.separable and self.unknowns <= dense.MODERATE and many and not self.reads_few

    def in_equal_shares(self, count: float) -> int:
        """The count of rows, rounded up so that every shard gives as many."""
        return math.ceil(count / self.shards) * self.shards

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
            return CapturedFunction(function, data, self.form)(x)

        if self.form.explicit_specs is None:
            return call(x, function, data)
        placed = jax.tree.unflatten(jax.tree.structure((function, data)), self.form.explicit_specs)
        crossing = in_explicit_mode(call, self.form.mesh, (self.form.x_placement, *placed))
        return crossing(x, function, data)

    def _numbers(self, x: Array, data: Any, leading: tuple[int, ...] = ()) -> Array:
        residual, _ = self._call(self.unflatten(x), self.F.function, data)
        return self._as_numbers(residual, leading)

    def _as_numbers(self, residual: Any, leading: tuple[int, ...]) -> Array:
        return self._weighed(self.form.residual.numbers(residual, self.dtype, leading))

    def _weighed(self, numbers: Array) -> Array:
        if self.F.has_loss:
            numbers = self.F.loss(numbers, self.form.residual.is_complex)
        return numbers if self.F.weight == 1 else self.F.weight * numbers

    def residual(self, x: Array) -> Array:
        """F(x), all rows."""
        numbers = self._numbers(x, None)
        return numbers if self.F.picked is None else numbers[self.F.picked]

    def as_output(self, residual: Array) -> Any:
        """A residual in the structure that F returns."""
        return self.form.residual.from_numbers(residual)

    def aux(self, x: Any) -> Any:
        """F's second output, at `x` in the user's structure."""
        return self._call(x, self.F.function, self.F.data)[1] if self.F.has_aux else None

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
            if reverse:  # F is then evaluated once, even if the columns are taken in groups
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
        """F(x) and the dense J, with one row for each real equation."""
        residual, exact = self._differentiated(x)
        residual, columns = materialise(residual, exact.T)  # as they lie in memory: no copy
        return residual, finite_or(columns, lambda: self._differences(x, residual).T).T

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

    def _by_row(self) -> tuple[Callable[..., Array], list[Any]]:
        """A function `f(x, *row)` for one row's residual, and the arrays that it maps over."""

        def of_one_row(x: Array, index: Array) -> Array:
            residual, _ = self.F.function(self.unflatten(x))
            return self._weighed(self.form.residual.numbers(residual, self.dtype)[index]).ravel()

        return of_one_row, [np.arange(self.rows, dtype=np.int32)]

    def _reads(self) -> Reads | None:
        of_one_row, data = self._by_row()
        row = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in data]
        return find_reads(of_one_row, jax.ShapeDtypeStruct((self.unknowns,), self.dtype), row)

    def _reading(self) -> _Reading:
        # Labels are counted in floats, and float32 has no more of them.
        placed = self.sharded or self.form.mesh or self.form.varying
        if placed or not dense.DIRECT < self.unknowns < 2**24:
            return _Reading()
        key = jax.tree.structure(self.F), self.rows
        if (known := _known_reads.get(key)) is None:
            known = _Reading()
            if reads := self._reads():
                varies = any(reads.lookups.values())
                known = _Reading(reads.count, varies, reads.elimination(self.rows))
            if len(_known_reads) >= _REMEMBERED:
                _known_reads.clear()
            _known_reads[key] = known
        return known

    @property
    def has_blocks(self) -> bool:
        """Whether each row reads few of the unknowns, so that J can be had in blocks."""
        return self._reading().numbers <= min(_MOST_READS, self.unknowns // 2)

    @property
    def reads_few(self) -> bool:
        """Whether it is best solved by those blocks."""
        return self.separable and self.has_blocks and self._reading().varies

    @property
    def fills_in(self) -> bool:
        """Whether so many of those rows meet in each unknown that no factor of JᵀJ is cheap."""
        is_large = self.reads_few and self.unknowns > dense.MODERATE
        return is_large and self._reading().elimination > _MOST_ELIMINATION

    def blocks(self, x: Array) -> Operator:
        reads = self._reads()
        assert reads is not None
        # A reverse pass costs about two forward ones.
        forward = self.modes.forward and (reads.count <= 2 * self.width or not self.modes.reverse)
        return block_operator(reads, x, self._by_row()[1], forward, self.eps)

    def model(self, x: Array, form: JacobianForm) -> Operator:
        """J at x, as a linear solver takes it."""
        if form is JacobianForm.PRODUCTS:
            return self.operator(x)
        if form is JacobianForm.BLOCKS:
            return self.blocks(x)
        if form is JacobianForm.TRIANGLE:
            whole = self.triangle(x)
        else:
            residual, jacobian = (
                self.jacobian if form is JacobianForm.MATRIX else self._quick_jacobian
            )(x)
            if form is not JacobianForm.ROUGH_TRIANGLE:
                return Operator.of(jacobian, x, residual)
            whole = dense.rough_triangle(jacobian, residual, self.sharded)
        return Operator.of(whole[:, :-1], x, whole[:, -1])

    def plain_model(self, x: Array, form: JacobianForm) -> tuple[Array, Operator]:
        """‖F(x)‖ and a dense `model`, from one copy of F: entries that are not finite stay so."""
        if not self.modes.forward:
            return self.norm(x), self.model(x, form)
        residual, exact = self._differentiated(x)
        residual, columns = materialise(residual, exact.T)
        if form is not JacobianForm.ROUGH_TRIANGLE:
            return norm(residual), Operator.of(columns.T, x, residual)
        whole = dense.rough_triangle(columns.T, residual, self.sharded)
        return norm(residual), Operator.of(whole[:, :-1], x, whole[:, -1])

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

    def subset(self, indices: Array) -> "System":
        """The system of the rows `indices`, which has one line of local indices a shard.

        Unless the system is `separable`, all rows are still evaluated.
        """
        part = System(replace(self.F, picked=indices.ravel()), self.bounds)
        part.modes = self.modes
        return part

    def no_worst_rows(self) -> WorstRows:
        """Only a `separable` system is sampled, and so only that has them."""
        raise NotImplementedError

    def evaluate_fully(
        self, x: Array, estimate: Array, known: Any
    ) -> tuple[Array, WorstRows, Array]:
        """‖F(x)‖, the worst rows in place of the `known`, and whether `estimate` missed them."""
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
