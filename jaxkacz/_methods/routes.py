"""Which kind of system is this? Shapes and F's trace decide, and never its numbers."""

import enum
import math

from jaxkacz._linear import dense
from jaxkacz._sampled import weighted_blocks
from jaxkacz._systems.system import System
from jaxkacz._tracing.program import Program

# With fewer rows, a pass has too few Kaczmarz steps to beat a step on all rows.
_FEWEST_ROWS = 4


class Route(enum.Enum):
    """Its value is for `explain`. `polyalgorithms.py` has the stages of each."""

    DIRECT = "Newton steps with a dense Jacobian"
    BLOCKS = "Newton steps by blocks, since each row reads few unknowns"
    SQUARE = "Kaczmarz steps, Anderson acceleration and Newton steps, as a square system"
    RECTANGULAR = "Kaczmarz steps and Newton steps, as a system with m ≠ n"
    MANY_ROWS = "Newton steps on a sample and BFGS on all rows, since it has many rows"
    LARGE_WHOLE = "L-BFGS and Newton steps, since it is large and has no rows to sample"
    LARGE_ROWS = "averaged Kaczmarz steps, L-BFGS and Newton steps, since it is large"
    LARGE_DENSE_ROWS = (
        "damped projections if its rows are alike, then averaged Kaczmarz steps, L-BFGS and Newton "
        "steps, since it is large"
    )

    @property
    def is_large(self) -> bool:
        return self in (Route.LARGE_WHOLE, Route.LARGE_ROWS, Route.LARGE_DENSE_ROWS)


def route(system: System, is_root: bool) -> Route:
    """The route of `solve`'s default and `accelerated`, or else of `least_squares`."""
    if system.is_tiny:
        return Route.DIRECT
    if is_root and system.is_square:
        return Route.SQUARE
    if system.has_many_rows:
        return Route.MANY_ROWS
    if system.reads_few and not system.is_small:
        return Route.LARGE_ROWS if system.fills_in else Route.BLOCKS
    is_held = system.separable or dense.fits(system.equations, system.unknowns)
    if system.unknowns <= dense.MODERATE and is_held:
        return Route.RECTANGULAR if is_root else Route.DIRECT
    if not system.separable or system.population < _FEWEST_ROWS:
        return Route.LARGE_WHOLE
    return Route.LARGE_DENSE_ROWS if _may_project(system) else Route.LARGE_ROWS


def _may_project(system: System) -> bool:
    """Rows that pick their unknowns out of a large array, as rays do pixels, are never alike."""
    programs = (part.F.function.program for part in system.parts if part.separable)
    picks = 4 * max(map(_largest_table, programs)) >= system.unknowns
    return not picks and weighted_blocks.chunk_rows(system) is not None


def _largest_table(program: Program) -> int:
    """The most entries that one of its reads picks from."""
    sizes = (
        _largest_table(step.inlined[0]) if step.inlined else math.prod(step.indexed)
        for step in program.steps
    )
    return max(sizes, default=0)
