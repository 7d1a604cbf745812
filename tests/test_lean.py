"""The stages alone: `local` and `anderson`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxkacz as jk
from tests.support import (
    assert_close,
    assert_fails_soon,
    assert_relatively_close,
    quiet_solve,
    slow,
)


def fold(x, load, scale=1.0):
    return (x / scale) ** 3 - x / scale - load


@pytest.mark.slow
def test_local_fails_soon_past_a_fold_where_the_default_jumps():
    left = np.roots([1, 0, -1, -0.38]).real.min()
    stays = quiet_solve(fold, left, jk.local(), args=0.39)
    assert not stays.success
    assert stays.steps <= 50
    assert jk.solve(fold, left, args=0.39).x > 1


def test_local_stays_on_its_branch_in_a_family_of_folds():
    random, turn = np.random.default_rng(0), 2 / 27**0.5
    before, after = turn - 10 ** random.uniform(-3, -1, (2, 200))
    after = np.where(np.arange(200) % 2, after, 2 * turn - after)  # half are past the fold
    scales = 10 ** random.uniform(-3, 3, 200)
    starts = scales * [np.roots([1, 0, -1, -load]).real.min() for load in before]
    found = jax.vmap(lambda x0, *args: jk.solve(fold, x0, jk.local(), args=args))(
        starts, after, scales
    )
    np.testing.assert_array_equal(found.success, after < turn)
    assert (found.x[found.success] < -(3**-0.5) * scales[found.success]).all()
    assert found.steps.max() <= 50


@pytest.mark.parametrize("n", [6, slow(200)])
@pytest.mark.parametrize("inner", [None, slow(jk.newton())], ids=["default", "newton"])
def test_a_time_stepper_and_its_derivative(n, inner):
    start = np.linspace(0.5, 2, n)

    def end(rate):
        def advance(y, _):
            return jk.solve(lambda z: z - y + 0.1 * rate * z * z, y, jk.local(inner)).x, None

        return lax.scan(advance, start, length=10)[0].sum()

    def closed_form(rate):
        y = start
        for _ in range(10):
            y = (jnp.sqrt(1 + 0.4 * rate * y) - 1) / (0.2 * rate)
        return y.sum()

    assert_close(jax.jit(jax.value_and_grad(end))(1.5), jax.value_and_grad(closed_form)(1.5))


@pytest.mark.parametrize("sign", [1, slow(-1)])
def test_an_equilibrium_layer_and_its_derivative(sign):
    random = np.random.default_rng(0)
    weights = (0.4 * random.normal(size=(80, 80)) / 80**0.5).astype("f")
    given, zeros = random.normal(size=80).astype("f"), np.zeros(80, "f")

    def by_anderson(given):
        F = lambda z: sign * (jnp.tanh(weights @ z + given) - z)  # noqa: E731
        return jk.solve(F, zeros, jk.anderson()).x.sum()

    def unrolled(given):
        return lax.fori_loop(0, 60, lambda _, z: jnp.tanh(weights @ z + given), zeros).sum()

    found, expected = (jax.jit(jax.value_and_grad(f))(given) for f in (by_anderson, unrolled))
    assert_close(found, expected, 1e-3)


def value_iteration(random):
    moves = np.eye(20)[np.clip(np.arange(20) + np.array([[-1], [0], [1]]), 0, 19)]
    chances = 0.8 * moves + 0.1 * moves[0] + 0.1 * moves[2]
    rewards = random.uniform(size=(20, 3, 20))
    return lambda v, reward: jnp.max(reward + 0.99 * chances @ v, axis=0), 20, rewards


def shortest_paths(random):
    """Its residual does not fall until the values have spread along the whole chain."""
    return lambda v, cost: cost + jnp.r_[0, v[:-1]], 200, random.uniform(1, 2, (20, 200))


def layers(weights, random):
    given = weights, random.normal(0.3, 1, (20, 50))
    return lambda z, own: jax.nn.relu(own[0] @ z + own[1]), 50, given


def max_norm_layer(random):
    weights = random.normal(size=(20, 50, 50)) ** 8
    return layers(0.99 * weights / weights.sum(2, keepdims=True), random)


def feed_forward_layer(random):
    return layers(np.tril(random.normal(0, 0.5, (20, 50, 50)), -1), random)


def rotating_layer(random):
    given = (
        0.99 * np.linalg.qr(random.normal(size=(20, 50, 50)))[0],
        random.normal(0, 0.02, (20, 50)),
    )
    return lambda z, own: jnp.tanh(own[0] @ z + own[1]), 50, given


@pytest.mark.parametrize(
    "family",
    [
        value_iteration,
        *map(slow, [shortest_paths, max_norm_layer, feed_forward_layer, rotating_layer]),
    ],
)
def test_anderson_converges_about_as_soon_as_plain_iteration(family):
    g, n, members = family(np.random.default_rng(0))

    def both(sign, own):
        x, steps = lax.while_loop(
            lambda carry: jnp.linalg.norm(g(carry[0], own) - carry[0]) > 1e-8,
            lambda carry: (g(carry[0], own), carry[1] + 1),
            (np.zeros(n), 0),
        )
        F = lambda x: sign * (g(x, own) - x)  # noqa: E731
        return x, steps, jk.solve(F, np.zeros(n), jk.anderson(), atol=1e-8)

    run = jax.jit(jax.vmap(both, (None, 0)))
    for sign in (1.0, -1.0):
        x, steps, found = run(sign, members)
        assert found.success.all()
        assert_close(found.x, x)
        assert (found.steps <= 1.5 * steps + 20).all()


def test_anderson_leaves_a_bound_and_survives_a_nan():
    def solve(sign, bounds):
        F = lambda x: sign * (jnp.sqrt(x) + 2 - x)  # noqa: E731
        return jk.solve(F, np.full(3, 0.01), jk.anderson(), bounds=bounds)

    for sign in (1.0, -1.0):
        for lower in (0.01, -np.inf):
            found = solve(sign, (lower, None))
            assert_close(found.x, np.full(3, 4.0))
            assert found.steps < 30


def test_anderson_gives_up_where_there_is_no_fixed_point():
    assert_fails_soon(quiet_solve(lambda x: x * x + 1, np.full(3, 0.3), jk.anderson()))


@pytest.mark.parametrize(
    ("method", "n"), [(jk.local(), 5), slow(jk.local(), 150), (jk.anderson(), 150)]
)
def test_a_derivative_is_accurate_or_nan(method, n):
    @jax.jit
    def gradient(matrix, weights):
        def total(p):  # the start is the root, so only the linear solve is on trial
            return weights @ jk.solve(lambda x: matrix @ x - p, np.zeros(n, "f"), method, atol=0).x

        return jax.grad(total)(np.zeros(n, "f"))

    random = np.random.default_rng(0)
    for contraction in (0.3, 0.9, 0.99, 0.999):
        basis, weights = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=n)
        matrix = np.eye(n) - basis * np.linspace(-contraction, contraction, n) @ basis.T
        found = gradient(matrix.astype("f"), weights.astype("f"))
        expected = np.linalg.solve(matrix.T, weights)
        assert np.linalg.norm(found - expected) < 2e-5 / (1 - contraction) * np.linalg.norm(
            expected
        )
    singular = np.eye(n) - basis * np.linspace(0, 1, n) @ basis.T
    assert np.isnan(gradient(singular.astype("f"), basis[:, -1].astype("f"))).all()


def test_local_fits():
    times = np.linspace(0, 4, 20)
    values = 3 * np.exp(-0.8 * times)
    fit = jk.least_squares(
        lambda p: p[0] * jnp.exp(-p[1] * times) - values, [2, 1], method=jk.local()
    )
    assert_relatively_close(fit.x, [3, 0.8], 1e-7)


def test_bad_input():
    with pytest.raises(TypeError, match=r"jk\.newton"):
        jk.local(jk.rgfbk())
    with pytest.raises(ValueError, match="as many equations"):
        jk.solve(lambda x: x[:1], np.ones(2), jk.anderson())
