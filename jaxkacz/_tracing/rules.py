"""Read `custom_jvp` and `custom_vjp` rules now.

JAX keeps a rule as a Python function until it is needed, so a program that is reused would run an
old one. Here the rule is traced with the function, and its values are lifted like the rest.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxkacz._tracing.program import Program

Leaves = list[Any]
Part = Callable[[Leaves, Sequence[Any]], Leaves]  # of lifted values and inputs


class _Call(NamedTuple):
    """A call with a custom rule. The rule covers the inputs at `moving`."""

    original: Callable[..., Leaves]
    inputs: int
    closed: int  # how many of the first inputs it closes over
    moving: list[int]
    outputs: int
    inexact: list[int]  # the outputs that have a derivative

    def of_moving(self, inputs: Sequence[Any]) -> Callable[..., tuple[Leaves, Leaves]]:
        def call(*moved: Any) -> tuple[Leaves, Leaves]:
            changed = dict(zip(self.moving, moved, strict=True))
            outputs = self.original(*(changed.get(i, value) for i, value in enumerate(inputs)))
            return [outputs[index] for index in self.inexact], outputs

        return call

    def jvp(self, inputs: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        moved = [inputs[index] for index in self.moving]
        _, changes, outputs = jax.jvp(self.of_moving(inputs), moved, tangents, has_aux=True)
        return outputs, changes

    def vjp(self, inputs: Leaves) -> tuple[Leaves, Any]:
        moved = [inputs[index] for index in self.moving]
        _, pullback, outputs = jax.vjp(self.of_moving(inputs), *moved, has_aux=True)
        return outputs, pullback


def _inexact(variables: Sequence[Any], first: int = 0) -> list[int]:
    kinds = enumerate(variable.aval for variable in variables)
    return [i for i, kind in kinds if i >= first and jnp.issubdtype(kind.dtype, jnp.inexact)]


def _refuse(perturbed: bool) -> None:
    if perturbed:
        raise TypeError(
            "A custom_jvp or custom_vjp function closes over a value that is being "
            "differentiated, and its rule cannot cover that. Pass the value as an argument."
        )


def _filled(tangent: Any) -> Any:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    if tangent.dtype == jax.dtypes.float0:
        return np.zeros(tangent.shape, tangent.dtype)
    return jnp.zeros(tangent.shape, tangent.dtype)


def _with_jvp(call: _Call, primal: Part, parts: Sequence[Part]) -> Any:
    function = jax.custom_jvp(primal)

    def rule(primals: tuple[Leaves, Leaves], tangents: tuple[Leaves, Leaves]) -> Any:
        (values, inputs), moved = primals, [_filled(tangents[1][i]) for i in call.moving]
        _refuse(any(not isinstance(t, SymbolicZero) for t in tangents[1][: call.closed]))
        leaves = parts[0](values, [*inputs, *moved]) if parts else call.jvp(inputs, moved)
        leaves = jax.tree.leaves(leaves)
        outputs = leaves[: call.outputs]
        changes = dict(zip(call.inexact, leaves[call.outputs :], strict=True))
        return outputs, [
            changes[i] if i in changes else np.zeros(jnp.shape(output), jax.dtypes.float0)
            for i, output in enumerate(outputs)
        ]

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_vjp(call: _Call, primal: Part, parts: Sequence[Part]) -> Any:
    function = jax.custom_vjp(primal)

    def forward(marked_values: Leaves, marked: Leaves) -> tuple[Leaves, Any]:
        _refuse(any(item.perturbed for item in marked[: call.closed]))
        values, inputs = [item.value for item in marked_values], [item.value for item in marked]
        if not parts:
            return call.vjp(inputs)
        leaves = parts[0](values, inputs)
        return leaves[: call.outputs], (values, leaves[call.outputs :])

    def backward(kept: Any, cotangents: Leaves) -> tuple[None, Leaves]:
        filled = [_filled(cotangents[index]) for index in call.inexact]
        pulled = parts[1](kept[0], [*kept[1], *filled]) if parts else kept(filled)
        found = dict(zip(call.moving, pulled, strict=True))
        return None, [found.get(index) for index in range(call.inputs)]

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _trace_jvp(call: _Call, inputs: Leaves, outputs: Leaves) -> Leaves:
    return [jax.make_jaxpr(call.jvp)(inputs, [inputs[index] for index in call.moving])]


def _trace_vjp(call: _Call, inputs: Leaves, outputs: Leaves) -> Leaves:
    forward, (_, pullback) = jax.make_jaxpr(call.vjp, return_shape=True)(inputs)
    cotangents = [outputs[index] for index in call.inexact]
    return [forward, jax.make_jaxpr(lambda pull, given: pull(given))(pullback, cotangents)]


REBUILDERS = {
    "custom_jvp_call": (_trace_jvp, _with_jvp),
    "custom_vjp_call": (_trace_vjp, _with_vjp),
}


def rebuild(
    equation: Any,
    original: Callable[..., Leaves],
    primal: tuple[Program, Leaves],
    lift: Callable[[Any], tuple[Program, Leaves]] | None,
) -> tuple[Hashable, Callable[..., Leaves], Leaves]:
    """The call's key, a function that runs it, and the lifted values that go before its operands.

    Without `lift`, or if the rule cannot be traced, the rule is left for JAX to call when needed.
    """
    trace, attach = REBUILDERS[equation.primitive.name]
    inputs, outputs, closed = equation.invars, equation.outvars, equation.params["num_consts"]
    call = _Call(
        original, len(inputs), closed, _inexact(inputs, closed), len(outputs), _inexact(outputs)
    )
    lifted = [primal]
    if lift is not None:
        with contextlib.suppress(Exception):  # a faulty rule may never be needed
            traced = trace(call, [v.aval for v in inputs], [v.aval for v in outputs])
            lifted += [lift(jaxpr) for jaxpr in traced]

    def part(program: Program, start: int) -> Part:
        return lambda values, given: program(values[start:], given)

    starts = np.cumsum([0, *(len(values) for _, values in lifted)]).tolist()
    parts = [part(program, start) for (program, _), start in zip(lifted, starts, strict=False)]
    function, count = attach(call, parts[0], parts[1:]), starts[-1]
    return (
        (equation.primitive, closed, *(program for program, _ in lifted)),
        lambda *operands: function(list(operands[:count]), list(operands[count:])),
        [value for _, values in lifted for value in values],
    )
