"""A call that is traced only if it is lowered.

`lax.platform_dependent` traces the branches of all platforms, and lowers only those that it needs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

T = TypeVar("T")

_call = Primitive("deferred")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, function, kinds: kinds)
_call.def_impl(lambda *leaves, function, kinds: function(*leaves))
mlir.register_lowering(
    _call, mlir.lower_fun(lambda *leaves, function, kinds: function(*leaves), multiple_results=True)
)


def as_traced(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, in the dtypes and precision of this moment: JAX calls a rule much later."""
    wide, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    def call(*arguments: Any) -> T:
        with jax.enable_x64(wide), jax.default_matmul_precision(precision):
            return function(*arguments)

    return call


def deferred(function: Callable[[list[Any]], Any], like: Any, leaves: list[Any]) -> Any:
    """`function(leaves)`, which has the types of `like`. It has no derivative or batching rule."""
    kinds, structure = jax.tree.flatten(like)
    flat = as_traced(lambda *leaves: jax.tree.leaves(function(list(leaves))))
    kinds = [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in kinds]
    return jax.tree.unflatten(structure, _call.bind(*leaves, function=flat, kinds=tuple(kinds)))
