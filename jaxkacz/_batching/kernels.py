"""Lanes for a long computation on few numbers, in as few kernels as its order allows.

XLA gives each result a kernel of its own, and repeats in it all the cheap work that leads there.
Here the arithmetic on each member's single numbers is gathered into rounds, with one kernel each.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from jaxkacz._batching.graph import Operation, Value, in_rounds, needed, unfold
from jaxkacz._batching.lanes import apply
from jaxkacz._batching.numbers import MOVES, is_known
from jaxkacz._batching.rounds import Numbers
from jaxkacz._numerics.fusion import jointly

# Up to this many operations on numbers, arrays are taken apart too: a root with four unknowns.
# Beyond it a kernel takes longer to compile than the loops over arrays that it replaces.
_MOST_WORK = 1600
# Such a root's largest array. A larger one, as a history is, stays whole.
_MOST_NUMBERS = 100
# Repeating fewer operations costs less than a kernel.
_LEAST_WORK = 12


def _work(operations: Sequence[Operation]) -> int:
    return sum(operation.size for operation in operations if operation.name not in MOVES)


def _as_a_member(call: Operation) -> Any:
    """The jaxpr of what the call does for each member of a batch."""

    def member(*arrays: Any) -> list[Any]:
        batch = jax.vmap(jaxpr_as_fun(call.equation.params["jaxpr"]))(*(a[None] for a in arrays))
        return [array[0] for array in batch]

    return jax.make_jaxpr(member)(*(value.kind for value in call.inputs))


def _flattened(closed: Any, given: list[Value]) -> tuple[list[Operation], list[Value], set[Value]]:
    """The operations that are needed, with calls opened; the results; and what has the batch."""
    batched = {value for value in given if jnp.ndim(value.array) > value.kind.ndim}
    operations: list[Operation] = []

    def place(operation: Operation) -> Sequence[Value]:
        name, inputs = operation.name, operation.inputs
        is_batched = not batched.isdisjoint(inputs)
        if name == "settled" and not any(value.kind.ndim for value in inputs):
            return inputs
        if name == "select_n" and len(set(inputs[1:])) == 1:  # so that a loop need not copy it
            return inputs[1:2]
        if name == "tiny_solve" and is_batched:
            return unfold(_as_a_member(operation), inputs, place)
        if name == "jit":  # the user's F has a mark, and stays whole: it may be of any length
            return unfold(operation.equation.params["jaxpr"], inputs, place)
        operations.append(operation)
        batched.update(operation.outputs if is_batched and name != "anywhere" else ())
        return operation.outputs

    results = unfold(closed, given, place)
    return needed(operations, results), results, batched


def in_kernels(closed: Any, size: int, inputs: Sequence[Any], apart: bool) -> list[Any]:
    """Like `lanes.evaluate`. With `apart`, a computation on tiny arrays is done by numbers."""
    given = [Value(kind, array) for kind, array in zip(closed.in_avals, inputs, strict=True)]
    operations, results, batched = _flattened(closed, given)
    own = (operation for operation in operations if not batched.isdisjoint(operation.outputs))
    able = list(filter(is_known, own))
    apart = apart and _work(able) <= _MOST_WORK
    members = {operation for operation in able if operation.size <= (_MOST_NUMBERS if apart else 1)}

    numbers = Numbers(size, holds=apart)
    for others, group in in_rounds(operations, members):
        pays = _work(group) >= _LEAST_WORK
        for operation in others if pays else others + group:
            found = apply(operation.equation, size, list(map(numbers.array, operation.inputs)))
            for value, array in zip(operation.outputs, found, strict=True):
                value.array = array
        if pays:
            later = (operation.inputs for operation in set(operations).difference(group))
            numbers.compute(group, set(results).union(*later))
    arrays = dict(enumerate(map(numbers.array, results)))
    loose = (i for i, value in enumerate(results) if value.source and value not in numbers.rows)
    arrays |= jointly({index: arrays[index] for index in loose if results[index] in batched})
    return list(arrays.values())
