"""`solve`, and the last part of every solve: from the driver's record to a `Solution`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jaxkacz._checks import read_count
from jaxkacz._driver.loop import run
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.progress import Bar
from jaxkacz._driver.record import Record, Settings
from jaxkacz._driver.review import best_of_all
from jaxkacz._driver.solution import ConvergenceWarning, Solution, Status, is_readable
from jaxkacz._implicit import differentiable_root
from jaxkacz._methods.method import Method
from jaxkacz._options import normalize, read_method, read_settings
from jaxkacz._systems.build import build_system
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.problem import Problem, read_problem, read_start
from jaxkacz._systems.system import Placement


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
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """Find x with F(x, *args) = 0, without forming a Jacobian.

    It works eagerly and under `jit`, `vmap`, `scan`, `grad` and `jvp`. It compiles once for each
    function object and set of shapes, so pass what varies through `args`.

    Args:
        F: Returns m numbers, as a scalar, array or pytree. Or a `jk.rows(...)`.
        x0: n numbers, as a scalar, list, array or pytree. Integers become floats.
        method: Such as `jk.rgfbk()` or `jk.accelerated()`. None is the recommended one, which
            may improve between releases: now RGFBK with a fallback to `accelerated`.
        args: A tuple of further arguments; anything else is one argument. Arrays and numbers
            are traced, and other objects are static.
        key: A `jax.random` key or an integer seed. None is seed 0.
        atol: With `rtol`, makes success mean exactly ‖F(x)‖₂ ≤ atol + rtol·‖F(x0)‖₂. If only one
            is given the other is 0. With neither, they suit the precision (1e-6 and 1e-8 in
            float64), and x must also have settled.
        rtol: See `atol`.
        max_steps: The most steps to take.
        has_aux: Whether F returns `(residual, aux)`.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`. F is never evaluated
            outside them.
        history: How many residual norms to keep.
        progress: Whether to show a tqdm bar.

    Returns:
        A `Solution`. Check its `success`: outside a trace, a failure also issues a
        `ConvergenceWarning`.
    """
    start, method = read_start(x0), read_method(method)
    settings = read_settings(start, key, atol, rtol, max_steps, bounds)
    problem = read_problem(F, start, args, bool(has_aux), (method, settings))
    history = read_count("history", history, 0)
    solution = _solve(problem, start, method, settings, history, bool(progress))
    if is_readable(solution) and not solution.success:
        warnings.warn(f"{solution!r}: {solution.message}", ConvergenceWarning, stacklevel=2)
    return solution


@partial(jax.jit, static_argnames=("history", "progress"))
def _solve(
    problem: Problem, start: Any, method: Method, settings: Settings, history: int, progress: bool
) -> Solution:
    placement = Placement.of(problem, start, method, settings)

    def iterate(problem: Problem, start: Any, method: Method, settings: Settings) -> Record:
        plan = Plan(build_system(problem, placement, settings.bounds), method, settings)
        record = plan.first_record(plan.system.flatten(start), history, keep_latest=False)
        bar = Bar() if progress else None
        record, _ = run(plan, record, None, settings.max_steps, bar.watch if bar else None)
        if bar:
            bar.finish(record.steps, best_of_all(record).norm)
        return record

    def complete(problem: Problem, *rest: Any) -> Solution:
        return conclude(
            problem, placement, iterate(lax.stop_gradient(problem), *lax.stop_gradient(rest))
        )

    return as_solution(complete, placement, problem, start, method, normalize(settings))


def conclude(problem: Problem, placement: Placement, record: Record) -> Solution:
    """x gets its derivative here, and aux through x, so the loop needs none."""
    system, best = build_system(problem, placement), best_of_all(record)
    success = record.done & (record.status == Status.CONVERGED.value)
    x = differentiable_root(system, best.x, success, (problem.parameters, problem.data))
    norm = jnp.where(jnp.isfinite(best.norm), best.norm, record.start.norm)
    status = jnp.where(record.done, record.status, Status.MAX_STEPS.value)
    root = system.unflatten(x)
    return Solution(root, norm, record.steps, status, success, system.aux(root), record.history)


def as_solution(compute: Callable[..., Solution], placement: Placement, *inputs: Any) -> Solution:
    """Run `compute(*inputs)`, and shard x as x0 was."""
    whole: Any = PartitionSpec()
    out = Solution(placement.x, whole, whole, whole, whole, whole, whole)
    with jax.default_matmul_precision("highest"):
        return in_auto_mode(compute, placement.mesh, out)(*inputs)
