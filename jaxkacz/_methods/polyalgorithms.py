"""Which stages to try on which system, cheapest first."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxkacz._blocks.solver import ByBlocks
from jaxkacz._driver.method import Attempt, Method, Pace, twice
from jaxkacz._kaczmarz import selections, updates
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._kaczmarz.stage import Kaczmarz
from jaxkacz._linear import dense
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.solvers import BiCG, BiCGThenLU
from jaxkacz._linear.steps import Dense, StepSolver
from jaxkacz._newton.anderson import Anderson
from jaxkacz._newton.stage import Newton
from jaxkacz._newton.tactics import (
    BOLD,
    CAUTIOUS,
    DAMPED,
    EVEN,
    FITS,
    FITTING,
    HALVING,
    HASTY,
    LIMITED,
    RESTARTS,
    RETRY,
    SCATTERED,
    START,
    WHOLE,
    Tactic,
    allowing,
    walks,
)
from jaxkacz._sampled.adaptive import AdaptiveKaczmarz
from jaxkacz._sampled.lbfgs import LimitedMemoryBFGS
from jaxkacz._sampled.quasi_newton import QuasiNewton
from jaxkacz._sampled.subsampled_newton import OnSample
from jaxkacz._systems.system import System
from jaxkacz._tracing.capture import is_eager

# Up to this many unknowns, factoring J costs less than iterating on an ill-conditioned one.
_MODERATE = 512
WHOLE_BLOCKS = Kaczmarz(1.0, Sampler(None), selections.everything, updates.averaged())
_ALL_ROWS = Kaczmarz(1.0, Sampler(1.0), selections.everything, updates.averaged())


def _sample_size(system: System) -> int:
    """A few times n rows are as well conditioned as all, and fewer than 512 save no time."""
    return max(8 * system.unknowns, 512)


def _has_many_rows(system: System) -> bool:
    """Whether dense steps on samples pay."""
    many = system.population >= 16 * _sample_size(system) and not system.is_small
    return system.separable and system.unknowns <= _MODERATE and many and not system.reads_few


def _is_large(system: System) -> bool:
    """Whether it has rows enough to sample, and too many unknowns for any dense step."""
    many = system.population >= 64 and system.unknowns > _MODERATE
    return system.separable and many and not system.reads_few


def _at_full_size(precision: Any, is_root: bool) -> list[Attempt]:
    """For a root the driver watches the norm, which says nothing of a minimum."""
    judges = not is_root
    return [Attempt(AdaptiveKaczmarz(judges)), Attempt(LimitedMemoryBFGS(precision, judges))]


def _brisk(system: System) -> Pace:
    """A halving in four steps. A step's gain varies more when it sees few rows."""
    return Pace(0.25, 1 + 8 / min(system.rows, _sample_size(system)) ** 0.5)


def dense_solver(system: System, is_root: bool) -> Dense:
    """J is held whole if that takes little memory and it need not be sent between devices."""
    if system.sharded or (system.separable and system.entries > 4 * dense.SMALL_ENTRIES):
        return Dense("triangle", system.unknowns)
    if system.is_tall and not is_root:
        return Dense("rough triangle", system.unknowns)
    if is_root and system.is_square:
        return Dense("square", system.unknowns)
    return Dense("any", system.unknowns, weighs=is_root)


def _solver(system: System, is_root: bool) -> StepSolver:
    # JᵀJ would square the condition number of a square system.
    if system.reads_few and not system.is_small and not (is_root and system.is_square):
        return ByBlocks(may_call_host=is_eager(), weighs=is_root)
    # A matrix-free step sends n numbers between devices, and a dense one n².
    fits = dense.fits(system.equations, system.unknowns) and not (system.sharded and is_root)
    if system.unknowns <= _MODERATE and (fits or system.separable):
        return dense_solver(system, is_root)
    if is_root and system.is_square:
        return Iterated(BiCGThenLU() if fits else BiCG())
    return Iterated(None, weighs=is_root)


def _matrix_free(may_factor: bool) -> tuple[Tactic, ...]:
    """For a large square system. One that is small enough to factor can afford a longer search."""
    first = HALVING, HALVING._replace(origin=RETRY)
    anew = EVEN._replace(origin=START), HASTY._replace(origin=START)
    bold = BOLD, BOLD._replace(origin=SCATTERED, spread=0.1)  # chaos makes each a new chance
    short = allowing(1600, *anew, *bold, EVEN, HALVING, after=10_000)
    # One failed solve may take 20,000 products. That must pass over HALVING, but not this.
    last = DAMPED._replace(allowance=22_000)
    long = allowing(250_000, HALVING._replace(patience=8), DAMPED, anew[0])
    return *first, *short, last, *(long if may_factor else ())


def _not_square(system: System, solver: StepSolver) -> tuple[Tactic, ...]:
    """Whole steps need not leave a minimum that is no root, so other weights and other starts must
    find a way round it. The last attempt ends at a least-squares point."""
    first = (HALVING, WHOLE) if system.is_wide else (HALVING,)
    again = DAMPED._replace(origin=START)
    if not (isinstance(solver, Dense) and solver.weighs):
        return *first, DAMPED, again
    plain = (tactic._replace(balanced=False) for tactic in first)
    others = EVEN._replace(origin=START), EVEN, again, *(RESTARTS if system.is_direct else ())
    return *plain, DAMPED, *others, DAMPED


def newton_for_root(system: System, solver: StepSolver) -> Attempt:
    """Newton with halving; then whole steps, where those are cheap; then Levenberg-Marquardt."""
    again = DAMPED._replace(origin=START)
    if solver == Iterated(None, weighs=True) or isinstance(solver, ByBlocks):
        # Weights come second, since they mislead where a row's slope passes through 0.
        first = allowing(10_000, DAMPED, EVEN._replace(origin=START))
        return Attempt(Newton(solver, (*first, *allowing(1000, DAMPED, again, after=20_000))))
    if not system.is_square:
        return Attempt(Newton(solver, _not_square(system, solver)))
    if not isinstance(solver, Dense):
        return Attempt(Newton(solver, _matrix_free(solver == Iterated(BiCGThenLU()))))
    retry = () if system.is_direct else (HALVING._replace(origin=RETRY),)
    last = (*walks(system.unknowns), DAMPED) if system.is_small else ()
    return Attempt(Newton(solver, (HALVING, *retry, WHOLE, DAMPED, again, LIMITED, *last)))


def _first_for_fit(system: System) -> Tactic:
    """Many unknowns need their columns scaled, and are seldom so far from linear."""
    return CAUTIOUS if system.unknowns <= dense.DIRECT else FITTING


def _on_samples(system: System, precision: Any) -> list[Attempt]:
    """For many rows: fit a sample, and correct that by a few passes over all."""
    sizes = [_sample_size(system)]
    if system.unknowns <= 16 and system.rows >= 512 * sizes[0]:
        sizes = [8 * sizes[0]]  # weak directions of a curve show only in a larger sample
    newton = Newton(Dense("rough triangle", system.unknowns), (_first_for_fit(system),))
    return [Attempt(OnSample(newton, sizes[0])), Attempt(QuasiNewton(precision))]


def _after_kaczmarz(system: System, before_newton: tuple[Attempt, ...] = ()) -> list[Attempt]:
    solver = _solver(system, is_root=True)
    newton = newton_for_root(system, solver)
    precision = 1e-3 / system.equations**0.5  # of the least-squares point, should there be no root
    if _has_many_rows(system):
        return [*_on_samples(system, precision), newton]
    if _is_large(system) and not system.is_square:
        return [*_at_full_size(precision, is_root=True), newton]
    if system.is_direct:
        return [newton]
    if system.is_square:
        return [*twice(Anderson()), *before_newton, newton]
    # A large J takes n products to form, and a well-conditioned one far fewer to solve with.
    large = isinstance(solver, Dense) and system.unknowns > dense.SMALL and not system.is_small
    iterated = [Attempt(Newton(Iterated(None), (DAMPED._replace(patience=3),)))] if large else []
    return [*before_newton, *iterated, newton]


def _needs_no_first_stage(system: System) -> bool:
    """Whether `_after_kaczmarz` has Kaczmarz steps of its own, or samples where RGFBK cannot."""
    is_stack = system.parts != [system]
    return (_is_large(system) and not system.is_square) or (is_stack and _has_many_rows(system))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Accelerated(Method):
    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        if _needs_no_first_stage(system):
            return _after_kaczmarz(system)
        if system.is_direct or 4 * WHOLE_BLOCKS.sampler.count(system) > system.rows:
            descent = Attempt(_ALL_ROWS.stage(system), pace=_brisk(system))
            return _after_kaczmarz(system, () if system.is_small else (descent,))
        return [Attempt(WHOLE_BLOCKS.stage(system), pace=_brisk(system)), *_after_kaczmarz(system)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Default(Method):
    """Newton for a small system. For a large one, Kaczmarz steps for as long as they pay."""

    first: Kaczmarz

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        if system.is_direct or _needs_no_first_stage(system):
            return _after_kaczmarz(system)
        return [Attempt(self.first.stage(system), pace=_brisk(system)), *_after_kaczmarz(system)]


def fitting_attempts(system: System, precision: Any, solver: StepSolver | None) -> list[Attempt]:
    """The ladder of `least_squares`, with the usual linear solver unless one is given."""
    # Dear steps get less patience, and one attempt.
    tactics = FITS if system.is_small else (_first_for_fit(system)._replace(patience=3),)
    newton = Attempt(Newton(solver or _solver(system, is_root=False), tactics))
    if solver is None and _has_many_rows(system):
        return [*_on_samples(system, precision), newton]
    if solver is None and _is_large(system):
        return [*_at_full_size(precision, is_root=False), newton]
    return [newton]


def accelerated() -> Method:
    """The fastest method here on most systems, and safeguarded. It needs no tuning.

    A small system gets Newton's method. A large one first gets cheap steps, for as long as they
    pay: along the residual with Anderson acceleration, along the gradient, or on samples of
    `jk.rows`. The stages may change between releases.

    It ends at a least-squares point if there is no root. For a large sparse system, `jk.newton` is
    faster.
    """
    return Accelerated()
