"""One kernel for many operations on the numbers of each member.

Only a reduction can have several results on the CPU. So each row gets a blank line before it, the
work is done on both, and a reduction takes the second. LLVM drops the first.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._batching.graph import Operation, Value
from jaxkacz._batching.numbers import boxed, by_numbers
from jaxkacz._numerics.fusion import jointly, second_of

# XLA starts a new kernel at one of these, unless a single operation reads it.
_DEAR = "div", "rsqrt", "sqrt"
# Their results are in memory in any case.
_STORED = "cond", "fence", "scan", "settled"


class Numbers:
    """The values that kernels have computed, each number as a row over the members.

    If it `holds`, a kernel's other inputs are put in memory first. LLVM cannot vectorise a long
    kernel that computes an array and reads it at several places.
    """

    def __init__(self, size: int, holds: bool) -> None:
        self.size, self.holds = size, holds
        self.rows: dict[Value, list[Array]] = {}

    def array(self, value: Value) -> Any:
        if value.array is None:
            joined = lax.concatenate(self.rows[value], 0)
            value.array = lax.reshape(joined, (*value.kind.shape, self.size))
        return value.array

    def _load(self, values: list[Value], widened: Callable[[Array], Array]) -> dict[Value, Any]:
        """Their numbers, `widened` if they have the batch."""
        fresh = [v for v in values if v not in self.rows and jnp.ndim(v.array) > v.kind.ndim]
        loose = [v for v in fresh if self.holds and v.source and v.source.name not in _STORED]
        for value, array in zip(loose, jointly([value.array for value in loose]), strict=True):
            value.array = array
        rows = {value: self.rows[value] for value in values if value in self.rows}
        for value in fresh:
            flat = lax.reshape(value.array, (value.array.size,))
            rows[value] = list(lax.split(flat, [self.size] * value.kind.size))
        found = {value: list(map(widened, own)) for value, own in rows.items()}
        return {v: boxed(found.get(v) or _shared(v.array), v.kind.shape) for v in values}

    def compute(self, group: list[Operation], wanted: set[Value]) -> None:
        """Those results of the operations that are `wanted`."""
        shape, own = (2, self.size), set(group)
        line_numbers = cache(lambda dtype: lax.broadcasted_iota(dtype, shape, 0))
        made: dict[Any, Any] = {}

        def masked(lines: Array) -> Array:
            """If both lines were the same, XLA would do the work on one, and copy its results."""
            if lines.dtype == bool:
                return lax.ne(masked(lax.convert_element_type(lines, np.int8)), np.int8(0))
            return lax.mul(lines, line_numbers(lines.dtype))

        def bind(primitive: Any, options: dict[str, Any], *operands: Any) -> Any:
            """What is asked for twice is traced once."""
            key = primitive, *options.values(), *map(_identity, operands)
            if key not in made:
                mixed = primitive is lax.select_n_p and any(map(np.ndim, operands))
                found = primitive.bind(*(map(spread, operands) if mixed else operands), **options)
                made[key] = masked(found) if primitive.name in _DEAR and found.ndim else found
            return made[key]

        def spread(number: Any) -> Array:
            if not np.ndim(number) and _identity(number) not in made:
                made[_identity(number)] = lax.broadcast(number, shape)
            return made.get(_identity(number), number)

        inputs = (v for operation in group for v in operation.inputs if v.source not in own)
        known = self._load([*dict.fromkeys(inputs)], lambda row: masked(lax.broadcast(row, (2,))))
        for operation in group:
            found = by_numbers(operation, [known[value] for value in operation.inputs], bind)
            known.update(zip(operation.outputs, found, strict=True))
        results = [value for operation in group for value in operation.outputs if value in wanted]
        pairs = {id(number): number for value in results for number in known[value].flat}
        rows = dict(zip(pairs, second_of(list(map(spread, pairs.values()))), strict=True))
        self.rows |= {value: [rows[id(n)] for n in known[value].flat] for value in results}


def _identity(number: Any) -> Any:
    if isinstance(number, jax.Array):
        return id(number)
    return jnp.result_type(number), np.asarray(number).tobytes()


def _shared(array: Any) -> Any:
    if not np.ndim(array):
        return [array]
    return jnp.unstack(array.ravel()) if isinstance(array, jax.Array) else np.ravel(array)
