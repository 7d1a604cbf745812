"""Sums within each member of a batch that is the last axis, in forms that XLA vectorises."""

import math
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Longer sums take more time to compile than they save.
WRITTEN_OUT = 12
# Sums along one axis of a matrix save more: the library would transpose it, or take the members
# one by one.
MULTIPLIED_OUT = 64


def is_short(shape: tuple[int, ...], axes: Any, most: int = WRITTEN_OUT) -> bool:
    return 0 < math.prod(shape[axis] for axis in axes) <= most


def terms_of(value: Array, axes: Any) -> list[Array]:
    terms = [value]
    for axis in sorted(axes, reverse=True):
        terms = [part for term in terms for part in jnp.unstack(term, axis=axis)]
    return terms


def short_product(operands: list[Array], numbers: Any, kind: Any) -> Array:
    """A `dot_general`, written out. Its axes are the shared ones, the left's, and the right's."""
    sides, taken = [], len(numbers[1][0])
    for value, summed, shared in zip(operands, *numbers, strict=True):
        own = [axis for axis in range(value.ndim - 1) if axis not in (*summed, *shared)]
        value = value.astype(kind.dtype).transpose(*summed, *shared, *own, -1)
        axes = *range(len(shared)), *range(taken, taken + len(own)), kind.ndim
        spread = partial(lax.broadcast_in_dim, shape=(*kind.shape, value.shape[-1]))
        terms = terms_of(value, range(len(summed)))
        sides.append([spread(term, broadcast_dimensions=axes) for term in terms])
        taken += len(own)
    return reduce(jnp.add, map(jnp.multiply, *sides))


def long_sum(value: Array, shape: tuple[int, ...]) -> Array:
    """Over the axes before those of `shape`. A product sums faster than a reduction does."""
    kept = value.shape[-1 - len(shape) :]
    lines = value.reshape(math.prod(value.shape[: -len(kept)]), math.prod(kept))
    return (jnp.ones(len(lines), value.dtype) @ lines).reshape(kept)
