"""`vmap` with the batch as the last axis of every intermediate array, for the CPU.

`jax.vmap` puts the batch first, so each kernel's inner loop runs over a member's few numbers and
cannot use vector instructions. Here JAX's basic operations keep the batch innermost, and short sums
are written out. Any other operation is left to `jax.vmap`. It has no derivative.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._batching.graph import Operation, Value, unfold
from jaxkacz._batching.sums import (
    MULTIPLIED_OUT,
    WRITTEN_OUT,
    is_short,
    long_sum,
    short_product,
    terms_of,
)
from jaxkacz._numerics.fusion import fence, jointly
from jaxkacz._numerics.marks import mark_of
from jaxkacz._numerics.vectors import totals

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 convert_element_type copy cos div eq erf exp expm1 ge gt "
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n "
    "sign sin sqrt square sub tan tanh xor".split()
)
JOINS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}


def evaluate(closed: Any, size: int, inputs: Sequence[Any]) -> list[Any]:
    """A value has the batch if it has one more axis than its variable."""

    def place(operation: Operation) -> list[Value]:
        found = apply(operation.equation, size, [value.array for value in operation.inputs])
        return [Value(None, array) for array in found]

    return [value.array for value in unfold(closed, [Value(None, a) for a in inputs], place)]


def in_lanes(
    function: Callable[..., Any], size: int, mapped: Any, *arguments: Any, by: Any = evaluate
) -> Any:
    """`function` of each member. `mapped` tells for each leaf whether it has the last axis."""
    leaves, structure = jax.tree.flatten(arguments)
    pairs = zip(leaves, jax.tree.leaves(jax.tree.broadcast(mapped, arguments)), strict=True)
    kinds = [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) if own else a for a, own in pairs]
    closed, result = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(structure, kinds)
    )
    results = _spread_results(closed, size, *leaves, by=by)
    return jax.tree.unflatten(jax.tree.structure(result), results)


def count_true(mask: Array) -> Array:
    """In one kernel: XLA splits a long reduction into several, unless it has two results."""
    ones = mask.astype(jnp.int32)
    return jnp.maximum(*totals([ones], [ones]))


def _spread(value: Any, shape: tuple[int, ...], rank: int, size: int) -> Array:
    """A value of this `rank`, with or without the batch, as a batch of arrays of this `shape`."""
    if jnp.shape(value) == (*shape, size):
        return value
    axes = (*range(rank), len(shape)) if jnp.ndim(value) > rank else range(rank)
    return lax.broadcast_in_dim(value, (*shape, size), tuple(axes))


def _spread_results(closed: Any, size: int, *inputs: Any, by: Any = evaluate) -> list[Array]:
    pairs = zip(by(closed, size, inputs), closed.out_avals, strict=True)
    return [_spread(value, kind.shape, kind.ndim, size) for value, kind in pairs]


def apply(equation: Any, size: int, values: list[Any]) -> Sequence[Any]:
    results = _apply(equation, size, values)
    return results if isinstance(results, list | tuple) else [results]


def _apply(equation: Any, size: int, values: list[Any]) -> Any:
    name, options, kinds = (
        equation.primitive.name,
        equation.params,
        [v.aval for v in equation.invars],
    )
    mapped = [jnp.ndim(value) > kind.ndim for value, kind in zip(values, kinds, strict=True)]

    def bind(*values: Any) -> Any:
        return equation.primitive.bind(*values, **equation.primitive.get_bind_params(options))

    def spread(shape: Any = None) -> list[Array]:
        pairs = zip(values, kinds, strict=True)
        return [
            _spread(v, kind.shape if shape is None else shape, kind.ndim, size) for v, kind in pairs
        ]

    if not any(mapped):
        return bind(*values)
    if name == "jit":
        return _call(mark_of(equation), options["jaxpr"], size, values, mapped)
    if name == "cond" and not mapped[0] and not options.get("branches_platforms"):
        branches = [partial(_spread_results, branch, size) for branch in options["branches"]]
        return lax.switch(values[0], branches, *values[1:])
    if name == "scan" and not any(mapped[len(values) - 1 :]) and _is_plain(equation):
        return _scan(equation, size, values)
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in ELEMENTWISE and name != "select_n":  # these take a shared number as it is
        pairs = zip(values, kinds, strict=True)
        return bind(*(_spread(v, shape, k.ndim, size) if jnp.ndim(v) else v for v, k in pairs))
    if name == "select_n":
        return bind(*spread(shape))
    if name in ("concatenate", "stack"):
        axis = options["axis" if name == "stack" else "dimension"]
        if not 2 < len(values) == shape[axis] <= WRITTEN_OUT or not all(k.size for k in kinds):
            return bind(*spread())
        return _layered(
            [jnp.expand_dims(v, axis) if name == "stack" else v for v in spread()], axis
        )
    if name in ("split", "squeeze", "stop_gradient", "unstack"):
        return bind(*values)
    if name == "slice" and options["strides"] is None:
        ends = (*options["start_indices"], 0), (*options["limit_indices"], size)
        return lax.slice(values[0], *ends)
    if name == "transpose":
        return lax.transpose(values[0], (*options["permutation"], len(shape)))
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(
            values[0], (*shape, size), (*options["broadcast_dimensions"], len(shape))
        )
    if name == "reshape" and options["dimensions"] is None:
        return lax.reshape(values[0], (*shape, size))
    if name in JOINS and is_short(kinds[0].shape, options["axes"]):
        return reduce(JOINS[name].bind, terms_of(values[0], options["axes"]))
    if name == "reduce" and shape == () and is_short(kinds[0].shape, options["dimensions"]):
        count = len(equation.outvars)
        terms = zip(
            *(terms_of(value, options["dimensions"]) for value in spread()[:count]), strict=True
        )
        return reduce(lambda a, b: tuple(_spread_results(options["jaxpr"], size, *a, *b)), terms)
    if name == "reduce_sum" and options["axes"] == tuple(range(len(options["axes"]))):
        return long_sum(values[0], shape)
    if name == "reduce" and shape == ():  # XLA would compute its terms a member at a time
        count = len(equation.outvars)
        values[:count], mapped[:count] = jointly(spread()[:count]), [True] * count
    if name == "dot_general" and math.prod(shape) <= 2 * WRITTEN_OUT**2:
        numbers = options["dimension_numbers"]
        if is_short(kinds[0].shape, numbers[0][0], MULTIPLIED_OUT if all(mapped) else WRITTEN_OUT):
            return jointly(short_product(spread(), numbers, equation.outvars[0].aval))
    if name == "dynamic_slice" and not any(mapped[1:]):
        # Not `lax.dynamic_slice`, which wraps a negative start that the primitive clamps.
        return equation.primitive.bind(
            *values, jnp.zeros_like(values[-1]), slice_sizes=(*shape, size)
        )
    axes = [-1 if own else None for own in mapped]
    return jax.vmap(bind, axes, -1)(*values)


def _call(mark: str | None, body: Any, size: int, values: list[Any], mapped: list[bool]) -> Any:
    if mark == "anywhere":
        return count_true(values[0]) > 0
    if mark not in ("fence", "settled"):
        return evaluate(body, size, values)
    # What the members share stays shared. A fence leaves XLA free to use several threads.
    held = iter((fence if mark == "fence" else jointly)(list(compress(values, mapped))))
    return [next(held) if own else value for value, own in zip(values, mapped, strict=True)]


def _layered(layers: list[Array], axis: int) -> Array:
    """Their concatenation. XLA's own would branch at every entry, and so not be vectorised."""
    shape = (*layers[0].shape[:axis], len(layers), *layers[0].shape[axis + 1 :])
    whole, *others = (lax.broadcast_in_dim(a, shape, range(len(shape))) for a in layers)
    for mask, layer in zip(np.eye(len(layers), dtype=bool)[1:], others, strict=True):
        whole = lax.select(lax.broadcast_in_dim(mask, shape, (axis,)), layer, whole)
    return whole


def _is_plain(scan: Any) -> bool:
    """Whether it runs over one array, and gives nothing but its carry."""
    body = scan.params["jaxpr"]
    pairs = zip((*scan.invars, *scan.outvars), (*body.in_avals, *body.out_avals), strict=True)
    stacked = [
        index for index, (outer, inner) in enumerate(pairs) if outer.aval.shape != inner.shape
    ]
    return stacked == [len(scan.invars) - 1] and not scan.params["reverse"]


def _scan(equation: Any, size: int, values: list[Any]) -> list[Array]:
    body, first = equation.params["jaxpr"], len(values) - 1 - len(equation.outvars)
    pairs = zip(values[first:-1], body.out_avals, strict=True)

    def advance(carry: list[Array], item: Array) -> tuple[list[Array], None]:
        return _spread_results(body, size, *values[:first], *carry, item), None

    return lax.scan(
        advance, [_spread(v, kind.shape, kind.ndim, size) for v, kind in pairs], values[-1]
    )[0]
