"""Indices out of range.

JAX takes those of `x[i]` to be in range. If one is not, a gather clamps it and a scatter drops it.
Each is the other's transpose, so reverse mode then differentiates another function than F.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxkacz._tracing.program import Program

_Mode = lax.GatherScatterMode


def with_explicit_modes(name: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """An operation's parameters, with the modes that it and its jaxprs in fact evaluate in."""
    changed = {
        label: new for label, old in parameters.items() if (new := _rewritten(old)) is not old
    }
    if parameters.get("mode") is _Mode.PROMISE_IN_BOUNDS:
        changed["mode"] = _Mode.CLIP if name == "gather" else _Mode.FILL_OR_DROP
    return parameters | changed if changed else parameters


def _rewritten(value: Any) -> Any:
    """The same object if nothing changes, since JAX caches by identity."""
    if type(value) is tuple:
        items = tuple(map(_rewritten, value))
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    if isinstance(value, Jaxpr):
        pairs = [(e, with_explicit_modes(e.primitive.name, e.params)) for e in value.eqns]
        if any(new is not equation.params for equation, new in pairs):
            return value.replace(eqns=[equation.replace(params=new) for equation, new in pairs])
    elif isinstance(value, ClosedJaxpr) and (inner := _rewritten(value.jaxpr)) is not value.jaxpr:
        return value.replace(jaxpr=inner)
    return value


def indexed_sizes(equation: Any) -> tuple[int, ...]:
    """For a read that clamps unasked, the size of the axis that each index picks one entry of.

    It is 0 for the start of a longer window, which `dynamic_slice` is meant to clamp.
    """
    name, parameters = equation.primitive.name, equation.params
    if name == "gather" and parameters["mode"] is _Mode.PROMISE_IN_BOUNDS:
        axes = parameters["dimension_numbers"].start_index_map
    elif name == "dynamic_slice":
        axes = range(len(parameters["slice_sizes"]))
    else:
        return ()
    shape, window = equation.invars[0].aval.shape, parameters["slice_sizes"]
    return tuple(shape[axis] if window[axis] == 1 else 0 for axis in axes)


class _Unknown(NamedTuple):
    """A value that is not computed, and the reads that it depends on."""

    reads: frozenset[int] = frozenset()


def unguarded_indices(
    program: Program, values: Sequence[Any], inputs: Sequence[Any]
) -> list[tuple[Array, int]]:
    """The indices that the program reads by, outside loops and branches, and their axes' sizes.

    Only integer operations are run, on the inputs that are not None. A read is left out if it goes
    into a `where` with a known condition, as in `where(i > 0, x[i - 1], 0)`.
    """
    found: list[list[tuple[Array, int]]] = []
    guarded: set[int] = set()

    def run(step: Any, operands: list[Any]) -> Sequence[Any]:
        if step.inlined:
            body, count = step.inlined
            return body.evaluate(operands[:count], operands[count:], run)
        unknown = [operand for operand in operands if isinstance(operand, _Unknown)]
        reads = frozenset[int]().union(*(operand.reads for operand in unknown))
        if step.name == "select_n" and not isinstance(operands[0], _Unknown):
            guarded.update(reads)
        if step.indexed and not any(isinstance(index, _Unknown) for index in operands[1:]):
            indices = jnp.unstack(operands[1], axis=-1) if step.name == "gather" else operands[1:]
            reads |= {len(found)}
            found.append([pair for pair in zip(indices, step.indexed, strict=True) if pair[1]])
        if unknown or not step.is_integral:
            return [_Unknown(reads)] * step.results
        return step.run(*operands)

    program.evaluate(values, [_Unknown() if given is None else given for given in inputs], run)
    return [pair for read, pairs in enumerate(found) if read not in guarded for pair in pairs]
