"""What `follow` returns."""

import enum
from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxkacz._driver.solution import Solution, is_readable


class Ending(enum.IntEnum):
    """Why a branch ends."""

    NOT_YET = 0
    ARRIVED = 1
    EMPTY_SPAN = 2
    NO_START = 3
    BOUND = 4
    CLOSED = 5
    RUNAWAY = 6
    MAX_POINTS = 7
    STUCK = 8
    NO_END = 9


_MESSAGES = {
    Ending.ARRIVED: "The branch reached span[1], and x is its root there.",
    Ending.EMPTY_SPAN: "The span is empty or not finite, so there is nothing to follow.",
    Ending.NO_START: (
        "There is no root near x0 at the start of the span. Begin where one is known, or find one "
        "with jk.solve."
    ),
    Ending.BOUND: "The branch ends at a bound, before the parameter reaches span[1].",
    Ending.CLOSED: "The branch closes on itself: it is a closed loop that never reaches span[1].",
    Ending.RUNAWAY: "The branch runs away to infinity, and the parameter never reaches span[1].",
    Ending.MAX_POINTS: (
        "The branch used up `max_points` before the parameter reached span[1]. Raise that, or go "
        "on from the last point."
    ),
    Ending.STUCK: (
        "No step, however short, leads on from the last point. F may jump or be undefined there, "
        "`atol` may be below rounding level, or the linear solves may need jk.newton(...)."
    ),
    Ending.NO_END: (
        "The branch came to span[1], but its point there failed the test of a root. "
        "jk.explain(F, branch.end), with span[1] before the `args`, names the cause."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class End(Solution):
    """A `Solution` whose message says how its branch ended."""

    _ending: Any = None

    @property
    def message(self) -> str:
        if not is_readable(self._ending):
            return super().message
        if np.ndim(self._ending) == 0:
            return _MESSAGES[Ending(int(self._ending))]
        counts = sorted(Counter(np.ravel(self._ending).tolist()).items())
        return "\n".join(f"{n} of {self._ending.size}: {_MESSAGES[why]}" for why, n in counts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Branch:
    """The result of `follow`: a pytree of arrays.

    Attributes:
        x: The roots in their order along the branch. Each leaf of `x0` gains a leading axis of
            `max_points`, and is NaN from `count` on.
        parameter: The parameter of each root, and NaN from `count` on.
        is_fold: Whether the parameter turns back there.
        count: The number of points in use.
        end: A `Solution`, which succeeds only at `span[1]`. Otherwise its `x` is the last point,
            and its `message` says why. Only `end.x` has a derivative.
    """

    x: Any
    parameter: Array
    is_fold: Array
    count: Array
    end: Solution

    def __repr__(self) -> str:
        if not is_readable(self) or np.ndim(self.count):
            return f"Branch(end={self.end!r})"
        return f"Branch({self.count} points, folds={np.sum(self.is_fold)}, end={self.end!r})"
