"""Our methods as the root finder of Optimistix and Diffrax."""

import importlib
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg

import jaxkacz as jk
from jaxkacz.optimistix import root_finder
from tests.support import assert_close, assert_relatively_close


def integrate(field, y0, end, args=None, method=None, first=None):
    solver = diffrax.Kvaerno5(root_finder=root_finder(method))
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-11)
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(
        term, solver, 0, end, first, y0, args, stepsize_controller=controller
    )


def test_root_find_with_aux_bounds_and_a_failure():
    def F(y, square):
        return y["a"] ** 2 - square, 2 * y["a"]

    def find(square):
        given = {"a": jnp.array(1.0)}, jnp.array(square), {"upper": 3.0}
        return optx.root_find(F, root_finder(), *given, has_aux=True, throw=False)

    found = find(2.0)
    assert found.result == optx.RESULTS.successful
    assert_close((found.value["a"], found.aux), (2**0.5, 8**0.5), 1e-9)
    assert find(-1.0).result == find(16.0).result == optx.RESULTS.nonlinear_divergence


def test_bad_input_and_a_missing_extra(monkeypatch):
    with pytest.raises(TypeError, match="`method` takes"):
        root_finder(jk.newton)
    monkeypatch.setitem(sys.modules, "optimistix", None)
    monkeypatch.delitem(sys.modules, "jaxkacz.optimistix")
    with pytest.raises(ImportError, match=r"jaxkacz\[optimistix\]"):
        importlib.import_module("jaxkacz.optimistix")


@pytest.mark.slow
def test_the_package_does_not_load_it():
    code = "import sys, jaxkacz; assert 'optimistix' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], timeout=100).returncode == 0


@pytest.mark.slow
def test_a_failed_solve_rejects_the_step_and_gradients_pass():
    """y′ = a y² gives 1/(1 - a t). The equations of a first step to the end have no root."""

    def final(a):
        found = integrate(lambda t, y, a: a * y**2, jnp.array(1.0), 0.99, a, first=0.99)
        return found.ys[-1], found.stats["num_rejected_steps"]

    (y, rejected), slope = jax.value_and_grad(final, has_aux=True)(jnp.array(1.0))
    assert rejected > 0
    assert_relatively_close((y, slope), (100, 9900), 1e-4)


@pytest.mark.slow
def test_a_sparse_field_whose_pattern_has_no_diagonal():
    rates = np.random.default_rng(0).uniform(1, 2, 299)
    matrix, y0 = np.diag(rates, 1) - np.diag(rates, -1), jnp.linspace(0, 1, 300)
    matrix, method = jnp.asarray(matrix), jk.newton(sparsity=matrix)
    found = integrate(lambda t, y, _: matrix @ y, y0, 1.0, method=method)
    assert_close(found.ys[-1], scipy.linalg.expm(matrix) @ y0, 1e-6)
    assert found.stats["num_rejected_steps"] <= 2  # rounding in the state fails no solve
