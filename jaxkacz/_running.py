"""From a plan to a `Solution`: what `solve`, `least_squares` and `finish` share."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxkacz._backend.control import cond, given
from jaxkacz._driver.batches import suits_tiles, tiled
from jaxkacz._driver.inputs import Inputs
from jaxkacz._driver.loop import Driver, Memories, blank_memories
from jaxkacz._driver.method import Stage
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.progress_bar import Bar
from jaxkacz._driver.run import Run, Summary
from jaxkacz._driver.solution import ConvergenceWarning, Purpose, Solution, Status
from jaxkacz._implicit import differentiable
from jaxkacz._linear.checked import Factored, SquareSolve
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.sparse import SparseLU
from jaxkacz._linear.steps import Dense
from jaxkacz._methods.newton_method import Preconditioned
from jaxkacz._newton.plain_fit import plain_fit
from jaxkacz._newton.plain_root import plain_root
from jaxkacz._newton.stage import Newton, first_strategy
from jaxkacz._newton.strategies import LINE_SEARCH
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.losses import as_table
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._tracing.capture import compiled, is_eager

_FORECAST_MARGIN = 10

# A solution that has no derivative yet, and factors for that to reuse.
Result = tuple[Solution, Factored | None]


def run_plan(
    F: CapturedF, start: Any, bounds: Any, plan: Plan, history: int, progress: bool
) -> Solution:
    """Outside a transformation, each part is compiled only when a solve first needs it."""
    inputs = Inputs(F.first_order, start, bounds, plan)
    options = {"history": history, "progress": progress, "padding": padding()}
    if not is_eager() or progress or F.form.mesh is not None or F.form.shards > 1:
        result = compiled(solve_in_one_program, _scatters(F, plan))(inputs, **options)
    else:
        result = _solve_in_parts(inputs, history)
    return with_derivative(F, bounds, result, plan)


def _scatters(F: CapturedF, plan: Plan) -> bool:
    return any(stage.scatters(F) for stage in plan.stages)


def _plain_loop(inputs: Inputs, history: int) -> Callable[[Inputs], Summary] | None:
    """The one that can make the plan's first attempt, if any.

    Most small solves are easy, and end there. After any doubt the driver begins again from x0, so
    the result is always what the driver alone would give.
    """
    system, plan, stage = inputs.system, inputs.plan, inputs.plan.stages[0]
    if not (isinstance(stage, Newton) and isinstance(stage.solver, Dense) and system.is_small):
        return None
    if system.sharded or history or plan.max_passes is not None:
        return None
    if not plan.goal.is_root:
        return plain_fit
    is_line_search = first_strategy(plan)._replace(stays_near=False) == LINE_SEARCH
    return plain_root if system.is_square and is_line_search else None


@compiled
def _plain_part(inputs: Inputs, *, loop: Callable[[Inputs], Summary]) -> Result:
    return conclude(inputs.F, inputs.plan, loop(inputs), {}, padding=True)


def _solve_in_parts(inputs: Inputs, history: int) -> Result:
    F, plan = inputs.F, inputs.plan
    if loop := _plain_loop(inputs, history):
        result = _plain_part(inputs, loop=loop)
        if result[0].success:
            return result
    part = partial(compiled(_stage_part, _scatters(F, plan)), inputs, history=history)
    result, run = part(None, stage=0)
    while not run.done:
        result, run = part(run, stage=plan.attempts[int(run.attempt)].stage)
    return result


def _stage_part(inputs: Inputs, run: Any, *, stage: int, history: int) -> tuple[Result, Any]:
    """Run one stage, and give the run to go on from."""
    first = inputs.first_run(history)
    run, memories = _drive(inputs, first if run is None else run._replace(x0=first.x0), [stage])
    result = conclude(inputs.F, inputs.plan, run.summary, memories, padding=True)
    return result, run._replace(x0=None)  # each call would copy it


def solve_in_one_program(inputs: Inputs, *, history: int, padding: bool, progress: bool) -> Result:
    def by_driver(inputs: Inputs) -> tuple[Summary, Memories]:
        indices, bar = range(len(inputs.plan.stages)), Bar() if progress else None
        run, memories = _drive(inputs, inputs.first_run(history), indices, bar)
        return run.summary, memories

    def thoroughly(inputs: Inputs) -> tuple[Summary, Memories]:
        if progress or not suits_tiles(inputs):
            return by_driver(inputs)
        return tiled(lambda inputs: by_driver(inputs)[0], inputs, history), {}

    def plainly_first(inputs: Inputs) -> tuple[Summary, Memories]:
        plain = plain_root(inputs)
        in_doubt = plain.status != Status.CONVERGED.value

        def again() -> Summary:
            return thoroughly(inputs._replace(is_wanted=given(in_doubt)))[0]

        return cond(in_doubt, again, lambda: plain), {}

    def compute(inputs: Inputs) -> Result:
        # A fit's plain loop is quicker only to compile, and here the driver is compiled anyway.
        is_plain = _plain_loop(inputs, history) is plain_root and not progress
        found = (plainly_first if is_plain else thoroughly)(inputs)
        return conclude(inputs.F, inputs.plan, *found, padding)

    return placed(compute, inputs.F)(lax.stop_gradient(inputs))


def _drive(inputs: Inputs, run: Run, indices: Any, bar: Bar | None = None) -> tuple[Run, Memories]:
    """With the stages that have these indices."""
    system, plan = inputs.system, inputs.plan
    memories = blank_memories(system, plan, run, indices, pausing=False)
    run, memories = Driver(system, plan, None, bar.watch if bar else None).drive(run, memories)
    if bar:
        bar.finish(run.progress.steps, run.progress.best.norm, run.progress.passes_left)
    return run, memories


def reported(solution: Solution, F: CapturedF) -> Solution:
    """Outside a transformation, a failure warns; and JAX's debugging modes get to see F."""
    if is_eager() and not solution.success:
        if solution.status == Status.NONFINITE and jax.debug_nans.value | jax.debug_infs.value:
            F(solution.x)
        warnings.warn(f"{solution!r}: {solution.message}", ConvergenceWarning, stacklevel=3)
    return solution


def padding() -> bool:
    """Whether the history ends in NaN. In the caller's program `debug_nans` would blame that."""
    return is_eager() or not jax.debug_nans.value


def conclude(
    F: CapturedF, plan: Plan, summary: Summary, memories: Memories, padding: bool
) -> Result:
    system, ((x, norm), steps, status, history, error) = build_system(F), summary
    kept = (plan.stages[i].factored(memory) for i, memory in memories.items() if memory is not None)
    cost_norm = norm
    if F.has_loss:
        norm = build_system(F.with_losses()).norm(x)
    if len(history):
        known = jnp.arange(len(history), dtype=jnp.int32) <= steps
        history = jnp.where(known, history, jnp.nan if padding else norm)
    x, success = system.unflatten(x), status == Status.CONVERGED.value
    aux, purpose = system.aux(x), Purpose(plan.goal.is_root)
    losses = as_table([part.F.loss for part in system.parts], system.dtype)
    had_newton = any(map(_is_full_newton, plan.stages))
    # Without a test or a Newton step, it is forecast from ‖F‖, which hides J's weak directions.
    error *= _FORECAST_MARGIN if plan.goal.by_norm and not had_newton else 1
    error = jnp.where(jnp.isfinite(error), error, 0)
    private = purpose, cost_norm, error, losses, jnp.array(had_newton)
    solution = Solution(x, norm, steps, status, success, aux, history, *private)
    return solution, next(filter(None, kept), None)


def _is_full_newton(stage: Stage) -> bool:
    """Whether it factors J or has a preconditioner, as the stage of `jk.newton` does."""
    if not isinstance(stage, Newton):
        return False
    solver = stage.solver
    return not isinstance(solver, Iterated) or isinstance(solver.rough, SparseLU | Preconditioned)


def with_derivative(F: CapturedF, bounds: Any, result: Result, plan: Plan) -> Solution:
    """x gets its derivative here, and aux through x, so the loop needs none."""
    solution, factored = result
    if is_eager():
        return solution
    # A rule that reads a tracer cannot be differentiated from behind `jit`.
    attach = _attach if F.first_order.is_open else compiled(_attach, differentiable=True)
    if attach is _attach:
        F = F.opened
    how: dict[str, Any] = {"is_root": plan.goal.is_root, "square_solve": plan.derivative_solve}
    x, aux = attach(F, bounds, solution.x, solution.success, factored, **how)
    return replace(solution, x=x, aux=aux)


def _attach(
    F: CapturedF, *inputs: Any, is_root: bool, square_solve: SquareSolve
) -> tuple[Any, Any]:
    def compute(F: CapturedF, *inputs: Any) -> tuple[Any, Any]:
        system, (bounds, x, success, factored) = build_system(F), lax.stop_gradient(inputs)
        x = system.unflatten(
            differentiable(F, bounds, system.flatten(x), success, is_root, square_solve, factored)
        )
        return x, system.aux(x)

    out = None if F.form.mesh is None else (F.form.x_placement, PartitionSpec())
    return in_auto_mode(compute, F.form.mesh, out)(F, *inputs)


def placed(compute: Callable[..., Result], F: CapturedF) -> Callable[..., Result]:
    """`compute` in Auto mode, with its x sharded as x0 was."""
    if F.form.mesh is None:
        return compute

    def apart(*inputs: Any) -> tuple[Any, Result]:
        solution, factored = compute(*inputs)
        return solution.x, (replace(solution, x=None), factored)

    def call(*inputs: Any) -> Result:
        out = F.form.x_placement, PartitionSpec()
        x, (solution, factored) = in_auto_mode(apart, F.form.mesh, out)(*inputs)
        return replace(solution, x=x), factored

    return call
