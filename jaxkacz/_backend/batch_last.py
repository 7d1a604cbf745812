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
from jax.extend.core import Literal

from jaxkacz._backend.fusion import fusion_barrier, jointly
from jaxkacz._backend.marks import mark_of
from jaxkacz._backend.sums import (
    MULTIPLIED_OUT,
    WRITTEN_OUT,
    is_short,
    long_sum,
    short_product,
    terms_of,
)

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


def _evaluate(closed: Any, size: int, inputs: Sequence[Any]) -> list[Any]:
    """The jaxpr's results. A value has the batch if it has one more axis than its variable."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, size, list(map(read, equation.invars)))
        results = results if isinstance(results, list | tuple) else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def batch_last(function: Callable[..., Any], size: int, mapped: Any, *arguments: Any) -> Any:
    """`function` of each member. `mapped` tells for each leaf whether it has the last axis."""
    leaves, structure = jax.tree.flatten(arguments)
    pairs = zip(leaves, jax.tree.leaves(jax.tree.broadcast(mapped, arguments)), strict=True)
    kinds = [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) if own else a for a, own in pairs]
    closed, result = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(structure, kinds)
    )
    return jax.tree.unflatten(jax.tree.structure(result), _spread_results(closed, size, *leaves))


def count_true(mask: Array) -> Array:
    """In one kernel: XLA splits a long reduction into several, unless it has two results."""
    ones, zero = mask.astype(jnp.int32), jnp.int32(0)
    both = lax.reduce((ones, ones), (zero, zero), lambda a, b: (a[0] + b[0], a[1] | b[1]), (0,))
    return jnp.maximum(*both)


def _spread(value: Any, shape: tuple[int, ...], rank: int, size: int) -> Array:
    """A value of this `rank`, with or without the batch, as a batch of arrays of this `shape`."""
    if jnp.shape(value) == (*shape, size):
        return value
    axes = (*range(rank), len(shape)) if jnp.ndim(value) > rank else range(rank)
    return lax.broadcast_in_dim(value, (*shape, size), tuple(axes))


def _spread_results(closed: Any, size: int, *inputs: Any) -> list[Array]:
    pairs = zip(_evaluate(closed, size, inputs), closed.out_avals, strict=True)
    return [_spread(value, kind.shape, kind.ndim, size) for value, kind in pairs]


def _apply(equation: Any, size: int, values: list[Any]) -> Any:
    name, options, kinds = (
        equation.primitive.name,
        equation.params,
        [v.aval for v in equation.invars],
    )
    mapped = [jnp.ndim(value) > kind.ndim for value, kind in zip(values, kinds, strict=True)]
    bind = partial(_bind, equation)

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
    if name == "scan" and _is_plain(equation) and not mapped[-1]:  # the array that it runs over
        return _scan(equation, size, values)
    if name == "while" and equation.outvars and not equation.effects:
        return _while(equation, size, values)
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in ELEMENTWISE and name != "select_n":  # these take a shared number as it is
        pairs = zip(values, kinds, strict=True)
        return bind(*(_spread(v, shape, k.ndim, size) if jnp.ndim(v) else v for v, k in pairs))
    if name == "select_n":
        return bind(*spread(shape))
    if name in ("concatenate", "stack"):
        axis = options["axis" if name == "stack" else "dimension"]
        are_layers = len(values) == shape[axis] and all(kind.size for kind in kinds)
        if not (are_layers and 2 < len(values) <= WRITTEN_OUT):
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
        count = len(equation.outvars)  # the initial values follow; JAX requires them to be neutral
        terms = zip(
            *(terms_of(value, options["dimensions"]) for value in spread()[:count]), strict=True
        )
        return reduce(lambda a, b: tuple(_spread_results(options["jaxpr"], size, *a, *b)), terms)
    # XLA would fuse a written-out sum with several results into each reader; `jointly` stops that.
    if name == "reduce_sum" and shape and is_short(kinds[0].shape, options["axes"], MULTIPLIED_OUT):
        return jointly(reduce(jnp.add, terms_of(values[0], options["axes"])))
    if name == "reduce_sum" and options["axes"] == tuple(range(len(options["axes"]))):
        return long_sum(values[0], shape)
    if name == "reduce" and shape == ():  # XLA would compute its terms a member at a time
        count = len(equation.outvars)
        return _by_vmap(equation, [*jointly(spread()[:count]), *values[count:]])
    if name == "dot_general" and math.prod(shape) <= 2 * WRITTEN_OUT**2:  # about a small JᵀJ
        numbers = options["dimension_numbers"]
        if is_short(kinds[0].shape, numbers[0][0], MULTIPLIED_OUT if all(mapped) else WRITTEN_OUT):
            return jointly(short_product(spread(), numbers, equation.outvars[0].aval))
    if name == "dynamic_slice" and not any(mapped[1:]):
        # Not `lax.dynamic_slice`, which wraps a negative start that the primitive clamps.
        return equation.primitive.bind(
            *values, jnp.zeros_like(values[-1]), slice_sizes=(*shape, size)
        )
    return _by_vmap(equation, values)


def _bind(equation: Any, *values: Any) -> Any:
    return equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params))


def _by_vmap(equation: Any, values: list[Any]) -> Any:
    pairs = zip(values, equation.invars, strict=True)
    axes = [-1 if jnp.ndim(value) > variable.aval.ndim else None for value, variable in pairs]
    return jax.vmap(partial(_bind, equation), axes, -1)(*values)


def _call(mark: str | None, body: Any, size: int, values: list[Any], mapped: list[bool]) -> Any:
    if mark == "anywhere":
        return count_true(values[0]) > 0
    if mark not in ("fusion_barrier", "materialise"):
        return _evaluate(body, size, values)
    # What the members share stays shared. A fusion_barrier leaves XLA free to use several threads.
    held = iter(
        (fusion_barrier if mark == "fusion_barrier" else jointly)(list(compress(values, mapped)))
    )
    return [next(held) if own else value for value, own in zip(values, mapped, strict=True)]


def _layered(layers: list[Array], axis: int) -> Array:
    """Their concatenation. XLA's own would branch at every entry, and so not be vectorised."""
    shape = (*layers[0].shape[:axis], len(layers), *layers[0].shape[axis + 1 :])
    whole, *others = (lax.broadcast_in_dim(a, shape, range(len(shape))) for a in layers)
    for mask, layer in zip(np.eye(len(layers), dtype=bool)[1:], others, strict=True):
        whole = lax.select(lax.broadcast_in_dim(mask, shape, (axis,)), layer, whole)
    return whole


def _while(equation: Any, size: int, values: list[Any]) -> list[Array]:
    """It runs until no member goes on, and a member that has stopped keeps its values."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    if test.out_avals[0].shape:  # F's own `vmap` has batched the loop already
        return _by_vmap(equation, values)

    def tested(carry: list[Array]) -> tuple[Array, list[Array]]:
        return _spread_results(test, size, *values[:first], *carry)[0], carry

    def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, old = state
        new = _spread_results(body, size, *values[first:second], *old)
        masks = (jnp.broadcast_to(going, leaf.shape) for leaf in old)
        return tested(list(map(lax.select, masks, new, old)))

    pairs = zip(values[second:], body.out_avals, strict=True)
    start = tested([_spread(value, kind.shape, kind.ndim, size) for value, kind in pairs])
    return lax.while_loop(lambda state: count_true(state[0]) > 0, advance, start)[1]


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
