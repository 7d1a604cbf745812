"""Sharding: how many pieces the rows are in, and crossing between Explicit and Auto mesh axes.

The solver is written once, for Auto axes. Under Explicit axes it runs in an Auto region. So does
F, unless it names Explicit axes or closes over arrays that do: then each call crosses back.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec


def _count(mesh: Any, axes: Any) -> int:
    names = axes if isinstance(axes, tuple) else () if axes is None else (axes,)
    return math.prod(mesh.shape[name] for name in names)


def pieces(array: Any, rows_only: bool = False) -> int:
    """Into how many shards the array, or its leading axis, may be split."""
    if not isinstance(array, jax.Array) or array.ndim == 0 or jax.typeof(array).sharding.mesh.empty:
        return 1
    if isinstance(array, jax.core.Tracer):
        sharding = jax.typeof(array).sharding
        split = [_count(sharding.mesh, axes) for axes in sharding.spec] or [1]
        # A trace does not show how Auto axes are used, so allow for all of them.
        split[0] *= math.gcd(_count(sharding.mesh, sharding.mesh.auto_axes), len(array) // split[0])
    else:
        local = array.sharding.shard_shape(array.shape)
        split = [whole // max(part, 1) for whole, part in zip(array.shape, local, strict=True)]
    return split[0] if rows_only else math.prod(split)


def specs(tree: Any) -> tuple[Any, ...]:
    return tuple(jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(tree))


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh of the leaves or of the context, if it has Explicit axes."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def trace_in_auto_mode(trace: Callable[..., Any], mesh: AbstractMesh, *inputs: Any) -> Any:
    """Call `trace` on the types that the inputs will have inside `in_auto_mode`."""
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def retype(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            kind.shape,
            kind.dtype,
            weak_type=kind.weak_type,
            sharding=NamedSharding(automatic, PartitionSpec()),
            manual_axis_type=kind.manual_axis_type,
        )

    with jax.sharding.use_abstract_mesh(automatic):
        return trace(*jax.tree.map(retype, inputs))


def in_auto_mode(
    function: Callable[..., Any], mesh: AbstractMesh | None, out: Any = None
) -> Callable[..., Any]:
    """`function` with the mesh's Explicit axes turned Auto; results are replicated unless `out`."""
    if mesh is None:
        return function

    def call(*arguments: Any) -> Any:
        placed = PartitionSpec() if out is None else out
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=placed)(
                *arguments
            )

    return call


def in_explicit_mode(
    function: Callable[..., Any], mesh: AbstractMesh | None, placed: Any
) -> Callable[..., Any]:
    """The way back, from inside `in_auto_mode`, with the arguments `placed` as they came."""
    if mesh is None:
        return function
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=placed)
