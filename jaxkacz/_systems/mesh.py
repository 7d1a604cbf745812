"""Sharding: how many pieces the rows are in, and crossing between Explicit and Auto mesh axes.

The solver is written once, for Auto axes. Under Explicit axes it runs in an Auto region, and F
is called in the mode that it was written for.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec


def _automatic_size(mesh: Any) -> int:
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def pieces(array: Any, axis: int | None = None) -> int:
    """Into how many shards the array, or one axis of it, may be split."""
    if not isinstance(array, jax.Array) or jax.typeof(array).sharding.mesh.empty:
        return 1
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    split = [
        a // max(b, 1) for a, b in zip(array.shape, sharding.shard_shape(array.shape), strict=True)
    ]
    # A trace does not show how Auto axes are used, so allow for all of them.
    unknown = _automatic_size(sharding.mesh) if traced and array.ndim else 1
    if axis is None:
        return math.prod(split) * unknown
    return math.gcd(split[axis] * unknown, array.shape[axis])


def specs(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh, if any leaf is sharded along an Explicit axis."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    return next((s.mesh for s in shardings if any(axis is not None for axis in s.spec)), None)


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
