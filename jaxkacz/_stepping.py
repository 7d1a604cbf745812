"""A solve in pieces, for your own loops and for checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._checks import read_count
from jaxkacz._driver.loop import run
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.record import Record, Settings
from jaxkacz._driver.review import cut_short
from jaxkacz._driver.solution import Solution, is_readable
from jaxkacz._methods.method import Method
from jaxkacz._numerics.control import when
from jaxkacz._options import normalize, read_method, read_settings, read_steps
from jaxkacz._solve import as_solution, conclude
from jaxkacz._systems.build import build_system
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.problem import Problem, read_problem, read_start
from jaxkacz._systems.system import Placement

# The first leaf of a state. Raise it, and migrate, whenever the leaves that users store change.
_FORMAT = 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class State:
    """A paused solve, from `init` or `step`: a pytree whose leaves are plain arrays.

    Attributes:
        x: The current iterate, with the structure of `x0`.
    """

    _format: Array
    x: Any
    _record: Record
    _memories: Any
    _settings: Settings
    _method: Method
    _has_aux: bool = field(metadata={"static": True})

    @property
    def residual_norm(self) -> Array:
        """The norm at `x`; an estimate if the step evaluated only a sample of `jk.rows`."""
        return self._record.norm

    @property
    def steps(self) -> Array:
        """The number of steps taken."""
        return self._record.steps

    @property
    def done(self) -> Array:
        """Whether the solve has ended, well or not. Further steps change nothing."""
        return self._record.done

    def __repr__(self) -> str:
        return f"State(steps={self.steps}, residual_norm={self.residual_norm}, done={self.done})"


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
    """Evaluate F at `x0` and pause. The arguments are those of `solve`."""
    start, method = read_start(x0), read_method(method)
    settings = read_settings(start, key, atol, rtol, max_steps, bounds)
    problem = read_problem(F, start, args, bool(has_aux), (method, settings))
    state = _blank(
        problem, start, method, settings, read_count("history", history, 0), bool(has_aux)
    )
    return _advance(problem, state, read_steps("steps", 0))


def step(F: Callable[..., Any], state: State, *, args: Any = (), steps: ArrayLike = 1) -> State:
    """Take `steps` more steps, or fewer if the solve ends. F and `args` must be those of `init`.

    Pauses do not change the iterates, which are those of `solve` up to rounding.
    """
    return _advance(_read(F, state, args), state, read_steps("steps", steps))


def finish(F: Callable[..., Any], state: State, *, args: Any = ()) -> Solution:
    """The `Solution` that `solve` would give if `max_steps` were the steps taken so far."""
    return _finish(_read(F, state, args), state)


def _read(F: Callable[..., Any], state: State, args: Any) -> Problem:
    if not isinstance(state, State):
        raise TypeError(
            f"`state` takes what jk.init or jk.step returned; got {type(state).__name__}."
        )
    if is_readable(state._format) and state._format != _FORMAT:
        raise ValueError(
            f"`state` has format {state._format}; this release reads format {_FORMAT}."
        )
    return read_problem(F, state.x, args, state._has_aux, (state._method, state._settings))


def _plan(problem: Problem, placement: Placement, method: Method, settings: Settings) -> Plan:
    return Plan(build_system(problem, placement, settings.bounds), method, settings)


def _with_record(
    change: Callable[[Plan, State], tuple[Record, Any]], problem: Problem, state: State
) -> State:
    """The state with the record and memories that `change` gives."""
    placement = Placement.of(problem, state.x, state)

    def compute(problem: Problem, state: State) -> tuple[Any, Any]:
        plan = _plan(problem, placement, state._method, state._settings)
        record, memories = change(plan, state)
        assert record.latest is not None
        return plan.system.unflatten(record.latest), (record, memories)

    with jax.default_matmul_precision("highest"):
        placed = in_auto_mode(compute, placement.mesh, (placement.x, jax.P()))
        x, (record, memories) = placed(*lax.stop_gradient((problem, state)))
    return replace(state, x=x, _record=record, _memories=memories)


@partial(jax.jit, static_argnames=("history", "has_aux"))
def _blank(
    problem: Problem, start: Any, method: Method, settings: Settings, history: int, has_aux: bool
) -> State:
    def begin(plan: Plan, state: State) -> tuple[Record, Any]:
        record = plan.first_record(plan.system.flatten(state.x), history, keep_latest=True)
        return record, tuple(stage.init(plan.system, record.best.x) for stage in plan.stages)

    nothing: Any = None
    # Definite dtypes, so that a state read back from a file has the types of a new one.
    method, settings = jax.tree.map(lambda a: a.astype(a.dtype), (method, normalize(settings)))
    state = State(jnp.int32(_FORMAT), start, nothing, nothing, settings, method, has_aux)
    return _with_record(begin, problem, state)


@jax.jit
def _advance(problem: Problem, state: State, steps: Array) -> State:
    def go_on(plan: Plan, state: State) -> tuple[Record, Any]:
        left = plan.max_steps - state.steps
        pause = state.steps + jnp.minimum(steps.astype(jnp.int32), left)
        return run(plan, state._record, state._memories, pause)

    return _with_record(go_on, problem, state)


@jax.jit
def _finish(problem: Problem, state: State) -> Solution:
    placement = Placement.of(problem, state.x, state)

    def complete(problem: Problem, state: State) -> Solution:
        fixed, state = lax.stop_gradient((problem, state))
        plan = _plan(
            fixed, placement, state._method, state._settings._replace(max_steps=state.steps)
        )
        record = when(~state.done, partial(cut_short, plan), state._record)
        return conclude(problem, placement, record)

    return as_solution(complete, placement, problem, state)
