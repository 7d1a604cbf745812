"""`vmap` with the batch as the last axis of every intermediate array, for the CPU.

`jax.vmap` puts the batch first, so each kernel's inner loop runs over a member's few numbers and
cannot use vector instructions. Here JAX's basic operations keep the batch innermost, and short sums
are written out. Any other operation is left to `jax.vmap`. It has no derivative.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxkacz._numerics.fusion import fence, jointly
from jaxkacz._numerics.sums import WRITTEN_OUT, is_short, long_sum, short_product, terms_of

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
    if jnp.shape(value) == (*shape, size):
        return value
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
    if name == "jit" and options["name"] == "fence":  # what the members share stays shared
        held = iter(fence(list(compress(values, mapped))))
        return [next(held) if own else value for value, own in zip(values, mapped, strict=True)]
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
    if name in ELEMENTWISE and name != "select_n":  # these take a shared number as it is
        pairs = zip(values, kinds, strict=True)
        return bind(*(_spread(v, shape, k.ndim, size) if jnp.ndim(v) else v for v, k in pairs))
    if name == "select_n":
        return bind(*spread(shape))
    if name in ("concatenate", "stack"):
        axis = options["axis" if name == "stack" else "dimension"]
        if not 2 < len(values) == shape[axis] <= WRITTEN_OUT or not all(k.size for k in kinds):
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
    if name in _JOINS and is_short(kinds[0].shape, options["axes"]):
        return reduce(_JOINS[name], terms_of(values[0], options["axes"]))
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
        if is_short(kinds[0].shape, numbers[0][0]):
            return fence(short_product(spread(), numbers, equation.outvars[0].aval))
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
