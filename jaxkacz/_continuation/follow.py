"""`follow`."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._checks import check_number, read_count
from jaxkacz._continuation.bordered import Bordered, ByElimination, Whole
from jaxkacz._continuation.branch import Branch, End, Ending
from jaxkacz._continuation.walk import Walker
from jaxkacz._driver.method import Method
from jaxkacz._driver.progress_bar import Bar
from jaxkacz._driver.solution import ConvergenceWarning, Solution, Status
from jaxkacz._linear import dense
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.solvers import LU, BiCG
from jaxkacz._methods.lean import local
from jaxkacz._methods.newton_attempts import step_solver
from jaxkacz._methods.newton_method import NewtonMethod, sparse_newton
from jaxkacz._options import prepare, read_tolerance
from jaxkacz._solve import solve
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF, read_args, read_function
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_bounds, read_start
from jaxkacz._tracing.capture import compiled, is_eager

_MOST_STEPS = 1000
# One dense LU serves the dozen solves of a step, so it pays for more unknowns than in `solve`.
_FACTORS_UP_TO = 2048


def follow(
    F: Callable[..., Any],
    x0: Any,
    span: Any,
    method: Method | None = None,
    *,
    args: Any = (),
    bounds: tuple[Any, Any] | None = None,
    atol: ArrayLike | None = None,
    max_points: int = 200,
    step: ArrayLike | None = None,
    progress: bool = False,
) -> Branch:
    """Follow the roots of F(x, parameter, *args) as the parameter goes from `span[0]` to `span[1]`.

    It is pseudo-arclength continuation: it passes folds, and adds each as a point. On the way the
    parameter may go back beyond `span[0]`. It works eagerly and under `jit`, `vmap` and `grad`.

    Args:
        F: Returns as many numbers as x has.
        x0: Near a root at `span[0]`; a scalar, list, array or pytree.
        span: Two different numbers, in either order.
        method: None, or `jk.newton(...)` for a sparse or preconditioned J. A preconditioner is
            called as `preconditioner(x, r, parameter, *args)`.
        args: A tuple of further arguments; anything else is one argument.
        bounds: `(lower, upper)` on x, as for `solve`. The branch ends where it meets one.
        atol: If given, each point has ‖F‖₂ ≤ atol, and that is what success means at the end.
        max_points: The room for points.
        step: The most that the parameter changes in a step, as a share of the span. None chooses.
        progress: Whether to show a tqdm bar.

    Returns:
        A `Branch`, with every point found. Check `end.success`: outside a trace, a failure also
        issues a `ConvergenceWarning`.
    """
    if not callable(F):
        raise TypeError(f"`F` must be callable as F(x, parameter, *args); got {F!r}.")
    if method is not None and not isinstance(method, NewtonMethod):
        raise TypeError(f"jk.follow's `method` takes None or jk.newton(...); got {method!r}.")
    if step is not None:
        check_number("step", step, lambda share: 0 < share <= 1, "a share of the span, in (0, 1]")
    x0, args, max_points = read_start(x0), read_args(args), read_count("max_points", max_points, 2)
    (first, final), atol = _read_span(span, x0), read_tolerance("atol", atol)
    limits = read_bounds(bounds, x0)

    def joined(y: Any, *args: Any) -> Any:
        return F(*y, *args)

    whole = build_system(read_function(joined, (x0, first), args, False, (final, limits)))
    if whole.equations != whole.unknowns - 1:
        raise ValueError(
            f"jk.follow needs a square F, with as many equations as unknowns; got {whole.equations}"
            f" equations and {whole.unknowns - 1} unknowns."
        )
    # A parameter of 0 would hide the entries of J that it multiplies.
    method, solver = _choose(F, x0, (first + (final - first) / 64, *args), limits, method, whole)

    def solve_at(parameter: Array, x: Any, steps: ArrayLike) -> Solution:
        options: dict[str, Any] = {"atol": atol, "bounds": bounds, "max_steps": steps}
        quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
        with quiet if is_eager() else contextlib.nullcontext():
            return solve(F, x, local(method), args=(parameter, *args), **options)

    start = solve_at(first, x0, np.int32(_MOST_STEPS))
    given = whole.F.first_order, solver, limits, start.x, start.success, first, final, atol, step
    walk = compiled(_walk, scatters=whole.F.gathers and isinstance(solver, ByElimination))
    points, last, ending, steps, allowed = walk(*given, size=max_points, progress=bool(progress))
    end = _conclude(start, solve_at(final, last, allowed), ending, steps)
    branch = Branch(**points, end=end)
    if is_eager() and not end.success:
        warnings.warn(f"{branch!r}: {end.message}", ConvergenceWarning, stacklevel=2)
    return branch


def _read_span(span: Any, x0: Any) -> tuple[Array, Array]:
    """Its ends, in the real dtype of x."""
    if (not isinstance(span, tuple | list) and np.ndim(span) != 1) or len(span) != 2:
        raise TypeError(f"`span` takes a pair of numbers (start, end); got {span!r}.")
    is_wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(x0))
    dtype = np.dtype("float64" if is_wide else "float32")
    for end in span:
        check_number("span", end, np.isfinite, "a pair of finite numbers")
    if not any(isinstance(end, jax.core.Tracer) for end in span):
        first, final = np.asarray(span, dtype)
        if first == final:
            raise ValueError(f"`span` is empty: its ends must differ in {dtype}; got {span!r}.")
    return jnp.asarray(span[0], dtype), jnp.asarray(span[1], dtype)


def _choose(
    F: Any, x0: Any, args: tuple[Any, ...], bounds: Any, method: Any, whole: System
) -> tuple[Method | None, Bordered]:
    """The method with its pattern, and the linear solver that `solve` would take, bordered."""
    if method is not None and (inverse := method.preconditioner) is not None:

        def of_points(y: Any, residual: Any, *args: Any) -> Any:
            return inverse(y[0], residual, y[1], *args), jnp.zeros_like(y[1])

        chosen: Any = NewtonMethod(None, of_points).solver(whole, args[1:], is_root=True)
        return method, ByElimination(chosen.rough)
    if whole.unknowns <= dense.SMALL and (method is None or method.pattern is None):
        return method, Whole()

    def plain(x: Any, *args: Any) -> Any:
        return F(x, *args)

    system = build_system(read_function(plain, x0, args, False), bounds)
    prepared = partial(prepare, system=system, F=plain, x=x0, args=args, has_aux=False)
    if method is not None:
        method = prepared(method)
    elif is_eager():  # only then may the default call the host
        method = sparse_newton(system, prepared)
    chosen = method.solver(system, args, True) if method else step_solver(system, True)
    rough = chosen.rough if isinstance(chosen, Iterated) else None
    if isinstance(rough, BiCG) and system.unknowns <= _FACTORS_UP_TO:
        rough = LU()
    return method, ByElimination(rough) if rough else Whole()


def _walk(
    F: CapturedF,
    solver: Bordered,
    bounds: Any,
    x: Any,
    is_root: Array,
    first: Array,
    final: Array,
    atol: Any,
    step: Any,
    *,
    size: int,
    progress: bool,
) -> tuple[Any, ...]:
    """The points, the last x, the `Ending`, the steps taken, and those that the end may take."""
    system = build_system(F, bounds and ((bounds[0], -np.inf), (bounds[1], np.inf)))
    final, atol, step = jax.tree.map(lambda a: jnp.asarray(a, system.dtype), (final, atol, step))
    walker = Walker(system, solver, system.flatten((x, first)), final, atol, step)
    ending = jnp.where(is_root, Ending.NOT_YET.value, Ending.NO_START.value).astype(jnp.int32)
    has_span = (walker.span > 0) & jnp.isfinite(walker.span)
    ending = jnp.where(has_span, ending, Ending.EMPTY_SPAN.value)

    bar = Bar() if progress else None
    walk = walker.walk(ending, size, bar)
    record, last, steps = walk.record, walk.trail.last.y, jnp.maximum(walk.trail.points - 1, 0)
    if bar:
        bar.finish(steps, system.norm(last), None)
    allowed = jnp.where(walk.ending == Ending.ARRIVED.value, _MOST_STEPS, 0).astype(jnp.int32)
    x, parameter = record.points
    points = {"x": x, "parameter": parameter, "is_fold": record.is_fold, "count": record.used}
    return points, system.unflatten(last)[0], walk.ending, steps, allowed


def _conclude(start: Solution, end: Solution, ending: Array, steps: Array) -> End:
    found = {field.name: getattr(end, field.name) for field in fields(end)}
    outcomes = ((each.status, each.residual_norm) for each in (start, end))
    return End(**found | _outcome(*outcomes, ending) | {"steps": steps})


@jax.jit
def _outcome(start: tuple[Array, Array], end: tuple[Array, Array], ending: Array) -> dict[str, Any]:
    has_arrived, has_no_start = ending == Ending.ARRIVED.value, ending == Ending.NO_START.value
    status, norm = (jnp.where(has_no_start, *pair) for pair in zip(start, end, strict=True))
    on_way = jnp.where(
        ending == Ending.MAX_POINTS.value, Status.MAX_STEPS.value, Status.STALLED.value
    )
    status = jnp.where(has_arrived | has_no_start, status, on_way)
    success = status == Status.CONVERGED.value
    ending = jnp.where(has_arrived & ~success, Ending.NO_END.value, ending)
    return {"status": status, "success": success, "residual_norm": norm, "_ending": ending}
