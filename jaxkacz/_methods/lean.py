"""One stage alone, for solves that begin near their root and are run many times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxkacz._driver.method import Attempt, Method, Origin, twice
from jaxkacz._linear import single
from jaxkacz._linear.checked import SquareSolve, checked_solve
from jaxkacz._linear.steps import Dense, StepSolver
from jaxkacz._methods.newton_attempts import (
    NewtonAttempt,
    first_for_fit,
    first_for_root,
    newton_attempts,
    step_solver,
)
from jaxkacz._methods.newton_method import NewtonMethod
from jaxkacz._newton.fixed_point import FixedPoint
from jaxkacz._systems.system import System

# Near its root, Newton's method does not take this many steps to gain a tenth.
_PATIENCE = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Local(Method):
    newton: NewtonMethod | None

    def prepared(self, system: System, find_pattern: Callable[[], Any]) -> "Local":
        return Local(self.newton and self.newton.prepared(system, find_pattern))

    def solver(self, system: System, args: tuple[Any, ...], is_root: bool) -> StepSolver:
        if self.newton is None:
            return step_solver(system, is_root)
        return self.newton.solver(system, args, is_root)

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        solver = self.solver(system, args, is_root=True)
        strategy = first_for_root(solver)._replace(stays_near=True)
        only = NewtonAttempt(strategy, patience=_PATIENCE, most_effort=1000)
        # The retry runs only in a fallback, after another method has moved x.
        return newton_attempts(solver, only, only._replace(origin=Origin.RETRY))

    def derivative_solve(self, system: System) -> SquareSolve:
        is_dense = self.newton is None and isinstance(step_solver(system, is_root=True), Dense)
        return single.by_elimination if is_dense else checked_solve

    def attempts_for_fit(self, system: System, solver: StepSolver) -> list[Attempt]:
        only = NewtonAttempt(first_for_fit(system), patience=_PATIENCE, most_effort=2000)
        return newton_attempts(solver, only)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AndersonMethod(Method):
    def derivative_solve(self, system: System) -> SquareSolve:
        return single.by_elimination if system.is_small else single.by_iteration

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        if not system.is_square:
            raise ValueError(
                "jk.anderson() needs F(x) = g(x) - x, with as many equations as unknowns; got "
                f"{system.equations} equations and {system.unknowns} unknowns."
            )
        return twice(FixedPoint())


def local(method: Method | None = None) -> Method:
    """Newton's method with a line search from `x0`, and nothing else.

    It stays on the branch where it starts, and fails fast where that has no root. It also compiles
    faster than the default. Use it for time steps and continuation; it serves `least_squares` too.

    Args:
        method: None for the default's linear solvers, or `jk.newton(...)` for its own.
    """
    if method is not None and not isinstance(method, NewtonMethod):
        raise TypeError(f"jk.local's `method` takes None or jk.newton(...); got {method!r}.")
    return Local(method)


def anderson() -> Method:
    """Anderson acceleration, for a fixed point: F(x) = g(x) - x, or its negative.

    Where that does not pay it takes plain steps x ← g(x), and so converges about as soon as they
    do, or sooner. Its steps need no derivative, and it keeps a few copies of x. Use it for
    equilibrium layers and value iteration.
    """
    return AndersonMethod()
