"""`jk.stack`: against closed forms, and against the same F written whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxkacz as jk
from tests.support import assert_close, linear_row, noisy_line, slow


def ridge(weight):
    return lambda x: weight * x


def flat(F):
    return lambda x: jnp.concatenate([part.ravel() for part in jax.tree.leaves(F(x))])


@pytest.mark.smoke
def test_a_stack_is_a_pytree_and_gives_the_tuple_of_residuals():
    matrix, target = noisy_line(6, 2)
    rows = jk.rows(lambda x, row, shift: linear_row(x, row) + shift, (matrix, target))
    F = jk.stack(rows, jk.stack(lambda x, shift: shift * x))
    assert jax.tree.leaves(F) == jax.tree.leaves(rows)
    x = np.array([1.0, 2.0])
    assert_close(jax.jit(lambda F: F(x, 3.0))(F), (matrix @ x - target + 3, (3 * x,)))


@pytest.mark.parametrize(("m", "n"), [(20_000, 8), slow(200_000, 40), slow(30_000, 600)])
def test_a_ridge_has_its_closed_form_covariance_and_gradient(m, n):
    matrix, target = noisy_line(m, n)
    rows, weight = jk.rows(linear_row, (matrix, target)), 30.0
    inverse = np.linalg.inv(matrix.T @ matrix + weight**2 * np.eye(n))
    expected = inverse @ matrix.T @ target

    def fit(weight, rows):
        return jk.least_squares(jk.stack(rows, ridge(weight)), np.zeros(n)).x

    x, slope = jax.jit(lambda rows: jax.jvp(lambda w: fit(w, rows), (weight,), (1.0,)))(rows)
    assert_close(x, expected)
    assert_close(slope, -2 * weight * inverse @ expected, 1e-7)
    found = jk.covariance(jk.stack(rows, ridge(weight)), x, absolute_sigma=True)
    assert_close(m * found, m * inverse, 1e-9)


@pytest.mark.parametrize("solve", [jk.least_squares, jk.solve])
@pytest.mark.slow
def test_a_part_of_three_rows_is_not_missed(solve):
    """Only they feel the last unknown, and the second part is sampled beside the first."""
    matrix, target = noisy_line(40_000, 3, noise=0)
    first = jk.rows(lambda x, row: linear_row(x[:3], row), (matrix, target))
    second = jk.rows(lambda x, t: t * (x[3] - 2), np.linspace(0, 1, 5000))
    third = jk.rows(lambda x, t: t * (x[4] ** 3 - 27), [1e-3, 2e-3, 3e-3])
    solution = solve(jk.stack(third, jk.stack(first, second)), np.ones(5))
    assert solution.success
    assert_close(solution.x, np.append(np.linalg.lstsq(matrix, target)[0], [2, 3]))


def test_a_loss_on_one_part_aux_and_complex_rows():
    matrix, target = noisy_line(50, 2)
    target[::10] += 30
    robust = jk.rows(lambda x, row: (linear_row(x, row), row[0] @ x), (matrix, target))
    F = jk.stack(robust, jk.stack(lambda x: 3 * (x[0] + 1j * x[1] - 2j)))
    fit = jk.least_squares(
        F, np.zeros(2), loss=("soft_l1", "linear"), f_scale=(0.5, 9), has_aux=True
    )

    def cost(x):
        squares = (matrix @ x - target) ** 2
        return np.sum(0.5 * (np.sqrt(1 + squares / 0.25) - 1)) + 9 * (x[0] ** 2 + (x[1] - 2) ** 2)

    assert_close(fit.x, scipy.optimize.minimize(cost, np.zeros(2), tol=1e-10).x)
    assert_close(fit.aux, (matrix @ fit.x, (None,)))
    plain = np.append(matrix @ fit.x - target, 3 * (fit.x - np.array([0, 2])))
    assert_close(fit.residual_norm, np.linalg.norm(plain))


@pytest.mark.parametrize("transform", [lambda fit: fit, slow(jax.jit)], ids=["eager", "jit"])
@pytest.mark.slow
def test_a_graph_of_two_kinds_of_rows_and_an_anchor_goes_by_blocks(transform):
    random, count = np.random.default_rng(0), 400
    true, ends = random.uniform(0, 9, (count, 2)), random.integers(count, size=(2, 300))
    ends = ends[:, ends[0] != ends[1]]
    moves = np.diff(true, axis=0) + random.normal(0, 0.01, (count - 1, 2))
    ranges = np.linalg.norm(true[ends[0]] - true[ends[1]], axis=1)
    F = jk.stack(
        jk.rows(lambda x, row: x[row[0] + 1] - x[row[0]] - row[1], (np.arange(count - 1), moves)),
        jk.rows(lambda x, row: jnp.linalg.norm(x[row[0]] - x[row[1]]) - row[2], (*ends, ranges)),
        lambda x: x[0] - true[0],
    )
    x0 = true + random.normal(0, 0.02, true.shape)
    fit = transform(lambda F: jk.least_squares(F, x0))(F)
    assert fit.success
    assert fit.steps < 12  # the general path takes far more
    J = jax.jacfwd(flat(F))(fit.x).reshape(-1, 2 * count)
    assert np.abs(np.linalg.lstsq(J, flat(F)(fit.x))[0]).max() < 1e-5


@pytest.mark.parametrize("name", ["rgfbk", slow("newton"), slow("accelerated")])
def test_other_methods_take_a_stack(name):
    F = jk.stack(jk.rows(lambda x, i: x[i] ** 3 + x[i] - 2, np.arange(99)), lambda x: x[99] - x[0])
    assert_close(jk.solve(F, np.zeros(100), getattr(jk, name)()).x, np.ones(100))


@pytest.mark.parametrize("kind", ["Auto", slow("Explicit")])
@pytest.mark.slow
def test_sharded_rows(kind):
    matrix, target = noisy_line(20_000, 4)
    mesh = jax.make_mesh((4,), ("rows",), (getattr(jax.sharding.AxisType, kind),))
    rows = jax.device_put(
        jk.rows(linear_row, (matrix, target)), jax.NamedSharding(mesh, jax.P("rows"))
    )
    F = jk.stack(rows, jk.rows(lambda x, i: 50 * x[i], np.arange(3)), ridge(20.0))
    gram = matrix.T @ matrix + np.diag([2900, 2900, 2900, 400])
    assert_close(jk.least_squares(F, np.zeros(4)).x, np.linalg.solve(gram, matrix.T @ target))


@pytest.mark.smoke
def test_bad_input():
    F = jk.stack(ridge(1), ridge(2))
    with pytest.raises(ValueError, match=r"`parts`.*empty"):
        jk.stack()
    with pytest.raises(TypeError, match="`parts`"):
        jk.stack(ridge(1), np.ones(2))
    with pytest.raises(ValueError, match=r"`loss`.*2 parts; got 3"):
        jk.least_squares(F, 1.0, loss=("huber",) * 3)
    with pytest.raises(ValueError, match=r"`f_scale`.*2 parts; got 1"):
        jk.least_squares(F, 1.0, f_scale=(1,))
    with pytest.raises(ValueError, match="`loss`"):
        jk.least_squares(ridge(1), 1.0, loss=("huber",))
    with pytest.raises(TypeError, match="has_aux"):
        jk.least_squares(F, 1.0, has_aux=True)


@pytest.mark.parametrize("size", [20, slow(1.0)])
def test_damped_projections_solve_a_stack(size):
    matrix = np.random.default_rng(0).normal(size=(500, 3))
    F = jk.stack(jk.rows(linear_row, (matrix, matrix @ [1, 2, 3])), lambda x: x.sum() - 6)
    method = jk.kaczmarz(jk.selections.everything, jk.updates.damped(), sample_size=size)
    assert_close(jk.solve(F, np.zeros(3), method).x, np.array([1.0, 2, 3]))
