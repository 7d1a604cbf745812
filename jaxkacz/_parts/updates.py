"""Update rules. A rule is `update(sample, block, key) -> (length, direction)`.

x moves by their product. Keeping the two apart saves a pass over memory.
"""

import inspect
from collections.abc import Callable
from functools import cache, lru_cache

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._checks import read_static
from jaxkacz._numerics.krylov import least_squares
from jaxkacz._numerics.vectors import inner, norm, per_row, ratio
from jaxkacz._parts.sample import Sample
from jaxkacz._systems.layout import to_complex, to_real

Update = Callable[[Sample, Array, Array], tuple[Array, Array]]
_Weights = Callable[[Sample, Array], Array]


def _residual_weights(sample: Sample, key: Array) -> Array:
    return sample.residual * ratio(1, sample.norm)


def _gaussian_weights(sample: Sample, key: Array) -> Array:
    return jax.random.normal(key, sample.residual.shape, sample.residual.dtype)


def _user_weights(function: Callable[..., Array]) -> _Weights:
    try:
        takes_key = "key" in inspect.signature(function).parameters
    except ValueError:  # a builtin without a signature
        takes_key = False

    def weigh(sample: Sample, key: Array) -> Array:
        residual, is_complex = sample.residual, sample._system.trace.residual.is_complex
        if is_complex:
            pairs = residual if residual.shape[1] == 2 else residual.reshape(len(residual), -1, 2)
            residual = to_complex(pairs)
        weights = jnp.asarray(function(residual, key=key) if takes_key else function(residual))
        if weights.shape != residual.shape:
            raise ValueError(
                f"`weights` must return an array shaped like the residual, {residual.shape}; "
                f"got {weights.shape}."
            )
        weights = to_real(weights.astype(residual.dtype)).reshape(sample.residual.shape)
        return ratio(weights, norm(weights))

    return weigh


def _projection(weigh: _Weights) -> Update:
    def update(sample: Sample, block: Array, key: Array) -> tuple[Array, Array]:
        weights = sample.restrict(weigh(sample, key), block)
        gradient = sample.pullback(weights)
        gap = inner(weights, sample.residual)
        if weigh is _residual_weights:  # the same number, from one array
            gap = inner(weights, weights) * sample.norm
        gradient = jnp.where(
            sample._system.unblocked(sample.x, -jnp.sign(gap) * gradient), gradient, 0
        )
        size = norm(gradient)
        return -ratio(ratio(gap, size), size), gradient  # the square of the size may overflow

    return update


def averaged(weights: str | Callable[..., Array] = "residual") -> Update:
    """Project on the hyperplane that averages the block's rows: -(wᵀr)/‖Jᵀw‖² · Jᵀw.

    Args:
        weights: `"residual"`, `"gaussian"`, or a function from the residuals to weights of the
            same shape. If it has a parameter named `key`, it gets a new key at each step.
    """
    if not callable(weights) and not (isinstance(weights, str) and weights in _NAMED):
        raise ValueError(f"`weights` takes 'residual', 'gaussian' or a callable; got {weights!r}.")
    return _averaged(weights)


_NAMED = {"residual": _residual_weights, "gaussian": _gaussian_weights}


@lru_cache  # bounded, since it holds on to users' functions
def _averaged(weights: str | Callable[..., Array]) -> Update:
    return _projection(_NAMED[weights] if isinstance(weights, str) else _user_weights(weights))


def powered(power: float) -> Update:
    """`averaged` with the weights |rᵢ|^(power - 2) · rᵢ."""
    return _powered(read_static("power", power, lambda q: q >= 2, "a number, at least 2"))


@cache
def _powered(power: float) -> Update:
    def weigh(sample: Sample, key: Array) -> Array:
        emphasis = ratio(sample.magnitudes, jnp.max(sample.magnitudes)) ** (power - 2)
        return per_row(emphasis, sample.residual) * _residual_weights(sample, key)

    return _projection(weigh)


def pseudoinverse(sample: Sample, block: Array, key: Array) -> tuple[Array, Array]:
    """The shortest step that best solves the block's linearised rows: -J⁺r, by CGLS.

    It costs two products for each inner iteration, and is right for rank-deficient blocks.
    """
    system = sample._system
    target = sample.restrict(-sample.residual, block)
    free = system.unblocked(sample.x, sample.pullback(target))
    rank = jnp.minimum(jnp.sum(block, dtype=jnp.int32) * system.width, system.unknowns)
    step, _ = least_squares(
        lambda direction: sample.restrict(sample.pushforward(direction), block),
        lambda weights: jnp.where(free, sample.pullback(weights), 0),
        target,
        tolerance=system.eps**0.75,
        max_turns=8 * rank + 20,  # `rank` would do in exact arithmetic
    )
    return jnp.ones((), step.dtype), step
