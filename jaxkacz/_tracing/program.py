"""A traced computation without its constants, which compares equal by structure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax


@dataclass(frozen=True)
class Step:
    """One operation. Steps with equal keys compute the same."""

    key: Hashable
    operands: tuple[int, ...]
    run: Callable[..., Sequence[Any]] = field(compare=False)


@dataclass(frozen=True)
class Program:
    """Slots count the inputs and then each step's results. Slot `~i` is the i-th lifted value."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    types: tuple[Any, ...]  # of the lifted values and the inputs

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs, self.types))

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, values: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        slots = list(inputs)

        def read(slot: int) -> Any:
            return values[~slot] if slot < 0 else slots[slot]

        for step in self.steps:
            slots.extend(step.run(*map(read, step.operands)))
        return list(map(read, self.outputs))

    @cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """The same behind `jit`, so that JAX traces, differentiates and lowers it only once."""

        def evaluate(values: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
            return self(values, inputs)

        return jax.jit(evaluate)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Captured:
    """A pure function, as a pytree whose leaves are all the values that it reads."""

    values: list[Any]
    program: Program = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})  # of its result

    def __call__(self, *arguments: Any) -> Any:
        leaves = self.program.jitted(self.values, jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, leaves)
