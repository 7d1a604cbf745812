"""Systems given by rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from jaxkacz._systems import by_rows
from tests.support import assert_close, bent, bent_row, bent_system, quiet_solve, solve_problem


def test_rows_is_a_pytree_and_the_whole_function():
    matrix, target, root = bent_system(30, 4)
    F = jk.rows(lambda x, row, shift: bent_row(x, row) + shift, (matrix, target))
    assert jax.tree.leaves(F)[0] is matrix
    assert_close(jax.jit(lambda F: F(2 * root, 1.0))(F), bent(2 * root, matrix, target) + 1)


def test_a_step_evaluates_only_its_sample_and_success_comes_from_all_rows():
    matrix, target, root = bent_system(20_000, 4)
    batches = []

    def note(indices, _):
        batches.append(np.array(indices))
        return np.zeros(indices.shape)

    def f(x, row):
        zero = jax.pure_callback(
            note, np.zeros(()), row[0], jax.lax.stop_gradient(x), vmap_method="expand_dims"
        )
        return bent(x, *row[1:]) + zero

    solution = jk.solve(
        jk.rows(f, (jnp.arange(20_000), matrix, target)), np.zeros(4), jk.rgfbk(), atol=1e-8
    )
    assert [len(batch) for batch in batches] == [20_000, *[256] * int(solution.steps + 1), 20_000]
    assert all(len(set(batch)) == len(batch) for batch in batches)
    assert len(set(np.concatenate(batches[1:11]))) > 2300
    assert solution.residual_norm == pytest.approx(np.linalg.norm(bent(solution.x, matrix, target)))
    assert_close(solution.x, root)


@pytest.mark.parametrize(
    "method", [jk.rgfbk(), jk.nurk(), jk.accelerated()], ids=str.split("rgfbk nurk accelerated")
)
@pytest.mark.slow
def test_a_few_violated_rows_in_a_million(method):
    def f(x, column):
        return x[column] - column

    for rare in ([654_321], [5, 6, 999_999]):
        columns = jnp.zeros(10**6, int).at[np.array(rare)].set(np.arange(1, len(rare) + 1))
        solution = jk.solve(jk.rows(f, columns), np.zeros(4), method)
        assert_close(solution.x, np.arange(4) * (np.arange(4) <= len(rare)))
        assert solution.steps < 500


@pytest.mark.parametrize("method", [jk.rgfbk(), None], ids=["rgfbk", "default"])
@pytest.mark.slow_except("rgfbk")
def test_noisy_data_stalls(method):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(20_000, 5))
    target = matrix.sum(axis=1) + 0.1 * random.normal(size=20_000)
    solution = quiet_solve(
        jk.rows(lambda x, r: r[0] @ x - r[1], (matrix, target)), np.zeros(5), method
    )
    assert solution.status == jk.Status.STALLED
    assert solution.steps < 1500
    assert solution.residual_norm == pytest.approx(np.linalg.norm(matrix @ solution.x - target))
    assert_close(solution.x, np.linalg.lstsq(matrix, target)[0], 1e-6 if method is None else 0.1)


def test_one_bad_row_and_the_step_limit_are_seen_in_the_full_norm():
    matrix, target, _ = bent_system(20_000, 4)

    def run(target, steps):
        return quiet_solve(
            jk.rows(bent_row, (matrix, target)), np.zeros(4), jk.rgfbk(), max_steps=steps
        )

    poisoned = run(target.at[123].set(np.nan), 100)
    assert (poisoned.status, poisoned.steps) == (jk.Status.NONFINITE, 0)
    assert run(target.at[123].add(1e-3), 5000).status == jk.Status.STALLED
    cut = run(target, 3)
    assert (cut.status, cut.steps) == (jk.Status.MAX_STEPS, 3)
    assert cut.residual_norm == pytest.approx(np.linalg.norm(bent(cut.x, matrix, target)))
    assert cut.residual_norm < np.linalg.norm(target) / 2


@pytest.mark.slow
def test_array_rows_args_aux_and_stages_of_different_sizes():
    matrix, target, root = bent_system(3000, 4)

    def f(x, row, scale):
        return scale * bent_row(x, row), row[0] @ x

    F = jk.rows(f, (matrix.reshape(1000, 3, 4), target.reshape(1000, 3)))
    method = jk.fallback(jk.rgfbk(50, relaxation=1e-4), jk.rgfbk(20))
    solution = jk.solve(F, np.zeros(4), method, args=2.0, has_aux=True)
    assert_close(solution.x, root)
    assert_close(solution.aux.ravel(), matrix @ root)


@pytest.mark.slow
def test_chunks_change_nothing(monkeypatch):
    matrix, target, _ = bent_system(1003, 4)

    def run():
        F = jk.rows(lambda x, row: bent_row(x, row), (matrix, target))
        return jk.solve(F, np.zeros(4), jk.rgfbk(101), history=50)

    expected = run()
    for name, value in [("at_once_bytes", 500), ("_chunk_bytes", 500), ("_group", 150)]:
        monkeypatch.setattr(by_rows, name, lambda value=value: value)
    assert_close(run(), expected, 1e-10)


@pytest.mark.slow
def test_memory_stays_far_below_the_data_or_the_kernel():
    def needed(F, x0, *args):
        program = jax.jit(lambda F, x0: jk.solve(F, x0, args=args)).lower(F, x0).compile()
        return program.memory_analysis().temp_size_in_bytes

    shapes = jax.eval_shape(lambda: jk.problems.phase_retrieval(10**6, 128).F)
    assert needed(shapes, np.zeros(128)) < 8 * 128 * 10**6 / 5
    problem = jk.problems.h_equation(20_000, form="rows")
    assert needed(problem.F, problem.x0, *problem.args) < 8 * 20_000**2 / 50


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.slow_except("True")
def test_phase_retrieval(complex):
    problem = jk.problems.phase_retrieval(5000, 16, complex=complex)
    x = solve_problem(problem, jk.rgfbk()).x
    assert_close(x * jnp.sign(jnp.vdot(x, problem.root)), problem.root)
