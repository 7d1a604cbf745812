"""A pytree with its scalars and short vectors in a few arrays, for the carry of a loop.

Each leaf of a carry costs a kernel or a copy. Where more than eight of those are ready at once,
XLA also wakes another CPU thread, which takes as long as a whole small solve.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

# XLA computes this many entries of a stack in one kernel, and more each in its own.
_FUSED = 7
_FLAGS = 31  # in one integer
_SHORT = 32  # longer vectors gain nothing from it, and a batch of them loses

_Kind = tuple[str, tuple[int, ...]]  # a dtype and a shape
_FLAG, _WORD = ("bool", ()), ("int32", ())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    stacks: dict[_Kind, list[Array]]
    others: list[Any]
    structure: Any = field(metadata={"static": True})
    kinds: tuple[Any, ...] = field(metadata={"static": True})  # None for the others

    @property
    def value(self) -> T:
        supplies: dict[_Kind, Iterator[Array]] = {
            kind: chain.from_iterable(map(jnp.unstack, stacks))
            for kind, stacks in self.stacks.items()
        }
        words = [next(supplies[_WORD]) for _ in range(0, self.kinds.count(_FLAG), _FLAGS)]
        supplies[_FLAG] = (word & 1 << bit != 0 for word in words for bit in range(_FLAGS))
        others = iter(self.others)
        leaves = [next(others if kind is None else supplies[kind]) for kind in self.kinds]
        return jax.tree.unflatten(self.structure, leaves)


def _kind(leaf: Any) -> _Kind | None:
    dtype, shape = jnp.result_type(leaf), jnp.shape(leaf)
    if not shape:
        return None if jnp.issubdtype(dtype, jax.dtypes.extended) else (dtype.name, shape)
    is_short = len(shape) == 1 and shape[0] <= _SHORT and jnp.issubdtype(dtype, jnp.floating)
    return (dtype.name, shape) if is_short and not any(jax.typeof(leaf).sharding.spec) else None


def _in_groups(items: list[Array], size: int) -> list[list[Array]]:
    return [items[at : at + size] for at in range(0, len(items), size)]


def _as_word(flags: list[Array]) -> Array:
    bits = (lax.select(flag, np.int32(1 << bit), np.int32(0)) for bit, flag in enumerate(flags))
    return reduce(jnp.bitwise_or, bits)


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple(map(_kind, leaves))
    groups: dict[Any, list[Array]] = defaultdict(list)
    for leaf, kind in zip(leaves, kinds, strict=True):
        groups[kind].append(leaf if kind is None else jnp.asarray(leaf, kind[0]))
    others, flags = groups.pop(None, []), groups.pop(_FLAG, [])
    groups[_WORD][:0] = map(_as_word, _in_groups(flags, _FLAGS))
    stacks = {kind: list(map(jnp.stack, _in_groups(own, _FUSED))) for kind, own in groups.items()}
    return Packed(stacks, others, structure, kinds)
