"""`init`, `step` and `finish`, and checkpoints."""

import functools
import io
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxkacz as jk
from jaxkacz._systems.by_rows import RowSystem
from tests.support import assert_close, bent_row, bent_system, quiet_fit, quiet_solve, slow

ROSENBROCK = jk.problems.more_garbow_hillstrom()["rosenbrock"]
CASES = {
    "fallback": (ROSENBROCK.F, ROSENBROCK.x0, None),
    "newton": (
        lambda u: u**3 - 1e4 * jnp.diff(jnp.pad(u, 1), 2) - 9,
        np.zeros(99),
        jk.accelerated(),
    ),
    "rows": (
        jk.rows(bent_row, bent_system(3000, 4)[:2]),
        np.zeros(4),
        jk.rgfbk(relaxation=optax.linear_schedule(1.2, 0.8, 20), transform=optax.trace(0.2)),
    ),
}


def restore(file, like):
    with np.load(file) as stored:
        return jax.tree.unflatten(jax.tree.structure(like), list(stored.values()))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("fallback")
def test_pausing_and_storing_change_nothing(case):
    F, x0, method = CASES[case]
    options = {"key": 3, "history": 300}
    state = fresh = jk.init(F, x0, method, **options)
    assert state.steps == 0
    assert_close(state.residual_norm, np.linalg.norm(F(x0)), 0.2)

    cut = jk.finish(F, jk.step(F, fresh, steps=5))
    assert_close(cut, quiet_solve(F, x0, method, max_steps=5, **options), 1e-9)

    for steps in np.random.default_rng(0).integers(1, 6, 200):
        file = io.BytesIO()
        np.savez(file, *jax.tree.leaves(jk.step(F, state, steps=steps)))
        file.seek(0)
        state = restore(file, fresh)
    assert state.done
    assert_close(jk.finish(F, state), jk.finish(F, jk.step(F, fresh, steps=10_000)), 0)
    solution = jk.solve(F, x0, method, **options)  # another program, so it rounds differently
    assert state.steps == solution.steps
    assert_close(jk.finish(F, state).x, solution.x, 1e-7)
    if case != "newton":  # an inexact linear solve magnifies that rounding in the history
        assert_close(jk.finish(F, state), solution, 1e-7)


def test_in_the_users_own_jitted_and_batched_loop():
    def F(x, p):
        return x**2 - p

    def run(p):
        state = jk.init(F, 1.0, jk.rgfbk(relaxation=1.0), args=p)
        return jax.lax.scan(lambda s, _: (jk.step(F, s, args=p), s.x), state, length=4)[1]

    newton = [[1, 3 / 2, 17 / 12, 577 / 408], [1, 1, 1, 1]]
    assert_close(jax.jit(jax.vmap(run))(np.array([2.0, 1.0])), np.array(newton), 1e-12)


def cubic(x, p):
    return x**3 + x - p


def test_a_state_that_a_jitted_function_closes_over():
    state = jk.init(cubic, 3.0, jk.local(), args=2.0)
    assert jax.jit(lambda k: jk.step(cubic, state, args=2.0, steps=k))(3).steps == 3
    assert jax.jit(lambda: jk.finish(cubic, state, args=2.0))().status == jk.Status.MAX_STEPS


@pytest.mark.parametrize(
    "begin",
    [
        functools.partial(jk.init, method=jk.local()),
        slow(functools.partial(jk.init, method=jk.rgfbk(), atol=1e-6)),
        slow(functools.partial(jk.init_least_squares, max_passes=100)),
    ],
)
def test_an_ended_state_is_no_success_for_other_args(begin):
    state = jk.step(cubic, begin(cubic, 3.0, args=2.0), args=2.0, steps=2**40)
    assert jk.finish(cubic, state, args=2.0).success
    for p in (12.0, 2.01, np.nan):
        solution = jk.finish(cubic, state, args=p)
        assert not solution.success
        np.testing.assert_allclose(solution.residual_norm, abs(cubic(solution.x, p)))


def test_a_step_limit_beyond_32_bits_is_none():
    for limit in (jnp.int64(2**32), jnp.uint32(2**31), jnp.float32(jnp.inf), np.float32(2**31)):
        assert jk.solve(cubic, 3.0, jk.local(), args=2.0, max_steps=limit).success


def noisy_rows(m, n):
    matrix, target, _ = bent_system(m, n)
    return jk.rows(bent_row, (matrix, target + np.random.default_rng(1).normal(0, 0.1 / m**0.5, m)))


FITS = {
    "small": (lambda: noisy_rows(30, 3), 3, {"loss": "huber", "f_scale": 0.01, "bounds": (-1, 1)}),
    "local": (lambda: noisy_rows(30, 3), 3, {"method": jk.local(), "tol": 1e-2}),
    "samples": (lambda: noisy_rows(70_000, 4), 4, {}),
    "budget": (lambda: noisy_rows(2100, 520), 520, {"max_passes": 12}),
}


@pytest.mark.parametrize("case", FITS)
@pytest.mark.slow_except("local")
def test_pausing_and_storing_change_no_fit(case):
    F, x0, options = FITS[case][0](), np.zeros(FITS[case][1]), FITS[case][2] | {"history": 300}
    state = fresh = jk.init_least_squares(F, x0, **options)
    assert state.steps == 0
    assert_close(jk.finish(F, jk.step(F, fresh, steps=2)), quiet_fit(F, x0, max_steps=2, **options))
    while not state.done:
        file = io.BytesIO()
        np.savez(file, *jax.tree.leaves(jk.step(F, state)))
        file.seek(0)
        state = restore(file, fresh)
    assert_close(jk.finish(F, state), jk.finish(F, jk.step(F, fresh, steps=10_000)), 0)
    fit = quiet_fit(F, x0, **options)
    assert jk.finish(F, state).status == fit.status
    assert_close(jk.finish(F, state).x, fit.x, 1e-6)


@pytest.mark.slow
def test_a_finished_fit_has_the_derivative_of_its_minimum():
    def mean(values):
        F = lambda x: jnp.exp(x) - values  # noqa: E731
        return jnp.exp(jk.finish(F, jk.step(F, jk.init_least_squares(F, 0.0), steps=99)).x)

    assert_close(jax.jit(jax.grad(mean))(np.arange(4.0)), np.full(4, 0.25))


STATES = Path(__file__).parent / "states"
STORED = {name: (*case, {}) for name, case in CASES.items()} | {
    "options": (CASES["rows"][0], np.zeros(4), None, {"atol": 1e-9, "bounds": (-5, 5)}),
    "pytree": (
        lambda x: (x["a"] ** 3 + x["a"] - 2, x["b"] - x["a"].sum(), x["b"] ** 2 - 4),
        {"a": np.full(2, 3.0), "b": np.float64(1)},
        jk.fallback(jk.mrnabk(), jk.accelerated()),
        {},
    ),
    "finished": (lambda x: x**3 + x - 2, np.full(3, 2.0), jk.rgfbk(), {}),
    "samples": (jk.rows(bent_row, bent_system(70_000, 4)[:2]), np.zeros(4), None, {}),
    "large": (jk.rows(bent_row, bent_system(2100, 520)[:2]), np.zeros(520), None, {}),
    "sparse": (CASES["newton"][0], np.zeros(280), jk.newton(), {}),
}


@functools.cache
def run_to_the_end(case):
    """One program for all formats. As the carry of its loop, a state must have today's types."""

    def advance(state):
        return jk.step(STORED[case][0], state, steps=7)

    return jax.jit(lambda state: jax.lax.while_loop(lambda s: ~s.done, advance, state))


@functools.cache
def fresh_state(case):
    F, x0, method, options = STORED[case]

    def init():
        return jk.init(F, x0, method, key=3, history=300, **options)

    # Only the structure is needed, which takes no compiling; but a pattern is found from values.
    return init() if case == "sparse" else jax.eval_shape(init)


def opened(file):
    """These files are never regenerated: a change that breaks them needs a migration."""
    state = restore(file, fresh_state(file.stem.split("-")[0]))
    with np.load(file) as stored:
        leaves = list(stored.values())
    (history,) = (leaf for leaf in leaves if leaf.shape == (300,))
    return state, leaves, history[np.isfinite(history) & (history > 0)]


FILES = sorted(STATES.glob("*.npz"))
SLOW_STATES = "large", "samples", "rows", "sparse", "newton"


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_stored_state_opens(file):
    state, leaves, history = opened(file)
    x = jax.tree.leaves(state.x)
    chex.assert_trees_all_equal(x, leaves[1 : 1 + len(x)])
    assert (state.steps, state.residual_norm) == (len(history) - 1, history[-1])


@pytest.mark.parametrize(
    "file",
    [slow(own) if own.stem.startswith(SLOW_STATES) else own for own in FILES],
    ids=lambda file: file.stem,
)
def test_a_stored_state_goes_on(file):
    case = file.stem.split("-")[0]
    (F, x0, _, options), (state, _, history) = STORED[case], opened(file)
    solution = jk.finish(F, run_to_the_end(case)(state))
    assert solution.success
    assert optax.tree.norm(F(solution.x)) < options.get(
        "atol", 1e-6 + 1e-8 * optax.tree.norm(F(x0))
    )
    assert_close(solution.history[: len(history) - 1], history[:-1], 0)


def test_the_number_of_leaves_does_not_follow_the_sampler(monkeypatch):
    def count():
        state = jax.eval_shape(lambda: jk.init(CASES["rows"][0], np.zeros(4), jk.rgfbk()))
        return len(jax.tree.leaves(state))

    before = count()
    monkeypatch.setattr(RowSystem, "sample_size", property(lambda system: system.rows))
    assert count() == before


@pytest.mark.smoke
def test_a_state_of_an_unknown_format_is_refused():
    F, x0, method, _ = STORED["finished"]
    leaves, structure = jax.tree.flatten(jk.init(F, x0, method))
    with pytest.raises(ValueError, match="format 99"):
        jk.step(F, jax.tree.unflatten(structure, [np.int32(99), *leaves[1:]]))


@pytest.mark.optimised
@pytest.mark.slow
def test_a_state_of_a_million_unknowns_finds_its_zeros():
    root = np.arange(2**20) % 2.0

    def F(x):
        return x + 0.1 * x**3 - 1.1 * root

    fresh, file = jk.init(F, root + 0.5), io.BytesIO()
    np.savez(file, *jax.tree.leaves(jk.step(F, fresh, steps=3)))
    file.seek(0)
    solution = jk.finish(F, jk.step(F, restore(file, fresh), steps=200))
    assert solution.success
    np.testing.assert_allclose(solution.x, root, rtol=1e-5)


@pytest.mark.parametrize("file", sorted(STATES.glob("fits/*.npz")), ids=lambda file: file.stem)
def test_a_stored_fit_opens_and_goes_on(file):
    times = np.linspace(0, 3, 20)

    def F(p):
        return p[0] * jnp.exp(-p[1] * times) - 2 * np.exp(-0.7 * times)

    fresh = jax.eval_shape(lambda: jk.init_least_squares(F, [9.0, 3.0], loss="huber", history=300))
    state = restore(file, fresh)
    assert state.steps == 2
    fit = jk.finish(F, jk.step(F, state, steps=100))
    assert fit.success
    assert_close(fit.x, np.array([2, 0.7]))
