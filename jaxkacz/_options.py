"""Read the options that `solve`, `least_squares` and `init` share."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._checks import check_number, read_key
from jaxkacz._driver.method import Method, check_method
from jaxkacz._driver.plan import Plan, make_plan
from jaxkacz._goals.root import Root, SmallResidual
from jaxkacz._kaczmarz.presets import rgfbk
from jaxkacz._methods.polyalgorithms import Default
from jaxkacz._sparsity.remembered import remembered_pattern
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_args, read_function
from jaxkacz._systems.losses import Loss, read_losses
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_bounds

_DEFAULT_METHOD = Default(rgfbk())  # type: ignore[arg-type]
_MOST_STEPS = 2**31 - 2


class Settings(NamedTuple):
    """The options that a solve runs under. Tolerances of None stand for the default rule."""

    key: Any
    atol: Any
    rtol: Any
    max_steps: Any
    bounds: Any


class Fit(NamedTuple):
    """The options that only a fit has."""

    tol: Any
    losses: list[Loss | None]  # one for each part of a stack
    max_passes: Any


def _read_method(method: Any) -> Method:
    if method is None:
        return _DEFAULT_METHOD
    check_method("method", method)
    return method


def read_steps(name: str, steps: Any) -> Any:
    check_number(name, steps, lambda n: n >= 0 and n == np.floor(n), "a whole number, at least 0")
    if not isinstance(steps, jax.Array):
        return np.int32(min(np.asarray(steps).item(), _MOST_STEPS))
    fits = steps.astype(np.float32) < _MOST_STEPS
    return jnp.where(fits, steps.astype(np.int32), _MOST_STEPS)


def read_tolerance(name: str, value: Any) -> Any:
    if value is None:
        return None
    check_number(name, value, lambda tolerance: tolerance >= 0, "a number, at least 0")
    return value if isinstance(value, jax.Array) else float(value)


def read_passes(passes: Any) -> Any:
    if passes is None:
        return None
    check_number("max_passes", passes, lambda count: count > 0, "a positive number, or None")
    return passes.astype(np.float32) if isinstance(passes, jax.Array) else np.float32(passes)


def read_settings(
    start: Any, key: Any, atol: Any, rtol: Any, max_steps: Any, bounds: Any
) -> Settings:
    return Settings(
        read_key(key),
        read_tolerance("atol", atol),
        read_tolerance("rtol", rtol),
        read_steps("max_steps", max_steps),
        read_bounds(bounds, start),
    )


def read_fit(F: Any, tol: Any, loss: Any, f_scale: Any, max_passes: Any) -> Fit:
    return Fit(read_tolerance("tol", tol), read_losses(F, loss, f_scale), read_passes(max_passes))


def read_problem(
    F: Any, start: Any, method: Any, settings: Settings, args: Any, has_aux: bool
) -> tuple[System, Method]:
    """The system, and the method with what it has learnt of that."""
    method = _read_method(method)
    captured = read_function(F, start, args, has_aux, (method, settings))
    system = build_system(captured, settings.bounds)
    return system, prepare(method, system, F, start, args, has_aux)


def prepare(method: Any, system: System, F: Any, x: Any, args: Any, has_aux: bool) -> Method:
    return _read_method(method).prepared(
        system, partial(remembered_pattern, system, F, x, args, has_aux)
    )


def plan_for_root(
    system: System, method: Method, settings: Settings, args: Any, max_passes: Any = None
) -> Plan:
    given = [0.0 if value is None else value for value in (settings.atol, settings.rtol)]
    goal = Root() if settings.atol is None and settings.rtol is None else SmallResidual(*given)
    attempts = method.attempts(system, read_args(args))
    plan = make_plan(system, attempts, goal, settings.key, settings.max_steps, max_passes)
    return replace(plan, derivative_solve=method.derivative_solve(system))
