"""The form that every test problem takes."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A system F(x, *args) = 0 with its start and, where it is known, a root."""

    F: Callable[..., Any]
    x0: Array
    args: tuple[Any, ...] = ()
    root: Array | None = None


def check_sizes(**sizes: Any) -> None:
    for name, size in sizes.items():
        if not isinstance(size, numbers.Integral) or size < 1:
            raise ValueError(f"`{name}` takes an integer, at least 1; got {size!r}.")
