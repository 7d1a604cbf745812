"""The contract between a goal and the driver."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._systems.system import System
from jaxkacz._systems.worst_rows import WorstRows


class Point(NamedTuple):
    x: Array
    norm: Array  # ‖F(x)‖ over all rows


class Hints(NamedTuple):
    """Where a test may look, and for how long. None of it sets a scale or a tolerance."""

    x0: Array
    worst_rows: WorstRows | None = (
        None  # the rows with the largest residuals, where rows are sampled
    )
    steps: Any = 0  # that the run has taken, as a measure of the work that a test is worth
    passes_left: Array | None = None  # they limit its linear solves; None without a budget
    has_stopped: Any = True  # if not, the stage can go on, which may be quicker than a long test
    is_wanted: Any = True  # false for a member of a batch that only waits for the others
    first_norm: Any = math.inf  # ‖F(x0)‖, which can only turn a yes into a no


class Verdict(NamedTuple):
    success: Array
    # A success that rests on values of F alone: a minimum on a kink, or a root within F's noise.
    degenerate: Array
    point: Point  # x, or after no success a lower point that the test came upon
    error: Array  # about how far each unknown is from the true root or minimum
    onward: Array  # after no success, a move to a point that is worth testing at once; or 0
    fall: Array  # after no success, the factor by which ‖F‖ should fall before the next test
    products: Array  # with J, in its linear solves

    @classmethod
    def of(cls, success: Any, point: Point) -> "Verdict":
        """With nothing more to say."""
        zero, no = jnp.zeros_like(point.norm), jnp.array(False)
        zeros = jnp.zeros_like(point.x)
        return cls(jnp.asarray(success), no, point, zeros, zeros, zero + 0.25, zero)


class Goal(ABC):
    """What counts as success. It is a pytree."""

    is_root: ClassVar[bool] = True  # whether success means F(x) = 0
    by_norm: ClassVar[bool] = False  # whether reaching the target is the whole test

    @abstractmethod
    def target(self, system: System, first_norm: Array) -> Array:
        """The ‖F‖ from which x may be a root, and is worth a test."""

    @abstractmethod
    def test(self, system: System, point: Point, hints: Hints) -> Verdict:
        """What decides success. If it cannot be sure, its answer is no.

        The plain loops end without it, but only in clear cases that it would accept: see
        `Root.quick_test` and `attraction`.
        """

    def passes(self, system: System) -> float:
        """What a test takes from a budget, besides its linear solves: the cost of a clear case."""
        return 0

    def least_reduction(self, system: System) -> Array:
        """The share of ‖F‖² below which a reduction does not matter. For a root, any does."""
        return jnp.zeros((), system.dtype)
