"""Properties of the test of success, on seeded families with careless and warm starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxkacz as jk
from bench.family_problems import CARELESS_FITS, FITS, ROOTS
from tests.support import assert_relatively_close, quiet_fit, quiet_solve, slow

QUICK = ["growth", "growth with an offset", "Omori's law"]
every_fit = pytest.mark.parametrize(
    "name", [name if name in QUICK else slow(name) for name in FITS if FITS[name].bounds is None]
)


@functools.cache
def fitter(name):
    """One compilation for all tests of a family. x is in `units`, and F is times `scale`."""

    @jax.jit
    def fit(x0, values, units=1.0, scale=1.0):
        def F(x):
            return scale * (FITS[name].model(x / units) - values)

        return jk.least_squares(F, x0 * units)

    return lambda x0, values, units=1.0, scale=1.0: fit(x0, values, units + 0 * x0, scale)


def members(family, count=12):
    return map(family.member, range(2000, 2000 + count))


@every_fit
def test_after_a_careless_start_nothing_is_left_to_gain(name):
    fit, model, successes = fitter(name), jax.jit(FITS[name].model), 0
    for _, x0, values in members(CARELESS_FITS[name]):
        found = fit(x0, values)
        if not found.success:
            continue
        successes += 1
        x, reach = np.asarray(found.x), 1e-3 * np.abs(found.x) + 1e-9
        with np.errstate(all="ignore"):
            nearby = scipy.optimize.least_squares(
                lambda p, y=values: model(p) - y, x, bounds=(x - reach, x + reach), x_scale=reach
            )
        assert 2 * nearby.cost > found.cost * (1 - 1e-5)
    assert successes >= 8


@every_fit
def test_the_start_the_units_and_a_second_call_change_nothing(name):
    fit, random = fitter(name), np.random.default_rng(0)
    for true, _, values in members(FITS[name]):
        first = fit(true, values)
        units, scale = 10 ** random.uniform(-9, 9, len(true)), 10 ** random.uniform(-9, 9)
        again, warm = fit(first.x, values), fit(1.001 * true, values)
        scaled = fit(true, values, units, scale)
        assert first.success & again.success & warm.success & scaled.success
        costs = [again.cost, warm.cost, scaled.cost / scale**2]
        assert_relatively_close(costs, 3 * [first.cost], 1e-6)
        assert again.steps <= 2 or name not in QUICK  # a kink takes more


@pytest.mark.parametrize(
    "name", [name if name == "chemical equilibrium" else slow(name) for name in ROOTS]
)
def test_a_second_call_from_a_root_has_nothing_left_to_do(name):
    solve = jax.jit(lambda x0, args: jk.solve(ROOTS[name].F, x0, args=(args,)))
    successes = 0
    for seed in range(12):
        x0, args = ROOTS[name].draw(np.random.default_rng(seed))
        first = solve(x0, args)
        if first.success:
            again, successes = solve(first.x, args), successes + 1
            assert again.success
            # A larger system begins with cheap steps, and those must gain before they propose.
            assert again.steps <= 2 or len(x0) > 64
            assert_relatively_close(again.x, first.x, 1e-5)
    assert successes >= 8


@pytest.mark.slow
def test_a_pole_is_no_root():
    starts = (np.arange(1, 6) + 0.5) * np.pi
    for call in (jk.solve, jk.least_squares):
        found = jax.jit(jax.vmap(lambda x0, call=call: call(lambda x: jnp.tan(x) - x, x0)))(starts)
        assert found.success.any()
        assert (found.residual_norm[found.success] < 1e-6).all()


@pytest.mark.parametrize("bounds", [None, slow((1, np.inf))])
def test_a_singularity_at_the_edge_of_the_domain_is_no_root(bounds):
    def F(x, which):
        return lax.select_n(which, (x - 1) ** -0.5, jnp.log(x - 1), 1 - (x - 1) ** -1.5)

    solve = jax.jit(lambda x0, which: jk.solve(F, x0, args=(which,), bounds=bounds))
    for x0 in 1 + 10.0 ** -np.arange(7, 16):
        without_root, *others = (solve(x0, which) for which in range(3))
        assert not without_root.success
        assert all(found.success and found.x == pytest.approx(2) for found in others)


def test_a_root_may_be_near_two_edges_of_the_domain():
    def F(x, sides):
        gaps = jnp.log(sides * (x - 1) / 1e-7)
        return jnp.array([gaps[0] + gaps[1] - 0.3, gaps[0] - gaps[1] - 0.1])

    solve = jax.jit(lambda sides: jk.solve(F, 1 + 2e-7 * sides, args=(sides,)))
    for sides in np.array([[1.0, 1], [1, -1]]):
        found = solve(sides)
        assert found.success
        assert_relatively_close(sides * (found.x - 1), 1e-7 * np.exp([0.2, 0.1]), 1e-3)


def test_a_root_that_the_last_step_reaches_is_a_success():
    random = np.random.default_rng(0)
    A, b = np.eye(5) + 0.2 * random.normal(size=(5, 5)), random.normal(size=5)
    assert jk.solve(lambda x: A @ x - b, np.zeros(5), max_steps=1).success


def test_a_time_stepper_with_tiny_steps_moves():
    start, dt, count = np.linspace(1, 2, 4, dtype="f"), 1e-6, 50_000

    def advance(before, _):
        solution = jk.solve(lambda u: u - before + dt * u**2, before)
        return solution.x, solution.success

    end, successes = lax.scan(advance, start, length=count)
    assert successes.all()
    assert_relatively_close(end, start / (1 + start * dt * count), 0.01)


def test_a_fit_does_not_end_beside_a_maximum():
    fit = jk.least_squares(lambda x: jnp.array([x, 1 - x * x]), 1e-4, tol=1e-3)
    assert fit.cost == pytest.approx(0.75, 1e-4)


def test_a_jacobian_of_nan_shows_no_minimum():
    targets = np.linspace(1, 2, 600)
    fit = quiet_fit(lambda x: jnp.where(x < 0, jnp.sqrt(-x), x) - targets, np.full(600, 0.5))
    assert fit.success == (fit.cost < 1e-9)


def test_a_start_at_the_root_needs_no_budget():
    solution = quiet_solve(lambda x: x - 1, 1.0, max_passes=1)
    assert (solution.success, solution.steps) == (True, 0)


def test_a_flat_equation_is_not_excused_by_the_units_of_another():
    def F(x):
        return jnp.array([1e8 * (x[0] - 1), jnp.tanh(x[1]) - 2])

    assert not quiet_solve(F, np.array([1, 50], "f"), jk.local()).success


def test_an_infinite_start_fails_in_a_large_batch_too():
    def solve(x0):
        return jk.solve(lambda x: jnp.exp(-x), x0, jk.local(), max_passes=99)

    statuses = jax.vmap(solve)(jnp.full(3000, -0.5).at[7].set(jnp.inf)).status
    assert statuses[7] == jk.Status.NONFINITE


@pytest.mark.slow
def test_a_saddle_among_forty_unknowns_is_left():
    def F(x):
        return x[1:] - 1, x[1:] - 1.3, x[0] ** 2 - 1

    assert abs(jk.least_squares(F, np.zeros(40)).x[0]) == pytest.approx(1, 1e-3)


def test_a_triple_root_in_rounding_noise():
    def critical_isotherm(volume):
        return (1 + 3 / volume**2) * (3 * volume - 1) - 8

    starts = np.linspace(1.2, 3, 20, dtype="f")
    found = lax.map(lambda x0: jk.solve(critical_isotherm, x0), starts)
    assert found.success.all()
    assert_relatively_close(found.x, np.ones(20), 0.02)
