"""`explain` names the one cause, by the user's own paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import quiet_fit, quiet_solve, slow

CAUSES = {
    "not finite": "not finite",
    "bound": "A bound holds",
    "no root": "no root near",
    "tolerance": "below rounding",
    "runaway": "ran away",
    "open": "cannot tell apart",
    "limit": "step limit",
    "flat": "does not depend",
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


def test_a_success_and_bad_input():
    solution = jk.solve(jnp.sin, 3.0, jk.local())
    assert jk.explain(jnp.sin, solution).endswith("x is a root.")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda solution: jk.explain(jnp.sin, solution))(solution)
    with pytest.raises(ValueError, match="one member"):
        jk.explain(jnp.sin, jk.distinct(solution))
    with pytest.raises(TypeError, match="`solution`"):
        jk.explain(jnp.sin, solution.x)
