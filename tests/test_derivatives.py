"""Derivatives of the root, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import assert_close, bent, bent_row, bent_system
from tests.test_honest_results import cube, foreign_cube

RGFBK = jk.rgfbk()


def square(x, p):
    return x**2 - p


def root(p):
    return jk.solve(square, 1.0, RGFBK, args=p).x


def difference(function, point, direction, step=1e-4):
    def at(length):
        return function(jax.tree.map(lambda a, b: a + length * b, point, direction))

    return (at(step) - at(-step)) / (2 * step)


@pytest.mark.slow
def test_first_and_second_order():
    assert_close(jax.grad(root)(4.0), 0.25)
    assert_close(jax.jvp(root, (4.0,), (1.0,))[1], 0.25)
    assert_close(jax.grad(jax.grad(root))(4.0), -1 / 32)
    assert_close(jax.jit(jax.hessian(root))(4.0), -1 / 32)


@pytest.mark.smoke
def test_closure_aux_start_and_the_default_method():
    def outputs(p, x0):
        solution = jk.solve(lambda y: (y**2 - p, y**2), x0, has_aux=True, bounds=(0, 10 * p))
        return jnp.stack([solution.x, solution.aux])

    by_p, by_start = jax.jit(jax.jacrev(outputs, (0, 1)))(4.0, 1.0)
    assert_close(by_p, np.array([0.25, 1]))
    assert (by_start == 0).all()


def test_a_masked_failure_does_not_spoil_the_batch():
    def total(p, shared, keep):
        # The square root makes F itself NaN for the last member.
        def one(p):
            return jk.solve(
                lambda x: x**2 - shared * p + 0 * jnp.sqrt(shared * (p + 2)), 1.0, RGFBK
            )

        solutions = jax.vmap(one)(p)
        return jnp.where(solutions.success | keep, solutions.x, 0).sum()

    gradient, values = jax.jit(jax.grad(total, (0, 1))), jnp.array([4.0, -1, -3])
    assert_close(gradient(values, 1.0, False), (np.array([0.25, 0, 0]), 1))
    unmasked, _ = gradient(values, 1.0, True)
    assert np.isnan(unmasked).tolist() == [False, True, True]
    assert np.isnan(jax.jvp(root, (-1.0,), (1.0,))[1])


def test_ill_conditioned_and_singular_jacobians():
    @jax.jit
    def both(matrix, weights):
        def x(p):  # the start is the root, so only the linear solve is on trial
            return jk.solve(lambda x: matrix @ x - p, jnp.zeros(2), RGFBK).x

        zero = jnp.zeros(2)
        return jax.grad(lambda p: weights @ x(p))(zero), jax.jvp(x, (zero,), (weights,))[1]

    for small, weights in [(1e-6, [1, 1.0]), (1e-13, [1, 1e-13])]:
        expected = np.array(weights) / [1, small]
        assert_close(both(np.diag([1, small]), np.array(weights)), (expected, expected))
    for singular in (np.diag([1.0, 0]), np.ones((2, 2))):
        assert np.isnan(both(singular, np.array([1.0, 2]))).all()


@pytest.mark.parametrize("kind", ["rotation", "scaled rows"])
@pytest.mark.slow
def test_spectra_that_defeat_a_restarted_solver(kind):
    matrix = np.asarray(bent_system(200, 200)[0])
    if kind == "scaled rows":
        matrix = 10 ** np.random.default_rng(0).uniform(-4, 4, (200, 1)) * matrix

    def total(p):
        return jk.solve(lambda x: matrix @ x - p, np.zeros(200), RGFBK).x.sum()

    gradient = jax.grad(total)(jnp.zeros(200))
    np.testing.assert_allclose(gradient, np.linalg.solve(matrix.T, np.ones(200)), rtol=1e-5)


@pytest.mark.parametrize(("m", "form"), [(5, "whole"), (40, "whole"), (40, "rows")])
def test_against_finite_differences(m, form):
    matrix, target, _ = bent_system(m, 5)

    @jax.jit
    def loss(data):
        F, args = (jk.rows(bent_row, data), ()) if form == "rows" else (bent, data)
        return jnp.sin(jk.solve(F, np.zeros(5), jk.accelerated(), args=args, atol=1e-13).x).sum()

    direction = bent_system(m, 5, seed=1)[:2]
    gradient = jax.jit(jax.grad(loss))((matrix, target))
    # A tall system loses its root under this change, and its least-squares point takes over.
    expected = difference(loss, (matrix, target), direction, 1e-3)
    assert_close(sum(map(jnp.vdot, gradient, direction)), expected, 1e-4)


@pytest.mark.slow
def test_second_derivative_of_a_least_squares_point():
    def x(t):  # minimises (x - 1)² + (x² - t)², so 2x³ + (1 - 2t)x = 1
        return jk.solve(lambda x: jnp.stack([x - 1, x**2 - t]), 1.0, RGFBK).x

    def exact(t):
        return np.roots([2, 0, 1 - 2 * t, -1]).real.max()

    expected = (exact(1.001) - 2 * exact(1) + exact(0.999)) / 1e-6
    assert_close(jax.jit(jax.hessian(x))(1.0), expected)


def test_underdetermined_root_moves_the_shortest_way():
    matrix, target, _ = bent_system(3, 7)

    def x(target):
        return jk.solve(lambda x: matrix @ x - target, np.zeros(7), RGFBK).x

    assert_close(jax.jit(jax.jacrev(x))(target), np.linalg.pinv(matrix))


def test_complex():
    def z(p):
        return jk.solve(square, 1 + 1j, RGFBK, args=p).x

    assert_close(jax.grad(z, holomorphic=True)(3 + 4j), 1 / (2 * (2 + 1j)))


@pytest.mark.slow
def test_h_equation_mean():
    problem = jk.problems.h_equation(200)

    def mean(c):
        return jk.solve(problem.F, problem.x0, RGFBK, args=(c, problem.args[1])).x.mean()

    assert_close(jax.grad(mean)(0.9), jax.grad(lambda c: 2 / c * (1 - jnp.sqrt(1 - c)))(0.9))


@pytest.mark.slow
def test_a_million_unknowns_in_linear_memory():
    def total(p):
        return jk.solve(lambda x: x**3 + x - p, jnp.ones_like(p), RGFBK).x.sum()

    p = jnp.full(10**6, 2.0)
    program = jax.jit(jax.grad(total)).lower(p).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60 * p.nbytes
    assert_close(program(p), np.full(10**6, 0.25))


@pytest.mark.slow
def test_function_with_only_a_vjp():
    def x(p, function):
        return jk.solve(lambda x: function(x) - p, 1.0, RGFBK).x

    assert_close(jax.grad(x)(8.0, cube), 1 / 12)
    assert_close(jax.jvp(lambda p: x(p, cube), (8.0,), (1.0,))[1], 1 / 12)
    assert_close(jax.grad(x)(8.0, foreign_cube), 1 / 12)


def doubled(x, p):
    _, y = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x / p))
    return y - 1


@pytest.mark.smoke
def test_function_with_only_a_jvp():
    assert_close(jk.solve(doubled, 0.0, args=1.0).x, 0.125)
    assert_close(jax.grad(lambda p: jk.solve(doubled, 0.0, RGFBK, args=p).x)(1.0), 0.125)


def test_a_large_function_with_only_a_jvp():
    solution = jk.solve(doubled, np.zeros(5000), jk.rgfbk(1.0, 1.0, 1.0), args=1.0)
    assert_close(solution.x, np.full(5000, 0.125))
