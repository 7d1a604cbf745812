"""Update rules. A rule is `update(sample, block, key) -> (length, direction)`.

x moves by their product. Keeping the two apart saves a pass over memory.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._checks import read_static
from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._linear.cgls import least_squares
from jaxkacz._numerics.vectors import inner, per_row, quick_norm, ratio
from jaxkacz._systems.layout import to_complex, to_real

Update = Callable[[Sample, Array, Array], tuple[Array, Array]]


def unit_residual(sample: Sample) -> Array:
    return sample.residual * ratio(1, sample.norm)


def project(
    sample: Sample, block: Array, weights: Array | None = None, scales: Array | None = None
) -> tuple[Array, Array]:
    """-(wᵀr)/‖Jᵀw‖² · Jᵀw, for w of about unit norm: by default the residual's direction.

    With `scales`, it is the same step in the unknowns x · scales.
    """
    w = sample.restrict(unit_residual(sample) if weights is None else weights, block)
    gradient = sample.pullback(w)
    # The default reads one array and not two.
    gap = inner(w, w) * sample.norm if weights is None else inner(w, sample.residual)
    free = sample._system.box.unblocked(sample.x, -jnp.sign(gap) * gradient)
    gradient = jnp.where(free, gradient, 0)
    gradient = gradient if scales is None else gradient / scales
    size = quick_norm(gradient)
    length = -ratio(ratio(gap, size), size)  # the square of the size may overflow
    return length, gradient if scales is None else gradient / scales


def user_weights(
    function: Callable[..., Array], is_complex: bool, rows: Array, key: Array
) -> Array:
    """What the user's function makes of the residuals, in the form that `project` takes."""
    try:
        takes_key = "key" in inspect.signature(function).parameters
    except ValueError:  # a builtin without a signature
        takes_key = False
    residual = rows
    if is_complex:
        residual = to_complex(rows if rows.shape[1] == 2 else rows.reshape(len(rows), -1, 2))
    weights = jnp.asarray(function(residual, key=key) if takes_key else function(residual))
    if weights.shape != residual.shape:
        raise ValueError(
            f"`weights` must return an array shaped like the residual, {residual.shape}; "
            f"got {weights.shape}."
        )
    weights = to_real(weights.astype(residual.dtype)).reshape(rows.shape)
    return ratio(weights, quick_norm(weights))


@dataclass(frozen=True)
class Averaged:
    weights: str | Callable[..., Array]

    def __call__(self, sample: Sample, block: Array, key: Array) -> tuple[Array, Array]:
        rows = sample.residual
        if callable(self.weights):
            is_complex = sample._system.form.residual.is_complex
            return project(sample, block, user_weights(self.weights, is_complex, rows, key))
        if self.weights == "gaussian":
            return project(sample, block, jax.random.normal(key, rows.shape, rows.dtype))
        return project(sample, block)


def averaged(weights: str | Callable[..., Array] = "residual") -> Update:
    """Project on the hyperplane that averages the block's rows: -(wᵀr)/‖Jᵀw‖² · Jᵀw.

    Args:
        weights: `"residual"`, `"gaussian"`, or a function from the residuals to weights of the
            same shape. If it has a parameter named `key`, it gets a new key at each step.
    """
    named = isinstance(weights, str) and weights in ("residual", "gaussian")
    if not (named or callable(weights)):
        raise ValueError(f"`weights` takes 'residual', 'gaussian' or a callable; got {weights!r}.")
    return Averaged(weights)


def powered(power: float) -> Update:
    """`averaged` with the weights |rᵢ|^(power - 2) · rᵢ."""
    return _Powered(read_static("power", power, lambda q: q >= 2, "a number, at least 2"))


@dataclass(frozen=True)
class _Powered:
    power: float

    def __call__(self, sample: Sample, block: Array, key: Array) -> tuple[Array, Array]:
        emphasis = ratio(sample.magnitudes, jnp.max(sample.magnitudes)) ** (self.power - 2)
        return project(sample, block, per_row(emphasis, sample.residual) * unit_residual(sample))


def pseudoinverse(sample: Sample, block: Array, key: Array) -> tuple[Array, Array]:
    """The shortest step that best solves the block's linearised rows: -J⁺r, by CGLS.

    It costs two products for each inner iteration, and is right for rank-deficient blocks.
    """
    system = sample._system
    target = sample.restrict(-sample.residual, block)
    free = system.box.unblocked(sample.x, sample.pullback(target))
    rank = jnp.minimum(jnp.sum(block, dtype=jnp.int32) * system.width, system.unknowns)
    step, *_ = least_squares(
        lambda direction: sample.restrict(sample.pushforward(direction), block),
        lambda weights: jnp.where(free, sample.pullback(weights), 0),
        target,
        tolerance=system.eps**0.75,
        max_iterations=8 * rank + 20,  # `rank` would do in exact arithmetic
    )
    return jnp.ones((), step.dtype), step
