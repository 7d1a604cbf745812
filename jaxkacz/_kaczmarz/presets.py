"""Published Kaczmarz methods, each a selection paired with an update."""

from collections.abc import Callable

import optax
from jax import Array

from jaxkacz._checks import read_size, resolve_size
from jaxkacz._driver.method import Method
from jaxkacz._kaczmarz import selections, updates
from jaxkacz._kaczmarz.stage import Relaxation, kaczmarz


def rgfbk(
    sample_size: int | float | None = None,
    block_size: int | float | None = None,
    relaxation: Relaxation = 1.2,
    weights: str | Callable[..., Array] = "residual",
    exact: bool = True,
    transform: optax.GradientTransformation | None = None,
) -> Method:
    """Random Greedy Fast Block Kaczmarz (Ding and Wang): one F and one vjp a step.

    It draws α distinct rows, keeps the β with the largest residuals, and takes the step
    x ← x - γ (wᵀr)/‖Jᵀw‖² Jᵀw. It has no safeguard: on an ill-conditioned system, or from a poor
    start, use `accelerated` or the default method.

    Args:
        sample_size: α, as a count or a share of m. The default is ⌊0.75 m⌋; with `jk.rows` it is
            at most max(8 n, 256).
        block_size: β, as a count or a share of α. The default is ⌊0.5 α⌋.
        relaxation: γ, a number in (0, 2), which may be traced, or an Optax schedule.
        weights: `"residual"`, `"gaussian"`, or a function from the residuals to weights of the
            same shape. If it has a parameter named `key`, it gets a new key at each step.
        exact: If false, the sizes need hold on average only, which is faster on large blocks.
        transform: An Optax transformation of the step; its result is added to x.
    """
    block_size = read_size("block_size", 0.5 if block_size is None else block_size)
    if sample_size is not None and isinstance(size := read_size("sample_size", sample_size), int):
        resolve_size("block_size", block_size, size, "the sample size")
    return kaczmarz(
        selections.largest(block_size, exact=exact),
        updates.averaged(weights),
        sample_size=sample_size,
        exact=exact,
        relaxation=relaxation,
        transform=transform,
    )


def rbwnk(*, power: float = 2.0, relaxation: Relaxation = 1.0) -> Method:
    """Residual-based weighted Kaczmarz: capped rows, with weights |rᵢ|^(power - 2) rᵢ."""
    return kaczmarz(selections.capped, updates.powered(power), relaxation=relaxation)


def rb_cnk(*, relaxation: Relaxation = 1.0) -> Method:
    """Residual-based block capped Kaczmarz: capped rows, pseudoinverse step."""
    return kaczmarz(selections.capped, updates.pseudoinverse, relaxation=relaxation)


def mr_bsnk(*, pilot_size: int | float = 6, relaxation: Relaxation = 1.0) -> Method:
    """Maximum-residual block sampling: rows as large as the best pilot, pseudoinverse step."""
    selection = selections.above_pilot(pilot_size)
    return kaczmarz(selection, updates.pseudoinverse, relaxation=relaxation)


def md_bsnk(*, pilot_size: int | float = 6, relaxation: Relaxation = 1.0) -> Method:
    """`mr_bsnk` scored by |rᵢ|/‖∇Fᵢ‖. Slow on a whole F, which needs min(m, n) products a step."""
    selection = selections.above_pilot(pilot_size, distance=True)
    return kaczmarz(selection, updates.pseudoinverse, relaxation=relaxation)


def mrnabk(*, share: float = 0.1, relaxation: Relaxation = 1.0) -> Method:
    """Maximum-residual average block Kaczmarz: rows with rᵢ² ≥ share · max r², averaged."""
    return kaczmarz(selections.near_largest(share), updates.averaged(), relaxation=relaxation)


def nk(*, relaxation: Relaxation = 1.0) -> Method:
    """Classical nonlinear Kaczmarz: one row a step, in turn."""
    return kaczmarz(
        selections.everything, updates.averaged(), sample_size=1, cyclic=True, relaxation=relaxation
    )


def nurk(*, relaxation: Relaxation = 1.0) -> Method:
    """One row a step, drawn uniformly."""
    return kaczmarz(selections.everything, updates.averaged(), sample_size=1, relaxation=relaxation)


def nrk(*, relaxation: Relaxation = 1.0) -> Method:
    """One row a step, drawn with probability proportional to its squared residual."""
    return kaczmarz(selections.proportional, updates.averaged(), relaxation=relaxation)


def mrnk(*, relaxation: Relaxation = 1.0) -> Method:
    """One row a step: the one with the largest residual."""
    return kaczmarz(selections.largest(1), updates.averaged(), relaxation=relaxation)
