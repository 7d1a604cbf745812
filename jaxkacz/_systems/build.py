"""Make the system that fits a function."""

from typing import Any

from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.function import CapturedF, CapturedStack
from jaxkacz._systems.stacked import StackSystem
from jaxkacz._systems.system import System


def build_system(F: CapturedF, bounds: Any = None) -> System:
    """It computes nothing until it is used, so it also serves to read sizes outside a trace."""
    if isinstance(F, CapturedStack):
        return StackSystem(F, bounds)
    return System(F, bounds) if F.data is None else RowSystem(F, bounds)
