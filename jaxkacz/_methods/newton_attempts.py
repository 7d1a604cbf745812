"""The Newton stage's linear solver for each kind of system, and its strategies in order."""

from typing import NamedTuple

from jaxkacz._blocks.solver import ByBlocks
from jaxkacz._driver.method import Attempt, Origin, Pace
from jaxkacz._linear import dense
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.solvers import BiCG, BiCGThenLU
from jaxkacz._linear.steps import Dense, JacobianForm, StepSolver
from jaxkacz._newton.stage import Newton
from jaxkacz._newton.strategies import (
    LEVENBERG_MARQUARDT,
    LIMITED_STEPS,
    LINE_SEARCH,
    TYPICAL_SIZES,
    UPHILL_STEPS,
    WHOLE_STEPS,
    Strategy,
    corrected,
    equilibrated,
    truncated,
)
from jaxkacz._systems.system import System
from jaxkacz._tracing.capture import is_eager

# Progress for a root is a fall of ‖F‖ by a tenth, which is this many halvings. `Pace` scales it
# down for a fit.
_TENTH = 0.152
# The whole steps allowed without a new least ‖F‖.
_WATCHDOG = 2.5


class NewtonAttempt(NamedTuple):
    """One attempt of the Newton stage."""

    strategy: Strategy
    origin: int = Origin.BEST
    patience: float = 25  # the steps allowed without progress
    most_effort: float = 200  # in steps, of which rejected and converging ones count for less
    second_opinion: bool = False


def newton_attempts(solver: StepSolver, *attempts: NewtonAttempt) -> list[Attempt]:
    """They share one stage, and so one compiled loop."""
    strategies = tuple(dict.fromkeys(attempt.strategy for attempt in attempts))
    stage = Newton(solver, strategies)
    return [
        Attempt(stage, origin, Pace(_TENTH, patience, most), strategies.index(strategy), again)
        for strategy, origin, patience, most, again in attempts
    ]


def dense_solver(system: System, is_root: bool) -> Dense:
    """J is held whole if that takes little memory and it need not be sent between devices."""
    if system.sharded or (system.separable and system.entries > 4 * dense.SMALL_ENTRIES):
        return Dense(JacobianForm.TRIANGLE, system.unknowns)
    if system.is_tall and not is_root:
        return Dense(JacobianForm.ROUGH_TRIANGLE, system.unknowns)
    if is_root and system.is_square:
        return Dense(JacobianForm.QUICK_MATRIX, system.unknowns, is_square=True)
    return Dense(JacobianForm.QUICK_MATRIX, system.unknowns, weighs=is_root)


def step_solver(system: System, is_root: bool) -> StepSolver:
    # JᵀJ would square the condition number of a square system.
    if system.reads_few and not system.is_small and not (is_root and system.is_square):
        return ByBlocks(may_call_host=is_eager() and not system.fills_in, weighs=is_root)
    # A matrix-free step sends n numbers between devices, and a dense one n².
    fits = dense.fits(system.equations, system.unknowns) and not (system.sharded and is_root)
    if system.unknowns <= dense.MODERATE and (fits or system.separable):
        return dense_solver(system, is_root)
    if is_root and system.is_square:
        return Iterated(BiCGThenLU() if fits else BiCG())
    return Iterated(None, weighs=is_root)


def first_for_root(solver: StepSolver) -> Strategy:
    """An exact step lowers the plain ‖F‖, as in the textbook. An inexact one may not."""
    if isinstance(solver, Dense) or (isinstance(solver, Iterated) and solver.factors_jacobian):
        return LINE_SEARCH
    if isinstance(solver, Iterated) and solver.rough is not None:
        return equilibrated(LINE_SEARCH)
    return LEVENBERG_MARQUARDT  # conjugate gradients on JᵀJ need the damping


def newton_for_root(system: System, solver: StepSolver) -> list[Attempt]:
    """Newton's method, then Levenberg-Marquardt, then other starts. Without a root, the last
    attempt ends at a least-squares point."""
    is_dense, descent = isinstance(solver, Dense), LEVENBERG_MARQUARDT
    attempts = [NewtonAttempt(first_for_root(solver), most_effort=1000)]
    if not system.is_tiny:  # an earlier stage may have led x into a local minimum
        attempts += [attempts[0]._replace(origin=Origin.RETRY)]
    if is_dense and system.is_square:
        # They may cross a pole, so they come first only where cheaper steps have failed already.
        whole = NewtonAttempt(WHOLE_STEPS, Origin.X0, _WATCHDOG)
        attempts = [*attempts, whole] if system.is_tiny else [whole, *attempts]
    if is_dense and system.equations <= system.unknowns:
        attempts += [NewtonAttempt(LIMITED_STEPS, Origin.X0)]
    attempts += [NewtonAttempt(descent), NewtonAttempt(descent, Origin.X0)]
    if not (is_dense and system.is_square):  # there, the pivoting has its own row scales
        attempts += [
            NewtonAttempt(equilibrated(descent), Origin.X0),
            NewtonAttempt(equilibrated(descent)),
        ]
    if is_dense and system.is_small:
        # Many short runs leave local minima more surely than a long one, which gets trapped.
        walk = NewtonAttempt(UPHILL_STEPS, Origin.RANDOM, patience=min(2 * system.unknowns + 4, 40))
        # Every other one is a descent, unless the system is square.
        other = walk if system.is_square else NewtonAttempt(equilibrated(descent), Origin.RANDOM, 8)
        attempts += min(max(2 * system.unknowns, 6), 16) * [walk, other]
    elif system.is_square and is_dense:
        attempts += [NewtonAttempt(UPHILL_STEPS, Origin.X0)]
    elif system.is_square:
        attempts += [
            NewtonAttempt(truncated(descent), Origin.X0),
            NewtonAttempt(truncated(equilibrated(descent)), Origin.X0),
        ]
    return newton_attempts(solver, *attempts, NewtonAttempt(descent))


def first_for_fit(system: System) -> Strategy:
    """Near its start a model tends to mean what its author had in mind, so the first steps stay
    there. Many unknowns need their columns scaled, and are seldom so far from linear."""
    return TYPICAL_SIZES if system.unknowns <= dense.DIRECT else LEVENBERG_MARQUARDT


def newton_for_fit(system: System, solver: StepSolver) -> list[Attempt]:
    """Progress is a fall by a small share of a standard error, which few steps can miss."""
    first, scaled = first_for_fit(system), LEVENBERG_MARQUARDT
    if not solver.is_expensive:
        first, scaled = corrected(first), corrected(scaled)
    if not system.is_small:
        return newton_attempts(solver, NewtonAttempt(first, patience=3, most_effort=2000))
    descent = NewtonAttempt(scaled, patience=8, most_effort=400)
    return newton_attempts(
        solver,
        NewtonAttempt(first, patience=8, most_effort=2000, second_opinion=True),
        descent._replace(origin=Origin.X0),
        descent,
        # A start on a plateau gives no direction, and one of these may lie off it.
        *4 * [descent._replace(origin=Origin.RANDOM)],
        descent,
    )
