"""`least_squares` and `covariance`, against NumPy, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxkacz as jk
from tests.support import assert_close, assert_relatively_close, quiet_solve, slow

TIMES = np.linspace(0, 10, 200)
VALUES = 2 * TIMES - 1 + np.random.default_rng(0).normal(size=200)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def line(p, values=VALUES):
    return p[0] * TIMES + p[1] - values


def decay(p, row):
    return p[0] * jnp.exp(-p[1] * row[0]) + p[2] - row[1]


def decay_data(m, noise=0.1, seed=0):
    times = np.linspace(0, 5, m)
    return times, 3 * np.exp(-1.2 * times) + 0.5 + noise * np.random.default_rng(seed).normal(
        size=m
    )


def errors_left(jacobian, residual):
    """The Gauss-Newton step that remains, in standard errors."""
    jacobian, residual = np.asarray(jacobian, float), np.asarray(residual, float)
    step = jacobian @ np.linalg.lstsq(jacobian, residual)[0]
    return np.linalg.norm(step) / np.linalg.norm(residual) * np.subtract(*jacobian.shape) ** 0.5


@pytest.mark.smoke
def test_a_line_and_its_covariance():
    solution = jk.least_squares(line, [0, 0])
    fit, covariance = np.polyfit(TIMES, VALUES, 1, cov=True)
    assert_close(solution.x, fit, 1e-12)
    assert_close(jk.covariance(line, solution.x), covariance, 1e-12)
    unscaled = np.polyfit(TIMES, VALUES, 1, cov="unscaled")[1]
    assert_close(jk.covariance(line, solution.x, absolute_sigma=True), unscaled, 1e-12)


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
@pytest.mark.slow_except("linear", "cauchy")
def test_outliers_and_bounds_as_in_scipy(loss):
    values = VALUES + 30 * (np.arange(200) % 10 == 0)
    for upper in (np.inf, 1.9):
        options = {"loss": loss, "f_scale": 1.5, "args": (values,), "bounds": (-9, [upper, 9])}
        solution = jk.least_squares(line, [1.5, 0], **options)
        assert_close(solution.x, scipy.optimize.least_squares(line, [1.5, 0], **options, **TIGHT).x)
        assert_close(solution.residual_norm, np.linalg.norm(line(solution.x, values)))


def test_parameters_that_the_data_does_not_determine():
    def F(p):
        return p[0] * p[1] * TIMES - VALUES

    x = jk.least_squares(F, [1, 1]).x
    assert_close(x.prod(), TIMES @ VALUES / (TIMES @ TIMES))
    assert not np.isfinite(jk.covariance(F, x)).any()
    assert_close(jk.least_squares(F, [0, 0]).x.prod(), x.prod())  # from a saddle


@pytest.mark.slow
def test_a_minimum_where_j_vanishes_and_a_maximum():
    assert_close(jk.least_squares(lambda x: x**2 + 1, 0.5).x, 0)
    assert_close(jnp.cos(jk.least_squares(lambda x: jnp.cos(x) + 2, 0.0).x), -1)


@pytest.mark.parametrize("degree", [4, 11])
@pytest.mark.slow
def test_a_tall_polynomial_keeps_the_accuracy_of_qr(degree):
    # The higher degree is beyond JᵀJ, though no pivot of its Cholesky factor shows that.
    random = np.random.default_rng(0)
    basis = np.vander(np.linspace(0, 1, 2000), degree + 1)
    y = basis.sum(axis=1) + 0.01 * random.normal(size=2000)
    fit = jk.least_squares(lambda p: basis @ p - y, np.zeros(degree + 1))
    exact = basis @ np.linalg.lstsq(basis, y)[0]
    assert fit.success
    assert fit.steps <= 6
    np.testing.assert_allclose(basis @ fit.x, exact, atol=1e-8)
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(exact - y), rtol=1e-8)


def test_fewer_rows_than_unknowns():
    def F(x):
        return x @ x - 4

    x = jk.least_squares(F, [1, 2, 3]).x
    assert_close(F(x), 0, 1e-12)
    assert not np.isfinite(jk.covariance(F, x)).any()


def test_any_units_complex_residuals_and_pytrees():
    frequencies, random = np.geomspace(1e3, 1e9, 60), np.random.default_rng(0)

    def impedance(p):
        return p["series"] + 1 / (1 / p["leak"] + 2j * np.pi * frequencies * p["capacity"])

    true = {"capacity": 2e-12, "leak": 1e5, "series": 3e3}
    measured = impedance(true) + 50 * (random.normal(size=60) + 1j * random.normal(size=60))

    def in_parts(ratios):
        residual = impedance(dict(zip(true, ratios * list(true.values()), strict=True))) - measured
        return np.concatenate([residual.real, residual.imag])

    start = {name: 3 * value for name, value in true.items()}
    x = jk.least_squares(lambda p: impedance(p) - measured, start).x
    expected = scipy.optimize.least_squares(in_parts, np.ones(3), **TIGHT).x
    assert_close(np.array([x[name] / true[name] for name in true]), expected)


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (30, {}),
        (30, {"loss": "cauchy"}),
        slow(100_000, {"tol": 1e-7}),
    ],
)
@pytest.mark.slow
def test_derivative_in_the_data(m, options):
    times, values = decay_data(m, noise=0.5)
    direction = np.random.default_rng(1).normal(size=m)

    @jax.jit
    def fit(values, upper):
        F = jk.rows(decay, (times, values))
        return jk.least_squares(F, [2.0, 1, 0], bounds=(None, [9, 9, upper]), **options).x

    forward = jax.jit(lambda upper: jax.jvp(lambda v: fit(v, upper), (values,), (direction,))[1])
    backward = jax.jit(lambda upper: jax.grad(lambda v: fit(v, upper)[1])(values) @ direction)
    for upper in (9.0, 0.2):
        expected = (
            fit(values + 1e-3 * direction, upper) - fit(values - 1e-3 * direction, upper)
        ) / 2e-3
        assert_close(forward(upper), expected)
        assert_close(backward(upper), expected[1])
    assert forward(0.2)[2] == 0


@pytest.mark.slow
def test_a_batch_of_fits():
    times, batch = decay_data(50)[0], np.stack([decay_data(50, seed=seed)[1] for seed in range(4)])
    batch[3, 7] = np.nan
    fits = jax.vmap(lambda v: jk.least_squares(decay, np.ones(3), args=((times, v),)))(batch)
    assert fits.status.tolist() == [0, 0, 0, jk.Status.NONFINITE]
    for x, values in zip(fits.x[:3], batch, strict=False):
        expected = scipy.optimize.least_squares(decay, np.ones(3), args=((times, values),), **TIGHT)
        assert_close(x, expected.x, 1e-7)


@pytest.mark.slow
def test_many_sorted_rows():
    times, values = decay_data(400_000)
    F = jk.rows(decay, (times, values))
    for tol in (1e-2, 1e-5):
        solution = jk.least_squares(F, np.ones(3), tol=tol)
        assert errors_left(jax.jacfwd(F)(solution.x), F(solution.x)) <= tol
        assert solution.steps < 30
    jacobian = np.asarray(jax.jacfwd(F)(solution.x))
    assert_relatively_close(
        jk.covariance(F, solution.x, absolute_sigma=True),
        np.linalg.inv(jacobian.T @ jacobian),
        1e-9,
    )

    values[123_456] = np.nan
    with pytest.warns(jk.ConvergenceWarning, match="NONFINITE, steps=0"):
        jk.least_squares(jk.rows(decay, (times, values)), np.ones(3), tol=1e-2)


@pytest.mark.slow
def test_many_rows_with_outliers_and_a_bound():
    times, values = decay_data(100_000)
    values[::10] += 5
    options = {"loss": "soft_l1", "f_scale": 0.1, "bounds": (0, [2.9, 9, 9])}
    F = jk.rows(decay, (times, values))
    expected = scipy.optimize.least_squares(
        jax.jit(F), np.ones(3), jax.jit(jax.jacfwd(F)), **options, **TIGHT
    )
    assert_close(jk.least_squares(F, np.ones(3), **options).x, expected.x)


@pytest.mark.slow
def test_float32_is_within_a_tenth_of_a_standard_error():
    times, values = (column.astype("f") for column in decay_data(3_000_000))
    F = jk.rows(decay, (times, values))
    x = np.asarray(jk.least_squares(F, np.ones(3, "f")).x, float)
    assert errors_left(jax.jacfwd(F)(x), F(x)) < 0.1


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.slow_except("0.1")
def test_levels_that_few_rows_touch(noise):
    random = np.random.default_rng(0)
    levels = np.repeat(np.arange(40), np.maximum(3, 150_000 / np.arange(1, 41) ** 3).astype(int))
    values = np.sin(1.0 + levels) + noise * random.normal(size=len(levels))
    F = jk.rows(lambda x, row: x[row[0]] - row[1], (levels, values))
    solution = (jk.least_squares if noise else jk.solve)(F, np.zeros(40))
    assert_close(solution.x, np.bincount(levels, values) / np.bincount(levels), 1e-4)
    assert solution.steps < 60


@pytest.mark.slow
def test_a_rare_direction_that_is_no_single_parameter():
    random = np.random.default_rng(0)
    features = random.normal(size=(200_000, 4))
    features[3:, 1] = features[3:, 0]
    values = features @ np.arange(1, 5) + 0.1 * random.normal(size=200_000)
    F = jk.rows(lambda x, row: row[0] @ x - row[1], (features, values))
    assert errors_left(features, F(jk.least_squares(F, np.zeros(4)).x)) < 1e-3


@pytest.mark.parametrize(
    "method",
    [None, slow(jk.accelerated())],
    ids=["default", "accelerated"],
)
@pytest.mark.slow
def test_solve_by_rows_is_blind_to_conditioning(method):
    random = np.random.default_rng(0)
    mixing = np.geomspace(1, 1e-5, 20)[:, None] * np.linalg.qr(random.normal(size=(20, 20)))[0]
    features, root = random.normal(size=(50_000, 20)) @ mixing, random.uniform(0.2, 0.5, 20)

    def solve(values):
        F = jk.rows(lambda x, row: jnp.tanh(row[0] @ x) - row[1], (features, values))
        return F, quiet_solve(F, np.zeros(20), method)

    _, exact = solve(np.tanh(features @ root))
    assert exact.success
    assert_close(exact.x, root)
    F, noisy = solve(np.tanh(features @ root) + 0.01 * random.normal(size=50_000))
    assert noisy.status == jk.Status.STALLED
    assert "jk.least_squares" in noisy.message
    assert errors_left(jax.jacfwd(F)(noisy.x), F(noisy.x)) < 1e-2
    assert max(exact.steps, noisy.steps) < 80


@pytest.mark.parametrize("form", ["whole", "rows"])
@pytest.mark.slow_except("whole")
def test_many_unknowns_need_no_square_matrix(form):
    n, random = 10_000, np.random.default_rng(0)
    levels = np.arange(20 * n) % n
    values = random.normal(size=20 * n)

    def fit(data):
        F = jk.rows(lambda x, row: jnp.sinh(x[row[0]]) - row[1], data)
        return jk.least_squares(F if form == "rows" else lambda x: F(x), jnp.zeros(n))

    program = jax.jit(fit).lower((levels, values)).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * n
    solution = program((levels, values))
    assert solution.success
    assert_close(np.sinh(solution.x), values.reshape(20, n).mean(axis=0), 1e-3)


@pytest.mark.slow
def test_exact_rows_are_fitted_on_the_sample():
    problem = jk.problems.phase_retrieval(40_000, 32)
    fit = jax.jit(lambda F, x0: jk.least_squares(F, x0, history=50))
    for seed in range(8):
        start = problem.x0 + 0.02 * np.random.default_rng(seed).normal(size=32)
        solution = fit(problem.F, start)
        assert solution.success
        assert solution.residual_norm < 1e-11
        # A pass over all rows gains under a digit, so these eight would take ten or more.
        assert np.sum((solution.history < 1e-3) & (solution.history > 1e-11)) <= 4


@pytest.mark.slow
def test_a_batch_of_large_fits_holds_one_jacobian_at_a_time():
    m, n, members = 3000, 100, 64

    def fit(matrix, values):
        return jk.least_squares(lambda x: jnp.tanh(matrix @ x) - values, jnp.zeros(n)).x

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(m, n), (members, m)])
    program = jax.jit(jax.vmap(fit, (None, 0))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * m * n * members / 3


def test_a_minimum_is_known_where_no_iteration_would_finish():
    # Conjugate gradients need a turn for each link of the chain, which is more than they get.
    random, n = np.random.default_rng(0), 5000
    readings = random.normal(size=(2, n))

    def F(x):
        return jnp.diff(x, prepend=0) - readings

    exact = np.cumsum(readings.mean(axis=0))
    fit = jk.least_squares(F, exact)
    assert fit.success
    assert_close(fit.x, exact)


@pytest.mark.slow
def test_columns_may_be_lists_or_anything_like_an_array():
    class Column:
        def __array__(self, dtype=None, copy=None):
            return VALUES

    F = jk.rows(lambda p, row: p[0] * row["t"] + p[1] - row["y"], {"t": list(TIMES), "y": Column()})
    assert_close(jk.least_squares(F, [0, 0]).x, np.polyfit(TIMES, VALUES, 1))
