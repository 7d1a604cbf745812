"""`covariance` takes what the fit took: aux, bounds and a loss."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import assert_close, assert_relatively_close, linear_row, noisy_line, slow


def closed_form(matrix, residual):
    return np.linalg.inv(matrix.T @ matrix) * (residual @ residual) / np.subtract(*matrix.shape)


def test_aux_is_no_residual():
    matrix, values = noisy_line(30, 3)
    x = np.linalg.lstsq(matrix, values)[0]
    found = jk.covariance(lambda x: (matrix @ x - values, 100 * x), x, has_aux=True)
    assert_relatively_close(found, closed_form(matrix, matrix @ x - values), 1e-9)


@pytest.mark.parametrize(("m", "n"), [(12, 3), (60, 20), slow(3000, 600)])
def test_an_unknown_that_a_bound_holds_is_left_out(m, n):
    matrix, values = noisy_line(m, n)
    lower = np.full(n, -50.0)
    lower[1] = np.linalg.lstsq(matrix, values)[0][1] + 1
    free, x = np.arange(n) != 1, lower + 1e-9  # a fit may stop short of its bound
    x[free] = np.linalg.lstsq(matrix[:, free], values - matrix[:, 1] * x[1])[0]
    expected = np.zeros((n, n))
    expected[np.ix_(free, free)] = closed_form(matrix[:, free], matrix @ x - values)

    def found(**options):
        return jk.covariance(lambda x: matrix @ x - values, x, bounds=(lower, None), **options)

    np.testing.assert_allclose(found(), expected, rtol=1e-6, atol=1e-30)
    np.testing.assert_allclose(found(of=lambda x: x[:3]), expected[:3, :3], rtol=1e-5, atol=1e-30)


@pytest.mark.parametrize(
    ("loss", "kind"),
    [("cauchy", float), ("huber", float), ("soft_l1", complex), ("arctan", float)],
)
@pytest.mark.slow
def test_a_robust_covariance_is_the_scatter_of_the_fits(loss, kind):
    random, t = np.random.default_rng(0), np.linspace(-1, 1, 200)
    options = {"loss": loss, "f_scale": 2.0}

    def misfit(p, errors):
        return p[0] + p[1] * t - errors

    @jax.jit
    @jax.vmap
    def fit(errors):
        x = jk.least_squares(misfit, np.zeros(2), method=jk.local(), args=errors, **options).x
        each = (jk.covariance(misfit, x, args=errors, absolute_sigma=a, **options) for a in (0, 1))
        return x, *map(jnp.diag, each)

    errors = random.normal(size=(3000, 200, 2)) @ ([1, 1j] if kind is complex else [1, 0])
    x, estimated, absolute = fit(errors)
    assert_relatively_close(estimated.mean(0), x.var(0), 0.1)  # four standard errors
    assert_relatively_close(absolute.mean(0), x.var(0), 0.1)
    x, estimated, _ = fit(0.7 * errors * np.where(random.random(errors.shape) < 0.15, 100, 1))
    assert_relatively_close(estimated.mean(0), x.var(0), 0.1)


def test_a_loss_that_nothing_reaches_changes_nothing():
    matrix, values = noisy_line(100_001, 3)
    F = jk.stack(jk.rows(linear_row, (matrix, values)), lambda x: x)
    whole, target = np.r_[matrix, np.eye(3)], np.r_[values, np.zeros(3)]
    x, options = np.linalg.lstsq(whole, target)[0], {"loss": ("huber", "linear"), "f_scale": 50}
    expected = closed_form(whole, whole @ x - target)
    assert_relatively_close(jk.covariance(F, x, **options), expected, 1e-8)
    found = jk.covariance(F, x, absolute_sigma=True, **options)
    assert_relatively_close(found, np.linalg.inv(whole.T @ whole), 1e-8)


@pytest.mark.slow
def test_the_derivative_of_a_robust_covariance_with_bounds():
    matrix, values = noisy_line(30, 3)

    @jax.jit
    def total(values):
        options = {"loss": "soft_l1", "bounds": ([-9, 1, -9], None)}
        return jk.covariance(lambda x: matrix @ x - values, np.ones(3), **options).sum()

    change = np.random.default_rng(1).normal(size=30)
    difference = (total(values + 1e-6 * change) - total(values - 1e-6 * change)) / 2e-6
    assert_close(jax.grad(total)(values) @ change, difference, 1e-6)


def test_the_gradient_multiplies_at_full_precision_on_a_gpu():
    @jax.custom_jvp
    def layer(A, x):
        return jnp.tanh(A @ x)

    layer.defjvp(lambda p, t: (layer(*p), (1 - layer(*p) ** 2) * (p[0] @ t[1] + t[0] @ p[1])))
    spread = jax.grad(lambda A: jk.covariance(lambda x: layer(A, x) - 1, np.ones(20, "f")).sum())
    exported = jax.export.export(jax.jit(spread), platforms=["cuda"])(np.ones((60, 20), "f"))
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products
    assert [product for product in products if "HIGHEST" not in product] == []
