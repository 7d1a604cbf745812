"""The Kaczmarz step for training loops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._kaczmarz.stage import Relaxation, check_relaxation
from jaxkacz._numerics.vectors import norm, ratio


class KaczmarzStepState(NamedTuple):
    count: Array  # type: ignore[assignment]  # the name by which Optax finds a step count


def kaczmarz_step(relaxation: Relaxation = 1.0) -> optax.GradientTransformationExtraArgs:
    """The Kaczmarz step on a batch of residuals r, as an Optax transformation.

    Call `update(gradient, state, params, value=loss)` with the loss ½‖r‖², or any multiple of it,
    such as a mean square. Its gradient is Jᵀr, so the result, -γ · 2·loss/‖gradient‖² · gradient,
    is the step of `rgfbk` with the batch as its block. Apply it with `optax.apply_updates`.

    It needs no learning rate, and assumes that the residuals can be brought to zero. Put it first
    in an `optax.chain`, since it needs the true gradient.

    Args:
        relaxation: γ, a number in (0, 2) or an Optax schedule.
    """
    if not callable(relaxation):
        check_relaxation(relaxation)

    def init(params: Any) -> KaczmarzStepState:
        return KaczmarzStepState(jnp.zeros((), jnp.int32))

    def update(
        updates: Any, state: KaczmarzStepState, params: Any = None, *, value: ArrayLike, **_: Any
    ) -> tuple[Any, KaczmarzStepState]:
        gamma = relaxation(state.count) if callable(relaxation) else relaxation
        size = norm(
            jnp.stack([norm(jnp.abs(leaf)) for leaf in jax.tree.leaves(updates) if leaf.size])
        )
        length = -2 * gamma * ratio(value, size)

        def scale(leaf: Array) -> Array:
            # JAX's gradient for a complex parameter is the conjugate of the uphill direction.
            return length.astype(leaf.dtype) * ratio(leaf.conj(), size.astype(leaf.dtype))

        return jax.tree.map(scale, updates), KaczmarzStepState(optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(init, update)
