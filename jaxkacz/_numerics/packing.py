"""A pytree with its scalars in a few arrays, for the carry of a loop.

Each scalar in a carry costs a kernel or a copy. Where more than eight of those are ready at once,
XLA also wakes another CPU thread, which takes as long as a whole small solve.
"""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

# XLA computes this many entries of a stack in one kernel, and more each in its own.
_FUSED = 7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    stacks: dict[str, list[Array]]
    others: list[Any]
    structure: Any = field(metadata={"static": True})
    kinds: tuple[Any, ...] = field(metadata={"static": True})  # of the scalars; None for others

    @property
    def value(self) -> T:
        supplies = {
            name: chain.from_iterable(map(jnp.unstack, stacks))
            for name, stacks in self.stacks.items()
        }
        others = iter(self.others)
        leaves = [
            next(others) if kind is None else next(supplies[_stack_of(kind)]).astype(kind)
            for kind in self.kinds
        ]
        return jax.tree.unflatten(self.structure, leaves)


def _stack_of(kind: np.dtype) -> str:
    return "int32" if kind == np.bool_ else kind.name


def _scalar_kind(leaf: Any) -> Any:
    kind = jnp.result_type(leaf)
    return None if jnp.ndim(leaf) or jnp.issubdtype(kind, jax.dtypes.extended) else kind


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple(map(_scalar_kind, leaves))
    groups: dict[str, list[Array]] = {}
    others = []
    for leaf, kind in zip(leaves, kinds, strict=True):
        if kind is None:
            others.append(leaf)
        else:
            groups.setdefault(_stack_of(kind), []).append(jnp.asarray(leaf, _stack_of(kind)))
    stacks = {
        name: [jnp.stack(group[at : at + _FUSED]) for at in range(0, len(group), _FUSED)]
        for name, group in groups.items()
    }
    return Packed(stacks, others, structure, kinds)
