"""A call that is traced only if it is lowered.

`lax.platform_dependent` traces the branches of all platforms, and lowers only those that it needs.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

_call = Primitive("deferred")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, function, kinds: kinds)
_call.def_impl(lambda *leaves, function, kinds: function(*leaves))
mlir.register_lowering(
    _call, mlir.lower_fun(lambda *leaves, function, kinds: function(*leaves), multiple_results=True)
)


def deferred(function: Callable[[list[Any]], Any], like: Any, leaves: list[Any]) -> Any:
    """`function(leaves)`, which has the types of `like`. It has no derivative or batching rule."""
    kinds, structure = jax.tree.flatten(like)
    wide, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    def flat(*leaves: Any) -> list[Any]:
        with jax.enable_x64(wide), jax.default_matmul_precision(precision):
            return jax.tree.leaves(function(list(leaves)))

    kinds = [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in kinds]
    return jax.tree.unflatten(structure, _call.bind(*leaves, function=flat, kinds=tuple(kinds)))
