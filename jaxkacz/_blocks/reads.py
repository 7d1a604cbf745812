"""Split a row's function f(x, row) into the few numbers that it reads of x, and the rest.

A *source* is an array whose entries each depend on at most one unknown: a leaf of x, perhaps
reshaped, scaled or joined to constants. A row indexes a source, or takes all of a small one. Only
the top level of f's trace is read; every operation that is not listed here is opaque.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxkacz._backend.batch_last import ELEMENTWISE
from jaxkacz._backend.fusion import sine_and_cosine
from jaxkacz._blocks.matrix import group_size
from jaxkacz._tracing.program import bind

# A source that is taken whole adds this many columns at most to every row's block.
_SMALL = 32
_INDEXING = ("gather", "dynamic_slice")
# They only move numbers around, so applied to the unknowns' labels they show where each one goes.
_MOVING = frozenset(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev "
    "scatter select_n slice split squeeze stack transpose unstack".split()
)
_UNARY_MOVES = (*_INDEXING, "reshape", "slice", "squeeze", "transpose")


class _Operation(NamedTuple):
    equation: Any
    inputs: list[int]
    outputs: list[int]

    def __call__(self, values: Iterable[Any]) -> list[Any]:
        primitive, parameters = self.equation.primitive, self.equation.params
        if primitive.name in ("sin", "cos"):
            return [sine_and_cosine(*values)[primitive.name == "cos"]]
        return bind(primitive, parameters, *values)


def _run(operations: list[_Operation], known: dict[int, Any]) -> dict[int, Any]:
    known = dict(known)
    for operation in operations:
        results = operation(known[slot] for slot in operation.inputs)
        known.update(zip(operation.outputs, results, strict=True))
    return known


@dataclass
class Reads:
    """f's operations by what they depend on. Values are numbered: x is 0, then the row's leaves."""

    constants: dict[int, Any] = field(default_factory=dict)
    kinds: list[Any] = field(default_factory=list)
    fixed: list[_Operation] = field(default_factory=list)
    of_x: list[_Operation] = field(default_factory=list)
    of_row: list[_Operation] = field(default_factory=list)
    of_both: list[_Operation] = field(default_factory=list)
    lookups: dict[int, list[_Operation]] = field(default_factory=dict)  # none for a whole source
    result: int = 0

    @property
    def count(self) -> int:
        """How many numbers a row reads."""
        read = (slot for source in self.lookups for slot in self._outputs(source))
        return sum(self.kinds[slot].size for slot in read)

    def elimination(self, rows: int) -> float:
        """The work of a factorisation's first round, in evaluations of the rows.

        To eliminate a group of unknowns, such as a pose, couples all that its rows read. This takes
        the source for which that is cheapest. Only shapes count, so the data may be traced.
        """
        total = sum(self.kinds[source].size for source in self.lookups)

        def work(source: int) -> float:
            size, group = self.kinds[source].size, group_size(self.kinds[source].shape)
            own = sum(self.kinds[slot].size for slot in self._outputs(source))
            coupled = rows * own / size * (self.count - group)
            return size * min(coupled, total - size * (own <= group)) ** 2

        written = sum(self.kinds[slot].size for step in self.of_both for slot in step.outputs)
        works = [work(source) for source, lookups in self.lookups.items() if lookups]
        return min(works, default=0) / (rows * (self.count + written))

    def _outputs(self, source: int) -> list[int]:
        return [lookup.outputs[0] for lookup in self.lookups[source]] or [source]

    def sources(self, x: Array) -> list[Array]:
        known = _run([*self.fixed, *self.of_x], {**self.constants, 0: x})
        return [known[source] for source in self.lookups]

    def labels(self, x: Array) -> list[Array]:
        """For each entry of each source, the unknown that it depends on, or -1."""
        fixed = _run(self.fixed, self.constants)
        labels = {0: jnp.arange(1, len(x) + 1, dtype=x.dtype)}
        for operation in self.of_x:
            if operation.equation.primitive.name in _MOVING:
                results = _moved(operation, labels, fixed)
            else:
                own = next(labels[slot] for slot in operation.inputs if slot in labels)
                results = [jnp.broadcast_to(own, self.kinds[operation.outputs[0]].shape)]
            for slot, result in zip(operation.outputs, results, strict=True):
                labels[slot] = result.astype(self.kinds[slot].dtype)
        return [labels[source].astype(jnp.int32) - 1 for source in self.lookups]

    def of_one_row(self, row: list[Any]) -> tuple[Callable[..., list[Array]], Callable[..., Array]]:
        """`take(sources)` gives what the row reads of each, flat, and `rest(reads)` its result."""
        known = _run([*self.fixed, *self.of_row], self.constants | dict(enumerate(row, 1)))

        def take(sources: list[Array]) -> list[Array]:
            def read(source: Array, lookups: list[_Operation]) -> Array:
                found = [op([source, *(known[s] for s in op.inputs[1:])])[0] for op in lookups]
                return jnp.concatenate([part.ravel() for part in found or [source]])

            return list(map(read, sources, self.lookups.values()))

        def rest(reads: list[Array]) -> Array:
            given = dict(known)
            for source, flat in zip(self.lookups, reads, strict=True):
                for slot in self._outputs(source):
                    kind = self.kinds[slot]
                    given[slot], flat = flat[: kind.size].reshape(kind.shape), flat[kind.size :]
            return _run(self.of_both, given)[self.result]

        return take, rest


def _moved(operation: _Operation, labels: dict[int, Array], fixed: dict[int, Any]) -> list[Array]:
    """The labels as tangents, so that a constant or a filler gets none."""
    own = {slot: labels[slot] for slot in operation.inputs if slot in labels}

    def move(own: dict[int, Array]) -> list[Array]:
        return operation((fixed | own)[slot] for slot in operation.inputs)

    return jax.jvp(move, (own,), (own,))[1]


def _flatten(closed: Any, inputs: list[int], reads: Reads, into: list[_Operation]) -> list[int]:
    """List the operations, with `jit` seen through, and give the numbers of the results."""
    jaxpr = getattr(closed, "jaxpr", closed)

    def new(kind: Any) -> int:
        reads.kinds.append(kind)
        return len(reads.kinds) - 1

    def constant(kind: Any, value: Any) -> int:
        reads.constants[slot := new(kind)] = value
        return slot

    def slots_of(atoms: Any) -> list[int]:
        return [constant(a.aval, a.val) if isinstance(a, Literal) else slots[a] for a in atoms]

    slots = dict(zip(jaxpr.invars, inputs, strict=True))
    slots |= {v: constant(v.aval, c) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    for equation in jaxpr.eqns:
        given = slots_of(equation.invars)
        if equation.primitive.name == "jit":
            outputs = _flatten(equation.params["jaxpr"], given, reads, into)
        else:
            outputs = [new(variable.aval) for variable in equation.outvars]
            into.append(_Operation(equation, given, outputs))
        slots.update(zip(equation.outvars, outputs, strict=True))
    return slots_of(jaxpr.outvars)


def _for_one_side(equation: Any, side: str) -> Any:
    """The operation on the real or the imaginary part, with that part of its filler."""
    if (filler := equation.params.get("fill_value")) is None:
        return equation
    return equation.replace(
        params={**equation.params, "fill_value": getattr(complex(filler), side)}
    )


def _through_complex(operations: list[_Operation], reads: Reads) -> Iterator[_Operation]:
    """Move the parts of a complex array before they are joined, so that sources are real."""
    joins: dict[int, _Operation] = {}
    for operation in operations:
        equation, inputs, outputs = operation
        if equation.primitive.name in _UNARY_MOVES and inputs[0] in joins:
            join, shape = joins[inputs[0]], reads.kinds[outputs[0]].shape
            parts = [len(reads.kinds), len(reads.kinds) + 1]
            reads.kinds += [reads.kinds[join.inputs[0]].update(shape=shape)] * 2
            for old, new, side in zip(join.inputs, parts, ("real", "imag"), strict=True):
                yield _Operation(_for_one_side(equation, side), [old, *inputs[1:]], [new])
            operation = _Operation(join.equation, parts, outputs)
        if operation.equation.primitive.name == "complex":
            shapes = {reads.kinds[slot].shape for slot in operation.inputs}
            joins |= {outputs[0]: operation} if len(shapes) == 1 else {}
        yield operation


def _needed(operations: list[_Operation], result: int) -> Iterator[_Operation]:
    """Last first. What only `aux` uses is left out."""
    wanted = {result}
    for operation in reversed(operations):
        if wanted.intersection(operation.outputs):
            wanted.update(operation.inputs)
            yield operation


def find_reads(f: Callable[..., Array], x: Any, row: list[Any]) -> Reads | None:
    """The split of `f(x, *row)`, or None if it uses much of x in some other way."""
    closed, operations = jax.make_jaxpr(f)(x, *row), list[_Operation]()
    reads = Reads(kinds=list(closed.in_avals))
    (reads.result,) = _flatten(closed, list(range(1 + len(row))), reads, operations)
    operations = list(_through_complex(operations, reads))
    # Sources with the same origin have the same labels.
    origins, by_row, mixed, whole = {0: 0}, set(range(1, 1 + len(row))), set[int](), set[int]()
    for operation in reversed(list(_needed(operations, reads.result))):
        name, (_, inputs, outputs) = operation.equation.primitive.name, operation
        own, varies = [s for s in inputs if s in origins], (by_row | mixed).intersection(inputs)
        real = all(jnp.issubdtype(reads.kinds[slot].dtype, jnp.floating) for slot in outputs)
        exact = real and all(jnp.finfo(reads.kinds[s].dtype).nmant >= 23 for s in outputs)
        if not own and mixed.isdisjoint(inputs):
            (reads.of_row if varies else reads.fixed).append(operation)
            by_row.update(outputs if varies else ())
        elif not varies and exact and name in _MOVING:
            reads.of_x.append(operation)
            origins |= {slot: slot for slot in outputs}
        elif not varies and exact and name in ELEMENTWISE and len({origins[s] for s in own}) == 1:
            reads.of_x.append(operation)
            origins[outputs[0]] = origins[own[0]]
        elif name in _INDEXING and own == inputs[:1] and mixed.isdisjoint(inputs):
            reads.lookups.setdefault(own[0], []).append(operation)
            mixed.update(outputs)
        else:
            reads.of_both.append(operation)
            whole.update(own)
            mixed.update(outputs)
    if reads.result not in mixed or any(reads.kinds[slot].size > _SMALL for slot in whole):
        return None
    for source in sorted(whole):  # its lookups, if it has any, then read what the row has already
        reads.of_both[:0] = reads.lookups.get(source, [])
        reads.lookups[source] = []
    return reads if closed.effects == frozenset() and reads.lookups else None
