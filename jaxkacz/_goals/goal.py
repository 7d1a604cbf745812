"""The contract between a goal and the driver."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._systems.survey import Survey
from jaxkacz._systems.system import System


class Point(NamedTuple):
    x: Array
    norm: Array  # over all rows


def abridged(x: Array) -> Array:
    """A large x to the two digits that a `Candidate` needs, in a dtype that NumPy can store."""
    return x.astype(jnp.bfloat16).view(jnp.uint16) if x.size >= 2**20 else x


def restored(kept: Array, dtype: Any) -> Array:
    return kept.view(jnp.bfloat16).astype(dtype) if kept.dtype == jnp.uint16 else kept


class Candidate(NamedTuple):
    """A point that a stage has stopped at."""

    point: Point
    final: Array  # whether it stalled there, and is not merely too weak to go on
    first_norm: Array
    previous: Any  # x at the last judgement, abridged
    survey: Survey | None


class Verdict(NamedTuple):
    success: Array
    point: Point  # after a success: the candidate, or a better one
    target: Array  # after no success, the norm at which to ask again


class Goal(ABC):
    """A pytree."""

    # Whether success means F(x) = 0.
    is_root: ClassVar[bool] = True
    # Whether the norm alone decides, so that a stage need not plan a step from its last point.
    by_norm: ClassVar[bool] = False

    @abstractmethod
    def tolerance(self, system: System, first_norm: Array) -> Array:
        """The norm at which a stage should first stop to be judged."""

    def judge(self, system: System, candidate: Candidate, key: Array) -> Verdict:
        """For a root that the norm does not decide, where the stage cannot tell for itself."""
        raise NotImplementedError
