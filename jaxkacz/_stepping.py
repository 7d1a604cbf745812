"""A solve or fit in pieces, for your own loops and for checkpoints."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._backend.control import select, when
from jaxkacz._checks import key_words, read_count
from jaxkacz._concluding import Result, conclude, padding, placed, with_derivative
from jaxkacz._driver.loop import Driver, blank_memories
from jaxkacz._driver.method import Method, Outcome
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.review import review
from jaxkacz._driver.run import Run, begin
from jaxkacz._driver.solution import Solution, Status
from jaxkacz._fitting import plan_for_fit, read_fit_problem
from jaxkacz._goals.goal import Point
from jaxkacz._numerics.vectors import to_finite
from jaxkacz._options import plan_for_root, read_fit, read_problem, read_settings, read_steps
from jaxkacz._state import Options, Saved, State, check_state, load, new_state, save
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF, read_function
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_start
from jaxkacz._tracing.capture import compiled

# A budget that is spent must not keep `finish` from repeating a test.
_PASSES_FOR_A_TEST = 1e6


def init(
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
) -> State:
    """Evaluate F at `x0` and pause. The arguments are those of `solve`, without a budget."""
    start = read_start(x0)
    settings = read_settings(start, key, atol, rtol, max_steps, bounds)
    system, method = read_problem(F, start, method, settings, args, bool(has_aux))
    return _first_state(system, start, Options(settings, method, None), args, has_aux, history)


def init_least_squares(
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
) -> State:
    """Begin a fit and pause, for `step` and `finish`. The arguments are as in `least_squares`."""
    start = read_start(x0)
    settings = read_settings(start, key, None, None, max_steps, bounds)
    fit = read_fit(F, tol, loss, f_scale, max_passes)
    system, method = read_fit_problem(F, start, method, settings, fit, args, bool(has_aux))
    return _first_state(system, start, Options(settings, method, fit), args, has_aux, history)


def _first_state(
    system: System, start: Any, options: Options, args: Any, has_aux: bool, history: int
) -> State:
    leaves, structure = jax.tree.flatten(options.method)
    settings, leaves, fit = _definite(options.settings, leaves, options.fit)
    options = Options(settings, jax.tree.unflatten(structure, leaves), fit)
    F, plan = system.F.first_order, _plan(system, options, args)
    saved = _blank(F, start, settings.bounds, plan, history=read_count("history", history, 0))
    x, saved = _advance(F, settings.bounds, plan, saved, read_steps("steps", 0))
    return new_state(x, saved, options, bool(has_aux), system)


def _plan(system: System, options: Options, args: Any) -> Plan:
    settings, method, fit = options
    if fit is None:
        return plan_for_root(system, method, settings, args)
    return plan_for_fit(system, method, settings, fit, args)


def step(F: Callable[..., Any], state: State, *, args: Any = (), steps: ArrayLike = 1) -> State:
    """Take `steps` more steps, or fewer if the solve ends. F and `args` must be those of `init`.

    Pauses do not change the iterates, which are those of `solve` or `least_squares` up to rounding.
    """
    captured, plan = _read(F, state, args)
    x, saved = _advance(
        captured.first_order, state._settings.bounds, plan, state._saved, read_steps("steps", steps)
    )
    return replace(state, x=x, _saved=saved)


def finish(F: Callable[..., Any], state: State, *, args: Any = ()) -> Solution:
    """The `Solution` that one call would give if `max_steps` were the steps taken so far.

    It evaluates F once more, so with other `args` it succeeds only if x passes the test for those.
    """
    captured, plan = _read(F, state, args)
    bounds = state._settings.bounds
    result = _finish(captured.first_order, bounds, plan, state._saved, padding=padding())
    return with_derivative(captured, bounds, result, plan)


def _read(F: Callable[..., Any], state: State, args: Any) -> tuple[CapturedF, Plan]:
    check_state(state)
    options = state._options
    captured = read_function(F, read_start(state.x), args, state._has_aux, (options, state._saved))
    if options.fit is not None:
        captured = captured.with_losses(options.fit.losses)
    return captured, _plan(build_system(captured, options.settings.bounds), options, args)


@jax.jit
def _definite(settings: Any, *others: Any) -> Any:
    """Plain arrays of definite dtypes, so that a state read from a file has a new one's types."""
    given = settings._replace(key=key_words(settings.key)), *others
    plain = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), given)
    return to_finite(lax.stop_gradient(plain))


@compiled
def _blank(F: CapturedF, start: Any, bounds: Any, plan: Plan, *, history: int) -> Saved:
    def compute(F: CapturedF, start: Any, bounds: Any, plan: Plan) -> Saved:
        system = build_system(F, bounds)
        run = begin(system, plan, system.flatten(start), history)
        return save(run, blank_memories(system, plan, run, range(len(plan.stages)), pausing=True))

    return in_auto_mode(compute, F.form.mesh)(*lax.stop_gradient((F, start, bounds, plan)))


@compiled
def _advance(
    F: CapturedF, bounds: Any, plan: Plan, saved: Saved, steps: Array
) -> tuple[Any, Saved]:
    def compute(F: CapturedF, bounds: Any, plan: Plan, saved: Saved, steps: Array) -> Any:
        system = build_system(F, bounds)
        run, memories = load(system, plan, saved)
        pause = run.progress.steps + jnp.minimum(steps, plan.max_steps - run.progress.steps)
        run, memories = Driver(system, plan, pause).drive(run, memories)
        return system.unflatten(run.x), save(run, memories)

    out = None if F.form.mesh is None else (F.form.x_placement, jax.P())
    return in_auto_mode(compute, F.form.mesh, out)(
        *lax.stop_gradient((F, bounds, plan, saved, steps))
    )


def _up_to_date(system: System, run: Run) -> Run:
    """If F is not what it was at the best point, a success there must pass its test again."""
    best = run.progress.best
    now = Point(best.x, system.norm(best.x))
    is_stale = jnp.isfinite(best.norm) & ~(abs(now.norm - best.norm) <= 64 * system.eps * best.norm)
    run = run._replace(progress=run.progress._replace(best=select(is_stale, now, best)))
    no, undecided = jnp.array(False), jnp.full_like(run.status, Status.NONFINITE.value)
    proposed = run.starting(now)._replace(
        done=no, status=undecided, retest_norm=best.norm + jnp.inf
    )
    progress = proposed.progress._replace(
        first_norm=jnp.where(jnp.isfinite(now.norm), run.progress.first_norm, now.norm),
        starting=no,
        outcome=Outcome.of(converged=True),
    )
    proposed = proposed._replace(progress=progress.spending(-_PASSES_FOR_A_TEST))
    return select(is_stale & run.done & (run.status == Status.CONVERGED.value), proposed, run)


@compiled
def _finish(F: CapturedF, bounds: Any, plan: Plan, saved: Saved, *, padding: bool) -> Result:
    def compute(F: CapturedF, bounds: Any, plan: Plan, saved: Saved) -> Result:
        system = build_system(F, bounds)
        run, memories = load(system, plan, saved)
        run, cut_short = _up_to_date(system, run), replace(plan, max_steps=run.progress.steps)
        run = when(~run.done, partial(review, system, cut_short), run)
        return conclude(F, plan, run.summary, memories, padding)

    return placed(compute, F)(*lax.stop_gradient((F, bounds, plan, saved)))
