"""Helpers and tables that the tests share."""

import contextlib
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk

PRESETS = ["rgfbk", "rbwnk", "rb_cnk", "mr_bsnk", "md_bsnk", "mrnabk", "nk", "nurk", "nrk", "mrnk"]
METHODS = {name: getattr(jk, name)() for name in [*PRESETS, "accelerated"]} | {"default": None}


def slow(*values):
    """A case that the quick tests leave out, as they have one of the same kind."""
    return pytest.param(*values, marks=pytest.mark.slow)


def quiet_solve(*arguments, **options):
    """For solves that may fail; elsewhere a `ConvergenceWarning` fails the test."""
    with warnings.catch_warnings(action="ignore", category=jk.ConvergenceWarning):
        return jk.solve(*arguments, **options)


def solve_problem(problem, method=None, **options):
    return jk.solve(problem.F, problem.x0, method, args=problem.args, **options)


def assert_close(actual, expected, tolerance=1e-5):
    trees = jax.tree.map(np.asarray, (actual, expected))
    chex.assert_trees_all_close(*trees, rtol=tolerance, atol=tolerance)


def assert_relatively_close(actual, expected, tolerance=1e-3):
    chex.assert_trees_all_close(np.asarray(actual), np.asarray(expected), rtol=tolerance, atol=0)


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
    """Gives a list that gains an entry whenever XLA compiles. A trace count would not show that."""
    found = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jk.ConvergenceWarning):
        return jk.least_squares(*arguments, **options)


def linear_row(x, row):
    return row[0] @ x - row[1]


def noisy_line(m, n, noise=0.1, seed=0):
    """Data for `linear_row`."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(m, n))
    return matrix, matrix @ random.normal(size=n) + noise * random.normal(size=m)
