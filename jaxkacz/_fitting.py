"""`least_squares`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxkacz._checks import read_count
from jaxkacz._concluding import reported
from jaxkacz._driver.method import Method
from jaxkacz._driver.plan import Plan, make_plan
from jaxkacz._driver.solution import Solution
from jaxkacz._goals.minimum import Minimum
from jaxkacz._linear import dense
from jaxkacz._methods.lean import Local
from jaxkacz._methods.newton_method import NewtonMethod
from jaxkacz._methods.polyalgorithms import fitting_attempts
from jaxkacz._options import Fit, Settings, prepare, read_fit, read_settings
from jaxkacz._running import run_plan
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_args, read_function
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_start

_DEFAULT_TOLERANCE = 1e-3


def least_squares(
    F: Callable[..., Any],
    x0: Any,
    *,
    method: Method | None = None,
    args: Any = (),
    key: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    loss: str | tuple[Any, ...] = "linear",
    f_scale: ArrayLike | tuple[Any, ...] = 1.0,
    max_steps: ArrayLike = 100_000,
    max_passes: ArrayLike | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """Find the x that minimises ‖F(x, *args)‖², or a robust cost. Use `solve` if F should be 0.

    Given by `jk.rows`, a million noisy rows take a few passes over the data. The fit is
    differentiable in `args`, in the data and in what F closes over.

    Args:
        F: The residuals, whole, as `jk.rows(...)` or as a `jk.stack(...)`.
        x0: The start. This and the arguments not listed are as in `solve`.
        method: None, `jk.local(...)` or `jk.newton(...)`. The last may factor a sparse J on the
            host inside `jit` too, and brings its `sparsity` or `preconditioner`.
        tol: Success means that the Gauss-Newton step δ that remains is at most `tol` standard
            errors, ‖Jδ‖ ≤ tol·‖F‖/√(m - n); or that x is a root; or that a minimum is reached to
            rounding level. None is 1e-3, and goes on to rounding level where steps are cheap.
        loss: `"linear"`, `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`, as in SciPy.
        f_scale: The size of a residual from which the loss takes it for an outlier. With a stack,
            this and `loss` may each be a tuple with one entry for each part.

    Returns:
        A `Solution`. Its `residual_norm` is the plain ‖F‖, whatever the loss.
    """
    start = read_start(x0)
    settings = read_settings(start, key, None, None, max_steps, bounds)
    fit = read_fit(F, tol, loss, f_scale, max_passes)
    system, method = read_fit_problem(F, start, method, settings, fit, args, bool(has_aux))
    plan = plan_for_fit(system, method, settings, fit, args)
    history = read_count("history", history, 0)
    return reported(
        run_plan(system.F, start, settings.bounds, plan, history, bool(progress)), system.F
    )


def read_fit_problem(
    F: Any, start: Any, method: Any, settings: Settings, fit: Fit, args: Any, has_aux: bool
) -> tuple[System, Method | None]:
    """The system with its losses, and the method with what it has learnt of that."""
    if method is not None and not isinstance(method, NewtonMethod | Local):
        raise TypeError(
            "`method` takes None, jk.newton(...) or jk.local(...): the other methods seek a root, "
            f"and do not find a least-squares point. Got {method!r}."
        )
    captured = read_function(F, start, args, has_aux, (settings, fit))
    if method is not None:  # a loss leaves J's pattern as it is
        method = prepare(method, build_system(captured, settings.bounds), F, start, args, has_aux)
    return build_system(captured.with_losses(fit.losses), settings.bounds), method


def plan_for_fit(system: System, method: Any, settings: Settings, fit: Fit, args: Any) -> Plan:
    solver, tol = None, fit.tol
    if method is not None:
        plain = build_system(system.F.with_losses(), settings.bounds)
        solver = method.solver(plain, read_args(args), is_root=False)
    freedom = max(system.equations - system.unknowns, 1)
    precision = (_DEFAULT_TOLERANCE if tol is None else tol) / freedom**0.5
    if isinstance(precision, jax.Array):
        precision = precision.astype(system.dtype)
    # Where steps are cheap, no `tol` means all the digits that the comparison of costs can give.
    exhaustive = tol is None and system.entries <= 4 * dense.SMALL_ENTRIES
    aim = min(precision, system.eps ** (2 / 3)) if exhaustive else precision
    attempts, solver = fitting_attempts(system, precision, solver)
    if isinstance(method, Local):
        attempts = method.attempts_for_fit(system, solver)
    goal = Minimum(solver, precision, aim)
    return make_plan(system, attempts, goal, settings.key, settings.max_steps, fit.max_passes)
