"""The polyalgorithms: which stages to try on which system, cheapest first.

The sizes that matter, from small to large:

- `is_tiny`: Newton's method is the fastest from the first step.
- `is_small`: J is held whole and factored, though cheaper steps may come first.
- `has_many_rows`: J has few columns, so a dense step on a sample of the rows stands for all.
- `_is_large`: there are many rows, and too many columns for that.
"""

from dataclasses import dataclass
from typing import Any

import jax

from jaxkacz._driver.method import NO_PACE, Attempt, Method, Pace, twice
from jaxkacz._kaczmarz import selections, updates
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._kaczmarz.stage import Kaczmarz
from jaxkacz._linear import dense
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.steps import Dense, StepSolver
from jaxkacz._methods.newton_attempts import (
    NewtonAttempt,
    first_for_fit,
    newton_attempts,
    newton_for_fit,
    newton_for_root,
    step_solver,
)
from jaxkacz._newton.anderson import Anderson
from jaxkacz._newton.stage import Newton
from jaxkacz._newton.strategies import LEVENBERG_MARQUARDT
from jaxkacz._sampled.adaptive import AdaptiveKaczmarz
from jaxkacz._sampled.lbfgs import LimitedMemoryBFGS
from jaxkacz._sampled.quasi_newton import QuasiNewton
from jaxkacz._sampled.subsampled_newton import SubsampledNewton
from jaxkacz._systems.stacked import StackSystem
from jaxkacz._systems.system import System

# RGFBK's step with no selection: on a sample of the default size, or on all rows.
SAMPLED_STEPS = Kaczmarz(1.0, Sampler(None), selections.everything, updates.averaged())
_FULL_STEPS = Kaczmarz(1.0, Sampler(1.0), selections.everything, updates.averaged())


def _is_large(system: System) -> bool:
    """Whether it has rows enough to sample, and too many unknowns for any dense step."""
    many = system.population >= 64 and system.unknowns > dense.MODERATE
    return system.separable and many and not system.reads_few


def _at_full_size(precision: Any, is_root: bool) -> list[Attempt]:
    """For a root the driver watches the norm. That says nothing of a fit, whose stages must."""
    is_fit = not is_root
    stages = AdaptiveKaczmarz(is_fit), LimitedMemoryBFGS(precision, is_fit)
    return [Attempt(stage, pace=None if is_root else NO_PACE) for stage in stages]


def _brisk(system: System) -> Pace:
    """A halving in four steps, on average. A step's gain varies as 1/√rows, so with few rows that
    average is taken over more steps."""
    gain = 1 + 8 / min(system.rows, system.representative_rows) ** 0.5
    return Pace(gain, patience=4 * gain)


def _on_samples(system: System, precision: Any) -> list[Attempt]:
    """For many rows: fit a sample, and correct that by a few passes over all."""
    size = system.representative_rows
    if system.unknowns <= 16 and system.rows >= 512 * size:
        size *= 8  # weak directions of a curve show only in a larger sample
    newton = Newton(Dense("rough triangle", system.unknowns), (first_for_fit(system),))
    on_sample = Attempt(SubsampledNewton(newton, size), pace=Pace(0.01, 8, most_effort=200))
    return [on_sample, Attempt(QuasiNewton(precision))]


def _safeguarded(system: System, before_newton: tuple[Attempt, ...] = ()) -> list[Attempt]:
    """What follows a first Kaczmarz stage, if there is one. It ends with the Newton stage."""
    solver = step_solver(system, is_root=True)
    newton = newton_for_root(system, solver)
    precision = 1e-3 / system.equations**0.5  # of the least-squares point, should there be no root
    if system.has_many_rows:
        return [*_on_samples(system, precision), *newton]
    if _is_large(system) and not system.is_square:
        return [*_at_full_size(precision, is_root=True), *newton]
    if system.is_tiny:
        return newton
    if system.is_square:
        return [*twice(Anderson()), *before_newton, *newton]
    # A large J takes n products to form, and a well-conditioned one far fewer to solve with.
    large = isinstance(solver, Dense) and system.unknowns > dense.SMALL and not system.is_small
    iterated = (
        newton_attempts(Iterated(None), NewtonAttempt(LEVENBERG_MARQUARDT, patience=3))
        if large
        else []
    )
    return [*before_newton, *iterated, *newton]


def _needs_no_first_stage(system: System) -> bool:
    """Whether `_safeguarded` has Kaczmarz steps of its own, or samples where RGFBK cannot."""
    is_stack = isinstance(system, StackSystem)
    return (_is_large(system) and not system.is_square) or (is_stack and system.has_many_rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Accelerated(Method):
    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        if _needs_no_first_stage(system):
            return _safeguarded(system)
        # A sample of over a quarter of the rows saves too little to be worth its noise.
        if system.is_tiny or 4 * SAMPLED_STEPS.sampler.count(system) > system.rows:
            descent = Attempt(_FULL_STEPS.stage(system), pace=_brisk(system))
            return _safeguarded(system, () if system.is_small else (descent,))
        return [Attempt(SAMPLED_STEPS.stage(system), pace=_brisk(system)), *_safeguarded(system)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Default(Method):
    """Newton for a small system. For a large one, Kaczmarz steps for as long as they pay."""

    first: Kaczmarz

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        if system.is_tiny or _needs_no_first_stage(system):
            return _safeguarded(system)
        return [Attempt(self.first.stage(system), pace=_brisk(system)), *_safeguarded(system)]


def fitting_attempts(
    system: System, precision: Any, given: StepSolver | None
) -> tuple[list[Attempt], StepSolver]:
    """Those of `least_squares`, and their linear solver, which is the usual one unless `given`."""
    solver, first = given or step_solver(system, is_root=False), list[Attempt]()
    if given is None and system.has_many_rows:
        first = _on_samples(system, precision)
    elif given is None and _is_large(system):
        first = _at_full_size(precision, is_root=False)
    return [*first, *newton_for_fit(system, solver)], solver


def accelerated() -> Method:
    """The fastest method here on most systems, and safeguarded. It needs no tuning.

    A small system gets Newton's method. A large one first gets cheap steps, for as long as they
    pay: along the residual with Anderson acceleration, along the gradient, or on samples of
    `jk.rows`. The stages may change between releases.

    It ends at a least-squares point if there is no root. For a large sparse system, `jk.newton` is
    faster.
    """
    return Accelerated()
