"""Seeded families of points that look like a root or a minimum, beside ones that are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from jax import lax

import jaxkacz as jk
from tests.support import assert_close, assert_relatively_close, quiet_fit, quiet_solve, slow


def each(function, *columns):
    """One compilation for a family."""
    return jax.jit(lambda *columns: lax.map(lambda row: function(*row), columns))(*columns)


@pytest.mark.parametrize("method", [None, slow(jk.local()), slow(jk.rgfbk())])
def test_a_near_miss_is_no_root_at_any_offset(method):
    def F(x, centre, gap):
        return jnp.stack([(x[0] - x[1]) ** 2 + gap, x[0] + x[1] - 2 * centre])

    random = np.random.default_rng(0)
    centres, gaps = 10 ** random.uniform(0, 10, 60), np.tile([1.0, 0.01, -1], 20)
    starts = centres[:, None] + random.normal(0, 3, (60, 2))
    found = each(lambda x0, *args: jk.solve(F, x0, method, args=args), starts, centres, gaps)
    assert not found.success[gaps > 0].any()
    assert found.success[gaps < 0].all() or method is not None
    assert_close(abs(np.diff(found.x[found.success])), np.ones((found.success.sum(), 1)), 1e-4)


def test_an_offset_costs_only_the_digits_that_it_takes():
    def F(time, start, lifetime):
        return jnp.exp(-(time - start) / lifetime) - 0.01

    random = np.random.default_rng(0)
    starts, lifetimes = 10 ** random.uniform(3, 10, 40), 10 ** random.uniform(-1, 3, 40)
    found = each(lambda *args: jk.solve(F, args[0], args=args), starts, lifetimes)
    assert found.success.all()
    assert_relatively_close(found.x - starts, lifetimes * np.log(100), 2e-5)


SATURATING = [
    lambda x: 1 - jax.nn.sigmoid(x),
    lambda x: jnp.exp(-x * x),
    lambda x: jnp.tanh(x) - 1,
    lambda x: 1 - jax.scipy.special.erf(x),
    lambda x: jax.nn.softplus(-x),
]
FLAT_AND_TRUE = [
    lambda x: jnp.maximum(3 - x, 0),
    lambda x: jnp.maximum(3 - x, 0) ** 2,
    lambda x: jnp.maximum(jnp.exp(3 - x) - 1, 0),
    lambda x: (x - 3) ** 3,
    lambda x: 0 * x,
]


@pytest.mark.parametrize(
    ("others", "dtype"), [(0, "f8"), slow(0, "f4"), slow(2, "f8"), slow(100, "f8")]
)
def test_a_saturated_equation_has_no_root_and_a_flat_one_may(others, dtype):
    def F(x, case):
        return jnp.append(
            lax.switch(case, SATURATING + FLAT_AND_TRUE, x[0]), x[1:] ** 3 + x[1:] - 3
        )

    cases, firsts = np.repeat(np.arange(10), 6), np.tile([0.01, 0.3, 1, 2, 9, 45], 10)
    starts = np.column_stack([firsts, np.ones((60, others))]).astype(dtype)
    found = each(lambda x0, case: jk.solve(F, x0, args=case), starts, cases)
    assert found.success.tolist() == (cases >= 5).tolist()
    assert found.steps.max() < 20_000


@pytest.mark.parametrize("features", [1, slow(3)])
def test_separable_data_has_no_greatest_likelihood(features):
    def score(slopes, points, labels):
        return (labels - jax.nn.sigmoid(points @ slopes)) @ points

    random = np.random.default_rng(0)
    points, flipped = random.normal(size=(20, 30, features)), np.arange(20) % 2
    labels = (points.sum(axis=-1) > 0) ^ (flipped[:, None] & (np.arange(30) < 8))
    starts = random.uniform(0, 1, (20, features))
    found = each(lambda x0, *args: jk.solve(score, x0, args=args), starts, points, 1.0 * labels)
    assert found.success.tolist() == (flipped == 1).tolist()


@pytest.mark.parametrize(
    ("n", "method"),
    [
        (144, None),
        slow(20, jk.rgfbk()),
        slow(144, jk.rgfbk()),
        slow(144, jk.anderson()),
        slow(700, None),
    ],
)
def test_one_weak_direction_cannot_hide(n, method):
    solve = jax.jit(lambda A, b: jk.solve(lambda x: A @ x - b, jnp.zeros(n), method))
    for seed, condition in enumerate(np.geomspace(1, 1e8, 9)):
        random = np.random.default_rng(seed)
        weak = random.normal(size=n) if seed % 2 else np.eye(n)[0] - np.eye(n)[1]
        flatten = np.eye(n) - (1 - condition**-0.5) * np.outer(weak, weak) / (weak @ weak)
        features = random.normal(size=(20 * n, n)) @ flatten
        A, root = features.T @ features / len(features), random.uniform(1, 2, n)
        found = solve(A, A @ root)
        assert found.success or (method is not None and condition > 1)
        assert not found.success or np.allclose(found.x, root, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("n", "dtype"), [(2000, "f4"), slow(50, "f4"), slow(400, "f8")])
def test_a_source_with_a_fading_tail_is_solved(n, dtype):
    def F(u, source, rate):
        return u - source - rate * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))

    random = np.random.default_rng(0)
    reaches, rates = random.uniform(4, 30, 20), (10 ** random.uniform(-2, 1, 20)).astype(dtype)
    sources = np.exp(-np.square(reaches[:, None] * np.linspace(-1, 1, n))).astype(dtype)
    found = each(lambda *args: jk.solve(F, args[0], args=args), sources, rates)
    spectrum = 1 + rates[:, None] * (2 - 2 * np.cos(2 * np.pi * np.arange(n) / n))
    assert found.success.all()
    assert_close(found.x, np.fft.ifft(np.fft.fft(sources.astype(float)) / spectrum).real, 2e-5)


@pytest.mark.slow
def test_separate_unknowns_of_all_sizes_are_no_tail():
    root = np.geomspace(1, 1e-20, 300)
    assert_relatively_close(jk.solve(lambda x: x + x**3 - root - root**3, np.ones(300)).x, root)


@pytest.mark.parametrize("n", [3, slow(100)])
def test_an_F_with_noise_of_its_own_is_solved(n):
    def F(x, load, size):
        return (
            x**3 + 2 * x - 0.5 * jnp.roll(x, 1) - load + size * lax.stop_gradient(jnp.sin(1e15 * x))
        )

    random = np.random.default_rng(0)
    roots, sizes = random.uniform(1, 2, (20, n)), np.geomspace(1e-14, 1e-7, 20)
    loads = jax.vmap(F, (0, None, None))(roots, 0, 0)
    found = each(lambda *args: jk.solve(F, np.ones(n), args=args), loads, sizes)
    assert found.success.all()
    assert_relatively_close(found.x, roots, 1e-5)


@pytest.mark.slow
def test_a_deblur_ends_at_its_closed_form():
    n, random = 1200, np.random.default_rng(0)
    blur = scipy.linalg.toeplitz(np.exp(-np.square(np.arange(n) / 4))) / 7
    fit = jax.jit(lambda A, y, w: jk.least_squares(lambda x: (A @ x - y, w * x), jnp.zeros(n)))
    for ridge in (0.02, 0.05, 0.1):
        seen = blur @ random.uniform(size=n // 20).repeat(20) + random.normal(0, 0.01, n)
        J, found = np.vstack([blur, ridge * np.eye(n)]), fit(blur, seen, ridge)
        gap = J @ (found.x - np.linalg.solve(J.T @ J, seen @ blur))
        assert found.success
        assert np.linalg.norm(gap) <= 1e-3 * found.residual_norm / n**0.5


@pytest.mark.parametrize(("rows", "columns"), [(3, 3), slow(30, 20), slow(400, 300)])
def test_a_product_of_two_factors_from_zeros(rows, columns):
    def fit(table):
        return jk.least_squares(
            lambda p: jnp.outer(*p) - table, (jnp.zeros(rows), jnp.zeros(columns))
        )

    random = np.random.default_rng(0)
    tables = random.normal(size=(6, rows, 1)) * random.normal(size=(6, 1, columns))
    tables += 0.3 * random.normal(size=tables.shape)
    found = each(fit, tables)
    assert found.success.all()
    assert_relatively_close(found.cost, np.square(np.linalg.svdvals(tables)[:, 1:]).sum(1), 1e-6)


@pytest.mark.parametrize("n", [2, slow(40), slow(600)])
def test_a_saddle_at_which_j_has_full_rank(n):
    """Along one direction the cost is y² + (1 - y²)², whose least value is 3/4."""

    def F(x, direction):
        y = direction @ x
        return x - y * direction - (1 - direction.sum() * direction), y, 1 - y**2

    directions = np.random.default_rng(0).normal(size=(6, n))
    directions[0] = np.eye(n)[0] - np.eye(n)[1]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = each(lambda d: jk.least_squares(F, jnp.zeros(n), args=d), directions)
    assert found.success.all()
    assert_relatively_close(found.cost, np.full(6, 0.75), 1e-5)


@pytest.mark.parametrize("others", [0, slow(100)])
def test_a_product_of_three_factors_from_zeros(others):
    def F(x, wanted):
        return x[:3].prod() - wanted, x[:3].prod() - 2 * wanted, x[3:] - 1

    wanted = np.array([1.0, -1, 30, -0.01])
    found = each(lambda w: jk.least_squares(F, jnp.zeros(3 + others), args=w), wanted)
    assert_relatively_close(found.x[:, :3].prod(axis=1), 1.5 * wanted)


def _peak(p, t):
    return p[0] * jnp.exp(-jnp.square((t - p[1]) / p[2]))


PLATEAUS = {
    "peak": (_peak, [3, 550, 20], (450, 650)),
    "peak on a floor": (lambda p, t: _peak(p, t) + p[3], [3, 550, 20, 1], (450, 650)),
    "peak on a slope": (
        lambda p, t: _peak(p, t) + p[3] + p[4] * t,
        [3, 550, 20, 1, 1e-3],
        (450, 650),
    ),
    "logistic": (
        lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])),
        [5, 0.1, 1980],
        (1940, 2020),
    ),
}


@pytest.mark.parametrize("name", PLATEAUS)
@pytest.mark.slow_except("peak on a floor")
def test_a_model_that_is_flat_over_all_the_data_does_not_fit_it(name):
    model, true, span = PLATEAUS[name]
    times, random = np.linspace(*span, 80), np.random.default_rng(0)
    noise = random.normal(0, 0.05, (12, 80))
    weights = np.where(np.arange(12)[:, None] % 2, random.uniform(0.5, 2, (12, 80)), 1)

    def fit(x0, noise, weights):
        return jk.least_squares(
            lambda p: weights * (model(p, times) - model(true, times) - noise), x0
        )

    starts = np.where(np.arange(12)[:, None] < 10, 1.0, true)
    found = each(fit, starts, noise, weights)
    assert found.success[10:].all()
    assert (found.cost <= np.square(weights * noise).sum(axis=1))[found.success].all()


@pytest.mark.slow
def test_an_unknown_may_run_away_while_the_model_fits_or_may_be_unread():
    times = np.arange(8.0)

    def F(p):  # the first point alone is off the floor, and the last three unknowns are not read
        return p[0] * jnp.exp(-p[1] * times) + p[2] - np.array([5, 0.9, 1, 1.1, 1, 1, 1, 1])

    fit = quiet_fit(F, np.ones(6))
    assert fit.success
    assert fit.cost == pytest.approx(0.02, 1e-4)
    assert quiet_fit(F, fit.x).success


@pytest.mark.parametrize(
    ("n", "is_root"), [(3, False), (3, True), slow(600, False), slow(600, True)]
)
def test_a_budget_that_ends_inside_a_step_is_no_stall(n, is_root):
    matrix = np.random.default_rng(0).normal(size=(n if is_root else 2 * n, n)) / n**0.5

    def run(passes):
        def F(x):
            return (
                matrix @ jnp.tanh(x) + 3 * jnp.resize(x, len(matrix)) - jnp.arange(len(matrix)) % 7
            )

        return (quiet_solve if is_root else quiet_fit)(F, jnp.zeros(n), max_passes=passes)

    statuses = each(run, np.r_[np.arange(0.5, 70, 0.5), 1e4]).status
    assert set(statuses.tolist()) == {jk.Status.MAX_STEPS, jk.Status.CONVERGED}


@pytest.mark.parametrize("dtype", ["f4", slow("f8")])
def test_a_bound_does_not_pass_a_wrong_derivative_off_as_noise(dtype):
    """Where the square of its denominator overflows, JAX's derivative of a quotient is wrong."""
    random = np.random.default_rng(0)
    halves, wanted = 10 ** random.uniform(0, 3.5, 100), random.uniform(0.1, 2, 100)

    def solve(half, wanted):
        def F(x):
            return x**4 / (half**4 + x**4) - wanted

        return jk.solve(F, jnp.ones((), dtype), bounds=(0, None))

    found = each(solve, halves.astype(dtype), wanted.astype(dtype))
    assert found.success.sum() > 10
    assert (found.residual_norm[found.success] < 1e-4).all()


def test_a_rate_of_interest_in_float32_has_not_saturated():
    random = np.random.default_rng(0)
    rates, months = random.uniform(1e-3, 5e-3, 100), random.integers(12, 120, 100)

    def solve(months, payment):
        return jk.solve(lambda i: 2e5 * i / (1 - (1 + i) ** -months) - payment, np.float32(0.005))

    payments = 2e5 * rates / (1 - (1 + rates) ** -months)
    found = each(solve, months.astype("f"), payments.astype("f"))
    assert found.success.all()
    assert_relatively_close(found.x, rates, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 400])
def test_a_beam_that_float32_cannot_resolve_is_no_success(n):
    def F(w, load):  # both ends are pinned
        return jnp.diff(jnp.pad(jnp.diff(jnp.pad(w, 1), 2), 1), 2) * (n + 1.0) ** 4 - load

    loads = np.geomspace(1, 100, 5, dtype="f")
    found = each(lambda load: jk.solve(F, jnp.zeros(n, "f"), args=load), loads)
    is_right = abs(found.x.max(axis=1) / (5 * loads / 384) - 1) < 0.05
    assert is_right[found.success].all()
    assert found.success.all() or n == 400


@pytest.mark.parametrize("n", [3, slow(600)])
@pytest.mark.parametrize("call", [jk.solve, jk.least_squares])
def test_the_tests_need_no_implicit_promotion(call, n):
    def run(x0, passes):
        return call(lambda x: x**3 + x - 1, x0, max_passes=passes).x

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(run, np.ones(n, "f"), np.float32(9)).dtype == np.float32


@pytest.mark.parametrize("method", [jk.local(), slow(None)])
def test_a_start_at_0_that_is_a_root_but_for_rounding(method):
    def F(x, A, c):
        return A @ (jnp.exp(x + c) / jnp.exp(c)) - A.sum(axis=1) + (c + 0.1) - c - 0.1

    random = np.random.default_rng(0)
    matrices, constants = (
        np.eye(3) + 0.2 * random.normal(size=(100, 3, 3)),
        random.normal(size=(100, 3)),
    )
    found = each(lambda *args: jk.solve(F, np.zeros(3), method, args=args), matrices, constants)
    assert found.success.all()
    assert abs(found.x).max() < 1e-14
