"""The peers for fits by rows, each timed until it comes near enough to the minimum."""

import itertools
import logging
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse.linalg
from jax import lax

import jaxkacz as jk
from bench.harness import seconds
from bench.peers import optimistix_stepper
from bench.scipy_peers import lbfgsb


@jax.jit
def normal_equations(F, x):
    def add(totals, data):
        rows, jacobian = jax.vmap(jax.value_and_grad(F.f), (None, 0))(x, data)
        return (totals[0] + jacobian.T @ jacobian, totals[1] + rows @ jacobian), None

    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, 2000, *leaf.shape[1:]), F.data)
    return lax.scan(add, (jnp.zeros((len(x), len(x))), jnp.zeros_like(x)), chunks)[0]


@jax.jit
def gauss_newton_step(F, x):
    return x - jnp.linalg.solve(*normal_equations(F, x))


def peers(F, x0):
    """Each is `run(visit)`, and calls `visit` at every x that it reaches."""
    residual = jax.jit(lambda F, x: F(x))
    jacobian = jax.jit(lambda F, x: jax.vmap(jax.grad(F.f), (None, 0))(x, F.data))
    slope = jax.jit(jax.value_and_grad(lambda x, F: jnp.sum(F(x) ** 2) / 2))

    def gauss_newton(visit):
        x = x0
        while True:
            x = visit(gauss_newton_step(F, x))

    def trust_region(visit):
        scipy.optimize.least_squares(
            lambda x: np.asarray(residual(F, visit(x))),
            x0,
            lambda x: np.asarray(jacobian(F, x)),
            x_scale="jac",
            ftol=None,
            xtol=None,
            gtol=1e-15,
        )

    def lbfgs(visit):
        lbfgsb(lambda x: jax.device_get(slope(visit(x), F)), x0, memory=30)

    begin, advance = optimistix_stepper(optimistix.LevenbergMarquardt(0, 0), lambda x, F: F(x))

    def marquardt(visit):
        x, state = x0, begin(x0, F)
        while True:
            x, state = advance(x, state, F)
            visit(x)

    found = {
        "Gauss-Newton in chunks": gauss_newton,
        "SciPy L-BFGS-B": lbfgs,
        "SciPy `least_squares`": trust_region,
    }

    def by_sparse_jacobian(visit):
        """For rows that each read the one unknown that their data names."""
        (m,), x = F.data[0].shape, np.asarray(x0)
        while True:
            slopes = np.asarray(row_slopes(F, x))
            J = scipy.sparse.csr_array((slopes, F.data[0], np.arange(m + 1)), (m, len(x)))
            gradient = J.T @ np.asarray(residual(F, x))
            x = visit(x - scipy.sparse.linalg.spsolve((J.T @ J).tocsc(), gradient))

    row_slopes = jax.jit(lambda F, x: jax.jvp(F, (x,), (jnp.ones_like(x),))[1])
    if jnp.issubdtype(F.data[0].dtype, jnp.integer):
        found["sparse Gauss-Newton"] = by_sparse_jacobian
    # Its dense QR of all rows takes minutes a step at the larger n.
    return found | ({"Optimistix LM": marquardt} if len(x0) <= 64 else {})


def time_to_arrive(run, is_near, limit):
    visits = itertools.count()

    def visit(x):
        if is_near(x):
            raise StopIteration(time.perf_counter() - begun)
        if next(visits) and time.perf_counter() > begun + limit:
            raise StopIteration(np.inf)
        return x

    begun = time.perf_counter()
    try:
        run(visit)
    except StopIteration as stop:
        return stop.value
    return np.inf


def nlsq_timer(F, x0, is_near):
    """It cannot be interrupted, so it is run with more and more evaluations until it arrives."""
    import nlsq

    logging.disable(logging.WARNING)  # it reports every step
    solver = nlsq.LeastSquares()

    def residual(x, inputs, values):
        return jk.rows(F.f, (inputs, values))(x)

    def run(most):
        options = {"ftol": 0, "xtol": 0, "gtol": 1e-15, "x_scale": "jac", "max_nfev": most}
        return solver.least_squares(residual, np.asarray(x0), args=F.data, **options).x

    def timer(limit):
        for most in range(2, 30):
            spent, x = seconds(partial(run, most))
            if is_near(x) or spent > limit:
                break
        return spent if is_near(x) else np.inf

    return timer
