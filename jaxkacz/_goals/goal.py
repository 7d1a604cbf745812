"""The contract between a goal and the driver."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._systems.survey import Survey
from jaxkacz._systems.system import System


class Point(NamedTuple):
    x: Array
    norm: Array  # ‖F(x)‖ over all rows


class Verdict(NamedTuple):
    success: Array
    # A fit's success that rests on the cost alone, as on a plateau, where J shows no minimum.
    degenerate: Array
    point: Point  # x, or after no success a lower point that the test came upon
    shortfall: Array  # by about what factor ‖F‖ must fall for a root to pass
    passes: Array  # over the rows, that the test took


class Goal(ABC):
    """What counts as success. It is a pytree."""

    is_root: ClassVar[bool] = True  # whether success means F(x) = 0
    by_norm: ClassVar[bool] = False  # whether reaching the target is the whole test

    @abstractmethod
    def target(self, system: System, first_norm: Array) -> Array:
        """The ‖F‖ from which x may be a root, and is worth a test."""

    @abstractmethod
    def test(self, system: System, point: Point, survey: Survey | None, passes: Array) -> Verdict:
        """The only source of success but F = 0. It knows nothing of the run that led here.

        `survey` has the rows with the largest residuals at the point, where rows are sampled. If
        the test cannot be sure within so many `passes`, its answer is no.
        """

    def passes(self, system: System) -> float:
        """The fewest that a test takes."""
        return 0

    def least_reduction(self, system: System) -> Array:
        """The share of ‖F‖² below which a reduction does not matter. For a root, any does."""
        return jnp.zeros((), system.dtype)
