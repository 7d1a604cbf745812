"""The default methods: the stages of each route, in order."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxkacz._driver.method import NO_PACE, Attempt, Method, Pace, twice
from jaxkacz._kaczmarz import selections, updates
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._kaczmarz.stage import Kaczmarz
from jaxkacz._linear import dense
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.steps import Dense, JacobianForm, StepSolver
from jaxkacz._methods.newton_attempts import (
    NewtonAttempt,
    first_for_fit,
    newton_attempts,
    newton_for_fit,
    newton_for_root,
    step_solver,
)
from jaxkacz._methods.routes import Route, route
from jaxkacz._newton.anderson import Anderson
from jaxkacz._newton.stage import Newton
from jaxkacz._newton.strategies import LEVENBERG_MARQUARDT
from jaxkacz._sampled.averaged import AveragedKaczmarz
from jaxkacz._sampled.lbfgs import LimitedMemoryBFGS
from jaxkacz._sampled.projected import ProjectedKaczmarz
from jaxkacz._sampled.quasi_newton import QuasiNewton
from jaxkacz._sampled.subsampled_newton import SubsampledNewton
from jaxkacz._systems.stacked import StackSystem
from jaxkacz._systems.system import System

# RGFBK's step with no selection: on a sample of the default size, or on all rows.
SAMPLED_STEPS = Kaczmarz(1.0, Sampler(None), selections.everything, updates.averaged())
_FULL_STEPS = Kaczmarz(1.0, Sampler(1.0), selections.everything, updates.averaged())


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
    newton = Newton(Dense(JacobianForm.ROUGH_TRIANGLE, system.unknowns), (first_for_fit(system),))
    on_sample = Attempt(SubsampledNewton(newton, size), pace=Pace(0.01, 8, most_effort=200))
    return [on_sample, Attempt(QuasiNewton(precision))]


def _iterated_first(system: System) -> list[Attempt]:
    """A large J takes n products to form, and a well-conditioned one far fewer to solve with."""
    is_dense = isinstance(step_solver(system, is_root=True), Dense)
    if not is_dense or system.unknowns <= dense.SMALL or system.is_small:
        return []
    return newton_attempts(Iterated(None), NewtonAttempt(LEVENBERG_MARQUARDT, patience=3))


def _before_newton(system: System, is_root: bool, precision: Any) -> list[Attempt]:
    """The table of routes. Every route ends with the Newton stage, which follows these."""
    # A Newton step by blocks has a preconditioner, and is worth its cost sooner.
    floor = LimitedMemoryBFGS(precision, most_steps=200 if system.reads_few else 5000)
    # For a root the driver watches the norm. That says nothing of a fit, whose stages must.
    lbfgs = Attempt(floor, pace=None if is_root else NO_PACE)
    match route(system, is_root):
        case Route.DIRECT | Route.BLOCKS:
            return []
        case Route.SQUARE:
            return twice(Anderson())
        case Route.RECTANGULAR:
            return _iterated_first(system)
        case Route.MANY_ROWS:
            return _on_samples(system, precision)
        case Route.LARGE_WHOLE:
            return [lbfgs]
        case Route.LARGE_ROWS:
            return [Attempt(AveragedKaczmarz()), lbfgs]
        case Route.LARGE_DENSE_ROWS:
            return [Attempt(ProjectedKaczmarz()), Attempt(AveragedKaczmarz()), lbfgs]


def _for_root(system: System, opening: Kaczmarz | None) -> list[Attempt]:
    """The route's stages, with the method's own Kaczmarz steps where the route has none.

    An `opening` of None stands for steps on all rows, which come after Anderson's.
    """
    chosen = route(system, is_root=True)
    precision = 1e-3 / system.equations**0.5  # of the least-squares point, should there be no root
    attempts = _before_newton(system, True, precision)
    newton = newton_for_root(system, step_solver(system, is_root=True))
    # RGFBK cannot sample a stack.
    is_sampled_stack = chosen is Route.MANY_ROWS and isinstance(system, StackSystem)
    if chosen is Route.DIRECT or chosen.is_large or is_sampled_stack:
        return [*attempts, *newton]
    if opening is not None:
        return [Attempt(opening.stage(system), pace=_brisk(system)), *attempts, *newton]
    if not system.is_small and chosen is not Route.MANY_ROWS:
        descent = Attempt(_FULL_STEPS.stage(system), pace=_brisk(system))
        attempts.insert(len(attempts) if chosen is Route.SQUARE else 0, descent)
    return [*attempts, *newton]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Accelerated(Method):
    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        # A sample of over a quarter of the rows saves too little to be worth its noise.
        samples = 4 * SAMPLED_STEPS.sampler.count(system) <= system.rows
        return _for_root(system, SAMPLED_STEPS if samples else None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Default(Method):
    """Newton for a small system. For a large one, Kaczmarz steps for as long as they pay."""

    first: Kaczmarz

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        return _for_root(system, self.first)


def fitting_attempts(
    system: System, precision: Any, given: StepSolver | None
) -> tuple[list[Attempt], StepSolver]:
    """Those of `least_squares`, and their linear solver, which is the usual one unless `given`."""
    solver = given or step_solver(system, is_root=False)
    first = _before_newton(system, False, precision) if given is None else []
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
