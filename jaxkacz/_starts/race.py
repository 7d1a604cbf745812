"""`race`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend import device
from jaxkacz._backend.control import select, while_loop
from jaxkacz._checks import read_count
from jaxkacz._concluding import Result, padding, reported, with_derivative
from jaxkacz._driver.inputs import Inputs
from jaxkacz._driver.method import Method
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import seed_of
from jaxkacz._driver.solution import Solution, Status
from jaxkacz._options import plan_for_root, read_passes, read_problem, read_settings
from jaxkacz._running import solve_in_one_program
from jaxkacz._starts.best import ranking
from jaxkacz._systems.function import CapturedF, read_function
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.unknowns import read_start
from jaxkacz._tracing.capture import compiled

# An accelerator runs all starts for this many steps, and then again for so many times more.
_FIRST_LIMIT, _LIMIT_GROWTH = 32, 4

# The solve from the start with this index, within so many steps.
Attempt = Callable[[Array, Array], Result]


def race(
    F: Callable[..., Any],
    starts: Any,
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
    """Solve from many starts, and stop at the first success. With none, give the `best` failure.

    A CPU takes the starts in order, and an accelerator takes all at once. It works under `jit`, and
    its derivative is that of the root that it returns.

    Args:
        F: This and the arguments not listed are as in `solve`. The limits hold for each start.
        starts: Like `x0`, with a leading axis in every leaf. Stack a list of starts first.
        key: Start i gets `jax.random.split(key, len(starts))[i]`.
    """
    starts = read_start(starts, "starts")
    _refuse_list_of_starts(F, starts, args, bool(has_aux))
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "`starts` takes a leading axis of the same length in every leaf; got the shapes "
            f"{[leaf.shape for leaf in jax.tree.leaves(starts)]}."
        )
    first = jax.tree.map(lambda leaf: leaf[0], starts)
    settings = read_settings(first, key, atol, rtol, max_steps, bounds)
    system, method = read_problem(F, first, method, settings, args, bool(has_aux))
    plan = plan_for_root(system, method, settings, args, read_passes(max_passes))
    options = {"history": read_count("history", history, 0), "progress": bool(progress)}
    given = system.F.first_order, starts, settings.bounds, plan
    result = compiled(_race)(*given, padding=padding(), **options)
    return reported(with_derivative(system.F, settings.bounds, result, plan), system.F)


def _refuse_list_of_starts(F: Any, starts: Any, args: Any, has_aux: bool) -> None:
    """A list is a pytree too, so its members' leading axes would silently be taken for starts."""
    layouts = map(Layout.of, starts if isinstance(starts, list) else [])
    if len({(layout.structure, layout.shapes) for layout in layouts}) != 1:
        return
    try:
        read_function(F, starts[0], args, has_aux)
    except Exception:  # F takes no such member, so x itself is a list
        return
    raise ValueError(
        "`starts` is a list, which could be the starts themselves or the parts of x. Stack the "
        "starts along a leading axis, as with jnp.stack(starts). If x has parts, give a tuple."
    )


def _race(F: CapturedF, starts: Any, bounds: Any, plan: Plan, **options: Any) -> Result:
    count = len(jax.tree.leaves(starts)[0])
    keys = jax.random.split(seed_of(plan), count)

    @jax.jit  # so that it is traced once
    def attempt(index: Array, max_steps: Array) -> Result:
        start = jax.tree.map(lambda leaf: leaf[index], starts)
        own = replace(plan, key=keys[index], max_steps=max_steps)
        return solve_in_one_program(Inputs(F, start, bounds, own), **options)

    zero = jnp.int32(0)
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(zero, zero))
    schedule = _in_order if device.is_cpu() else _all_at_once
    return schedule(attempt, count, plan.max_steps, blank)


def _best_of(results: Result) -> Result:
    index = ranking(results[0])[0]
    return jax.tree.map(lambda leaf: leaf[index], results)


def _in_order(attempt: Attempt, count: int, max_steps: Array, blank: Result) -> Result:
    def try_next(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        index, kept = carry
        new = attempt(index, max_steps)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), select(index == 0, new, kept), new)
        return index + 1, _best_of(both)

    def goes_on(carry: tuple[Array, Result]) -> Array:
        index, (solution, _) = carry
        return (index < count) & ~solution.success

    return while_loop(goes_on, try_next, (jnp.int32(0), blank))[1]


def _all_at_once(attempt: Attempt, count: int, max_steps: Array, blank: Result) -> Result:
    """A batch waits for its slowest member, so a step limit that grows stands in for stopping it.
    The earlier rounds add a third to the work."""

    def one_round(carry: tuple[Array, Array, Result]) -> tuple[Array, Array, Result]:
        limit = carry[1]
        results = jax.vmap(attempt, (0, None))(jnp.arange(count, dtype=jnp.int32), limit)
        solutions = results[0]
        was_cut = (solutions.status == Status.MAX_STEPS.value) & (solutions.steps >= limit)
        again = ~solutions.success.any() & was_cut.any() & (limit < max_steps)
        following = jnp.where(limit > max_steps // _LIMIT_GROWTH, max_steps, limit * _LIMIT_GROWTH)
        return again, following, _best_of(results)

    start = jnp.array(True), jnp.minimum(_FIRST_LIMIT, max_steps), blank
    return while_loop(lambda carry: carry[0], one_round, start)[2]
