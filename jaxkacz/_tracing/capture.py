"""Trace a function as it is now, and compile once for each structure that comes of that."""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxkacz._backend import device
from jaxkacz._backend.interrupts import interruptible
from jaxkacz._tracing.keys import array_key
from jaxkacz._tracing.lifting import closed_over, lift
from jaxkacz._tracing.program import Captured, Program

T = TypeVar("T")

# A compiled program takes some 20 MB and hundreds of memory maps, of which a process has 65,530.
_KEPT_PROGRAMS = 40
# XLA's older CPU code generator takes half the time, and only its scatters are slower. Only an
# outermost `jit` can choose it, and JAX 0.10 is the last to have it.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return get_opaque_trace_state() == _UNTRACED


def _is_staged() -> bool:
    """Whether the caller's own program is being built, as under `jit` or `scan`."""
    return not is_eager() and isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)


def capture(function: Callable[..., Any], *types: Any) -> tuple[Captured, Any]:
    """`function` for arguments of these types, and the types of its result."""
    # A new function each time, since JAX would give back its last trace of an old one.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    with jax.default_matmul_precision("highest"):
        jaxpr, result = trace(*types)
    # A staged program is compiled for its literals in any case, and runs faster if XLA sees them.
    program, values = lift(jaxpr, literals=not _is_staged())
    return Captured(values, _first_seen(program), jax.tree.structure(result)), result


@lru_cache(_KEPT_PROGRAMS)
def _first_seen(program: Program) -> Program:
    """One object for equal programs: later comparisons are then instant."""
    return program


def to_first_order(function: Captured, moving: int) -> Captured:
    """The function, for use only with first derivatives in its first `moving` inputs.

    Custom rules are Python code, so two traces of them never compare equal. The derivatives that
    JAX builds from them do, and that spares the solver's loop a compilation.
    """
    if not function.program.rules:
        return function
    types = tuple(map(jax.typeof, function.values))
    return replace(function, program=_first_seen(_by_derivatives(function.program, types, moving)))


@lru_cache(_KEPT_PROGRAMS)
def _by_derivatives(program: Program, types: tuple[Any, ...], moving: int) -> Program:
    def derivative(reverse: bool, values: list[Any], x: list[Any], rest: list[Any]) -> Any:
        def inexact(x: list[Any]) -> list[Any]:
            return [y for y in program(values, [*x, *rest]) if y.dtype.kind in "fcV"]

        if not reverse:
            return jax.jvp(inexact, (x,), (x,))
        result, pullback = jax.vjp(inexact, x)
        return pullback(result)

    inputs, keys, read = program.types[len(types) :], list[Hashable](), list[Any]()
    for reverse in (True, False):
        trace = jax.make_jaxpr(derivative, static_argnums=0)
        with contextlib.suppress(Exception), jax.default_matmul_precision("highest"):
            found, held = lift(trace(reverse, types, inputs[:moving], inputs[moving:]), False)
            keys.append((reverse, found.shape, *map(array_key, held)))
            read += [value for value in held if isinstance(value, jax.core.Tracer)]
    if not _is_staged():
        closed_over(read)
    return replace(program, rules=tuple(keys), is_open=bool(read)) if keys else program


@lru_cache(_KEPT_PROGRAMS)
def _jitted(
    function: Callable[..., Any],
    structure: Any,
    options: tuple[Any, ...],
    quick: bool,
    differentiable: bool,
) -> Any:
    def evaluate(leaves: list[Any]) -> Any:
        return function(*jax.tree.unflatten(structure, leaves), **dict(options))

    run = evaluate if differentiable else partial(device.specialised, evaluate)

    def on_leaves(*leaves: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return run(list(leaves))

    on_leaves.__name__ = function.__name__  # as JAX's logs and profiles show it
    quick = quick and jax.__version_info__ < (0, 11)
    return jax.jit(on_leaves, compiler_options=_QUICK_TO_COMPILE if quick else None)


def compiled(
    function: Callable[..., T], scatters: bool = False, differentiable: bool = False
) -> Callable[..., T]:
    """`jax.jit` with static keywords, which forgets the programs that were used longest ago."""

    @wraps(function)
    def call(*arguments: Any, **options: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        eager = is_eager()
        on_cpu = device.runs_on_cpu(leaves) if eager else device.for_cpu.value
        quick = eager and on_cpu and not scatters
        program = _jitted(function, structure, tuple(options.items()), quick, differentiable)
        program = partial(interruptible, program) if eager else program
        # The solver marks what it does not know yet by infinity, and a history's end by NaN.
        with device.for_cpu(on_cpu), jax.debug_nans(False), jax.debug_infs(False):
            return program(*leaves)

    return call
