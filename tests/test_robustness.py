"""`accelerated`, `fallback` and the default on systems that defeat the plain methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from bench.family_problems import TRAPS
from tests.support import assert_close, bent, bent_system, quiet_solve, slow, solve_problem

robust = pytest.mark.parametrize("method", [None, jk.accelerated()], ids=["default", "accelerated"])


@robust
def test_steps_that_overshoot(method):
    def F(x, case):
        return jax.lax.switch(case, [jnp.log, jnp.arctan], x)

    for x0 in (3.0, 1e4):
        assert_close(jk.solve(F, x0, method, args=0).x, 1)
    for x0 in np.linspace(1, 5, 100):
        assert_close(jk.solve(F, x0, method, args=1).x, 0)


@robust
def test_singular_root(method):
    assert_close(
        jk.solve(lambda x: (x - jnp.array([1, 2])) ** 2, [2, 2], method).x, np.array([1, 2]), 1e-2
    )


@robust
@pytest.mark.slow
def test_badly_scaled_rows(method):
    def F(x, scales):
        return scales * problem.F(x)

    problem = jk.problems.broyden(2000)
    root = jk.solve(F, problem.x0, method, args=np.ones(2000)).x
    for seed in range(3):
        scales = 10 ** np.random.default_rng(seed).uniform(-3, 3, 2000)
        assert_close(jk.solve(F, problem.x0, method, args=scales).x, root)


@robust
def test_least_squares_point_when_there_is_no_root(method):
    random = np.random.default_rng(0)
    times = np.linspace(0, 10, 200)
    values = 2 * times - 1 + random.normal(size=200)
    with pytest.warns(jk.ConvergenceWarning, match="least-squares"):
        solution = jk.solve(lambda p: p[0] * times + p[1] - values, [0, 0], method)
    assert solution.status == jk.Status.STALLED
    assert solution.steps < 1000
    assert_close(solution.x, np.polyfit(times, values, 1), 1e-6)


@pytest.mark.parametrize("shape", [(40, 40), (15, 60), (60, 15)])
@pytest.mark.slow_except("shape1")
def test_random_systems_of_any_shape(shape):
    for seed in range(10):
        matrix, target, _ = bent_system(*shape, seed)
        solution = jk.solve(bent, np.zeros(shape[1]), jk.accelerated(), args=(matrix, target))
        assert np.linalg.norm(bent(solution.x, matrix, target)) < 2e-6
        assert solution.steps < 40


def test_contractions_take_few_steps():
    for c, most in [(0.9, 9), (0.9999, 16)]:
        solution = solve_problem(jk.problems.h_equation(400, c), jk.accelerated())
        assert solution.steps <= most
        assert solution.x.mean() == pytest.approx(2 / c * (1 - (1 - c) ** 0.5), abs=1e-5)


@pytest.mark.slow
def test_more_garbow_hillstrom():
    def is_solved(F, x0):
        solution = quiet_solve(F, x0, atol=1e-6)
        assert solution.success == (np.linalg.norm(F(solution.x)) <= 1e-6)
        return bool(solution.success)

    for name, problem in jk.problems.more_garbow_hillstrom().items():
        for scale in (1, 10, 100):
            start = scale * problem.x0
            if (name, scale) == ("chebyquad", 100):
                # Its path is chaotic, so one run's outcome depends on the processor's rounding.
                nudges = 1 + 1e-14 * np.random.default_rng(0).normal(size=(200, len(start)))
                assert sum(is_solved(problem.F, start * nudge) for nudge in nudges) >= 110
            else:
                assert is_solved(problem.F, start), (name, scale)


@pytest.mark.optimised
def test_many_local_minima_are_left_whatever_the_seed():
    problem = jk.problems.more_garbow_hillstrom(scale=10)["trigonometric"]
    solve = jax.jit(lambda seed: jk.solve(problem.F, problem.x0, atol=1e-6, key=seed).x)
    assert all(np.linalg.norm(problem.F(solve(seed))) <= 1e-6 for seed in range(30))


def test_a_far_start_does_not_excuse_a_large_residual():
    problem = jk.problems.more_garbow_hillstrom(scale=100)["brown_almost_linear"]
    solution = quiet_solve(problem.F, problem.x0)
    assert not solution.success or solution.residual_norm < 1e-4


def test_fallback_goes_on_from_the_best_point_with_one_history():
    crawler, problem = jk.rgfbk(relaxation=1e-3), jk.problems.h_equation(50)
    alone = quiet_solve(problem.F, problem.x0, crawler, args=problem.args, history=60, max_steps=60)
    both = solve_problem(problem, jk.fallback(crawler, jk.rgfbk()), history=500)
    history = np.asarray(both.history)
    assert_close(history[:60], alone.history, 1e-12)
    assert np.isfinite(history[: both.steps + 1]).all()
    assert history[1 : both.steps].max() < history[0]
    assert history[both.steps] == both.residual_norm


@pytest.mark.slow
def test_fallback_tries_x0_when_the_best_point_is_a_trap():
    def F(x):  # ‖F‖ has a local minimum at x = 1, and the one root is near -2.1
        return x**3 - 3 * x + 3

    def jump_to_the_trap(sample, block, key):
        return 1.0, 1 - sample.x

    misleading = jk.kaczmarz(jk.selections.everything, jump_to_the_trap)
    solution = jk.solve(F, -3.0, jk.fallback(misleading, jk.rgfbk()))
    assert_close(solution.x, np.roots([1, 0, -3, 3]).real.min())


def test_an_unused_stage_never_runs_under_vmap():
    calls = []

    def spy(sample, key):
        jax.debug.callback(lambda: calls.append(1))
        return sample.drawn

    method = jk.fallback(jk.rgfbk(), jk.kaczmarz(spy, jk.updates.averaged()))
    run = jax.jit(jax.vmap(lambda p: jk.solve(lambda x: x**2 - p, 1.0, method).success))
    for values, needed in [([2.0, 3.0], False), ([2.0, -3.0], True)]:
        assert run(jnp.array(values))[0]
        jax.effects_barrier()
        assert bool(calls) == needed


@pytest.mark.slow
def test_a_chain_that_multiplies_its_errors():
    random = np.random.default_rng(1)
    starts, (first, rate) = random.random((40, 12)), random.uniform([0.1, 3.6], [0.9, 4], (40, 2)).T
    found = jax.jit(jax.vmap(lambda x, *args: jk.solve(TRAPS["chaotic orbit"].F, x, args=(args,))))(
        starts, first, rate
    )
    expected = [first]
    for _ in range(11):
        expected.append(rate * expected[-1] * (1 - expected[-1]))
    assert found.success.all()
    np.testing.assert_allclose(found.x.T, expected, rtol=1e-6)


def _ripples(random):
    def F(x, frequencies):
        framed = jnp.pad(x, 1)
        return jnp.arctan(jnp.sin(frequencies * x)) - 0.05 * (framed[:-2] + x + framed[2:])

    return F, np.full(4200, random.uniform(0.5, 1.5)), random.uniform(1, 100, 4200)


def _square_root(random):
    root, noise = random.uniform(-1, 1, (2, 23, 23))
    return (lambda x, square: x @ x - square), 0.2 * root + 0.4 * noise, root @ root


@pytest.mark.optimised
@pytest.mark.parametrize("draw", [_ripples, slow(_square_root)])
@pytest.mark.slow
def test_large_systems_on_which_halving_is_trapped(draw):
    members = [draw(np.random.default_rng(seed)) for seed in range(100, 105)]
    F = members[0][0]
    solve = jax.jit(lambda x0, data: jk.solve(F, x0, args=data, atol=1e-8).x)
    assert sum(np.linalg.norm(F(solve(x0, data), data)) < 2e-8 for _, x0, data in members) >= 4


@pytest.mark.parametrize("name", ["tall chain", "phase retrieval"])
@pytest.mark.slow
def test_tall_systems_with_minima_that_are_no_roots(name):
    F, draw = TRAPS[name]
    solve, found = jax.jit(lambda x0, data: jk.solve(F, x0, args=data).x), 0
    for x0, data in map(draw, map(np.random.default_rng, range(60))):
        root = np.ones(8) if name == "tall chain" else data[0]
        found += np.allclose(np.abs(solve(x0, data)), np.abs(root), rtol=0, atol=1e-5)
    assert found >= 57


@pytest.mark.slow
def test_a_large_singular_system_with_a_minimum_that_is_no_root():
    def F(x, stiffness):  # it does not read the last unknown
        return jnp.append(x[0] - 1, stiffness * (x[0] - x[:-1] ** 2))

    for start, stiffness in np.random.default_rng(0).uniform([-3, 3], [-0.3, 30], (5, 2)):
        solution = jk.solve(F, np.full(4500, start), args=stiffness)
        assert solution.success
        np.testing.assert_allclose(np.abs(solution.x[:-1]), 1, atol=1e-5)


@pytest.mark.slow
def test_with_no_root_it_ends_at_the_least_squares_point_in_any_units():
    solve = jax.jit(lambda A, b: jk.solve(lambda x: A @ x - b, jnp.zeros(4)))
    random = np.random.default_rng(0)
    for _ in range(100):
        A = random.normal(size=(9, 4)) * (random.random((9, 4)) < 0.4) + 2 * np.eye(9, 4)
        b = A @ random.normal(size=4) + 0.01 * np.eye(9)[random.integers(4, 9)]
        solution = solve(A * 10 ** random.uniform(-12, 12, 4), b)
        assert solution.status == jk.Status.STALLED
        np.testing.assert_allclose(solution.residual_norm**2, np.linalg.lstsq(A, b)[1][0], 1e-6)


@pytest.mark.slow
def test_a_matrix_scaling_from_ones_ends_at_its_positive_root():
    """Its first Newton step raises ‖F‖ by thousands, and the second ends below the start."""
    size = 40

    def F(x, flows):
        rows, columns = jnp.append(1.0, x[: size - 1]), x[size - 1 :]
        scaled = rows[:, None] * flows * columns[None]
        return scaled.sum(axis=1)[1:] - 1, scaled.sum(axis=0) - 1

    solve = jax.jit(lambda flows: jk.solve(F, jnp.ones(2 * size - 1), args=flows))
    for seed in range(10):
        flows = 1e-6 * np.random.default_rng(seed).lognormal(size=(size, size)) + 1e-4 * np.eye(
            size
        )
        found = solve(flows)
        assert found.success
        assert found.x.min() > 0
