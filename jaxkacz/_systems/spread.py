"""What stands for ‖F‖ in the covariance of a robust fit.

Let ψ be the slope of a row's cost r̃²/2 in its residual r. For independent errors of one
distribution the covariance is E[ψ²]/E[ψ']²·(JᵀJ)⁻¹ (Huber, 1981). The Jacobian J̃ of r̃ has rows
s·J, with s = dr̃/dr, so that equals E[ψ²]·E[s²]/E[ψ']²·(J̃ᵀJ̃)⁻¹. We take this form, in which a row
that the loss ignores tells nothing about x, however large its J.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxkacz._numerics.vectors import norm
from jaxkacz._systems.build import build_system
from jaxkacz._systems.losses import Loss
from jaxkacz._systems.system import System

_QUANTILES = (np.arange(4096) + 0.5) / 4096


def _sums(loss: Loss | None, paired: bool, residual: Array) -> Array:
    """‖ψ‖, Σ(1 - ψ') and Σ(1 - s²). A row of zeros adds nothing to any of them."""
    numbers = residual.reshape(-1, 1 + paired)
    weigh = partial(loss, paired=paired) if loss else lambda numbers: numbers

    def psi(numbers: Array) -> Array:
        weighed, pullback = jax.vjp(weigh, numbers)
        return pullback(weighed)[0]

    def along(axis: int) -> Array:
        unit = jnp.zeros_like(numbers).at[:, axis].set(1)
        curvature, slope = (jax.jvp(own, (numbers,), (unit,))[1] for own in (psi, weigh))
        return jnp.stack([jnp.sum(1 - curvature[:, axis]), jnp.sum(1 - jnp.sum(slope**2, axis=1))])

    return jnp.concatenate([norm(psi(numbers))[None], sum(map(along, range(1 + paired)))])


def _merged(a: Array, b: Array) -> Array:
    return (a + b).at[0].set(norm(jnp.stack([a[0], b[0]])))


def _normal_errors(paired: bool, dtype: np.dtype) -> Array:
    """Evenly spread over the standard normal distribution; pairs only over their modulus."""
    found = scipy.special.ndtri(_QUANTILES)[:, None]
    if paired:
        found = np.sqrt(-2 * np.log(_QUANTILES))[:, None] * [1, 0]
    return jnp.asarray(found / np.sqrt(np.mean(found**2)), dtype)


def robust_spread(system: System, x: Array, absolute: bool) -> Array:
    """√(Σψ²·E[s²])/E[ψ'], which is ‖F‖ without a loss. If `absolute`, the same for one standard
    normal error. It is infinite if the cost has no positive curvature."""
    total, count = jnp.zeros(3, system.dtype), float(system.equations)
    for part in system.parts:
        paired = part.form.residual.is_complex
        sums = partial(_sums, part.F.loss, paired)
        if absolute:
            errors = _normal_errors(paired, system.dtype)
            share = part.equations / errors.size
            found = sums(errors) * jnp.array([(share / count) ** 0.5, share, share], system.dtype)
        else:
            shards = build_system(part.F.with_losses()).fold(
                lambda rows, sums=sums: sums(rows.residual(x)),  # type: ignore[misc]
                _merged,
                jnp.zeros_like(total),
            )
            found = shards.sum(axis=0).at[0].set(norm(shards[:, 0]))
        total = _merged(total, found)
    curvature, weight = 1 - total[1] / count, 1 - total[2] / count
    return jnp.where(curvature > 0, total[0] * jnp.sqrt(weight) / curvature, jnp.inf)
