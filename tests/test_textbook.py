"""What a textbook method solves, we solve: seeded families, and the awkward kinds of fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxkacz as jk
from bench import families, family_problems
from tests.support import assert_close, assert_relatively_close

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
QUICK = ["voxel in a box", "Hill curve with a dose of 0", "breakpoint", "resistors and diodes"]
FAMILIES = [
    pytest.param(attempt, family, id=name, marks=[] if name in QUICK else [pytest.mark.slow])
    for attempt, group in [
        (families.try_fits, family_problems.FITS),
        (families.try_roots, family_problems.ROOTS),
    ]
    for name, family in group.items()
]


@pytest.mark.parametrize(("attempt", "family"), FAMILIES)
def test_families(attempt, family):
    with np.errstate(all="ignore"):
        textbook, ours, false, *_ = families.score(attempt(family, range(1000, 1020)))
    assert textbook >= 10
    assert ours >= 0.95 * textbook - 0.5
    assert false == 0


@pytest.mark.slow
def test_a_bound_near_which_the_model_is_singular():
    times, values = np.arange(1.0, 7), np.array([1.5, 0.7, 0.6, 0.5, 0.5, 0.5])
    for lower in (0, 1e-9, 1e-3):
        fit = jk.least_squares(
            lambda p: p[0] * jnp.exp(-times / p[1]) + p[2] - values, [1, 1, 1], bounds=(lower, None)
        )
        assert_relatively_close(fit.x, [4.6534, 0.64677, 0.50669], 1e-4)


@pytest.mark.slow
def test_a_jacobian_that_is_not_finite_where_f_is():
    times, values = np.arange(5.0), np.array([0.1, 0.9, 2.9, 5.1, 8.1])

    @jax.jit
    def fit(values):
        return jk.least_squares(lambda p: (p[0] * times) ** p[1] - values, [1, 2]).x

    assert_close(fit(values), np.array([0.974956, 1.534623]))
    direction = np.array([1.0, -2, 1, 3, -1])
    expected = (fit(values + 1e-4 * direction) - fit(values - 1e-4 * direction)) / 2e-4
    assert_close(jax.jit(jax.jacrev(fit))(values) @ direction, expected, 1e-4)


@pytest.mark.slow
def test_the_covariance_at_a_dose_of_zero():
    def hill(dose, low, high, middle, slope):
        return high + (low - high) / (1 + (dose / middle) ** slope)

    doses = np.repeat([0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5], 3)
    values = hill(doses, 5, 95, 1e-7, 0.7) + np.random.default_rng(1).normal(0, 2, len(doses))
    start, F = [0, 100, 2e-7, 1], jk.rows(lambda p, row: hill(row[0], *p) - row[1], (doses, values))
    with np.errstate(all="ignore"):
        expected, covariance = scipy.optimize.curve_fit(hill, doses, values, start, **TIGHT)
    x = jk.least_squares(F, start).x
    assert_relatively_close(x, expected, 1e-4)
    assert_relatively_close(np.diag(jk.covariance(F, x)), np.diag(covariance))


def test_a_minimum_on_a_kink():
    times, values = np.arange(6.0), np.array([0.1, 0.1, -0.2, 1.1, 2, 3])
    fit = jk.least_squares(
        lambda p: p[0] + p[1] * jnp.maximum(times - p[2], 0) - values, [0, 1, 1.5]
    )
    assert_close(fit.x, np.array([1 / 60, 1, 2]), 1e-4)


@pytest.mark.slow
def test_the_derivative_beside_a_component_that_a_bound_holds_at_zero():
    times, random = np.linspace(0, 4, 30), np.random.default_rng(0)
    values, direction = 3 * np.exp(-0.8 * times) - 0.2, random.normal(size=30)

    def rate(values):
        def F(p):
            return p[0] * jnp.exp(-p[1] * times) + p[2] * jnp.exp(-p[3] * times) - values

        return jk.least_squares(F, [1, 1, 0.1, 0.01], bounds=(0, [9, 9, 9, 0.05])).x[1]

    def alone(values):
        fit = scipy.optimize.least_squares(
            lambda p: p[0] * np.exp(-p[1] * times) - values, [1, 1], **TIGHT
        )
        return fit.x[1]

    expected = (alone(values + 1e-3 * direction) - alone(values - 1e-3 * direction)) / 2e-3
    assert_close(jax.jit(jax.grad(rate))(values) @ direction, expected, 1e-4)


@pytest.mark.slow
def test_a_narrow_line_far_from_zero_in_float32():
    def line(p, place):
        return p[0] / (1 + ((place - p[1]) / p[2]) ** 2) + p[3]

    places = (1550 + 0.02 * np.linspace(-10, 10, 100_000)).astype("f")
    offsets, true = places.astype(float) - 1550, [100, 0.002, 0.02, 5]
    values = (line(true, offsets) + np.random.default_rng(0).normal(0, 2, len(places))).astype("f")
    expected, covariance = scipy.optimize.curve_fit(lambda t, *p: line(p, t), offsets, values, true)
    F = jk.rows(lambda p, row: line(p, row[0]) - row[1], (places, values))
    x = jk.least_squares(F, np.array([70, 1550.012, 0.03, 1], "f")).x
    assert abs(x[2] - expected[2]) < covariance[2, 2] ** 0.5


@pytest.mark.slow
def test_sparse_newton_on_a_grid_of_diodes():
    family = family_problems.diode_grid(18)
    for seed in range(3):
        x0, args = family.draw(np.random.default_rng(seed))
        solution = jk.solve(family.F, x0, jk.newton(), args=(args,))
        assert np.linalg.norm(family.F(solution.x, args)) < 1e-9
        assert solution.steps < 60


@pytest.mark.slow
def test_an_arm_takes_the_steps_of_newtons_method():
    arms = families.try_roots(family_problems.ROOTS["six-joint arm"], range(9))
    assert families.score(arms)[3] < 6


def test_a_curved_valley_takes_fewer_steps_than_levenberg_marquardt():
    kelvin, random = np.linspace(50, 125, 16), np.random.default_rng(0)

    @jax.jit
    def F(p, measured):
        return p[0] * jnp.exp(p[1] / (kelvin + p[2])) - measured

    fit, J = jax.jit(lambda x0, data: jk.least_squares(F, x0, args=data)), jax.jit(jax.jacfwd(F))
    ours = textbook = 0
    for _ in range(8):
        truth = np.array([0.0056, 6181, 345]) * random.uniform(0.9, 1.1, 3)
        data, x0 = F(truth, 0) * random.normal(1, 1e-4, 16), truth * random.uniform(0.8, 1.25, 3)
        expected = scipy.optimize.least_squares(F, x0, J, x_scale="jac", args=(data,), **TIGHT)
        solution = fit(x0, data)
        assert solution.success
        assert_relatively_close(solution.x, expected.x, 1e-7)
        ours, textbook = ours + solution.steps, textbook + expected.njev
    assert ours < textbook / 2


def test_a_failed_fit_does_not_advise_a_fit():
    with pytest.warns(jk.ConvergenceWarning) as caught:
        solution = jk.least_squares(lambda x: jnp.exp(-x) * jnp.array([1, 2]), 0.0)
    assert "least_squares" not in str(caught[0].message) + solution.message


@pytest.mark.slow
def test_the_derivative_of_what_a_redundant_model_determines():
    times = np.linspace(0, 4, 30)

    def slopes(model, x0):
        return jax.jit(jax.jacrev(lambda y: jk.least_squares(lambda p: model(p) - y, x0).x))

    redundant = slopes(lambda p: (p[0] + p[2]) * jnp.exp(-p[1] * times), [1, 1, 0])
    plain = slopes(lambda p: p[0] * jnp.exp(-p[1] * times), [1, 1])
    for noise in np.random.default_rng(0).normal(0, 0.1, (20, 30)):
        values = 3 * np.exp(-0.8 * times) + noise
        found = redundant(values)
        assert_close(found[1], plain(values)[1])
        assert np.isnan(found[0]).all()


@pytest.mark.slow
def test_exact_data_for_an_ill_conditioned_model():
    times, random = np.linspace(0, 1.15, 24), np.random.default_rng(0)

    def model(p):
        return jnp.exp(-times[:, None] * p[None, 3:]) @ p[:3]

    true = np.array([0.1, 0.9, 1.6, 1, 3, 5]) * random.uniform(0.9, 1.1, (30, 6))
    fit = jax.vmap(lambda p: jk.least_squares(lambda q: model(q) - model(p), 1.1 * p))(true)
    assert fit.success.all()
    assert_relatively_close(fit.x, true, 1e-7)
    assert fit.steps.max() < 200


@pytest.mark.parametrize(("positive", "unknowns"), [(jnp.square, 6), (jnp.square, 40), (abs, 70)])
@pytest.mark.slow_except("square-6")
def test_unknowns_made_positive_reach_the_nonnegative_minimum(positive, unknowns):
    fit = jax.jit(lambda A, b: jk.least_squares(lambda x: A @ positive(x) - b, np.ones(unknowns)))
    for seed in range(4):
        random = np.random.default_rng(seed)
        A = random.normal(size=(5 * unknowns, unknowns))
        b = A @ np.maximum(random.normal(size=unknowns), 0) + 0.1 * random.normal(size=len(A))
        solution = fit(A, b)
        assert solution.success
        assert solution.steps < 300
        assert solution.residual_norm <= scipy.optimize.nnls(A, b)[1] * (1 + 1e-5)


@jax.jit
def beside_a_parabola(bend, offset):
    """At 0, Gauss-Newton converges by the factor `bend` a step (Dennis and Schnabel, 10.2)."""
    return jk.least_squares(lambda x: jnp.array([x + 1 + offset, bend * x * x + x - 1]), 0.05)


@pytest.mark.parametrize("bend", [0.9, 0.97, 0.995])
def test_large_residuals_do_not_end_a_fit_early(bend):
    fit = beside_a_parabola(bend, 0.0)
    assert fit.success
    assert abs(fit.x) < 1e-4


@pytest.mark.parametrize("offset", [1e-4, 1e-6])
def test_a_shoulder_of_the_cost_is_no_minimum(offset):
    # Half the cost's slope is 2x³ + 3x² + offset, which all but vanishes at 0.
    fit = beside_a_parabola(1.0, offset)
    assert fit.success
    assert_close(fit.x, np.roots([2, 3, 0, offset]).real.min())
