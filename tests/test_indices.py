"""Indices out of range, which JAX clamps as it evaluates F and drops in reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import assert_close, count_compilations


def pair(x, index, weight):
    return (x[index] * weight).sum(axis=-1)


def by_rows(index, weight, target):
    return jk.rows(lambda x, row: pair(x, *row[:2]) - row[2], (index, weight, target))


def whole(index, weight, target):
    return lambda x: pair(x, index, weight) - target


def counted_from_one(n):
    """Data for `pair`, and the matrix that it then applies."""
    random = np.random.default_rng(0)
    index, weight = random.integers(1, n + 1, (8 * n, 2)), random.uniform(0.5, 1, (8 * n, 2))
    index[:4, 0] = 0
    matrix = np.einsum("mk,mkn->mn", weight, np.eye(n)[np.minimum(index, n - 1)])
    return index, weight, random.uniform(1, 2, 8 * n), matrix


@pytest.mark.parametrize(("form", "n"), [(whole, 300), (by_rows, 80)])
@pytest.mark.slow
def test_a_fit_and_its_gradient_are_those_of_f_as_it_evaluates(form, n):
    index, weight, target, matrix = counted_from_one(n)

    def total(target):
        x = jk.least_squares(form(index, weight, target), np.ones(n)).x
        return x.sum(), x

    inverse = np.linalg.pinv(matrix)
    found = jax.jit(jax.grad(total, has_aux=True))(target)
    assert_close(found, (inverse.sum(axis=0), inverse @ target), 1e-8)


INDEX = np.array([0, 1, 3])
CLAMPED, DROPPED = np.eye(3), np.diag([1.0, 1, 0])
PLACES = {
    "plain": (lambda x: x[INDEX], CLAMPED),
    "jit": (jax.jit(lambda x: x[INDEX]), CLAMPED),
    "checkpoint": (jax.checkpoint(lambda x: x[INDEX]), CLAMPED),
    "branch": (
        jax.jit(lambda x: jax.lax.cond(x[0] < 99, lambda: x[INDEX], lambda: x)),
        CLAMPED,
    ),
    "loop": (jax.jit(lambda x: jax.lax.map(lambda i: x[i], INDEX[None])[0]), CLAMPED),
    "scatter": (lambda x: jnp.zeros(3).at[INDEX].add(x, mode="promise_in_bounds"), DROPPED),
}


@pytest.mark.parametrize("name", PLACES)
@pytest.mark.filterwarnings("ignore:F reads index")
@pytest.mark.smoke
@pytest.mark.slow_except("plain", "loop", "scatter")
def test_a_step_uses_the_true_transpose(name):
    read, matrix = PLACES[name]
    J, target = matrix + np.tri(3), np.array([1.0, 2, 3])
    method = jk.rgfbk(3, 3, relaxation=1.0)
    with pytest.warns(jk.ConvergenceWarning):
        found = jk.solve(
            lambda x: read(x) + x.cumsum() - target, np.zeros(3), method, max_steps=1
        ).x
    descent = J.T @ target
    assert_close(found, target @ target / (descent @ descent) * descent, 1e-12)


FORMS = {
    "whole": lambda index: lambda x: x[index] - 1,
    "jit": lambda index: lambda x: jax.jit(lambda x, i: x[i] - 1)(x, index),
    "rows": lambda index: jk.rows(lambda x, i: x[i] - 1, index),
    "a column of floats": lambda index: jk.rows(lambda x, i: x[i.astype(int)] - 1, 1.0 * index),
    "stack": lambda index: jk.stack(jnp.sin, jk.rows(lambda x, i: x[i] - 1, index)),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.smoke
def test_the_warning_names_the_index(name):
    def use(*index):
        return jk.covariance(FORMS[name](np.array(index)), np.ones(3))

    use(0, 1, 2, -3)
    for index in (3, -5):
        match = f"index {index} of an axis of size 3"
        with pytest.warns(RuntimeWarning, match=match) as caught, count_compilations() as compiled:
            use(0, 1, 2, index)
        assert [warning.filename for warning in caught] == [__file__]
        assert not compiled


def test_a_read_that_is_meant_gives_no_warning():
    def f(x, i):
        return jnp.stack(
            [
                jnp.where(i < 2, 2 * x[i + 1], 0),
                x[jnp.clip(i + 1, 0, 2)],
                x.at[i + 1].get(mode="fill", fill_value=0),
                jax.lax.dynamic_slice(x, (i,), (2,)).sum(),
            ]
        )

    assert np.isfinite(jk.covariance(jk.rows(f, np.arange(3)), np.ones(3))).all()
