"""Capture a function of the user's, called with the user's `args`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxkacz._systems.mesh import trace_in_auto_mode
from jaxkacz._tracing.capture import capture, is_eager
from jaxkacz._tracing.program import Captured

_NEEDS_CONCRETE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def _forms(args: Any) -> Iterator[Callable[[], Any]]:
    """`args` as they are; then, for a function that takes its numbers for JAX arrays, as those."""
    yield lambda: args

    def converted(chosen: Callable[[Any], bool]) -> Callable[[], Any]:
        return lambda: jax.tree.map(lambda a: jax.numpy.asarray(a) if chosen(a) else a, args)

    leaves = [leaf for leaf in jax.tree.leaves(args) if not isinstance(leaf, jax.Array)]
    if any(map(is_numeric, leaves)):
        yield converted(is_numeric)
    if any(type(leaf) is int for leaf in leaves):  # it may be a shape or an index
        yield converted(lambda leaf: is_numeric(leaf) and type(leaf) is not int)


def _with_floats_as_arrays(args: Any, function: Captured) -> Callable[[], Any] | None:
    """A float that is handed on to another library would be compiled in; an array is not."""

    def is_fixed(leaf: Any) -> bool:
        if not isinstance(leaf, float) or not is_eager():
            return False
        with np.errstate(all="ignore"):
            forms = {sign * float(value) for value in (leaf, np.float32(leaf)) for sign in (1, -1)}
        return not function.program.fixed.isdisjoint(forms)

    if not any(map(is_fixed, jax.tree.leaves(args))):
        return None
    # Made inside the trace, they would be literals again.
    converted = jax.tree.map(lambda a: jax.numpy.asarray(a) if is_fixed(a) else a, args)
    return lambda: converted


def capture_call(
    name: str, call: Callable[..., Any], args: Any, *types: Any, mesh: Any = None
) -> tuple[Captured, Any]:
    """Capture `call(args, *inputs)`, with the Explicit axes of `mesh`, if any, turned Auto."""

    def attempt(form: Callable[[], Any]) -> tuple[Captured, Any]:
        def trace(*types: Any) -> tuple[Captured, Any]:
            return capture(lambda *inputs: call(form(), *inputs), *types)

        return trace(*types) if mesh is None else trace_in_auto_mode(trace, mesh, *types)

    errors: list[Exception] = []
    for form in _forms(args):
        try:
            found = attempt(form)
        except Exception as error:
            errors.append(error)
            continue
        if not errors and (as_arrays := _with_floats_as_arrays(args, found[0])):
            with contextlib.suppress(Exception):  # it needs them as they are
                return attempt(as_arrays)
        return found
    if not isinstance(errors[0], _NEEDS_CONCRETE):
        raise errors[0]
    raise TypeError(
        f"{name} cannot be traced by JAX: it applies NumPy, math or a Python `if` to its "
        "arguments. Write it with jax.numpy and jnp.where, or wrap the foreign code in "
        "jax.pure_callback and give it a derivative with jax.custom_vjp."
    ) from errors[0]
