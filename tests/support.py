"""Helpers and tables that the tests share."""

import contextlib
import logging
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk

PRESETS = ["rgfbk", "rbwnk", "rb_cnk", "mr_bsnk", "md_bsnk", "mrnabk", "nk", "nurk", "nrk", "mrnk"]
METHODS = {name: getattr(jk, name)() for name in [*PRESETS, "accelerated"]} | {"default": None}


def quiet_solve(*arguments, **options):
    """For solves that may fail; elsewhere a `ConvergenceWarning` fails the test."""
    with warnings.catch_warnings(action="ignore", category=jk.ConvergenceWarning):
        return jk.solve(*arguments, **options)


def solve_problem(problem, method=None, **options):
    return jk.solve(problem.F, problem.x0, method, args=problem.args, **options)


def assert_close(actual, expected, tolerance=1e-5):
    def check(a, b):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)

    jax.tree.map(check, actual, expected)


def assert_fails_soon(solution):
    assert not solution.success
    assert int(solution.status) in (jk.Status.STALLED, jk.Status.NONFINITE)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution.x))
    assert solution.steps < 2000


def bent(x, matrix, target):
    return matrix @ (x + 0.3 * jnp.tanh(x)) - target


def bent_row(x, row):
    return bent(x, *row)


def bent_system(m, n, seed=0):
    """A well-conditioned system for `bent`: its matrix, target and root."""
    random = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(random.normal(size=(m, n)), full_matrices=False)
    matrix, root = left * random.uniform(1, 2, min(m, n)) @ right, random.normal(size=n)
    return jnp.asarray(matrix), jnp.asarray(matrix @ (root + 0.3 * np.tanh(root))), root


@contextlib.contextmanager
def count_compilations():
    """Gives a list that gains an entry whenever XLA compiles a solve."""
    found = []

    class Collect(logging.Handler):
        def emit(self, record):
            if "Finished XLA compilation" in record.getMessage() and "solve" in record.getMessage():
                found.append(record)

    logger, handler = logging.getLogger("jax"), Collect()
    logger.addHandler(handler)
    try:
        with jax.log_compiles():
            yield found
    finally:
        logger.removeHandler(handler)
