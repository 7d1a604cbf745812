"""F as it is at this moment, in one pytree that can cross a `jit` boundary."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxkacz._backend.control import vary, varying_axes
from jaxkacz._systems.calling import capture_call, is_numeric
from jaxkacz._systems.gaps import refuse_gaps
from jaxkacz._systems.index_check import warn_of_clamped_indices
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.losses import Loss
from jaxkacz._systems.mesh import explicit_mesh, pieces, specs
from jaxkacz._systems.rows import Rows, check_size, count_rows
from jaxkacz._systems.stack import Stack
from jaxkacz._tracing.capture import is_eager, to_first_order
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
    dtypes: frozenset[np.dtype]  # of x and the residual, over all parts of a stack

    @property
    def x_placement(self) -> Any:
        return jax.tree.unflatten(self.unknowns.structure, self.x_specs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CapturedFunction:
    """A whole F or one by rows, with every array that it depends on."""

    function: Captured
    data: Any  # None for a whole F
    form: Form = field(metadata={"static": True})
    loss: Loss | None = None
    weight: float = field(default=1.0, metadata={"static": True})  # in a sample of a stack
    picked: Any = None  # the rows of a whole F that count, if not all

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """The residual and aux, in the user's structure."""
        if self.data is None:
            return self.function(x)
        return jax.vmap(partial(self.function, x))(vary(self.data, self.form.varying))

    @property
    def equations(self) -> int:
        """The number of real ones."""
        layout, rows = self.form.residual, 1 if self.data is None else count_rows(self.data)
        numbers = rows * layout.size if self.picked is None else len(self.picked)
        return numbers * (1 + layout.is_complex)

    @property
    def first_order(self) -> "CapturedFunction":
        """For the solver's loop, which takes only first derivatives in x."""
        return replace(self, function=to_first_order(self.function, len(self.form.unknowns.shapes)))

    @property
    def is_open(self) -> bool:
        return self.function.program.is_open

    @property
    def gathers(self) -> bool:
        return self.function.program.gathers

    @property
    def opened(self) -> "CapturedFunction":
        return replace(self, function=self.function.opened)

    @property
    def has_aux(self) -> bool:
        return self.function.structure.children()[1] != jax.tree.structure(None)

    @property
    def has_loss(self) -> bool:
        return self.loss is not None

    def with_losses(self, losses: Sequence[Loss | None] = (None,)) -> "CapturedFunction":
        return replace(self, loss=losses[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CapturedStack:
    """The same for a stack. Its inner stacks are taken apart, and `nesting` remembers them."""

    parts: list[CapturedFunction]
    form: Form = field(metadata={"static": True})
    nesting: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, parts: list[CapturedFunction], nesting: Any = None) -> "CapturedStack":
        dtypes = frozenset().union(*(part.form.dtypes for part in parts))
        parts = [replace(part, form=part.form._replace(dtypes=dtypes)) for part in parts]
        equations = sum(part.equations for part in parts)
        form = parts[0].form._replace(
            residual=Layout.of(jax.ShapeDtypeStruct((equations,), np.float32)),
            shards=max(part.form.shards for part in parts),
        )
        return cls(parts, form, nesting)

    def __call__(self, x: Any) -> tuple[Any, Any]:
        outputs = zip(*(part(x) for part in self.parts), strict=True)
        residual, aux = (jax.tree.unflatten(self.nesting, each) for each in outputs)
        return residual, aux

    @property
    def first_order(self) -> "CapturedStack":
        return replace(self, parts=[part.first_order for part in self.parts])

    @property
    def is_open(self) -> bool:
        return any(part.is_open for part in self.parts)

    @property
    def gathers(self) -> bool:
        return any(part.gathers for part in self.parts)

    @property
    def opened(self) -> "CapturedStack":
        return replace(self, parts=[part.opened for part in self.parts])

    @property
    def has_aux(self) -> bool:
        return any(part.has_aux for part in self.parts)

    @property
    def has_loss(self) -> bool:
        return any(part.has_loss for part in self.parts)

    def with_losses(self, losses: Sequence[Loss | None] = ()) -> "CapturedStack":
        """One for each part, or none at all."""
        pairs = zip_longest(self.parts, losses)
        return replace(self, parts=[replace(part, loss=loss) for part, loss in pairs])


CapturedF = CapturedFunction | CapturedStack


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
    """Only F as a whole must have the aux that was promised, and not each part of a stack."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    residual, aux = output if has_aux and is_pair else (output, None)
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
    refuse_gaps("args", args)
    mesh = explicit_mesh((start, F, args, options))
    functions, nesting = [F], None
    if isinstance(F, Stack):
        functions, nesting = jax.tree.flatten(F.nested(), is_leaf=callable)

    def read(varying: frozenset[Any]) -> tuple[list[CapturedFunction], frozenset[Any]]:
        parts, paired = zip(
            *(_read_part(part, start, args, has_aux, mesh, varying) for part in functions),
            strict=True,
        )
        if has_aux and not any(paired):
            raise TypeError("With has_aux=True, F must return a pair (residual, aux).")
        return list(parts), frozenset().union(*(part.form.varying for part in parts))

    # Inside `shard_map`, x differs between devices as soon as anything that moves it does.
    varying = varying_axes((start, options))
    parts, found = read(varying)
    if not found <= varying:
        parts, _ = read(varying | found)
    check_size(sum(part.equations for part in parts), "residuals")
    for part in parts:
        if is_eager() and mesh is None and part.form.shards == 1:
            # Without its rules, a new trace of the same F compiles nothing here.
            function = replace(part.function, program=part.function.program.shape)
            warn_of_clamped_indices(function, part.data, len(part.form.unknowns.shapes))
    return parts[0] if nesting is None else CapturedStack.of(parts, nesting)


def _read_part(
    F: Any, start: Any, args: Any, has_aux: bool, mesh: Any, varying: frozenset[Any]
) -> tuple[CapturedFunction, bool]:
    """Also whether it returned a pair of residual and aux."""
    function, data = (F.f, F.data) if isinstance(F, Rows) else (F, None)
    if data is not None:
        count_rows(data)
    given = function, read_args(args)
    found: list[Any] = []

    def call(given: Any, *inputs: Any) -> tuple[Any, Any]:
        output = given[0](*inputs, *given[1])
        residual, aux = _split_output(output, has_aux)
        found[:] = varying_axes((inputs[0], residual)), residual is not output
        return residual, aux

    def trace() -> tuple[Captured, Any, bool]:
        types = [jax.tree.map(lambda leaf: abstract(leaf, varying), start)]
        if data is not None:
            types.append(jax.tree.map(lambda a: abstract(a, varying | varying_axes(a), 1), data))
        if mesh is not None:
            with contextlib.suppress(Exception):  # a fault of F's own comes again just below
                return *capture_call("F", call, given, *types, mesh=mesh), False
        return *capture_call("F", call, given, *types), mesh is not None

    captured, result, explicit = trace()
    residual_varying, is_paired = found
    if data is None:
        shards = max(map(pieces, jax.tree.leaves((start, captured))))
    else:
        shards = max(pieces(leaf, rows_only=True) for leaf in jax.tree.leaves(data))
    x_specs = () if mesh is None else specs(start)
    explicit_specs = specs((captured, data)) if explicit else None
    layouts = Layout.of(start), Layout.of(result[0])
    dtypes = frozenset(layouts[0].dtypes + layouts[1].dtypes)
    form = Form(*layouts, residual_varying, shards, mesh, x_specs, explicit_specs, dtypes)
    return CapturedFunction(captured, data, form), is_paired
