"""Turn the user's F into a pure function of arrays, once for each F and set of shapes.

Arrays that F closes over become arguments. They are then not compiled into the program, and the
root can be differentiated with respect to them.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._systems.captures import Snapshot, differences, snapshot, token
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.mesh import trace_in_auto_mode

_CACHE_SIZE = 256
_NEEDS_CONCRETE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True, eq=False)
class Trace:
    """F as a jaxpr. Compared by identity, so `jit` compiles once for each trace."""

    jaxpr: Any
    unknowns: Layout
    residual: Layout  # of one row, if F is given by rows
    outputs: Any  # the structure of (residual, aux)
    varying: frozenset[Any]  # the `shard_map` axes along which x or the residual varies
    automatic: bool  # whether it was traced with a mesh's Explicit axes turned Auto

    def __call__(self, x: Any, row: Any, parameters: list[Any]) -> tuple[Any, Any]:
        """The residual and aux. `parameters` holds the closed-over arrays, then the arguments."""
        leaves = jax.core.eval_jaxpr(self.jaxpr, [], *parameters, *jax.tree.leaves((x, row)))
        return jax.tree.unflatten(self.outputs, leaves)


class Signature(NamedTuple):
    """How F is to be called."""

    x: Any  # abstract
    row: tuple[Any, ...]  # one abstract row, or nothing for a whole F
    has_aux: bool
    mesh: Any  # None unless it has Explicit axes


class _Entry(NamedTuple):
    trace: Trace
    constants: list[Any]
    traced: list[bool]  # which leaves of (F, args) are arguments of the jaxpr
    surroundings: Snapshot
    # What tracing itself changed, such as a count of calls, is no input of F.
    side_effects: set[Any]


_cache: dict[Hashable, _Entry] = {}


def _is_traceable(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def _split_output(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, F must return a pair (residual, aux).")
    residual, aux = output if has_aux else (output, None)
    if residual is None:
        raise TypeError("F returned None; it must return a scalar, an array or a pytree of them.")
    for leaf in jax.tree.leaves(residual):
        if not _is_traceable(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.number):
            raise TypeError(f"F must return numbers: a scalar, an array or a pytree; got {leaf!r}.")
    return jax.tree.map(jnp.asarray, residual), aux


def _trace(
    leaves: list[Any], structure: Any, traced: list[bool], signature: Signature
) -> tuple[Trace, list[Any]]:
    x, row, has_aux, mesh = signature

    def call(arguments: list[Any], x: Any, row: tuple[Any, ...]) -> tuple[Any, Any]:
        supply = iter(arguments)
        filled = [next(supply) if use else leaf for leaf, use in zip(leaves, traced, strict=True)]
        function, args = jax.tree.unflatten(structure, filled)
        while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
            function = function.__wrapped__  # `jit` would hide the arrays that it closes over
        return _split_output(function(x, *row, *args), has_aux)

    arguments = [leaf for leaf, use in zip(leaves, traced, strict=True) if use]
    make_jaxpr, made = jax.make_jaxpr(call, return_shape=True), None
    with jax.default_matmul_precision("highest"):
        if mesh is not None:
            with contextlib.suppress(Exception):  # a fault of F's own comes again just below
                made = trace_in_auto_mode(make_jaxpr, mesh, arguments, x, row)
        closed, shapes = made or make_jaxpr(arguments, x, row)
    residual = Layout.of(shapes[0])
    if residual.size == 0:
        raise ValueError("F returned no numbers; it must return at least one residual.")
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    outputs = jax.tree.structure(shapes)
    kinds = [jaxpr.invars[-1 - len(jax.tree.leaves(row))], *jaxpr.outvars[: len(residual.shapes)]]
    varying = frozenset().union(*(kind.aval.manual_axis_type.varying for kind in kinds))
    return Trace(jaxpr, Layout.of(x), residual, outputs, varying, bool(made)), list(closed.consts)


def _build(leaves: list[Any], structure: Any, signature: Signature) -> _Entry:
    traced = [_is_traceable(leaf) for leaf in leaves]
    without_integers = [_is_traceable(leaf) and type(leaf) is not int for leaf in leaves]
    before = snapshot(leaves)
    try:
        try:
            trace, constants = _trace(leaves, structure, traced, signature)
        except (TypeError, IndexError):
            if traced == without_integers:
                raise
            traced = without_integers  # a Python integer may be a shape or an index
            trace, constants = _trace(leaves, structure, traced, signature)
    except _NEEDS_CONCRETE as error:
        raise TypeError(
            "F cannot be traced by JAX: it applies NumPy, math or a Python `if` to its arguments. "
            "Write it with jax.numpy and jnp.where, or wrap the foreign code in jax.pure_callback "
            "and give it a derivative with jax.custom_vjp."
        ) from error
    after = snapshot(leaves)
    return _Entry(trace, constants, traced, after, differences(before, after))


def _remember(key: Hashable, entry: _Entry, leaves: list[Any]) -> None:
    if any(isinstance(constant, jax.core.Tracer) for constant in entry.constants):
        return
    _cache[key] = entry
    if len(_cache) > _CACHE_SIZE:
        _cache.pop(next(iter(_cache)), None)
    for leaf in filter(callable, leaves):  # a closure's arrays must not outlive it
        try:
            weakref.finalize(getattr(leaf, "__self__", leaf), _cache.pop, key, None)
        except TypeError:
            continue


def trace_function(
    function: Callable[..., Any], args: tuple[Any, ...], signature: Signature
) -> tuple[Trace, list[Any]]:
    """Trace `function(x, *row, *args)`, and give the arrays that it depends on."""
    leaves, structure = jax.tree.flatten((function, args))
    abstract, shape_structure = jax.tree.flatten(signature)
    general = (
        (structure, shape_structure, *abstract),
        (jax.dtypes.canonicalize_dtype(float), jax.sharding.get_abstract_mesh()),
        tuple(jax.typeof(leaf) if _is_traceable(leaf) else token(leaf) for leaf in leaves),
    )
    integers = tuple(leaf for leaf in leaves if type(leaf) is int)
    entry = _cache.get((general, ())) or _cache.get((general, integers))
    if entry is None or differences(entry.surroundings, snapshot(leaves)) - entry.side_effects:
        entry = _build(leaves, structure, signature)
        fixed = entry.traced != [_is_traceable(leaf) for leaf in leaves]
        _remember((general, integers if fixed else ()), entry, leaves)
    arguments = [leaf for leaf, use in zip(leaves, entry.traced, strict=True) if use]
    return entry.trace, entry.constants + arguments
