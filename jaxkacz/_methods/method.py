"""The contract between a method and the driver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxkacz._systems.system import System


class Context(NamedTuple):
    """What the driver tells a stage at each step."""

    key: Array
    step: Array
    target: Array  # the driver stops the stage at a norm this small, so no next point is needed
    suspects: Array | None  # the worst rows of the last full pass, for a stage that samples
    focus: Array  # whether the samples have been missing those rows


class Report(NamedTuple):
    """What a stage tells the driver about the point that it has just evaluated."""

    x: Array
    norm: Array
    effort: Array | float = 1.0  # the step's worth in steps on all rows, for judging progress
    stalled: Array | bool = False


class Method(ABC):
    """A way to solve, as a sequence of stages. Make one with `jk.rgfbk` or another preset."""

    @abstractmethod
    def stages(self, system: System) -> tuple["Stage", ...]:
        """The stages that apply to this system, in the order to try them."""


class Stage(Method):
    """One iteration. A step evaluates F where the memory points, and plans the next point."""

    # The effort allowed without halving ‖F‖ before the next stage, if any, takes over.
    patience: ClassVar[float]
    # Steps between two tests of the loop on an accelerator, where each test waits for the host.
    stride: ClassVar[int] = 4

    def stages(self, system: System) -> tuple["Stage", ...]:
        return (self,)

    def sample_size(self, system: System) -> int | None:
        """The rows evaluated in a step if not all are: the norm reported is then an estimate."""
        return None

    @abstractmethod
    def init(self, system: System, x: Array) -> Any:
        """The memory for starting at x. It must not evaluate F."""

    @abstractmethod
    def step(self, system: System, memory: Any, context: Context) -> tuple[Any, Report]: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fallback(Method):
    methods: tuple[Method, ...]

    def stages(self, system: System) -> tuple[Stage, ...]:
        return tuple(stage for method in self.methods for stage in method.stages(system))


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
    through. An unused method costs compile time, and next to nothing at run time, under `vmap` too.
    """
    for method in (first, *others):
        check_method("fallback", method)
    return Fallback((first, *others))
