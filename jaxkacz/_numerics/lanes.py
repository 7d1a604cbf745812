"""`vmap` with the batch as the last axis of every intermediate array, for the CPU.

`jax.vmap` puts the batch first, so each kernel's inner loop runs over a member's few numbers and
cannot use vector instructions. Here JAX's basic operations keep the batch innermost, and short sums
are written out. Any other operation is left to `jax.vmap`. It has no derivative.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxkacz._numerics.control import fence

# Longer sums take more time to compile than they save.
_WRITTEN_OUT = 12

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 convert_element_type copy cos div eq erf exp expm1 ge gt "
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n "
    "sign sin sqrt square sub tan tanh xor".split()
)
_JOINS: dict[str, Callable[..., Any]] = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.bitwise_and,
    "reduce_or": jnp.bitwise_or,
}


@jax.jit
def settled(*values: Any) -> Any:
    """The same values. XLA repeats cheap work, even a sine, in each kernel that needs it; this asks
    for them to be computed once. A branch does that for a batch, and a square root for flags."""
    leaves, structure = jax.tree.flatten(values)
    if all(leaf.dtype == bool and leaf.ndim == 0 for leaf in leaves):
        leaves = [root > 0 for root in jnp.sqrt(jnp.stack(leaves).astype(jnp.float32))]
    else:  # JAX would hand the inputs on behind the call's back
        leaves = list(map(jnp.copy, leaves))
    return jax.tree.unflatten(structure, leaves)


def jointly(tree: Any) -> Any:
    """The same values, by one kernel for each shape. Only a reduction can have several results on
    the CPU, so each value is reduced with a copy of itself."""

    def either(left: list[Array], right: list[Array]) -> list[Array]:
        return [lax.select(a.astype(bool), a, b) for a, b in zip(left, right, strict=True)]

    leaves, structure = jax.tree.flatten(tree)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves if leaf.size):
        places = [place for place, leaf in enumerate(leaves) if leaf.shape == shape]
        if len(places) > 1:
            pairs = [lax.broadcast(leaves[place], (2,)) for place in places]
            zeros = [np.zeros((), pair.dtype) for pair in pairs]
            for place, leaf in zip(places, lax.reduce(pairs, zeros, either, (0,)), strict=True):
                leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def in_lanes(function: Callable[..., Any], size: int, mapped: Any, *arguments: Any) -> Any:
    """`function` of each member. `mapped` tells for each leaf whether it has the last axis."""
    leaves, structure = jax.tree.flatten(arguments)
    pairs = zip(leaves, jax.tree.leaves(jax.tree.broadcast(mapped, arguments)), strict=True)
    kinds = [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) if own else a for a, own in pairs]
    closed, result = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(structure, kinds)
    )
    return jax.tree.unflatten(jax.tree.structure(result), _spread_results(closed, size, *leaves))


def _spread(value: Any, shape: tuple[int, ...], rank: int, size: int) -> Array:
    """A value of this `rank`, with or without the batch, as a batch of arrays of this `shape`."""
    axes = (*range(rank), len(shape)) if jnp.ndim(value) > rank else range(rank)
    return lax.broadcast_in_dim(value, (*shape, size), tuple(axes))


def _spread_results(closed: Any, size: int, *inputs: Any) -> list[Array]:
    pairs = zip(_evaluate(closed, size, inputs), closed.out_avals, strict=True)
    return [_spread(value, kind.shape, kind.ndim, size) for value, kind in pairs]


def _evaluate(closed: Any, size: int, inputs: Any) -> list[Any]:
    """A value has the batch if it has one more axis than its variable."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(
        zip(
            (*jaxpr.constvars, *jaxpr.invars),
            (*getattr(closed, "consts", ()), *inputs),
            strict=True,
        )
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, size, list(map(read, equation.invars)))
        results = results if isinstance(results, list | tuple) else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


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
    if name == "jit" and options["name"] == "settled":
        # Single flags cost little to repeat, and a fence would hide those that are constant.
        return values if all(k.dtype == bool and not k.ndim for k in kinds) else fence(spread())
    if name == "jit":
        return _evaluate(options["jaxpr"], size, values)
    if name == "cond" and not mapped[0] and not options.get("branches_platforms"):
        branches = [partial(_spread_results, branch, size) for branch in options["branches"]]
        return lax.switch(values[0], branches, *values[1:])
    if name == "scan" and not any(mapped[len(values) - 1 :]) and _is_plain(equation):
        return _scan(equation, size, values)
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in ELEMENTWISE:
        return bind(*spread(shape))
    if name in ("concatenate", "stack"):
        axis = options["axis" if name == "stack" else "dimension"]
        if not 2 < len(values) == shape[axis] <= _WRITTEN_OUT or not all(k.size for k in kinds):
            return bind(*spread())
        # XLA's own kernel would branch at every entry, and so not be vectorised.
        layers = [jnp.expand_dims(v, axis) if name == "stack" else v for v in spread()]
        which = lax.broadcasted_iota("int32", (*shape, size), axis)
        return lax.select_n(which, *(jnp.broadcast_to(layer, which.shape) for layer in layers))
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(
            values[0], (*shape, size), (*options["broadcast_dimensions"], len(shape))
        )
    if name == "reshape" and options["dimensions"] is None:
        return values[0].reshape(*shape, size)
    if name in _JOINS and _is_short(kinds[0].shape, options["axes"]):
        return reduce(_JOINS[name], _terms(values[0], options["axes"]))
    if name == "reduce" and shape == () and _is_short(kinds[0].shape, options["dimensions"]):
        count = len(equation.outvars)
        terms = zip(
            *(_terms(value, options["dimensions"]) for value in spread()[:count]), strict=True
        )
        return reduce(lambda a, b: tuple(_spread_results(options["jaxpr"], size, *a, *b)), terms)
    if name == "dot_general" and math.prod(shape) <= 2 * _WRITTEN_OUT**2:
        numbers = options["dimension_numbers"]
        if _is_short(kinds[0].shape, numbers[0][0]):
            return fence(_product(*spread(), numbers, equation.outvars[0].aval))
    if name == "dynamic_slice" and not any(mapped[1:]):
        return lax.dynamic_slice(
            values[0], (*values[1:], jnp.zeros_like(values[-1])), (*shape, size)
        )
    axes = [-1 if own else None for own in mapped]
    if name == "custom_vmap_call" and shape == () and len(values) == len(equation.outvars) == 1:
        try:  # its rule may give one answer for the whole batch
            return jax.vmap(bind, axes, None)(*values)
        except ValueError:
            pass
    return jax.vmap(bind, axes, -1)(*values)


def _product(left: Array, right: Array, numbers: Any, kind: Any) -> Array:
    """A `dot_general`, written out. Its axes are the shared ones, the left's, and the right's."""
    sides, taken = [], len(numbers[1][0])
    for value, summed, shared in zip((left, right), *numbers, strict=True):
        own = [axis for axis in range(value.ndim - 1) if axis not in (*summed, *shared)]
        value = value.astype(kind.dtype).transpose(*summed, *shared, *own, -1)
        axes = *range(len(shared)), *range(taken, taken + len(own)), kind.ndim
        spread = partial(lax.broadcast_in_dim, shape=(*kind.shape, value.shape[-1]))
        terms = _terms(value, range(len(summed)))
        sides.append([spread(term, broadcast_dimensions=axes) for term in terms])
        taken += len(own)
    return reduce(jnp.add, map(jnp.multiply, *sides))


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


def _is_short(shape: tuple[int, ...], axes: Any) -> bool:
    return 0 < math.prod(shape[axis] for axis in axes) <= _WRITTEN_OUT


def _terms(value: Array, axes: Any) -> list[Array]:
    terms = [value]
    for axis in sorted(axes, reverse=True):
        terms = [
            lax.index_in_dim(term, i, axis, False)
            for term in terms
            for i in range(value.shape[axis])
        ]
    return terms
