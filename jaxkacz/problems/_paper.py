"""The two examples of Ding and Wang's paper."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import jaxkacz as jk
from jaxkacz.problems._problem import Problem, check_sizes


def _nodes(size: int) -> Array:
    return (jnp.arange(size, dtype=float) + 0.5) / size


def _kernel_row(node: Array, size: int) -> Array:
    return node / (node + _nodes(size)) / (2 * size)


def _h_dense(x: Array, c: Array, kernel: Array) -> Array:
    return x - 1 / (1 - c * (kernel @ x))


def _h_fft(x: Array, c: Array, spectrum: Array) -> Array:
    # μᵢ + μⱼ depends on i + j alone, so the sum over j is a convolution with x reversed.
    size = len(x)
    sums = jnp.fft.irfft(spectrum * jnp.fft.rfft(x[::-1], 2 * size))[size - 1 : -1]
    return x - 1 / (1 - c / 2 * _nodes(size) * sums)


def _h_row(x: Array, index: Array, c: Array) -> Array:
    node = (index.astype(x.dtype) + 0.5) / len(x)
    return x[index] - 1 / (1 - c * (_kernel_row(node, len(x)) @ x))


def h_equation(m: int, c: ArrayLike = 0.9, *, form: str = "dense") -> Problem:
    """Chandrasekhar's H-equation on m midpoint nodes, from x = 0. `c` is `args[0]`.

    The root has mean (2/c)(1 - √(1 - c)) at any m. J becomes singular as c nears 1.

    Args:
        m: The number of nodes.
        c: The albedo, in (0, 1].
        form: `"dense"` stores the m × m kernel, `"fft"` applies it in O(m log m), and `"rows"`
            gives a `jk.rows` that computes each kernel row when it is needed.
    """
    check_sizes(m=m)
    x0 = jnp.zeros(m)
    if form == "dense":
        kernel = jax.jit(lambda nodes: _kernel_row(nodes[:, None], m))(_nodes(m))
        return Problem(_h_dense, x0, (c, kernel))
    if form == "fft":
        return Problem(_h_fft, x0, (c, jnp.fft.rfft(1 / jnp.arange(1, 2 * m + 1, dtype=float))))
    if form == "rows":
        return Problem(jk.rows(_h_row, jnp.arange(m)), x0, (c,))
    raise ValueError(f"`form` takes 'dense', 'fft' or 'rows'; got {form!r}.")


def _broyden(x: Array) -> Array:
    framed = jnp.pad(x, 1)
    return x * (0.5 * x - 3) + framed[:-2] + 2 * framed[2:] - 1


def broyden(m: int) -> Problem:
    """The paper's Broyden tridiagonal function, from x = -1. It is not MINPACK's."""
    check_sizes(m=m)
    return Problem(_broyden, -jnp.ones(m))
