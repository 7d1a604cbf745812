"""Using a batch: indexing, `best`, `distinct` and `race`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from jaxkacz._backend import device
from tests.support import assert_close, assert_relatively_close, slow


def starts_in(low, high, shape, seed=0):
    return np.random.default_rng(seed).uniform(low, high, shape)


def from_all(F, starts, method=None, **options):
    return jax.jit(jax.vmap(lambda x0: jk.solve(F, x0, method, **options)))(starts)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@jax.jit
def stationary_points(starts, units):
    def solve(x0):
        return jk.solve(lambda x: jax.grad(himmelblau)(x / units), x0 * units, max_steps=100)

    return jax.vmap(solve)(starts)


@pytest.fixture(scope="module")
def batch():
    return stationary_points(starts_in(-5, 5, (256, 2)), np.ones(2))


@pytest.mark.parametrize(
    "index", [3, -1, slice(2, 9, 3), np.array([5, 1]), np.arange(256) % 7 == 0]
)
def test_a_batch_is_indexed_as_an_array_is(batch, index):
    np.testing.assert_array_equal(batch[index].x, np.asarray(batch.x)[index])
    np.testing.assert_array_equal(batch[index].steps, np.asarray(batch.steps)[index])


def test_a_batch_has_a_length_and_a_solution_has_none(batch):
    assert len(batch) == 256
    assert [int(member.steps) for member in batch[:3]] == list(batch.steps[:3])
    assert_close(jax.jit(lambda i: batch[i].x)(4), batch.x[4])
    with pytest.raises(IndexError):
        batch[256]
    with pytest.raises(TypeError, match="not a batch"):
        batch[0][0]


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9), (1e9, 1e-3)])
def test_himmelblaus_function_has_nine_stationary_points_in_any_units(units):
    found = jk.distinct(stationary_points(starts_in(-5, 5, (256, 2)), np.array(units, float)))
    assert len(found) == 9
    assert (np.diff(found.cost) >= 0).all()
    assert np.sum(jax.vmap(himmelblau)(found.x / np.array(units)) < 1e-12) == 4


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize("power", [2, slow(3)])
def test_multiple_roots_and_a_root_at_zero_count_once(power, dtype):
    def F(x):
        return jnp.array([(x[0] - 1) ** power * (x[0] + 2), x[1] * (x[1] - x[0])])

    found = jk.distinct(from_all(F, starts_in(-3, 3, (256, 2)).astype(dtype), max_steps=300))
    assert sorted(map(tuple, np.round(found.x, 1))) == [(-2, -2), (-2, 0), (1, 0), (1, 1)]


@pytest.mark.slow
def test_close_roots_stay_apart():
    found = jk.distinct(from_all(lambda x: (x - 1) * (x - 1.001), starts_in(0, 2, 64), jk.local()))
    assert_close(np.sort(found.x), np.array([1, 1.001]), 1e-6)


@pytest.mark.parametrize("dtype", ["f8", slow("f4")])
def test_neighbouring_roots_that_were_each_found_once(dtype):
    starts = (np.arange(1540, 1560) + 0.2).astype(dtype)
    found = jk.distinct(from_all(lambda x: jnp.sin(jnp.pi * x), starts, jk.local()))
    assert_close(np.sort(found.x), np.arange(1540.0, 1560), 1e-6)
    np.testing.assert_array_equal(jk.distinct(found).x, found.x)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-4}], ids=str)
@pytest.mark.slow
def test_real_roots_of_a_complex_unknown_count_once(options):
    def solve(z, coefficients):
        return jk.solve(lambda z: jnp.polyval(coefficients, z), z, jk.local(), **options)

    run = jax.jit(jax.vmap(solve, (0, None)))
    for roots in ([1, -1, 1j, -1j], [-2, -1, 1, 2], [0, 1, 1, -2]):
        for seed in range(5):
            starts = np.random.default_rng(seed).normal(0, 2, (128, 2)) @ [1, 1j]
            assert len(jk.distinct(run(starts, np.poly(roots).real))) == len(set(roots))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_one_minimum_counts_once_at_any_tolerance(loss):
    t, random = np.linspace(0, 5, 60), np.random.default_rng(0)

    def fit(p, y, tol):
        F = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y  # noqa: E731
        return jk.least_squares(F, p, method=jk.local(), tol=tol, loss=loss, f_scale=0.02)

    run = jax.jit(jax.vmap(fit, (0, None, None)))
    for tol in np.geomspace(1e-6, 0.3, 20):
        y = 2 * np.exp(-t) + 0.02 * random.normal(size=60)
        assert len(jk.distinct(run(random.uniform(0.5, 2, (7, 3)), y, tol))) == 1


@pytest.mark.slow
def test_bratus_problem_has_two_solutions():
    def F(u):
        return jnp.diff(jnp.pad(u, 1), 2) * 32**2 + jnp.exp(u)

    shape = np.sin(np.pi * np.arange(1, 32) / 32)
    found = jk.distinct(from_all(F, starts_in(0, 6, (256, 1)) * shape, jk.local()))
    assert_relatively_close(np.sort(found.x.max(axis=1)), [0.1405, 4.0915], 2e-3)


@pytest.mark.slow
def test_an_arm_has_two_poses_whatever_the_turns():
    def F(angles):
        turned = jnp.cumsum(angles)
        return jnp.array([jnp.cos(turned).sum() - 1.2, jnp.sin(turned).sum() - 0.5])

    solutions = from_all(F, starts_in(-9, 9, (256, 2)), jk.local())
    assert len(jk.distinct(solutions)) > 2
    assert len(jk.distinct(solutions, of=lambda x: (jnp.sin(x), jnp.cos(x)))) == 2
    assert len(jk.distinct(solutions, of=lambda x: (jnp.sin(x), jnp.cos(x)), rtol=1e-3)) == 2
    assert len(jk.distinct(solutions, of=lambda x: np.r_[np.sin(x), np.cos(x)])) == 2


@pytest.mark.parametrize("dtype", ["f4", slow("f8")])
def test_angles_whose_sines_are_zero(dtype):
    starts = starts_in(-10, 10, 60).astype(dtype)
    solutions = from_all(lambda a: jnp.sin(a) * (1 - 2 * jnp.cos(a)), starts, jk.local())
    for rtol in (None, 1e-3):
        assert len(jk.distinct(solutions, of=lambda a: (jnp.cos(a), jnp.sin(a)), rtol=rtol)) == 4


def test_without_a_success_there_is_no_distinct_root_but_a_best_failure():
    solutions = from_all(lambda x: (x * x - 1) ** 2 + 0.3 * x + 1, jnp.array([2, -2.0]), jk.local())
    assert len(jk.distinct(solutions)) == 0
    assert jk.distinct(solutions).x.shape == (0,)
    assert jk.best(solutions).x < 0


def test_a_given_tolerance_merges_roots(batch):
    assert len(jk.distinct(batch, of=lambda x: 100 + x, rtol=0.2)) == 1


@pytest.mark.slow
def test_best_goes_by_the_robust_cost_and_never_takes_nan():
    values = np.r_[np.zeros(7), np.full(3, 100.0)] + starts_in(-0.1, 0.1, 10)
    fit = jax.vmap(lambda x0: jk.least_squares(lambda x: x - values, x0, loss="cauchy"))
    fits = jax.jit(fit)(jnp.array([jnp.nan, 99.0, 1.0, jnp.nan]))
    assert_close(fits.cost[1:3], np.log1p((fits.x[1:3, None] - values) ** 2).sum(axis=1))
    for found in (jk.best(fits), jax.jit(jk.best)(fits), jk.best([fits[1], fits[2]])):
        assert abs(found.x) < 0.2
    assert fits.x[1] > 99


def test_the_cost_of_a_root_is_its_squared_norm(batch):
    assert_relatively_close(batch.cost, batch.residual_norm**2, 1e-12)


@pytest.fixture(params=["cpu", "gpu"])
def race(request):
    """Of x³ - x - λ, whose left branch has ended at λ = 1; by the schedule of each device."""
    with device.for_cpu(request.param == "cpu"):
        yield lambda starts, load: jk.race(lambda x: x**3 - x - load, starts, jk.local())


def test_a_race_gives_a_success_or_the_best_failure_and_has_a_derivative(race):
    @jax.jit
    def run(starts):
        def root(load):
            solution = race(starts, load)
            return solution.x, solution

        return jax.grad(root, has_aux=True)(1.0)

    slope, solution = run(jnp.array([jnp.nan, -1.5, 2.0]))
    assert solution.success
    assert_close(solution.x, 1.324718)
    assert_close(slope, 1 / (3 * 1.324718**2 - 1))
    _, solution = run(jnp.array([jnp.nan, -1.5, jnp.nan]))
    assert solution.status == jk.Status.STALLED
    assert_close(solution.x, -(3**-0.5), 0.05)


def test_a_race_on_the_cpu_stops_at_the_first_success():
    solution = jk.race(lambda x: {"a": x["a"] ** 2 - 4}, {"a": jnp.array([-1.0, 2.0, 3.0])})
    assert_close(solution.x["a"], -2.0)


def test_a_race_whose_x_is_a_list():
    def F(x):
        a, b = x
        return a - 1, b - 2

    assert_close(jk.race(F, [np.zeros(5), np.zeros(5)], jk.local()).x, [1.0, 2.0])


def test_a_state_has_a_status():
    state = jk.init(lambda x: x**2 - 2, 1.0, jk.local())
    assert state.status == jk.Status.MAX_STEPS
    while not state.done:
        state = jk.step(lambda x: x**2 - 2, state)
    assert state.status == jk.Status.CONVERGED


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda _: jk.best(np.ones(3)), TypeError, "takes a Solution"),
        (lambda batch: jk.best(batch[:0]), ValueError, "empty"),
        (lambda batch: jax.jit(jk.distinct)(batch), TypeError, "cannot be traced"),
        (lambda batch: jk.distinct(batch, rtol=-1), ValueError, "rtol"),
        (lambda batch: jk.distinct(batch, of=3), TypeError, "`of`"),
        (lambda _: jk.race(jnp.sin, 1.0), ValueError, "leading axis"),
        (lambda _: jk.race(jnp.sin, np.ones((0, 2))), ValueError, "starts"),
        (lambda _: jk.race(jnp.asarray, [np.ones(2)] * 3), ValueError, "jnp.stack"),
        (lambda _: jk.race(lambda x: x["a"], [{"a": np.ones(2)}] * 2), ValueError, "jnp.stack"),
        (lambda _: jk.race(sum, (np.ones(2), np.ones(3))), ValueError, "leading axis"),
    ],
)
def test_bad_input(batch, call, error, words):
    with pytest.raises(error, match=words):
        call(batch)
