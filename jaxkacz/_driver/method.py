"""The contract between a method and the driver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._goals.goal import Goal
from jaxkacz._linear.checked import Factored, SquareSolve, checked_solve
from jaxkacz._numerics.permutation import subkey
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System
from jaxkacz._systems.worst_rows import WorstRows


class Start(NamedTuple):
    """Where a stage begins."""

    x: Array
    norm: Array  # infinite if F has not been evaluated there
    x0: Array
    worst_rows: WorstRows | None
    seed: Array
    strategy: Array  # the attempt's


class Context(NamedTuple):
    """What the driver tells a stage at each step."""

    seed: Array
    step: Array
    goal: Goal
    target: Array  # the goal's
    first_norm: Array  # infinite until F has been evaluated
    passes_left: Array | None  # None without a budget

    @property
    def key(self) -> Array:
        """A new one at each step."""
        return subkey(self.seed, self.step)

    @property
    def passes_allowed(self) -> Array | float:
        return math.inf if self.passes_left is None else self.passes_left


class Outcome:
    """Whether a stage stops, and why."""

    GOING = 0
    CONVERGED = 1  # only a proposal: the goal's test decides whether the solve has converged
    STALLED = 2  # it can get no further, which may be because x is as good as rounding allows
    ROOTLESS = 3  # x is the least-squares point, and no root; for a stage that sees all rows
    HANDS_OVER = 4  # it could go on, but the next stage would do better
    UNEVALUATED = 5  # it has not begun, and waits for ‖F(x0)‖ over all rows

    @classmethod
    def of(
        cls,
        *,
        converged: ArrayLike = False,
        stalled: ArrayLike = False,
        hands_over: ArrayLike = False,
    ) -> Array:
        outcome = jnp.where(stalled, cls.STALLED, jnp.where(hands_over, cls.HANDS_OVER, cls.GOING))
        return jnp.where(converged, cls.CONVERGED, outcome).astype(jnp.int32)


class Report(NamedTuple):
    """What a stage tells the driver about the point that it has just evaluated."""

    norm: Array
    effort: ArrayLike = 1.0  # against the attempt's `Pace`; an ordinary step on all rows is 1
    outcome: ArrayLike = Outcome.GOING
    moved: ArrayLike = True  # a rejected trial is not a step
    passes: ArrayLike | None = None  # over the rows, if not the stage's usual number


class Stage(ABC):
    """One iteration, as a pytree."""

    # Whether it says when it has converged. If not, the driver stops it at the goal's target.
    stops_itself: ClassVar[bool] = False
    # Whether its first step moves x. If not, that one only evaluates F there, and is not counted.
    moves_at_once: ClassVar[bool] = False
    # Whether it keeps its memory through a failed test. If not, it starts afresh from its point.
    resumes: ClassVar[bool] = False
    # The effort allowed without halving ‖F‖.
    patience: ClassVar[float] = math.inf
    # Steps between two tests of the loop on an accelerator, where each test waits for the host.
    stride: ClassVar[int] = 1

    def scatters(self, F: CapturedF) -> bool:
        """Whether much of its time goes into scatters, which are worth a slower compilation."""
        return False

    def estimates(self, system: System) -> bool:
        """Whether the norms that it reports are estimates, to be confirmed on all rows."""
        return False

    def passes(self, system: System) -> float:
        """The passes over the rows that must be left for a step. It may use more if there are."""
        return 1

    def has_large_memory(self, system: System) -> bool:
        """Whether its work memory is too much to have for each member of a batch."""
        return False

    @abstractmethod
    def init(self, system: System, start: Start) -> Any:
        """The memory for a start. It must not evaluate F."""

    @abstractmethod
    def step(self, system: System, memory: Any, context: Context) -> tuple[Any, Report]: ...

    def point(self, memory: Any) -> Array:
        """The x of the latest report."""
        return memory.x

    def error(self, memory: Any) -> ArrayLike:
        """About how far each unknown still is from a root, if its last steps tell."""
        return 0

    def factored(self, memory: Any) -> Factored | None:
        """A linear solver for the derivative to reuse."""
        return None


class Pace(NamedTuple):
    """The one rule for giving up: ‖F‖ must keep falling by `gain` for each `patience` of effort.

    A fit's ‖F‖ levels off above 0, so its gain is multiplied by the goal's `least_reduction`. That
    is a share s of ‖F‖², and a fall by a small s is 0.72·s halvings of ‖F‖.
    """

    gain: float  # in halvings
    patience: float
    most_effort: float = math.inf
    growth: float = 0.0  # the patience grows to this share of the effort so far


NO_PACE = Pace(1.0, 1e30)


class Origin:
    """Where an attempt begins."""

    BEST = 0
    X0 = 1
    RETRY = 2  # at x0; but it is skipped if the attempt before began there
    RANDOM = 3  # around x0


class Attempt(NamedTuple):
    stage: Stage
    origin: int = Origin.BEST
    pace: Pace | None = None  # None: by the stage's patience
    strategy: int = 0  # an index, for a stage that has several
    # Whether a fit's degenerate minimum is put aside, to see if the next attempt finds a lower one.
    second_opinion: bool = False


def twice(stage: Stage) -> list[Attempt]:
    """From the best point, and then from x0, since the best point may lie in a local minimum."""
    return [Attempt(stage), Attempt(stage, Origin.RETRY)]


class Method(ABC):
    """A way to solve, as a sequence of stages. Make one with `jk.rgfbk` or another preset."""

    def prepared(self, system: System, find_pattern: Callable[[], Any]) -> "Method":
        """The method with what it learns of F once, at the start of a solve."""
        return self

    def derivative_solve(self, system: System) -> SquareSolve:
        """How the derivative of a square system's root is to be solved for."""
        return checked_solve

    @abstractmethod
    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        """What to try on this system, in order. It runs at every call, outside `jit`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fallback(Method):
    methods: tuple[Method, ...]

    def prepared(self, system: System, find_pattern: Callable[[], Any]) -> Method:
        return Fallback(tuple(method.prepared(system, find_pattern) for method in self.methods))

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        return [attempt for method in self.methods for attempt in method.attempts(system, args)]


def check_method(name: str, method: Any) -> None:
    if not isinstance(method, Method):
        hint = " Call it: it makes the method." if callable(method) else ""
        raise TypeError(
            f"`{name}` takes a method such as jk.rgfbk() or jk.accelerated(); got {method!r}.{hint}"
        )


def fallback(first: Method, *others: Method) -> Method:
    """Try methods in turn; each goes on from the best point once the one before gives out.

    A method gives out when it stalls, diverges or crawls. The best point may lie in a local
    minimum, so one that gives out from there is tried from `x0` too. Steps and history run
    through. An unused method costs next to no run time, under `vmap` too, and outside a
    transformation it is not even compiled.
    """
    for method in (first, *others):
        check_method("fallback", method)
    return Fallback((first, *others))
