"""Call NumPy code from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jaxkacz._backend.control import vary, varying_axes
from jaxkacz._backend.device import by_device
from jaxkacz._backend.interrupts import is_interrupted


def on_host(function: Callable[..., np.ndarray], like: Array, *operands: Array) -> Array:
    """`function(*operands)`, which has the type of `like`. It must not keep its arguments.

    `pure_callback` hands its arguments over through XLA's own threads, which can deadlock and do
    not see a scoped `enable_x64`. On the CPU the buffers themselves can be read. From an
    accelerator they travel as 32-bit words.
    """
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        raise RuntimeError(
            "This solve factors a sparse J on the host, for which JAX needs a CPU device, but "
            f"JAX_PLATFORMS is {platforms!r}. Set it to '{platforms},cpu', or leave it unset."
        )
    kind, axes = jax.ShapeDtypeStruct(like.shape, like.dtype), varying_axes(operands)
    dtypes = [operand.dtype for operand in operands]

    def call(*arrays: np.ndarray) -> np.ndarray:
        if is_interrupted():
            raise InterruptedError("The solve was stopped by Ctrl-C.")
        return function(*arrays)

    def in_place(context: Any, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = call(*map(np.asarray, buffers))

    def on_words(*words: Any) -> np.ndarray:
        result = call(*map(np.ndarray.view, map(np.ascontiguousarray, words), dtypes))
        return np.ascontiguousarray(result, kind.dtype).view(np.uint32)

    def from_cpu(*operands: Array) -> Array:
        return vary(buffer_callback(in_place, kind, vmap_method="sequential")(*operands), axes)

    def from_accelerator(*operands: Array) -> Array:
        words = [operand.view(np.uint32) for operand in operands]
        shape = *kind.shape[:-1], kind.shape[-1] * kind.dtype.itemsize // 4
        result = jax.ShapeDtypeStruct(shape, np.uint32)
        found = jax.pure_callback(on_words, result, *words, vmap_method="sequential")
        return vary(found.view(kind.dtype), axes)

    operands = vary(lax.stop_gradient(operands), axes)
    return by_device(*operands, cpu=from_cpu, accelerator=from_accelerator)
