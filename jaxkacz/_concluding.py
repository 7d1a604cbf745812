"""From the end of a run to a `Solution`, with its derivative and its warning."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxkacz._driver.loop import Memories
from jaxkacz._driver.method import Stage
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import Summary
from jaxkacz._driver.solution import ConvergenceWarning, Purpose, Solution, Status
from jaxkacz._implicit import differentiable
from jaxkacz._linear.checked import Factored, SquareSolve
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.sparse import SparseLU
from jaxkacz._methods.newton_method import Preconditioned
from jaxkacz._newton.stage import Newton
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.losses import as_table
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._tracing.capture import compiled, is_eager

_FORECAST_MARGIN = 10

# A solution that has no derivative yet, and factors for that to reuse.
Result = tuple[Solution, Factored | None]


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
