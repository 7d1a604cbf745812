import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxkacz as jk
from tests.support import METHODS, assert_close, assert_fails_soon, bent_system, quiet_solve


@pytest.mark.parametrize("name", ["rgfbk", "rb_cnk", "accelerated"])
def test_f_is_evaluated_inside_the_bounds_only(name):
    seen = []

    def F(x, scale):
        jax.debug.callback(seen.append, x)
        return scale * (jnp.sqrt(x) - 0.1)

    def run(x0, lower, upper, scale=1.0):
        seen.clear()
        solution = quiet_solve(F, x0, METHODS[name], args=scale, bounds=(lower, upper))
        jax.effects_barrier()
        assert lower <= min(seen) <= max(seen) <= upper
        return solution

    for x0 in (4.0, -5.0, 100.0):
        solution = run(x0, 1e-12, 9.0)
        assert solution.success
        assert_close(solution.x, 0.01)
    for scale in (1.0, 1e-12):
        blocked = run(4.0, 1.0, 9.0, scale)
        assert_fails_soon(blocked)
        assert blocked.x == 1


def test_bounds_shaped_like_a_pytree_choose_the_root():
    def F(x):
        return x["a"] ** 2 - 4, x["b"] ** 2 - 9

    bounds = ({"a": [1, -5], "b": None}, {"a": np.array([5, -1]), "b": -1})
    solution = jk.solve(F, {"a": np.zeros(2), "b": 7}, jk.rgfbk(), bounds=bounds)
    assert_close(solution.x, {"a": np.array([2, -2]), "b": -3})


def test_ends_at_the_bounded_least_squares_point():
    def F(x, matrix, target):
        return matrix @ x - target

    for seed in range(5):
        args = bent_system(20, 8, seed)[:2]
        solution = quiet_solve(F, np.zeros(8), jk.accelerated(), args=args, bounds=(0, 0.8))
        assert_close(
            solution.x, scipy.optimize.lsq_linear(*map(np.array, args), (0, 0.8), "bvls").x
        )


def test_rounding_and_traced_bounds():
    def run(lower):
        return jk.solve(lambda x: x, np.float32(1), jk.rgfbk(), bounds=(lower, 2))

    batch = jax.vmap(run)(jnp.array([0.7, 3.0]))
    assert 0.7 <= float(batch.x[0]) < 0.7 + 1e-7
    assert batch.status.tolist() == [jk.Status.STALLED, jk.Status.NONFINITE]


@pytest.mark.parametrize("shape", [jnp.sin, jnp.sqrt])
@pytest.mark.slow
def test_a_wide_system_finds_one_of_its_roots_within_the_bounds(shape):
    def solve(A, true, x0):
        return jk.solve(
            lambda x: A @ (x - true + shape(x) / 3 - shape(true) / 3), x0, bounds=(0, 9)
        )

    random = np.random.default_rng(0)
    A = np.eye(10, 30) + 0.1 * random.normal(size=(20, 10, 30))
    true = np.maximum(random.normal(size=(20, 30)), 0)
    solutions = jax.lax.map(lambda own: solve(*own), (A, true, true + random.random(true.shape)))
    assert solutions.success.all()
    assert solutions.x.min() >= 0
    assert solutions.steps.max() < 30
