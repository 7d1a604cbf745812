"""`poisson_residual`."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Up to this |μ - k|/(μ + k) the logarithm would cancel, and a series takes its place.
_CLOSE = 0.25


def poisson_residual(expected: ArrayLike, counts: ArrayLike) -> Array:
    """The signed root of the Poisson deviance: its least squares are the greatest likelihood.

    It is ±√(2(μ - k + k·ln(k/μ))), and positive where μ is the larger. Its variance is about 1, so
    give `covariance` `absolute_sigma=True`.

    Args:
        expected: μ, the model's mean. Keep it positive: the residual is NaN where it is negative,
            and infinite where it is 0 and something was counted.
        counts: k, which broadcasts against μ. They may be 0, and need not be whole.
    """
    expected, counts = jnp.asarray(expected), jnp.asarray(counts)
    if jnp.iscomplexobj(expected) or jnp.iscomplexobj(counts):
        raise TypeError("`expected` and `counts` take real numbers; got complex ones.")
    dtype = jnp.result_type(expected, counts, float)
    expected, counts = jnp.broadcast_arrays(expected.astype(dtype), counts.astype(dtype))
    is_close = jnp.abs(expected - counts) < _CLOSE * (expected + counts)
    is_empty = (expected == 0) & (counts == 0)

    # Each branch gets harmless numbers where it is not taken, so that no NaN reaches a derivative.
    mean, seen = (jnp.where(is_close, value, 1) for value in (expected, counts))
    scale = jnp.sqrt(mean + seen)
    v = (mean - seen) / scale * (1 / scale)
    # ln(k/μ) = -2 artanh v = -2(v + v³·tail).
    terms = 14 if jnp.finfo(dtype).bits == 64 else 7
    tail = jnp.polyval(1 / jnp.arange(2 * terms + 1, 2, -2).astype(dtype), v * v, unroll=terms)
    close = v * scale * jnp.sqrt(2 * (1 - (1 - v) * v * tail))

    mean, seen = jnp.where(is_close | is_empty, 1, expected), jnp.where(is_close, 0, counts)
    log_seen, log_mean = (jnp.log(jnp.where(seen == 0, 1, value)) for value in (seen, mean))
    far = jnp.sign(mean - seen) * jnp.sqrt(2 * (mean - seen + seen * (log_seen - log_mean)))
    return jnp.where(is_close, close, jnp.where(is_empty, 0, far))
