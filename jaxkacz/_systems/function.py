"""F as it is at this moment, in one pytree that can cross a `jit` boundary."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from jaxkacz._numerics.control import vary, varying_axes
from jaxkacz._systems.calling import capture_call, is_numeric
from jaxkacz._systems.gaps import refuse_gaps
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.losses import Loss
from jaxkacz._systems.mesh import explicit_mesh, pieces, specs
from jaxkacz._systems.rows import Rows, count_rows
from jaxkacz._tracing.capture import to_first_order
from jaxkacz._tracing.program import Captured


class Form(NamedTuple):
    """What a compiled solve knows of F, besides its operations."""

    unknowns: Layout
    residual: Layout  # of one row, if F is given by rows
    varying: frozenset[Any]  # the `shard_map` axes along which x or the residual varies
    shards: int  # of the data's rows, or of any array
    mesh: Any  # None unless it has Explicit axes
    x_specs: tuple[Any, ...]
    # How the values and data were sharded, if F must run with the mesh's axes Explicit.
    explicit_specs: tuple[Any, ...] | None

    @property
    def x_placement(self) -> Any:
        return jax.tree.unflatten(self.unknowns.structure, self.x_specs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CapturedF:
    """F, with every array that it depends on."""

    function: Captured
    data: Any  # None for a whole F
    form: Form = field(metadata={"static": True})
    loss: Loss | None = None

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """The residual and aux, in the user's structure."""
        if self.data is None:
            return self.function(x)
        return jax.vmap(partial(self.function, x))(vary(self.data, self.form.varying))

    @property
    def first_order(self) -> "CapturedF":
        """For the solver's loop, which takes only first derivatives in x."""
        return replace(self, function=to_first_order(self.function, len(self.form.unknowns.shapes)))


def abstract(leaf: Any, varying: frozenset[Any], dropped: int = 0) -> jax.ShapeDtypeStruct:
    """The type of a leaf without its first `dropped` axes."""
    kind = jax.typeof(leaf)
    mesh = jax.sharding.get_abstract_mesh() if varying else kind.sharding.mesh
    if mesh.empty:
        return jax.ShapeDtypeStruct(kind.shape[dropped:], kind.dtype)
    return jax.ShapeDtypeStruct(
        kind.shape[dropped:],
        kind.dtype,
        sharding=NamedSharding(mesh, PartitionSpec(*tuple(kind.sharding.spec)[dropped:])),
        manual_axis_type=jax.sharding.ManualAxisType(varying=varying) if varying else None,
    )


def _split_output(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, F must return a pair (residual, aux).")
    residual, aux = output if has_aux else (output, None)
    if residual is None:
        raise TypeError("F returned None; it must return a scalar, an array or a pytree of them.")
    for leaf in jax.tree.leaves(residual):
        if not is_numeric(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.number):
            raise TypeError(f"F must return numbers: a scalar, an array or a pytree; got {leaf!r}.")
    if not any(map(jnp.size, jax.tree.leaves(residual))):
        raise ValueError("F returned no numbers; it must return at least one residual.")
    return residual, aux


def read_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def read_function(F: Any, start: Any, args: Any, has_aux: bool, options: Any = None) -> CapturedF:
    """Trace F at the type of `start`. `options` are the other arrays that x will depend on."""
    if not callable(F):
        raise TypeError(f"`F` must be callable as F(x, *args), or jk.rows(...); got {F!r}.")
    function, data = (F.f, F.data) if isinstance(F, Rows) else (F, None)
    if data is not None:
        count_rows(data)
    given = function, read_args(args)
    refuse_gaps("args", args)
    found: list[frozenset[Any]] = []  # the axes along which the residual varies
    mesh = explicit_mesh((start, data, given, options))

    def call(given: Any, *inputs: Any) -> tuple[Any, Any]:
        residual, aux = _split_output(given[0](*inputs, *given[1]), has_aux)
        found[:] = [varying_axes((inputs[0], residual))]
        return residual, aux

    def trace(varying: frozenset[Any]) -> tuple[Captured, Any, bool]:
        types = [jax.tree.map(lambda leaf: abstract(leaf, varying), start)]
        if data is not None:
            types.append(jax.tree.map(lambda a: abstract(a, varying | varying_axes(a), 1), data))
        if mesh is not None:
            with contextlib.suppress(Exception):  # a fault of F's own comes again just below
                return *capture_call("F", call, given, *types, mesh=mesh), False
        return *capture_call("F", call, given, *types), mesh is not None

    # Inside `shard_map`, x differs between devices as soon as anything that moves it does.
    varying = varying_axes((start, options))
    captured, result, explicit = trace(varying)
    if not found[0] <= varying:
        captured, result, explicit = trace(varying | found[0])

    if data is None:
        shards = max(map(pieces, jax.tree.leaves((start, captured))))
    else:
        shards = max(pieces(leaf, rows_only=True) for leaf in jax.tree.leaves(data))
    x_specs = () if mesh is None else specs(start)
    explicit_specs = specs((captured, data)) if explicit else None
    layouts = Layout.of(start), Layout.of(result[0])
    return CapturedF(
        captured, data, Form(*layouts, found[0], shards, mesh, x_specs, explicit_specs)
    )
