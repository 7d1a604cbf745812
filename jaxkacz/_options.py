"""Read the options that `solve` and `init` share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._checks import check_number, make_key, read_key
from jaxkacz._driver.record import Settings
from jaxkacz._methods.accelerated import accelerated
from jaxkacz._methods.method import Method, check_method, fallback
from jaxkacz._methods.presets import rgfbk
from jaxkacz._systems.problem import read_bounds

_DEFAULT_METHOD = fallback(rgfbk(), accelerated())
_MOST_STEPS = 2**31 - 2


def read_method(method: Any) -> Method:
    if method is None:
        return _DEFAULT_METHOD
    check_method("method", method)
    return method


def read_steps(name: str, steps: Any) -> Any:
    check_number(name, steps, lambda n: n >= 0 and n == np.floor(n), "a whole number, at least 0")
    return steps if isinstance(steps, jax.Array) else np.int32(min(steps, _MOST_STEPS))


def read_settings(
    start: Any, key: Any, atol: Any, rtol: Any, max_steps: Any, bounds: Any
) -> Settings:
    def tolerance(name: str, value: Any) -> Any:
        if value is None:
            return None
        check_number(name, value, lambda tolerance: tolerance >= 0, "a number, at least 0")
        return value if isinstance(value, jax.Array) else float(value)

    return Settings(
        read_key(key),
        tolerance("atol", atol),
        tolerance("rtol", rtol),
        read_steps("max_steps", max_steps),
        read_bounds(bounds, start),
    )


def normalize(settings: Settings) -> Settings:
    """Bring the key and step limit to one form. Inside `jit`, this costs no dispatch."""
    return settings._replace(
        key=jax.random.bits(make_key(settings.key), (2,), jnp.uint32),
        max_steps=jnp.asarray(settings.max_steps).astype(jnp.int32),
    )
