"""The quantities in RGFBK's convergence theory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._checks import check_number, key_words, read_count, read_key, read_size, resolve_size
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._kaczmarz.selections import largest
from jaxkacz._numerics.permutation import as_key, subkey
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_function
from jaxkacz._systems.unknowns import read_start

__all__ = ["greedy_condition_number", "rate_bound"]


def greedy_condition_number(
    F: Callable[..., Any],
    x: Any,
    sample_size: int | float = 0.75,
    block_size: int | float = 0.5,
    *,
    args: Any = (),
    draws: int = 100,
    key: ArrayLike | None = None,
) -> Array:
    """A lower bound on the stochastic greedy condition number κ at x, from random samples.

    κ is the largest σ_max/σ_min of any block of J's rows that RGFBK could select at x, with σ_min
    the least nonzero singular value. This takes the largest over `draws` samples. It forms J and
    decomposes each block, so it is for study on small systems.

    Args:
        F: The system, as for `solve`.
        x: The point.
        sample_size: α, as a count or a share of m.
        block_size: β, as a count or a share of α.
        args: Further arguments of F.
        draws: How many samples to try.
        key: A `jax.random` key or an integer seed.
    """
    start = read_start(x)
    system = build_system(read_function(F, start, args, has_aux=False))
    sampler = Sampler(read_size("sample_size", sample_size))
    count = resolve_size(
        "block_size", read_size("block_size", block_size), sampler.count(system), "α"
    )
    select, point = largest(count), system.flatten(start)
    jacobian = system.jacobian(point)[1].reshape(system.rows, -1, system.unknowns)

    def condition(key: Array) -> Array:
        sample, *_ = sampler.draw(system, point, key, jnp.int32(0), None)
        (rows,) = jnp.nonzero(select(sample, subkey(key, 0)), size=count)
        block = jacobian[rows].reshape(-1, system.unknowns)
        values = jnp.linalg.svd(block, compute_uv=False)
        nonzero = values > values[0] * system.eps * max(block.shape)
        return values[0] / jnp.min(values, where=nonzero, initial=values[0])

    keys = jax.random.split(as_key(key_words(read_key(key))), read_count("draws", draws, 1))
    return jnp.max(jnp.nan_to_num(jax.lax.map(condition, keys), nan=jnp.inf, posinf=jnp.inf))


def rate_bound(
    condition_number: ArrayLike, relaxation: ArrayLike = 1.2, eta: ArrayLike = 0.0
) -> Array:
    """The paper's factor ρ in E‖xₖ₊₁ - x*‖² ≤ ρ E‖xₖ - x*‖², for residual weights.

    ρ = 1 - (2γ(1 - η) - γ²) / ((1 + η²) κ²).

    It holds only if **every block that can be selected has full column rank**, which needs β ≥ n.
    A κ from `greedy_condition_number` is a lower bound, so ρ from it may be too hopeful.

    Args:
        condition_number: κ, at least 1.
        relaxation: γ, in (0, 2(1 - η)).
        eta: η in [0, ½), the constant of the tangential cone condition; 0 for a linear F.
    """
    check_number("condition_number", condition_number, lambda k: k >= 1, "a number, at least 1")
    check_number("eta", eta, lambda value: 0 <= value < 0.5, "a number in [0, 0.5)")
    kappa, gamma, cone = map(jnp.asarray, (condition_number, relaxation, eta))
    limit = 2 if isinstance(eta, jax.core.Tracer) else 2 * (1 - np.asarray(eta))
    check_number("relaxation", relaxation, lambda g: 0 < g < limit, "a number in (0, 2(1 - eta))")
    return 1 - (2 * gamma * (1 - cone) - gamma**2) / ((1 + cone**2) * kappa**2)
