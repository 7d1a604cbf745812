"""Calls that stand out in a jaxpr, so that a batch can run them in a way of its own."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

# No function of the user's has a dot in its name.
_PREFIX = "jaxkacz."


def marked(function: Function) -> Function:
    """`jax.jit`, under a name that `mark_of` knows."""
    function.__name__ = _PREFIX + function.__name__
    return jax.jit(function)  # type: ignore[return-value]


def mark_of(equation: Any) -> str | None:
    """The name of the `marked` function that it calls, if any."""
    name = equation.params["name"] if equation.primitive.name == "jit" else ""
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None
