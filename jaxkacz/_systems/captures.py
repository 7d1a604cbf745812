"""Notice when a function's surroundings change, so that a stale trace is never solved.

`jax.jit` alone would go on using the value that a global or closed-over variable had at the
first call, and report the root of the old system as a success.
"""

import functools
import inspect
import sys
import weakref
from collections.abc import Hashable, Iterator
from types import CodeType, SimpleNamespace
from typing import Any

import jax
import numpy as np

Snapshot = dict[tuple[Any, ...], list[Hashable]]

_CONSTANT_PACKAGES = {*sys.stdlib_module_names, "jax", "jaxlib", "numpy", "scipy"}
_DEPTH = 4
_COPY_BYTES = 2**20


class Identity:
    """Compares by identity, and keeps its object alive only if it cannot be weakly referenced."""

    def __init__(self, value: Any) -> None:
        self._address = id(value)
        try:
            self.get: Any = weakref.ref(value)
        except TypeError:
            self.get = lambda: value

    def __hash__(self) -> int:
        return self._address

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.get() is other.get() is not None


def token(value: Any) -> Hashable:
    """Something hashable that differs whenever `value` is not the same for tracing."""
    if isinstance(value, np.ndarray) and value.nbytes <= _COPY_BYTES:
        return value.shape, value.dtype, value.tobytes()  # it may be changed in place
    if isinstance(value, np.generic):
        return value.dtype, value.tobytes()
    if inspect.ismethod(value):  # made anew at each attribute access
        return Identity(value.__self__), Identity(value.__func__)
    if type(value).__eq__ is not object.__eq__ and not hasattr(value, "device"):
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return (type(value), value)  # type: ignore[return-value]
    return Identity(value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _references(value: Any) -> dict[str, Any]:
    """What calling or reading `value` can reach in one hop."""
    if inspect.isfunction(value):
        scope = value.__globals__
        found = {name: scope[name] for name in _names(value.__code__) if name in scope}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            try:
                found[name] = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        return found | {"<defaults>": (value.__defaults__, value.__kwdefaults__)}
    if inspect.ismethod(value):
        return {"<self>": value.__self__, "<function>": value.__func__}
    if isinstance(value, functools.partial):
        return {"<function>": value.func, "<bound>": (value.args, value.keywords)}
    return {"<class>": type(value), **getattr(value, "__dict__", {})}


def _can_change(value: Any) -> bool:
    """Arrays have their token, and installed numerical code is taken to be constant."""
    if isinstance(value, jax.Array | np.ndarray) or inspect.ismodule(value):
        return False
    home = str(getattr(value, "__module__", None) or "builtins").partition(".")[0]
    return isinstance(value, functools.partial | SimpleNamespace) or home not in _CONSTANT_PACKAGES


def snapshot(roots: list[Any]) -> Snapshot:
    """Tokens of the variables and attributes that the roots can reach in a few hops."""
    seen: set[int] = set()
    found: Snapshot = {}
    frontier: list[tuple[tuple[Any, ...], Any]] = [((i,), root) for i, root in enumerate(roots)]
    for path, value in frontier:
        if id(value) in seen or len(path) > 2 * _DEPTH or not _can_change(value):
            continue
        seen.add(id(value))
        for name, reference in _references(value).items():
            try:
                leaves = jax.tree.leaves(reference)
            except (TypeError, ValueError):  # a dict whose keys cannot be sorted
                leaves = list(reference.values()) if isinstance(reference, dict) else [reference]
            found[*path, name] = [token(leaf) for leaf in leaves]
            frontier.extend(((*path, name, i), leaf) for i, leaf in enumerate(leaves))
    return found


def differences(old: Snapshot, new: Snapshot) -> set[tuple[Any, ...]]:
    return {path for path in old.keys() | new.keys() if old.get(path) != new.get(path)}
