"""One F from several parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxkacz._systems.rows import Rows


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Whole:
    """Keeps a plain function out of a stack's leaves, and equal to itself there."""

    function: Callable[..., Any]

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Whole) and self.function == other.function

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.function(x, *args)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stack:
    """What `stack` returns: a pytree whose leaves are the data, callable as the whole F."""

    parts: tuple[Callable[..., Any], ...]

    def __call__(self, x: Any, *args: Any) -> tuple[Any, ...]:
        return tuple(part(x, *args) for part in self.parts)

    def nested(self) -> tuple[Any, ...]:
        """The parts, with a tuple for each inner stack."""
        return tuple(part.nested() if isinstance(part, Stack) else part for part in self.parts)


def stack(*parts: Callable[..., Any]) -> Stack:
    """One F from several parts, such as rows of data and a prior, or two kinds of rows.

    Calling it gives the tuple of their residuals, and it serves wherever an F does. Every part gets
    the same `args`. With `has_aux`, the parts that return a pair give aux, and the others None.

    Args:
        parts: Each is a `jk.rows(...)`, which is sampled; a function of `(x, *args)`, which is
            evaluated whole; or another stack.
    """
    if not parts:
        raise ValueError("`parts` takes at least one jk.rows(...) or function; the stack is empty.")
    for part in parts:
        if not callable(part):
            raise TypeError(f"`parts` takes jk.rows(...) or functions of (x, *args); got {part!r}.")
    return Stack(tuple(part if isinstance(part, Rows | Stack) else _Whole(part) for part in parts))
