"""A jaxpr as one flat list of operations, which can be put in another order."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

from jaxkacz._numerics.marks import mark_of


class Value:
    def __init__(self, kind: Any, array: Any = None, source: "Operation | None" = None) -> None:
        self.kind, self.array, self.source = kind, array, source


class Operation:
    def __init__(self, equation: Any, inputs: list[Value]) -> None:
        self.equation, self.inputs = equation, inputs
        self.name: str = mark_of(equation) or equation.primitive.name
        self.outputs = [Value(variable.aval, source=self) for variable in equation.outvars]

    @property
    def size(self) -> int:
        """That of its largest array."""
        return max(value.kind.size for value in (*self.inputs, *self.outputs))


def unfold(
    closed: Any, inputs: Sequence[Value], place: Callable[[Operation], Sequence[Value]]
) -> list[Value]:
    """The jaxpr's results. `place` gets each operation, and gives what stands for its outputs."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False)
    given = *(Value(variable.aval, array) for variable, array in constants), *inputs
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any) -> Value:
        return Value(atom.aval, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = place(Operation(equation, list(map(read, equation.invars))))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def needed(operations: list[Operation], results: list[Value]) -> list[Operation]:
    """Those that the results depend on, or that have effects."""
    live = {value.source for value in results}
    for operation in reversed(operations):
        if operation in live or operation.equation.effects:
            live.update([operation], (value.source for value in operation.inputs))
    return [operation for operation in operations if operation in live]


def in_rounds(
    operations: list[Operation], members: set[Operation]
) -> list[tuple[list[Operation], list[Operation]]]:
    """The fewest rounds that each run some other operations, and then some `members` together.

    A member runs as late as it can, so that a round whose members nothing awaits has none.
    """
    turn: dict[Any, int] = {None: 0}
    for operation in operations:
        sources = (value.source for value in operation.inputs)
        waits = operation not in members
        turn[operation] = max((turn[s] + (waits and s in members) for s in sources), default=0)
    last = max(turn.values())
    turn.update(dict.fromkeys(members, last))
    for operation in reversed(operations):
        latest = turn[operation] - (operation not in members)
        for source in members.intersection(value.source for value in operation.inputs):
            turn[source] = min(turn[source], latest)
    rounds: list[tuple[list[Operation], list[Operation]]] = [([], []) for _ in range(last + 1)]
    for operation in operations:
        rounds[turn[operation]][operation in members].append(operation)
    return rounds
