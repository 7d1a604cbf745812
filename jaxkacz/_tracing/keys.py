"""Hashable stand-ins for the parameters of an operation. Equal keys mean equal behaviour."""

import dataclasses
import dis
import functools
import hashlib
from collections.abc import Hashable
from types import FunctionType
from typing import Any

import jax
import numpy as np

# A host callback is wrapped in new closures at each trace, a few deep.
_WRAPPERS = 6
# Their wrappers keep static arguments in new lists and dicts, which nothing changes later.
_WRAPPING = ("jax.", "equinox.")


class Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def array_key(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.extended
    ):
        return Identity(value)
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


class _Closure:
    """A callback runs live, so two are compared by what their variables hold at this moment."""

    def __init__(self, function: FunctionType, depth: int) -> None:
        self.function, self.depth = function, depth

    def __hash__(self) -> int:
        return hash(self.function.__code__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Closure) and self._now() == other._now()

    def _now(self) -> Hashable:
        function, cells = self.function, self.function.__closure__ or ()
        code, wrapper = function.__code__, str(function.__module__).startswith(_WRAPPING)
        try:
            held = [cell.cell_contents for cell in cells]
        except ValueError:  # a variable that is not assigned yet
            return Identity(function)
        if not wrapper and any(step.opname == "STORE_DEREF" for step in dis.get_instructions(code)):
            held = list(map(Identity, cells))
        held += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        parts = (value_key(part, wrapper, self.depth - 1) for part in held)
        return code, Identity(function.__globals__), *parts


def value_key(value: Any, fixed: bool = True, depth: int = _WRAPPERS) -> Hashable:
    """Containers and arrays count by their content only where they are `fixed` for good."""
    if depth == 0:
        return Identity(value)
    if isinstance(value, FunctionType):
        return _Closure(value, depth)
    if fixed and isinstance(value, np.ndarray):
        return array_key(value)
    if fixed and isinstance(value, tuple | list | dict):
        items = value.items() if isinstance(value, dict) else value
        return tuple(value_key(item, True, depth) for item in items)
    head: tuple[Any, ...]
    if isinstance(value, functools.partial):
        head, parts = tuple(value.keywords), [value.func, *value.args, *value.keywords.values()]
    elif callable(value) and dataclasses.is_dataclass(value) and _is_frozen(value):
        head, parts = (type(value),), [getattr(value, f.name) for f in dataclasses.fields(value)]
    else:
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return value.__class__, value
    return head, *(value_key(part, False, depth - 1) for part in parts)


def _is_frozen(value: Any) -> bool:
    return not isinstance(value, type) and type(value).__hash__ is not None
