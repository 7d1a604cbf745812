"""A traced computation without its constants, which compares equal by structure."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from jaxkacz._backend.marks import marked


@dataclass(frozen=True)
class Step:
    """One operation. Steps with equal keys compute the same values."""

    key: Hashable
    operands: tuple[int, ...]
    run: Callable[..., Sequence[Any]] = field(compare=False)
    results: int = 1
    rules: tuple[Hashable, ...] = field(default=(), compare=False)  # custom derivatives in it
    fixed: frozenset[Any] = field(default=frozenset(), compare=False)  # literals in it
    gathers: bool = field(default=False, compare=False)
    # For `unguarded_indices`:
    name: str = field(default="", compare=False)  # of its primitive
    is_integral: bool = field(default=True, compare=False)  # whether it gives integers or booleans
    indexed: tuple[int, ...] = field(default=(), compare=False)  # as `indexed_sizes` gives them
    # A `jit`'s body, and how many of the operands are the values lifted from that.
    inlined: "tuple[Program, int] | None" = field(default=None, compare=False)


@dataclass(frozen=True)
class Program:
    """Slots count the inputs and then each step's results. Slot `~i` is the i-th lifted value."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    types: tuple[Any, ...]  # of the lifted values and the inputs
    rules: tuple[Hashable, ...]  # equal ones give equal derivatives
    is_open: bool = False  # whether a rule reads a tracer, so that it must not be behind `jit`

    @cached_property
    def shape(self) -> "Program":
        """Equal for all programs that give the same values, whatever their derivatives."""
        return replace(self, rules=()) if self.rules else self

    @cached_property
    def fixed(self) -> frozenset[Any]:
        """The numbers that are compiled in."""
        return frozenset().union(*(step.fixed for step in self.steps))

    @cached_property
    def gathers(self) -> bool:
        """Whether it indexes an array by computed indices, so that its vjp scatters."""
        return any(step.gathers for step in self.steps)

    @cached_property
    def indexes(self) -> bool:
        """Whether it has a read that `unguarded_indices` looks at."""
        return any(any(s.indexed) or (s.inlined and s.inlined[0].indexes) for s in self.steps)

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs, self.types, self.rules))

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, values: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        return self.evaluate(values, inputs, lambda step, operands: step.run(*operands))

    def evaluate(
        self,
        values: Sequence[Any],
        inputs: Sequence[Any],
        run: Callable[[Step, list[Any]], Sequence[Any]],
    ) -> list[Any]:
        """The outputs, if `run(step, operands)` gives each step's results."""
        slots = list(inputs)

        def read(slot: int) -> Any:
            return values[~slot] if slot < 0 else slots[slot]

        for step in self.steps:
            slots.extend(run(step, list(map(read, step.operands))))
        return list(map(read, self.outputs))

    @cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """The same behind `jit`, so that JAX traces, differentiates and lowers it only once."""

        def user_function(values: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
            return self(values, inputs)

        return user_function if self.is_open else marked(user_function)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Captured:
    """A pure function, as a pytree whose leaves are all the values that it reads."""

    values: list[Any]
    program: Program = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})  # of its result

    @property
    def opened(self) -> "Captured":
        return replace(self, program=replace(self.program, is_open=True))

    def __call__(self, *arguments: Any) -> Any:
        leaves = self.program.jitted(self.values, jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, leaves)


def bind(primitive: Any, parameters: dict[str, Any], *operands: Any) -> list[Any]:
    """The results of an operation from a jaxpr."""
    results = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return list(results) if primitive.multiple_results else [results]


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Its operations, with those inside its calls, loops and branches."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def bytes_written(jaxpr: Any) -> int:
    """The size of all the results of its operations, as a measure of its cost."""
    kinds = (variable.aval for equation in all_equations(jaxpr) for variable in equation.outvars)
    return sum(kind.size * kind.dtype.itemsize for kind in kinds if hasattr(kind, "dtype"))
