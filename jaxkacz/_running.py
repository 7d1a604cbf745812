"""Run a plan: by a plain loop if that is enough, and else by the driver."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import lax

from jaxkacz._backend.control import cond, given
from jaxkacz._concluding import Result, conclude, padding, placed, with_derivative
from jaxkacz._driver.batches import suits_tiles, tiled
from jaxkacz._driver.inputs import Inputs
from jaxkacz._driver.loop import Driver, Memories, blank_memories
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.progress_bar import Bar
from jaxkacz._driver.run import Run, Summary
from jaxkacz._driver.solution import Solution, Status
from jaxkacz._linear.steps import Dense
from jaxkacz._newton.plain_fit import plain_fit
from jaxkacz._newton.plain_root import plain_root
from jaxkacz._newton.stage import Newton, first_strategy
from jaxkacz._newton.strategies import LINE_SEARCH
from jaxkacz._systems.function import CapturedF
from jaxkacz._tracing.capture import compiled, is_eager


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
    # One part runs all the attempts of its stage. A tiny system has no other stage.
    part = partial(compiled(_stage_part, _scatters(F, plan)), inputs, history=history)
    result, run = part(None, stage=0)
    while run and not run.done:
        result, run = part(run, stage=plan.attempts[int(run.attempt)].stage)
    return result


def _stage_part(inputs: Inputs, run: Any, *, stage: int, history: int) -> tuple[Result, Any]:
    """Run one stage, and give the run to go on from if there are others."""
    first = inputs.first_run(history)
    run, memories = _drive(inputs, first if run is None else run._replace(x0=first.x0), [stage])
    result = conclude(inputs.F, inputs.plan, run.summary, memories, padding=True)
    rest = run._replace(x0=None)  # each call would copy it
    return result, rest if len(inputs.plan.stages) > 1 else None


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
