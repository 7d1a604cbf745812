"""The robust losses over the whole range of each dtype, and the residual for counts."""

from decimal import Decimal, localcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxkacz as jk
from jaxkacz._systems.losses import Loss
from tests.support import assert_close, assert_relatively_close, quiet_fit, slow

LOSSES = ["huber", "soft_l1", "cauchy", "arctan"]


def exactly(name, size, scale):
    """C√ρ(r²/C²), its slope, and its ratio to r; in decimals, whose range has no end."""
    with localcontext(prec=60):
        size, scale = Decimal(float(size)), Decimal(float(scale))
        z = (size / scale) ** 2
        if z < 1e-20:
            rho, slope = z, 1
        elif name == "huber":
            rho, slope = (z, 1) if z <= 1 else (2 * z.sqrt() - 1, 1 / z.sqrt())
        elif name == "soft_l1":
            rho, slope = 2 * ((1 + z).sqrt() - 1), 1 / (1 + z).sqrt()
        elif name == "cauchy":
            rho, slope = (1 + z).ln(), 1 / (1 + z)
        else:
            rho, slope = Decimal(np.arctan(float(z))), 1 / (1 + z * z)
        value = scale * rho.sqrt()
        return float(value), float(slope * size / value), float(value / size)


@pytest.mark.parametrize("paired", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_is_right_over_the_whole_range(name, dtype, paired):
    limits, direction = np.finfo(dtype), np.array([-0.6, 0.8] if paired else [-1], dtype)

    @jax.jit
    @jax.vmap
    def measure(size, scale):
        def length(size):
            return Loss(scale, name)(size * direction, paired) @ direction

        slopes = jax.jacfwd(length)(size), jax.grad(length)(size)
        return length(size), slopes, jax.grad(jax.grad(length))(size)

    wide = np.exp(np.linspace(np.log(100 * limits.tiny), np.log(limits.max) - 1e-3, 150))
    for scale in (1, 0.03, limits.tiny**0.5, limits.max**0.5):
        sizes = np.r_[wide, scale * np.geomspace(1e-3, 1e3, 50)].astype(dtype)
        values, slopes, curvatures = measure(sizes, np.full_like(sizes, scale))
        value, slope, across = np.transpose([exactly(name, size, dtype(scale)) for size in sizes])
        np.testing.assert_allclose(values, value, rtol=20 * limits.eps)
        underflow = 1000 * limits.tiny * max(scale, 1)
        allowed = 200 * limits.eps * (slope + paired * across) + underflow
        for found in slopes:
            assert list(sizes[~(abs(found - slope) <= allowed)]) == [], scale
        assert list(sizes[~np.isfinite(curvatures)]) == [], scale


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_keeps_zero_smooth_and_infinity_visible(name):
    for paired in (False, True):
        loss = partial(Loss(0.5, name), paired=paired)
        cost = jax.jit(jax.hessian(lambda r, loss=loss: jnp.sum(loss(r) ** 2) / 2))
        assert_close(cost(np.zeros(2)), np.eye(2), 1e-14)
        assert not np.isfinite(jax.jit(loss)(np.array([np.inf, 1.0]))[0])


@pytest.mark.parametrize("name", LOSSES)
def test_the_derivatives_of_a_loss_agree_with_differences(name):
    numbers = np.random.default_rng(0).normal(size=(20, 2))
    for paired in (False, True):
        loss = jax.jit(lambda r, scale: Loss(scale, name)(r, paired))  # noqa: B023
        check_grads(loss, (numbers, 0.8), order=2, modes=["fwd"], eps=1e-6)


@pytest.mark.parametrize("name", ["soft_l1", slow("huber"), slow("cauchy")])
def test_a_robust_fit_from_a_huge_residual(name):
    t = np.linspace(1, 10, 20, dtype="f")
    fit = quiet_fit(lambda b: jnp.exp(b * t) - np.exp(0.3 * t), np.float32(5), loss=name)
    assert fit.success
    assert_close(fit.x, 0.3, 1e-4)


def deviance(mean, count):
    """The signed root and its slope in the mean, in decimals."""
    with localcontext(prec=80):
        mean, count = Decimal(float(mean)), Decimal(float(count))
        if mean == count:
            return 0, float(1 / mean.sqrt())
        root = (2 * (mean - count + (count * (count / mean).ln() if count else 0))).sqrt()
        root = root.copy_sign(mean - count)
        return float(root), float((1 - count / mean) / root)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_poisson_residual_and_its_slope(dtype):
    counts = np.array([0, 1, 2, 17, 10**6], np.int32)[:, None]
    gaps = np.geomspace(1e-14, 0.9, 40)
    factors = np.r_[1, 1 + gaps, 1 - gaps, np.geomspace(1e-25, 1e25, 20)]
    means = (np.maximum(counts, 1) * factors).astype(dtype)
    values, pullback = jax.vjp(jax.jit(lambda means: jk.poisson_residual(means, counts)), means)
    expected = np.vectorize(deviance, [float, float])(means, counts)
    assert values.dtype == dtype
    assert_relatively_close(values, expected[0], 200 * np.finfo(dtype).eps)
    assert_relatively_close(
        pullback(np.ones_like(means))[0], expected[1], 400 * np.finfo(dtype).eps
    )


def test_the_poisson_residual_at_its_edges():
    assert jax.value_and_grad(jk.poisson_residual)(0.0, 0) == (0, 0)
    assert_close(jax.hessian(jk.poisson_residual)(4.0, 4), -1 / 12, 1e-12)
    assert jk.poisson_residual(0, 3) == -np.inf
    assert np.isnan(jk.poisson_residual(np.array([-1, -1, 1]), np.array([0, 2, -1]))).all()


def test_a_fit_of_counts_has_the_greatest_likelihood():
    exposures = np.linspace(0, 2, 40)
    counts = np.random.default_rng(0).poisson(1.5 * exposures)
    F = lambda rate: jk.poisson_residual(rate * exposures, counts)  # noqa: E731
    assert_close(
        jk.least_squares(F, 9.0, method=jk.local()).x, counts.sum() / exposures.sum(), 1e-7
    )
