"""Call NumPy code from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jaxkacz._backend.control import vary, varying_axes
from jaxkacz._backend.interrupts import is_interrupted


def on_host(function: Callable[..., np.ndarray], like: Array, *operands: Array) -> Array:
    """`function(*operands)`, which has the type of `like`. It must not keep its arguments.

    `pure_callback` hands its arguments over through XLA's own threads, which can deadlock and do
    not see a scoped `enable_x64`. On the CPU the buffers themselves can be read.
    """

    def call(*arrays: Any) -> np.ndarray:
        if is_interrupted():
            raise InterruptedError("The solve was stopped by Ctrl-C.")
        return function(*arrays)

    def in_place(context: Any, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = call(*map(np.asarray, buffers))

    kind, axes = jax.ShapeDtypeStruct(like.shape, like.dtype), varying_axes(operands)
    operands = vary(lax.stop_gradient(operands), axes)
    if jax.default_backend() == "cpu":
        return vary(buffer_callback(in_place, kind, vmap_method="sequential")(*operands), axes)
    return jax.pure_callback(call, kind, *operands, vmap_method="sequential")
