"""JAX's operations on tiny arrays, done number by number on NumPy arrays of objects."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxkacz._batching.graph import Operation, Value, unfold
from jaxkacz._batching.lanes import ELEMENTWISE, JOINS

# Applies an elementwise primitive, with its parameters, to some numbers.
Bind = Callable[..., Any]


def _broadcast(array: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new), shape)


def _slice(array: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return array[*map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...]


# The entries of each result, in order.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda array: array,
    "reshape": lambda array, dimensions, **_: array.transpose(dimensions or range(array.ndim)),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array,
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "stop_gradient": lambda array: array,
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: np.split(array, array.shape[axis], axis),
}
# A call of the maths library would keep its whole kernel from being vectorised.
_CALLS = "atan2 cos erf exp expm1 log log1p logistic pow sin tan tanh".split()
_KNOWN = ELEMENTWISE.difference(_CALLS).union(MOVES, JOINS, ["reduce"])
_DTYPES = "bool", "float32", "float64", "int32", "int64", "uint32"


def is_known(operation: Operation) -> bool:
    """Whether `by_numbers` can do it."""
    kinds = (value.kind for value in (*operation.inputs, *operation.outputs))
    return operation.name in _KNOWN and all(k.size and k.dtype.name in _DTYPES for k in kinds)


def boxed(numbers: Any, shape: tuple[int, ...]) -> Any:
    return np.fromiter(numbers, object).reshape(shape)


def by_numbers(operation: Operation, arrays: list[Any], bind: Bind) -> list[Any]:
    name, equation, kinds = operation.name, operation.equation, [v.kind for v in operation.outputs]
    if name in MOVES:
        moved = MOVES[name](*arrays, **equation.params)
        parts = moved if isinstance(moved, list) else [moved]
        return [part.reshape(kind.shape) for part, kind in zip(parts, kinds, strict=True)]
    if name in ELEMENTWISE:
        each = partial(bind, equation.primitive, equation.params)
        operands = (array.flat for array in np.broadcast_arrays(*arrays))
        return [boxed(map(each, *operands), kinds[0].shape)]

    def join(left: Any, right: Any) -> Any:
        if name in JOINS:
            return [bind(JOINS[name], {}, *left, *right)]
        return _called(equation.params["jaxpr"], [*left, *right], bind)

    axes = equation.params["axes" if name in JOINS else "dimensions"]
    lines = (np.moveaxis(array, axes, range(-len(axes), 0)) for array in arrays[: len(kinds)])
    rows = zip(*(line.reshape(kinds[0].size, -1) for line in lines), strict=True)
    totals = zip(*(reduce(join, zip(*row, strict=True)) for row in rows), strict=True)
    return [boxed(numbers, kinds[0].shape) for numbers in totals]


def _called(closed: Any, numbers: list[Any], bind: Bind) -> list[Any]:
    def place(operation: Operation) -> list[Value]:
        equation, operands = operation.equation, (value.array for value in operation.inputs)
        operation.outputs[0].array = bind(equation.primitive, equation.params, *operands)
        return operation.outputs

    return [value.array for value in unfold(closed, [Value(None, n) for n in numbers], place)]
