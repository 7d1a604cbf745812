"""All that one solve reads, as a pytree."""

from typing import Any, NamedTuple

from jax import Array

from jaxkacz._driver.inner_loop import InnerLoop
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import Run, begin
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System


class Inputs(NamedTuple):
    F: CapturedF
    start: Any
    bounds: Any
    plan: Plan
    is_wanted: Array | None = None  # false for a member of a batch that is solved already

    @property
    def system(self) -> System:
        return build_system(self.F, self.bounds)

    @property
    def x0(self) -> Array:
        """Flat, and within the bounds."""
        return self.system.box.clip(self.system.flatten(self.start))

    def first_run(self, history: int) -> Run:
        is_wanted = True if self.is_wanted is None else self.is_wanted
        return begin(self.system, self.plan, self.x0, history, is_wanted)

    def inner_loop(self, run: Run) -> InnerLoop:
        """That of a plan's only stage."""
        return InnerLoop(self.system, self.plan, run, 0, self.plan.max_steps)
