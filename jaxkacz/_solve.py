"""`solve`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxkacz._checks import read_count
from jaxkacz._concluding import reported
from jaxkacz._driver.method import Method
from jaxkacz._driver.solution import Solution, Status
from jaxkacz._methods.newton_method import sparse_newton
from jaxkacz._options import plan_for_root, prepare, read_passes, read_problem, read_settings
from jaxkacz._running import run_plan
from jaxkacz._systems.unknowns import read_start
from jaxkacz._tracing.capture import is_eager


def solve(
    F: Callable[..., Any],
    x0: Any,
    method: Method | None = None,
    *,
    args: Any = (),
    key: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    max_passes: ArrayLike | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """Find x with F(x, *args) = 0.

    It works eagerly and under `jit`, `vmap`, `scan`, `grad` and `jvp`. It uses exactly the function
    that `F(x, *args)` would evaluate at this moment, and new values cause no compilation.

    Args:
        F: Returns m numbers, as a scalar, array or pytree. Or a `jk.rows(...)` or a
            `jk.stack(...)`.
        x0: n numbers, as a scalar, list, array or pytree. Integers become floats.
        method: Such as `jk.rgfbk()` or `jk.accelerated()`. None is the recommended one, which
            may improve between releases: Newton's method if the system is small, and else
            Kaczmarz steps for as long as they pay, then methods on all rows.
        args: A tuple of further arguments; anything else is one argument.
        key: A `jax.random` key or an integer seed. None is seed 0.
        atol: With `rtol`, makes success mean exactly ‖F(x)‖₂ ≤ atol + rtol·‖F(x0)‖₂. If only one
            is given the other is 0. With neither, success means that every unknown has settled
            relative to its own size, or is as good as the dtype allows.
        rtol: See `atol`.
        max_steps: The most steps to take.
        max_passes: A budget of this many times m evaluations of a row, with or without a
            derivative, besides one pass at the start and one at the end. When it is spent, the
            status is `MAX_STEPS` and x is the best point known.
        has_aux: Whether F returns `(residual, aux)`.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`. F is never evaluated
            outside them.
        history: How many residual norms to keep.
        progress: Whether to show a tqdm bar.

    Returns:
        A `Solution`. Check its `success`: outside a trace, a failure also issues a
        `ConvergenceWarning`.
    """
    start = read_start(x0)
    settings = read_settings(start, key, atol, rtol, max_steps, bounds)
    system, prepared = read_problem(F, start, method, settings, args, bool(has_aux))
    history, max_passes = read_count("history", history, 0), read_passes(max_passes)

    def run(method: Method) -> Solution:
        plan = plan_for_root(system, method, settings, args, max_passes)
        return run_plan(system.F, start, settings.bounds, plan, history, bool(progress))

    def prepared_at(method: Method | None, x: Any) -> Method:
        return prepare(method, system, F, x, args, bool(has_aux))

    def has_stalled(solution: Solution) -> bool:
        return is_eager() and max_passes is None and int(solution.status) == Status.STALLED

    solution = run(prepared)
    # Only outside a transformation may the default find a pattern and call the host.
    may_factor = method is None and has_stalled(solution)
    if may_factor and (sparse := sparse_newton(system, partial(prepared_at, x=start))):
        solution = min(solution, run(sparse), key=lambda s: (not s.success, s.residual_norm))
    while has_stalled(solution):
        # For a sparse method: where the solve ended, J may have entries that its pattern lacks.
        renewed = prepared_at(method, solution.x)
        if jax.tree.structure(renewed) == jax.tree.structure(prepared):  # type: ignore[operator]
            break
        solution = run(prepared := renewed)
    return reported(solution, system.F)
