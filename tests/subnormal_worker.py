"""Solves on a CPU that keeps subnormal numbers, as a GPU does. It needs a process of its own."""

import ctypes
import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench.gpu_checks import fading_pulse, solved

# The floating-point mode belongs to a thread, so all work must stay on this one.
os.environ["XLA_FLAGS"] = "--xla_cpu_ftz=false --xla_cpu_multi_thread_eigen=false"
os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_cpu_enable_async_dispatch", False)


def reset_mode():
    ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))  # FE_DFL_ENV
    return np.float32(1)


@jax.jit
def run(times, source, x0):
    # XLA sets the mode when a program begins, so it is reset from inside.
    one = jax.pure_callback(reset_mode, jax.ShapeDtypeStruct((), "float32"))
    source = one * source
    root = jk.solve(lambda x: 2 * x + 0.3 * jnp.roll(x, 1) - source, 0 * source)
    return source, solved(root), fading_pulse(one * times, one * x0)


start = np.array([1.5, 1, 0.3, 1], "f")
times = np.linspace(-15, 15, 100_000, dtype="f")
source, root, fit = map(np.asarray, run(times, np.exp(-np.square(times[::50])), start))
bits = source.view(np.int32)
assert ((bits > 0) & (bits < 2**23)).any(), "no number was subnormal"
np.testing.assert_allclose(fit, 1.2 * start, rtol=1e-4)
np.testing.assert_allclose(2 * root + 0.3 * np.roll(root, 1), source, atol=1e-5)
