"""`follow`, against closed forms and published values."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.optimize import brentq

import jaxkacz as jk
from bench import sparse_systems
from tests.support import assert_close, assert_relatively_close, count_compilations

# Each is F(x, p, a). They share one compiled program.
CURVES = {
    "cubic": lambda x, p, a: x**3 - a * x - p,
    "waves": lambda x, p, a: x + a * jnp.sin(x) - p,
    "zigzag": lambda x, p, a: x - jnp.abs(x + 1) + jnp.abs(x - 1) - p,
    "circle": lambda x, p, a: (x - a) ** 2 + (p - a) ** 2 - 1,
    "hyperbola": lambda x, p, a: x**2 - p**2 - a,
    "pitchfork": lambda x, p, a: x**3 - p * x - a,
    "stripes": lambda x, p, a: jnp.sin(a * (x - jnp.sin(5 * p))),
    "pole": lambda x, p, a: x * (1 - p) - 1,
    "parabola": lambda x, p, a: x**2 + p - a,
    "exponential": lambda x, p, a: x - jnp.exp(a * (p - 1)),
    "jump": lambda x, p, a: x - p - jnp.where(p > 0.5, 1, 0),
}


def any_curve(x, p, which, a):
    return jax.lax.switch(which, list(CURVES.values()), x, p, a)


def quiet_follow(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jk.ConvergenceWarning):
        return jk.follow(*arguments, **options)


def along(name, a, x0, span, bounds=(-np.inf, np.inf), follow=quiet_follow):
    args = jnp.int32(list(CURVES).index(name)), jnp.float64(a)
    branch = follow(any_curve, float(x0), span, args=args, bounds=tuple(map(float, bounds)))
    x, p = used(branch, branch.x), used(branch, branch.parameter)
    assert np.isnan(np.asarray([branch.x, branch.parameter])[:, len(x) :]).all()
    assert not np.asarray(branch.is_fold)[len(x) :].any()
    assert bool(branch.end.success) == (len(p) > 0 and p[-1] == span[1])
    return branch, x, p


def used(branch, column):
    return np.asarray(column)[: int(branch.count)]


def at_folds(branch, column):
    return np.asarray(column)[np.asarray(branch.is_fold)]


@pytest.mark.parametrize(("a", "end"), [(1, 2), (1, -2), (1e-4, 2), (1, 1e6)])
def test_it_passes_and_locates_both_folds_of_a_cubic(a, end):
    branch, x, p = along("cubic", a, -np.cbrt(end), (-end, end))
    tips = np.sign(end) * np.sqrt(a / 3) * np.array([-1, 1])
    assert branch.end.success and p[0] == -end
    assert_relatively_close(at_folds(branch, branch.x), tips, 1e-8)
    assert_relatively_close(at_folds(branch, branch.parameter), tips**3 - a * tips, 1e-13)
    assert (np.sign(end) * np.diff(x) > 0).all()
    assert_close(x**3 - a * x, p, 1e-10)
    assert_close(branch.end.x, x[-1], 1e-10)


def test_it_finds_every_fold_of_waves_and_no_other():
    for a in np.random.default_rng(0).uniform(0.8, 2.5, 8):
        branch, x, _ = along("waves", a, 0, (0, 7.5 * np.pi))
        tips = np.arccos(-1 / max(a, 1)) * np.array([1, -1]) + 2 * np.pi * np.array([0, 1])
        tips = (tips + 2 * np.pi * np.arange(4 if a > 1 else 0)[:, None]).ravel()
        assert branch.end.success and (np.diff(x) > 0).all()
        assert_close(at_folds(branch, branch.x), tips[tips < x[-1]], 1e-8)


def test_folds_that_are_kinks():
    branch, _, _ = along("zigzag", 0, -5, (-3, 3))
    assert branch.end.success
    assert_close(at_folds(branch, branch.parameter), np.array([1.0, -1.0]), 1e-9)


def test_it_may_go_back_beyond_its_start():
    branch, _, p = along("cubic", 1, -1, (0.2, 0.5))
    assert branch.end.success and p.min() < -0.38


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
def test_it_keeps_to_a_branch_that_nearly_meets_another(gap):
    assert_close(along("hyperbola", gap, 1, (-1, 1))[0].end.x, np.sqrt(1 + gap))
    assert along("pitchfork", gap**0.75, 0, (-1, 1))[0].end.x > 0.99


def test_it_goes_straight_through_a_crossing():
    for name, x0, expected in ("hyperbola", 1, -1.0), ("pitchfork", 0.1, 0.0):
        branch, _, _ = along(name, 0, x0, (-1, 1))
        assert branch.end.success and not branch.is_fold.any()
        assert_close(branch.end.x, expected)


@pytest.mark.parametrize("density", [5, 20, 40])
def test_it_keeps_to_one_of_many_parallel_branches(density):
    branch, x, p = along("stripes", density, 0, (0, 3))
    assert branch.end.success
    assert_close(x, np.sin(5 * p), 1e-9)


def test_growth_by_thirty_orders_takes_few_points():
    branch, x, p = along("exponential", 70, 0, (0, 1))
    assert branch.end.success and len(x) < 50
    assert_relatively_close(x, np.exp(70 * (p - 1)), 1e-9)


def test_a_fold_at_either_end_of_the_span():
    assert_close(along("parabola", 0, 0, (0, -4))[0].end.x ** 2, 4.0)
    assert_close(along("circle", 0, 1, (0, 1))[0].end.x, 0.0, 1e-6)


@pytest.mark.parametrize("centre", [0, 1000])
def test_a_loop_is_gone_round_once(centre):
    branch, x, p = along("circle", centre, centre + 1, (centre, centre + 2))
    angles = np.unwrap(np.arctan2(p - centre, x - centre))
    assert "closes on itself" in branch.end.message and branch.end.status == jk.Status.STALLED
    assert (np.diff(angles) > 0).all()
    assert_close(angles[-1], 2 * np.pi)
    assert_close(at_folds(branch, branch.parameter) - centre, np.array([1.0, -1.0]), 1e-10)


def test_it_ends_on_a_bound_but_may_run_along_one():
    branch, x, p = along("cubic", 1, -1.5, (-2, 2), bounds=(-9, 0.25))
    assert "bound" in branch.end.message and branch.end.x == x[-1] == 0.25
    assert_close(p[-1], 0.25**3 - 0.25, 1e-12)
    assert along("pitchfork", 0, 0, (-1, 1), bounds=(0, 9))[0].end.success
    assert along("exponential", 70, 1, (1, 0), bounds=(0, 9))[0].end.success


def test_other_endings_keep_their_points():
    for name in "pole", "parabola":
        branch, x, _ = along(name, 1, 1, (0, 2))
        assert "runs away" in branch.end.message and abs(x[-1]) > 1000

    branch, x, _ = along("waves", 2, 0, (0, 1000))
    assert "max_points" in branch.end.message and branch.end.status == jk.Status.MAX_STEPS
    assert len(x) == 200 and branch.end.x == x[-1]

    branch, x, p = along("jump", 0, 0, (0, 1))
    assert "No step" in branch.end.message
    assert_close((x[-1], p[-1]), (0.5, 0.5))


def test_a_start_without_a_root_fails_at_once_with_one_warning():
    with pytest.warns(jk.ConvergenceWarning, match="no root near x0") as caught:
        branch, _, _ = along("parabola", -1, 1, (0, 1), follow=jk.follow)
    assert branch.count == 0 and [warning.filename for warning in caught] == [__file__]


def test_new_values_compile_nothing():
    along("cubic", 1, -1.5, (-2, 2))
    with count_compilations() as compilations:
        along("waves", 2, 0.1, (0.5, 3))
    assert compilations == []


def test_plot():
    branch, x, p = along("cubic", 1, -1.5, (-2, 2))
    line, marks = jk.plot.branch(branch).lines
    assert_close(line.get_xydata(), np.column_stack([p, x]))
    assert_close(marks.get_xdata(), at_folds(branch, branch.parameter))

    batch, axes = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), branch), pyplot.subplots()[1]
    assert jk.plot.branch(batch, lambda x: 2 * x, axes) is axes
    assert_close(axes.lines[2].get_ydata(), 2 * x)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("error", "match", "options"),
    [
        (ValueError, "`span` is empty", {"span": (1, 1.0)}),
        (ValueError, "`span` takes", {"span": (0, np.inf)}),
        (TypeError, "`span` takes", {"span": 1.0}),
        (ValueError, "square F.*2 equations and 1 unknowns", {"F": lambda x, p: (x, p)}),
        (TypeError, "`method` takes None or jk.newton", {"method": jk.rgfbk()}),
        (ValueError, "`step` takes", {"step": 0}),
        (ValueError, "`max_points` takes", {"max_points": 1}),
    ],
)
def test_bad_input(error, match, options):
    with pytest.raises(error, match=match):
        jk.follow(**{"F": lambda x, p: x - p, "x0": 0.0, "span": (0, 1)} | options)


def tank(state, damkohler, rise, units):
    """An adiabatic stirred tank with one exothermic reaction."""
    conversion, heat = state["conversion"] / units[0], state["heat"] / units[1]
    rate = damkohler / units[2] * (1 - conversion) * jnp.exp(heat)
    return units[3] * (rate - conversion), rise * rate - heat


def tank_folds(rise):
    conversion = (1 + np.array([-1, 1]) * np.sqrt(1 - 4 / rise)) / 2
    return conversion / (1 - conversion) * np.exp(-rise * conversion)


def test_a_stirred_tank_in_any_units():
    cold, found = {"conversion": 0.0, "heat": 0.0}, []
    for units in [np.ones(4), *10 ** np.random.default_rng(0).uniform(-9, 9, (4, 4))]:
        branch = jk.follow(tank, cold, (0, 0.2 * units[2]), args=(8.0, units), step=0.05)
        found.append(used(branch, branch.parameter) / units[2])
        assert_relatively_close(at_folds(branch, branch.parameter) / units[2], tank_folds(8), 1e-12)
        assert_close(found[-1], found[0], 1e-6)
    assert np.abs(np.diff(found[0])).max() <= 0.05 * 0.2


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    def conversion(rise, end):
        cold = {"conversion": np.float32(0), "heat": np.float32(0)}
        branch = jk.follow(tank, cold, (0, end), args=(rise, np.ones(4, np.float32)))
        return branch.end.x["conversion"], branch

    def truth(rise, end):
        return brentq(lambda c: end * (1 - c) * np.exp(rise * c) - c, 0.3, 1, xtol=1e-15)

    rises, ends = np.float32([3, 5, 6, 6]), np.float32([0.2, 0.2, 0.1, 0])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes, batch = jax.jit(jax.vmap(jax.grad(conversion, (0, 1), has_aux=True)))(rises, ends)
    assert batch.parameter.dtype == np.float32
    assert batch.is_fold.sum(axis=1).tolist() == [0, 2, 2, 0]
    assert "1 of 4: The span is empty" in batch.end.message and not batch.end[3].success
    assert_relatively_close(batch.parameter[2][batch.is_fold[2]], tank_folds(6), 1e-5)
    for member, point in enumerate(np.column_stack([rises, ends])[:3].astype(float)):
        expected = [(truth(*point + h) - truth(*point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        assert_relatively_close(np.array(slopes)[:, member], expected)


@pytest.mark.slow
def test_bratu_on_a_line_at_any_grid_size():
    def bratu(u, strength):
        return jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2 + strength * jnp.exp(u)

    coarse, fine = (quiet_follow(bratu, np.zeros(n), (0, 4), bounds=(None, 6)) for n in (49, 2999))
    assert abs(coarse.count - fine.count) <= 2
    assert_close(at_folds(fine, fine.parameter), np.array([3.513830719]), 1e-7)


@pytest.mark.slow
def test_bratu_on_a_square_by_factors_and_by_a_preconditioner(capsys):
    def fold(side, method, **options):
        F, u0 = sparse_systems.bratu(side).F, np.zeros((side, side))
        branch = quiet_follow(F, u0, (0, 7), method, bounds=(None, 3), atol=1e-9, **options)
        residuals = jax.vmap(F)(used(branch, branch.x), used(branch, branch.parameter))
        assert "bound" in branch.end.message
        assert np.linalg.norm(residuals, axis=(1, 2)).max() <= 1e-9
        return at_folds(branch, branch.parameter)

    coarse = fold(31, jk.newton(), progress=True)
    fine = fold(63, jk.newton(preconditioner=sparse_systems.fast_poisson(63)))
    assert_close((4 * fine - coarse) / 3, np.array([6.808124]), 1e-6)  # Richardson's extrapolation
    assert "steps" in capsys.readouterr().err


@pytest.mark.slow
def test_the_h_equation_folds_at_one():
    nodes = (np.arange(60) + 0.5) / 60
    kernel = nodes[:, None] / (nodes[:, None] + nodes) / 120
    branch = quiet_follow(
        lambda x, c: x - 1 / (1 - c * kernel @ x), np.ones(60), (0, 2), max_points=30
    )
    assert_close(at_folds(branch, branch.parameter), np.array([1.0]), 1e-12)
    assert_close(at_folds(branch, branch.x).mean(), 2.0, 1e-8)


@pytest.mark.slow
def test_the_greatest_load_of_a_power_grid():
    """A feeder without losses, with its load at the far end, is as one line of reactance X. That
    carries at most cos φ / (2X (1 + sin φ)). The voltages are complex."""
    reactances, angle = np.random.default_rng(0).uniform(0.001, 0.01, 60), 0.3

    def mismatch(voltages, load):
        flows = -jnp.diff(voltages, prepend=1) / (1j * reactances)
        drawn = voltages * jnp.conj(-jnp.diff(flows, append=0))
        return drawn.at[-1].add(-load * (1 + 1j * np.tan(angle)))

    branch = quiet_follow(mismatch, np.ones(60, complex), (0, 5), jk.newton(), max_points=40)
    greatest = np.cos(angle) / (2 * reactances.sum() * (1 + np.sin(angle)))
    assert_relatively_close(at_folds(branch, branch.parameter)[0], greatest, 1e-10)
