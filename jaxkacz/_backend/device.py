"""Whether a computation runs on the CPU or on an accelerator. No other module asks JAX.

An eager call's arrays tell where it runs, and so does a mesh. Under `jit` that is not known until
the program is lowered. So a solve is traced for the default device, and again for the other kind
only if it is lowered for that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")
Leaves = list[Any]

# Whether the code being traced is for the CPU, or None if it is for any device. JAX's caches of
# traces tell these apart.
for_cpu = jax.make_user_context(None)


def is_cpu() -> bool:
    """For choosing sizes. A derivative is traced for any device, and gets the default one's."""
    if for_cpu.value is not None:
        return for_cpu.value
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"


def by_device(*operands: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """The one of the two functions that suits the device."""
    if for_cpu.value is None:
        return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
    return (cpu if for_cpu.value else accelerator)(*operands)


def runs_on_cpu(arrays: Leaves) -> bool:
    """For an eager call. JAX moves all other arrays to those that are committed to a device."""
    committed = (a for a in arrays if isinstance(a, jax.Array) and a.committed)
    if for_cpu.value is not None or (array := next(committed, None)) is None:
        return is_cpu()
    return next(iter(array.devices())).platform == "cpu"


def specialised(function: Callable[[Leaves], T], leaves: Leaves) -> T:
    """`function(leaves)`, traced for the device that it runs on. It has no derivative."""

    def traced_for(cpu: bool, leaves: Leaves) -> T:
        with for_cpu(cpu):
            return function(leaves)

    leaves = lax.stop_gradient(leaves)
    if for_cpu.value is not None:
        return function(leaves)
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)
    if (mesh := next((mesh for mesh in meshes if not mesh.empty), None)) is not None:
        placed = mesh.abstract_device
        return traced_for(is_cpu() if placed is None else placed.platform == "cpu", leaves)
    likely = is_cpu()
    traced, result = jax.make_jaxpr(partial(traced_for, likely), return_shape=True)(leaves)

    def at_hand(leaves: Leaves) -> Leaves:
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves)

    later = partial(deferred, partial(traced_for, not likely), jax.tree.leaves(result))
    cpu, accelerator = (at_hand, later) if likely else (later, at_hand)
    found = by_device(leaves, cpu=cpu, accelerator=accelerator)
    return jax.tree.unflatten(jax.tree.structure(result), found)


def as_traced(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the dtypes, precision and device of this moment: JAX calls a rule later."""
    wide, precision, cpu = jax.enable_x64.value, jax.default_matmul_precision.value, for_cpu.value

    def call(*arguments: Any) -> T:
        with jax.enable_x64(wide), jax.default_matmul_precision(precision), for_cpu(cpu):
            return function(*arguments)

    return call


def deferred(function: Callable[[Leaves], Any], like: Any, leaves: Leaves) -> Any:
    """`function(leaves)`, which has the types of `like`, and is traced only if it is lowered."""
    kinds, structure = jax.tree.flatten(like)
    flat = as_traced(lambda *leaves: jax.tree.leaves(function(list(leaves))))
    kinds = [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in kinds]
    return jax.tree.unflatten(structure, _deferred.bind(*leaves, function=flat, kinds=tuple(kinds)))


def _call(*leaves: Any, function: Callable[..., Leaves], kinds: Any) -> Leaves:
    return function(*leaves)


def _batch(leaves: Any, axes: Any, *, function: Callable[..., Leaves], kinds: Any) -> Any:
    def blanks(*_: Any) -> Leaves:
        return [jnp.zeros_like(kind) for kind in kinds]

    batched = tuple(jax.make_jaxpr(jax.vmap(blanks, tuple(axes)))(*leaves).out_avals)
    results = _deferred.bind(*leaves, function=jax.vmap(function, tuple(axes)), kinds=batched)
    return results, [0] * len(results)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, function, kinds: kinds)
_deferred.def_impl(_call)
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))
batching.primitive_batchers[_deferred] = _batch
