import itertools

import jax
import numpy as np
import pytest

import jaxkacz as jk


def linear(x, matrix, target):
    return matrix @ x - target


def system(m, n, seed):
    random = np.random.default_rng(seed)
    matrix, root = random.normal(size=(m, n)), random.normal(size=n)
    return matrix, matrix @ root, root


def enumerated_condition(matrix, residual, alpha, beta):
    samples = map(np.array, itertools.combinations(range(len(matrix)), alpha))
    blocks = (rows[np.argsort(-np.abs(residual[rows]))[:beta]] for rows in samples)
    return max(np.linalg.cond(matrix[block]) for block in blocks)


@pytest.mark.parametrize(("n", "alpha", "beta"), [(2, 4, 3), (5, 3, 2)])
def test_condition_number_against_enumeration(n, alpha, beta):
    matrix, target, _ = system(6, n, n)
    exact = enumerated_condition(matrix, target, alpha, beta)

    def estimate(draws):
        options = {"args": (matrix, target), "draws": draws}
        return jk.theory.greedy_condition_number(linear, np.zeros(n), alpha, beta, **options)

    assert estimate(400) == pytest.approx(exact)
    assert 1 <= estimate(1) <= exact * (1 + 1e-12)


def test_zero_singular_values_are_left_out():
    args = np.array([[3.0, 0, 0], [0, 1, 0], [0, 0, 0]]), np.ones(3)
    assert jk.theory.greedy_condition_number(linear, np.zeros(3), 3, 3, args=args) == pytest.approx(
        3
    )


def test_each_step_on_a_linear_system_gains_what_the_theory_says():
    matrix, target, root = system(7, 2, 0)
    seen = []

    def spy(sample, block, key):
        jax.debug.callback(lambda *values: seen.append(values), sample.x, block)
        return jk.updates.averaged()(sample, block, key)

    for gamma in (0.4, 1.2, 1.9):
        seen.clear()
        method = jk.kaczmarz(jk.selections.largest(3), spy, sample_size=5, relaxation=gamma)
        jk.solve(linear, np.zeros(2), method, args=(matrix, target), atol=1e-4)
        jax.effects_barrier()
        assert len(seen) > 5
        for (x, block), (following, _) in itertools.pairwise(jax.device_get(seen)):
            residual = matrix @ x - target
            weights, before, after = (
                block * residual,
                *(np.sum((v - root) ** 2) for v in (x, following)),
            )
            gain = (
                gamma * (2 - gamma) * (weights @ residual) ** 2 / np.sum((matrix.T @ weights) ** 2)
            )
            assert before - after == pytest.approx(gain, rel=1e-6)
            kappa = enumerated_condition(matrix, residual, 5, 3)
            assert after <= jk.theory.rate_bound(kappa, gamma) * before


def test_rate_bound_formula():
    assert jk.theory.rate_bound(2, 0.75, 0.25) == pytest.approx(1 - 0.75**2 / (1.0625 * 4))
