"""`explain` names the one cause, by the user's own paths."""

import dataclasses
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import count_compilations, linear_row, noisy_line, quiet_fit, quiet_solve, slow

CAUSES = {
    "not finite": "not finite",
    "bound": "A bound holds",
    "no root": "no root near",
    "tolerance": "below rounding",
    "runaway": "ran away",
    "open": "cannot tell apart",
    "limit": "step limit",
    "flat": "does not depend",
    "plateau": "on a plateau",
    "kink": "has a kink",
    "noise": "cannot all hold",
}
SIZES = [5, slow(2000)]


def assert_names(text, cause, *paths):
    assert [name for name, words in CAUSES.items() if words in text] == [cause], text
    assert all(path in text for path in paths), text


def explained(F, x0, method=None, *, bounds=None, **options):
    solution = quiet_solve(F, x0, method, bounds=bounds, **options)
    assert not solution.success
    assert "jk.explain" in solution.message
    return jk.explain(F, solution, bounds=bounds)


def test_a_row_that_is_not_finite():
    times = np.linspace(0, 1, 5000)
    values = np.where(np.arange(5000) == 3127, np.nan, 2 * times)
    F = jk.rows(lambda p, row: {"misfit": p * row[0] - row[1]}, (times, values))
    assert_names(jk.explain(F, quiet_fit(F, 1.0)), "not finite", "F['misfit'][3127]", "1 of")


@pytest.mark.parametrize("n", SIZES)
def test_a_bound_that_blocks_the_root(n):
    roots = np.where(np.arange(n) == 3, 2.0, 0.5)
    text = explained(lambda x: x["flow"] ** 3 - roots**3, {"flow": np.full(n, 0.7)}, bounds=(0, 1))
    assert_names(text, "bound", "x['flow'][3] = 1")


@pytest.mark.parametrize("n", SIZES)
def test_one_equation_without_a_root(n):
    squares = np.where(np.arange(n) == 2, -1, np.linspace(1, 2, n))
    assert_names(explained(lambda x: (x * x - squares,), np.ones(n)), "no root", "F[0][2]")


@pytest.mark.parametrize("n", SIZES)
def test_a_tolerance_below_rounding(n):
    targets = np.linspace(2, 3, n)
    text = explained(lambda x: jnp.exp(x) * x - targets, np.ones(n), jk.local(), atol=1e-30)
    assert_names(text, "tolerance", "atol")


@pytest.mark.parametrize("fading", [lambda x: 1 / x, slow(lambda x: jnp.exp(-x))])
def test_an_unknown_that_ran_away(fading):
    text = explained(lambda x: (x["a"] - 1, fading(x["b"]) + 0.1), {"a": 0.0, "b": 1.0}, jk.local())
    assert_names(text, "runaway", "x['b']")


def test_an_unknown_near_its_bound_has_not_run_away():
    F, bounds = (lambda x: x - np.array([2.0, 3])), (None, 1)
    fit = quiet_fit(F, 0.996, method=jk.local(), bounds=bounds, max_steps=0)
    assert_names(jk.explain(F, fit, bounds=bounds), "limit")


def test_unknowns_that_the_data_cannot_tell_apart():
    times = np.linspace(0, 4, 30)
    values = 3 * np.exp(-times) + np.random.default_rng(0).normal(0, 0.01, 30)

    def F(p, values):
        return p["gain"] * p["dose"] * jnp.exp(-p["rate"] * times) - values

    fit = jk.least_squares(F, {"gain": 1.0, "dose": 2.0, "rate": 0.5}, args=values)
    text = jk.explain(F, fit, args=values)
    assert_names(text, "open", "x['gain']", "x['dose']")
    assert "rate" not in text


def test_an_unknown_that_no_equation_reads():
    text = explained(lambda x: (x[0] - 1, x[0] ** 2 - 4), np.ones(2), jk.local())
    assert_names(text, "flat", "x[1]")


@pytest.mark.parametrize("count", [4, slow(40)])
def test_noisy_data_and_a_step_limit(count):
    values = np.random.default_rng(0).normal(5, 1, count)
    assert_names(explained(lambda x: x**3 - values, 9.0, jk.local()), "noise", "least_squares")
    assert_names(explained(lambda x: x**3 - values, 9.0, jk.local(), max_steps=1), "limit")


@pytest.mark.slow
def test_a_robust_fit_is_judged_by_its_own_cost():
    values = np.array([1.0, 1.1, 0.9, 1.05, -50])
    for bounds, holds in ((1.002, np.inf), False), ((-np.inf, 0.8), True):
        F, options = (lambda x: x - values), {"loss": "cauchy", "method": jk.local()}
        fit = jk.least_squares(F, 1.0, bounds=bounds, **options)
        plain = jk.least_squares(jk.stack(F, F), 1.0, method=jk.local())
        assert ("A bound holds" in jk.explain(F, jk.best([plain, fit]), bounds=bounds)) == holds


def test_sums_that_vary_in_order():
    random = np.random.default_rng(0)
    weights = random.uniform(size=(3, 1000)).astype("f")

    def add(terms):
        return np.cumsum(np.asarray(terms)[:, random.permutation(1000)], axis=1)[:, -1]

    @jax.custom_jvp
    def total(terms):
        return jax.pure_callback(add, np.zeros(3, "f"), terms, vmap_method="sequential")

    total.defjvp(lambda p, t: (total(*p), t[0].sum(axis=1)))

    def F(x):
        return total(weights * x[np.array([0, 1, 0]), None]) - np.array([500, 700, 900], "f")

    solution = quiet_solve(F, np.ones(3, "f"), jk.local())
    for _ in range(5):
        assert_names(jk.explain(F, solution), "flat", "x[2]")


@pytest.mark.slow
def test_newton_is_advised_only_to_those_who_have_not_used_it():
    def F(x):
        return jnp.diff(jnp.pad(x, 1), 2) + x**3 - 1

    def advice(method):
        stalled = quiet_solve(F, np.full(300, 3.0), method, max_steps=1)
        return jk.explain(F, dataclasses.replace(stalled, status=np.int32(jk.Status.STALLED)))

    assert "jk.newton" in advice(jk.rgfbk())
    assert "Newton's method gave up" in (text := advice(jk.newton()))
    assert "jk.newton" not in text


@pytest.mark.slow
def test_a_market_that_stalls_beside_a_kink():
    def loss(q, freight):
        return freight + 0.3 * q.sum(1)[:, None] + 0.6 * q.sum(0) - 25

    def F(q, freight):
        return jnp.minimum(q, loss(q, freight))

    def smooth(q, freight):
        return jnp.hypot(q, loss(q, freight)) - q - loss(q, freight)

    for freight in np.random.default_rng(0).uniform(1, 12, (5, 4, 4)):
        solution = quiet_solve(F, np.zeros((4, 4)), jk.local(), args=freight)
        text = jk.explain(F, solution, args=freight)
        assert "has a kink" in text
        assert "Fischer-Burmeister" in text
        root = jk.solve(smooth, np.zeros((4, 4)), args=freight).x
        assert np.abs(F(root, freight)).max() < 1e-5


def test_a_model_that_is_flat_over_all_the_data():
    t = np.linspace(500, 600, 50)

    def F(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) - np.exp(-(((t - 550) / 9) ** 2))

    fit = quiet_fit(F, np.ones(3), method=jk.local())
    assert_names(jk.explain(F, fit), "plateau", "flat over all the data", "x[1]")


@pytest.mark.parametrize(("m", "n"), [slow(2_000_000, 2), slow(300_000, 40)])
def test_many_rows_take_little_memory_and_a_second_call_compiles_nothing(m, n):
    matrix, values = noisy_line(m, n)
    values[m - 7] = 1e3
    F = jk.stack(lambda x: x, jk.rows(linear_row, (jnp.asarray(matrix), jnp.asarray(values))))
    fit = quiet_fit(F, np.zeros(n), method=jk.local(), max_steps=0)
    assert_names(jk.explain(F, fit), "limit", f"are F[1][{m - 7}] = -1000")
    tracemalloc.start()
    with count_compilations() as compiled:
        jk.explain(F, fit)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert compiled == []
    assert peak < 12e6  # the first case's residual alone takes 16e6


@pytest.mark.slow
def test_every_product_is_at_full_precision():
    """A GPU would take any other in TF32. The solver's own context sets the precision."""
    seen = []

    @jax.custom_jvp
    def square(x):
        return x * x

    @square.defjvp
    def _(primals, tangents):
        seen.append(jax.default_matmul_precision.value)
        return square(*primals), 2 * primals[0] * tangents[0]

    for n in (2, 300):
        stalled = quiet_solve(lambda x: x * x + 1, np.ones(n), jk.rgfbk())
        jk.explain(lambda x: square(x) + 1, stalled)
    assert set(seen) == {"highest"}


def test_a_success_and_bad_input():
    solution = jk.solve(jnp.sin, 3.0, jk.local())
    assert jk.explain(jnp.sin, solution).endswith("x is a root.")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda solution: jk.explain(jnp.sin, solution))(solution)
    with pytest.raises(ValueError, match="one member"):
        jk.explain(jnp.sin, jk.distinct(solution))
    with pytest.raises(TypeError, match="`solution`"):
        jk.explain(jnp.sin, solution.x)


def test_a_saturated_F_is_named():
    def F(x):
        return 1 - jax.nn.sigmoid(x)

    assert "saturated" in jk.explain(F, quiet_solve(F, 50.0, jk.local()))


def test_the_route_is_named():
    F = jk.rows(linear_row, noisy_line(20_000, 20))
    assert "on a sample" in jk.explain(F, quiet_fit(F, np.zeros(20), max_steps=0))
