"""A system whose rows can only be evaluated all together."""

from typing import Any

from jax import Array

from jaxkacz._systems.problem import Problem
from jaxkacz._systems.system import Placement, System


class WholeSystem(System):
    def __init__(self, problem: Problem, placement: Placement, bounds: Any = None) -> None:
        super().__init__(problem, placement, bounds)
        self.rows, self.width = self.trace.residual.size, 1 + self.trace.residual.is_complex

    def residual(self, x: Array) -> Array:
        residual, _ = self._call(self.unflatten(x), self.problem)
        return self.trace.residual.numbers(residual, self.dtype)
