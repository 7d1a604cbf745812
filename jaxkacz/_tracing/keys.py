"""Hashable stand-ins for the parameters of an operation. Equal keys mean equal behaviour."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from types import FunctionType
from typing import Any

import jax
import numpy as np

# JAX wraps a host callback in new closures at each trace, a few deep.
_WRAPPERS = 4


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def array_key(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.extended
    ):
        return _Identity(value)
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


def parameter_key(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return array_key(value)
    return _callback_key(value, _WRAPPERS) if callable(value) else _plain_key(value)


def _plain_key(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _callback_key(value: Any, depth: int) -> Hashable:
    """A callback runs live, so the same code over the very same objects is the same callback."""
    if isinstance(value, FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that is not assigned yet
            return _Identity(value)
        head: Any = value.__code__, _Identity(value.__globals__)
        parts = [*cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        if str(value.__module__).startswith("jax."):  # it keeps static arguments in a dict
            parts = [tuple(part.items()) if isinstance(part, dict) else part for part in parts]
    elif isinstance(value, functools.partial):
        head, parts = tuple(value.keywords), [value.func, *value.args, *value.keywords.values()]
    elif callable(value) and dataclasses.is_dataclass(value) and _is_frozen(value):
        head, parts = type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
    else:
        return _plain_key(value)
    if depth == 0:
        return _Identity(value)
    return head, *(_callback_key(part, depth - 1) for part in parts)


def _is_frozen(value: Any) -> bool:
    return not isinstance(value, type) and type(value).__hash__ is not None
