"""What the Newton stage asks of a linear solver, and the dense one.

A step minimises ‖Jδ + F‖² + Σ (damping + pushⱼ)(columnⱼ δⱼ)² over the free unknowns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import cond, select
from jaxkacz._backend.fusion import materialise
from jaxkacz._linear import dense, small
from jaxkacz._linear.checked import Factored
from jaxkacz._linear.operator import Operator, positive, reciprocal
from jaxkacz._linear.singular import is_lost
from jaxkacz._numerics.vectors import column_norms, ratio


class Request(NamedTuple):
    is_root: bool
    size: Array  # ‖F‖, in the solver's weights
    columns: Array
    free: Array
    damped: Array  # if not, the damping is the least, and a square J is solved with as it is
    damping: Array
    push: Array  # more damping, for unknowns that are heading for a bound
    shift: Array
    fresh: Array  # whether nothing is known from an earlier step
    fall: Array  # of ‖F‖ over the last step
    enough: Array  # the share of ‖F‖ that may be left in any case
    worth: Array  # the least share of ‖F‖² that is worth removing, or 0 for a thorough solve
    radius: Array  # in scaled columns; a root's step need not be finished if it is longer
    most_products: Array | None  # for conjugate gradients, under a budget

    @property
    def scales(self) -> Array:
        """They bring the free columns to at most unit norm, and the others to 0."""
        return jnp.where(self.free, 1 / self.columns, 0)

    @property
    def ridge(self) -> Array:
        """The damping of the scaled columns: one number if they all have the same."""
        return jnp.where(self.free, self.damping + self.push, 1)

    @property
    def ridges(self) -> Array:
        return jnp.broadcast_to(self.ridge, self.columns.shape)


class Direction(NamedTuple):
    step: Array
    exact: Array  # whether neither the damping nor an unfinished solve has hidden a direction
    products: Array | int = 0
    doubtful: Array | bool = False  # whether J is singular, or the solve was left unfinished
    backward: Array | None = None  # |Fᵢ| over Σⱼ|Jᵢⱼ||xⱼ| for each row, if that is at hand
    scale: Array | None = None  # the norm of those sums over that of F, if `columns` hides it
    singular: Array | None = None  # whether J has lost a direction but for rounding, if known
    change: Array | None = None  # J times the step, if that is at hand


class StepSolver(ABC):
    """A pytree. What it learns from step to step is its `memory`."""

    form: ClassVar[str] = "products"  # of J, as `System.model` gives it
    is_dear: ClassVar[bool] = True  # whether a solve is worth a branch to skip it
    is_bulky: ClassVar[bool] = False
    shows_rows: ClassVar[bool] = False  # whether a `Direction` has `backward`

    def least_damping(self, eps: float) -> float:
        """It outweighs the rounding errors of a singular J, and hides nothing else."""
        return 64 * eps**2

    def spare_products(self, are_dear: bool) -> float:
        """Under a budget, the most products with J that a step takes besides those it reports.

        They count only if they `are_dear`, by evaluating the rows again.
        """
        return 0

    def blank(self, x: Array, equations: int) -> Any:
        return None

    def weights(self, memory: Any) -> Array | None:
        """Of the rows."""
        return None

    def kept(self, accepted: Array, new: Any, old: Any) -> Any:
        """The memory after a trial."""
        return select(accepted, new, old)

    def factored(self, memory: Any) -> Factored | None:
        """Factors for the derivative to reuse."""
        return None

    @abstractmethod
    def prepare(
        self, J: Operator, memory: Any, fresh: Array, damped: Array, balanced: Array
    ) -> tuple[Any, Array]:
        """The memory, and the positive size of each column."""

    @abstractmethod
    def solve(
        self, J: Operator, memory: Any, request: Request, eps: float
    ) -> tuple[Any, Direction]: ...


def column_sizes(J: Operator, norms: Array, balanced: Array | bool = False) -> Array:
    """With more unknowns than equations, scaled columns would not lead to the nearest root. So
    they are scaled only once the user's units have been given up."""
    sizes = positive(norms)
    return jnp.where(balanced, sizes, jnp.max(sizes)) if J.image.size < J.source.size else sizes


def _by_slopes(matrix: Array) -> Array:
    """Row weights of at most 1. Their range is limited, since a slope may pass through 0."""
    slopes = jnp.abs(matrix).sum(axis=1)
    least = jnp.finfo(matrix.dtype).eps ** 0.5 * slopes.max()
    return jnp.where(slopes > least, ratio(least, slopes), 1)


def _backward(J: Operator) -> tuple[Array, Array]:
    """Each residual over the size of its row's terms, and those sizes."""
    faint = jnp.finfo(J.source.dtype).tiny ** 0.5  # keeps a row of unknowns at 0 from vanishing
    terms = Operator.of(jnp.abs(J.matrix()), J.source, J.image).apply(jnp.abs(J.source) + faint)
    return jnp.where(J.image == 0, 0, jnp.abs(J.image) / terms), terms


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dense(StepSolver):
    """By QR, or by LU for the root of a square system. J may also come as its own triangle."""

    shape: str  # "square" for a root, "any", "triangle", or "rough triangle"
    size: int
    weighs: bool = False  # whether a tactic may weigh each row by its slope

    is_bulky: ClassVar[bool] = True

    @property
    def form(self) -> str:  # type: ignore[override]
        return "quick matrix" if self.shows_rows else self.shape

    @property
    def is_dear(self) -> bool:  # type: ignore[override]
        return self.size > dense.DIRECT

    @property
    def shows_rows(self) -> bool:  # type: ignore[override]
        return self.shape in ("square", "any")

    def least_damping(self, eps: float) -> float:
        return 4 * eps if self.shape == "square" else super().least_damping(eps)

    def blank(self, x: Array, equations: int) -> Array | None:
        return jnp.ones(equations, x.dtype) if self.weighs else None

    def weights(self, memory: Array | None) -> Array | None:
        return memory

    def prepare(
        self, J: Operator, memory: Any, fresh: Array, damped: Array, balanced: Array
    ) -> tuple[Any, Array]:
        if self.weighs:
            (weights,) = materialise(jnp.where(balanced, _by_slopes(J.matrix()), 1))
            return weights, column_sizes(J, column_norms(weights[:, None] * J.matrix()))
        if self.shape == "square":  # a column has few large entries, and their sum cannot overflow
            sums = jnp.abs(J.matrix()).sum(axis=0)
            return None, jnp.where(sums > 0, sums, 1)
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
        if self.shape != "square":
            step, pivots = small.least_squares(whole, request.ridges)
            square = jnp.square(pivots.min())
            exact = least | (square > 16 * request.damping)
            # With many unknowns a singular J is common, and there is no poll to look into it.
            doubtful = (square <= jnp.maximum(4 * request.damping, eps)) & (not self.is_dear)
            found = Direction(request.scales * step, exact, 0, doubtful)
            if not request.is_root:
                return memory, found
            rank = jnp.sum(~is_lost(pivots, 1))
            shown = _backward(J)[0] if self.shows_rows else None
            return memory, found._replace(backward=shown, singular=rank < min(matrix.shape))

        backward, terms = _backward(J)

        def normal() -> Array:
            """The damping makes up for the digits that these equations lose."""
            diagonal = np.eye(len(whole), len(whole) + 1) > 0
            return small.gram(whole)[:-1] + jnp.where(diagonal, request.ridges[:, None], 0)

        def plain() -> Array:
            """Skeel's scaling makes the pivots independent of all units."""
            sizes = terms + jnp.abs(J.image)
            return whole / jnp.where(sizes > 0, sizes, 1)[:, None]

        if len(whole) <= small.FEWEST:
            chosen = jnp.where(request.damped, normal(), plain())
        else:
            chosen = cond(request.damped, normal, plain)
        step, singular = small.solve(chosen)
        return None, Direction(request.scales * step, least, backward=backward, singular=singular)
