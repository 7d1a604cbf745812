"""Make the system that fits a problem."""

from typing import Any

from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.problem import Problem
from jaxkacz._systems.system import Placement, System
from jaxkacz._systems.whole import WholeSystem


def build_system(problem: Problem, placement: Placement, bounds: Any = None) -> System:
    kind = WholeSystem if problem.data is None else RowSystem
    return kind(problem, placement, bounds)
