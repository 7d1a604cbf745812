"""Checks of single arguments, with errors that name them."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def check_number(name: str, value: Any, valid: Callable[[Any], Any], takes: str) -> None:
    """Require a real scalar that is `valid`. A traced value can only be checked for its type."""
    real = isinstance(value, jax.Array | np.ndarray | numbers.Real) and not isinstance(value, bool)
    if not real or np.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` takes {takes}; got {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not valid(np.asarray(value)):
        raise ValueError(f"`{name}` takes {takes}; got {value!r}.")


def read_static(name: str, value: Any, valid: Callable[[Any], Any], takes: str) -> Any:
    """A valid scalar that shapes the program, as a Python number."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"`{name}` takes {takes}, known when compiling; got a traced value.")
    check_number(name, value, valid, takes)
    return np.asarray(value).item()


def read_count(name: str, value: Any, least: int) -> int:
    def valid(count: np.ndarray) -> Any:
        return count.dtype.kind in "iu" and count >= least

    return read_static(name, value, valid, f"an integer, at least {least}")


def read_size(name: str, value: Any) -> int | float:
    """A count of rows (int) or a share of them (float)."""

    def valid(size: np.ndarray) -> Any:
        return size >= 1 if size.dtype.kind in "iu" else 0 < size <= 1

    return read_static(name, value, valid, "a count (int, at least 1) or a share (float in (0, 1])")


def resolve_size(name: str, size: int | float, available: int, of: str) -> int:
    """The number of rows that a size stands for, out of those `available`."""
    if isinstance(size, float):
        return max(1, int(round(size * available, 6)))  # 0.29 * 100 falls just short of 29
    if size > available:
        raise ValueError(f"`{name}` takes at most {of}, here {available}; got {size}.")
    return size


def read_key(key: Any) -> Any:
    """A key or a seed, in a form that `key_words` takes."""
    if key is None or (isinstance(key, numbers.Integral) and not isinstance(key, bool)):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        single = key.shape == () and (typed or jnp.issubdtype(key.dtype, jnp.integer))
        if single or (key.shape in ((2,), (4,)) and key.dtype == np.uint32):
            return key
    raise TypeError(
        f"`key` takes one jax.random key or an integer seed (use vmap for several); got {key!r}."
    )


def key_words(key: Any) -> jax.Array:
    """The two words of a Threefry key, whichever generator is JAX's default."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and key.ndim == 0:
        key = jax.random.key(key, impl="threefry2x32")
    elif not typed:
        key = jax.random.wrap_key_data(key, impl="threefry2x32" if len(key) == 2 else "rbg")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
