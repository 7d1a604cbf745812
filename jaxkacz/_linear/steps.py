"""What the Newton stage asks of a linear solver, and the dense one.

A step δ minimises ‖Jδ + F‖² + Σ ridgeⱼ (columnⱼ δⱼ)² over the free unknowns.
"""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import cond
from jaxkacz._backend.fusion import materialise
from jaxkacz._linear import dense, small
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator, positive, reciprocal
from jaxkacz._linear.singular import is_lost
from jaxkacz._numerics.vectors import column_norms, ratio, typical


class JacobianForm(enum.Enum):
    """How `System.model` is to give J."""

    PRODUCTS = enum.auto()
    BLOCKS = enum.auto()  # a small one for each row
    MATRIX = enum.auto()
    QUICK_MATRIX = enum.auto()  # by differences, where those are much faster and as good
    TRIANGLE = enum.auto()  # the R of [J F] = QR, which gives the same norms with few rows
    ROUGH_TRIANGLE = enum.auto()  # the same from JᵀJ, where that keeps enough digits


class Request(NamedTuple):
    is_root: bool
    norm: Array  # ‖F‖, in the solver's row weights
    columns: Array  # the size of each column of J
    free: Array  # the unknowns that may move
    damped: Array  # if not, the damping is the least, and a square J is solved with as it is
    damping: Array
    bound_damping: Array  # more, for unknowns that are heading for a bound
    shift: Array  # the share of J's diagonal to add to it
    contraction: Array  # ‖F‖ over its value a step ago, which tells if old factors serve; or ∞
    # When an iterative solve may stop:
    forcing: Array  # once this share of ‖F‖ is left
    least_reduction: Array  # if positive: once it slows, having removed over this share of ‖F‖²
    radius: Array  # for a root, once the step is this long in scaled columns
    most_products: Array | None  # under a budget

    @property
    def scales(self) -> Array:
        """They bring the free columns to at most unit norm, and the others to 0."""
        return jnp.where(self.free, 1 / self.columns, 0)

    @property
    def ridge(self) -> Array:
        """The damping of the scaled columns: one number if they all have the same."""
        return jnp.where(self.free, self.damping + self.bound_damping, 1)

    @property
    def ridges(self) -> Array:
        return jnp.broadcast_to(self.ridge, self.columns.shape)


class Direction(NamedTuple):
    step: Array
    exact: Array  # whether neither the damping nor an unfinished solve has hidden a direction
    products: Array | int = 0
    singular: Array | bool = False  # whether J has lost rank but for rounding, if that is known
    change: Array | None = None  # J times the step, if that is at hand


class StepSolver(ABC):
    """A pytree. What it learns from step to step is its `memory`."""

    form: ClassVar[JacobianForm] = JacobianForm.PRODUCTS
    is_expensive: ClassVar[bool] = True  # whether a solve costs far more than an evaluation of F
    holds_matrix: ClassVar[bool] = False  # whether it holds all of J

    def least_damping(self, eps: float) -> float:
        """It outweighs the rounding errors of a singular J, and hides nothing else."""
        return 64 * eps**2

    def spare_products(self, are_expensive: bool) -> float:
        """Under a budget, the most products with J that a step takes besides those it reports.

        They count only if they `are_expensive`, by evaluating the rows again.
        """
        return 0

    def blank(self, x: Array, equations: int) -> Any:
        return None

    def weights(self, memory: Any) -> Array | None:
        """Those of the rows, if it weighs them."""
        return None

    def factored(self, memory: Any) -> Factored | None:
        """Factors for the derivative to reuse."""
        return None

    @abstractmethod
    def prepare(
        self, J: Operator, memory: Any, is_first: Array, damped: Array, equilibrates: Array
    ) -> tuple[Any, Array]:
        """The memory at a new point, and the positive size of each column.

        `equilibrates` asks for the rows to be weighed by their sizes, so that their units do not
        matter. A solver for square systems does so for undamped steps only if they differ widely.
        """

    @abstractmethod
    def solve(
        self, J: Operator, memory: Any, request: Request, eps: float
    ) -> tuple[Any, Direction]: ...


def column_sizes(J: Operator, norms: Array, equilibrates: Array | bool = False) -> Array:
    """With more unknowns than equations, scaled columns would not lead to the nearest root. So
    they are scaled only once the user's units have been given up."""
    sizes = positive(norms)
    return jnp.where(equilibrates, sizes, jnp.max(sizes)) if J.image.size < J.source.size else sizes


def column_sums(J: Operator) -> Array:
    """For a square J. A column has few large entries, so its sum cannot overflow."""
    return typical(jnp.abs(J.matrix()).sum(axis=0))


def term_sizes(J: Operator) -> Array:
    """|J||x|: the size of the terms in each equation."""
    faint = jnp.finfo(J.source.dtype).tiny ** 0.5  # or unknowns at 0 would give no scale
    return Operator.of(jnp.abs(J.matrix()), J.source, J.image).apply(jnp.abs(J.source) + faint)


def skeel_sizes(J: Operator) -> Array:
    """Dividing the rows by these makes the pivots independent of all units (Skeel, 1979)."""
    return typical(term_sizes(J) + jnp.abs(J.image))


def _by_slopes(matrix: Array) -> Array:
    """Row weights of at most 1. Their range is limited, since a slope may pass through 0."""
    slopes = jnp.abs(matrix).sum(axis=1)
    least = jnp.finfo(matrix.dtype).eps ** 0.5 * slopes.max()
    return jnp.where(slopes > least, ratio(least, slopes), 1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dense(StepSolver):
    """By QR, or by LU for the root of a square system. J may also come as its own triangle."""

    form: JacobianForm = field()  # type: ignore[misc]
    size: int
    is_square: bool = False  # whether it is for the root of a square system
    weighs: bool = False  # whether a strategy may weigh each row by its slope

    holds_matrix: ClassVar[bool] = True

    @property
    def is_expensive(self) -> bool:  # type: ignore[override]
        return self.size > dense.DIRECT

    def least_damping(self, eps: float) -> float:
        return 4 * eps if self.is_square else super().least_damping(eps)

    def blank(self, x: Array, equations: int) -> Array | None:
        return jnp.ones(equations, x.dtype) if self.weighs else None

    def weights(self, memory: Array | None) -> Array | None:
        return memory

    def prepare(
        self, J: Operator, memory: Any, is_first: Array, damped: Array, equilibrates: Array
    ) -> tuple[Any, Array]:
        if self.weighs:
            (weights,) = materialise(jnp.where(equilibrates, _by_slopes(J.matrix()), 1))
            return weights, column_sizes(J, column_norms(weights[:, None] * J.matrix()))
        if self.is_square:
            return None, column_sums(J)
        return None, column_sizes(J, column_norms(J.matrix()))

    def solve(
        self, J: Operator, memory: Any, request: Request, eps: float
    ) -> tuple[Any, Direction]:
        matrix, least = J.matrix(), request.damping <= self.least_damping(eps)
        whole = jnp.column_stack([matrix * request.scales[None], -J.image])
        if self.weighs:
            whole *= memory[:, None]
        if J.image.size < J.source.size:  # the shortest step to a root is the same in any units
            rows = reciprocal(column_norms(whole[:, :-1].T))
            whole *= jnp.where(request.damped, 1, rows)[:, None]
        if not self.is_square:
            step, pivots = small.least_squares(whole, request.ridges)
            square = jnp.square(pivots.min())
            exact = least | (square > 16 * request.damping)
            # A damped pivot is at least the root of the damping, however singular J is.
            if request.is_root:
                singular = jnp.sum(~is_lost(pivots, 1)) < min(matrix.shape)
            else:
                singular = square <= jnp.maximum(4 * request.damping, eps)
            return memory, Direction(request.scales * step, exact, 0, singular)

        def normal() -> Array:
            """The damping makes up for the digits that these equations lose."""
            diagonal = np.eye(len(whole), len(whole) + 1) > 0
            return small.gram(whole)[:-1] + jnp.where(diagonal, request.ridges[:, None], 0)

        equations = cond(request.damped, normal, lambda: whole / skeel_sizes(J)[:, None])
        step, singular = small.solve(equations)
        return None, Direction(request.scales * step, least, singular=singular)
