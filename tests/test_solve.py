"""What `solve` takes and gives, and how it sits among JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import (
    METHODS,
    assert_close,
    bent,
    bent_row,
    bent_system,
    quiet_solve,
)

RGFBK = jk.rgfbk()


def square(x, p):
    return x**2 - p


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow_except("md_bsnk", "default")
def test_contract_of_every_method(name):
    """By rows, in float32, bounded, jitted and batched, with no silent promotion."""
    matrix, target, root = jax.tree.map(np.float32, bent_system(1100, 3))
    F = jk.rows(bent_row, (matrix, target))

    def solve(F, seed):
        return jk.solve(F, np.zeros(3, "f"), METHODS[name], key=seed, bounds=(-2, 2), history=3)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(solve, (None, 0)))(F, jnp.arange(2))
    assert batch.success.all()
    assert batch.x.dtype == batch.residual_norm.dtype == np.float32
    assert_close(batch.x, np.tile(root, (2, 1)), 1e-4)
    assert_close(batch.history[:, 0], np.full(2, np.linalg.norm(target)))
    assert_close(batch.residual_norm[1], np.linalg.norm(F(batch.x[1])), 1e-6)


@pytest.mark.parametrize("method", [RGFBK, jk.accelerated()], ids=["rgfbk", "accelerated"])
def test_pytrees_mixed_dtypes_and_aux(method):
    def F(x):
        residual = [x["real"] ** 3 - 8, {"z": x["complex"] * (1 + 1j) - 2j}]
        return residual, {"total": x["real"].sum(), "label": 7}

    x0 = {"real": np.full((2, 2), 1.5, "f"), "complex": 0j}
    solution = jk.solve(F, x0, method, has_aux=True)
    assert_close(solution.x, {"real": np.full((2, 2), 2), "complex": 1 + 1j}, 1e-4)
    assert (solution.x["real"].dtype, solution.x["complex"].dtype) == (np.float32, np.complex128)
    assert solution.aux == {"total": solution.x["real"].sum(), "label": 7}


def test_forms_of_the_start():
    for x0, shape in [(1, ()), ([1], (1,)), ([[1, 2]], (1, 2)), (jnp.ones(1, int), (1,))]:
        solution = jk.solve(square, x0, RGFBK, args=2)
        assert (solution.x.shape, solution.x.dtype) == (shape, np.float64)
        assert_close(solution.x, np.full(shape, 2**0.5))


def test_without_x64():
    with jax.enable_x64(False):
        problem = jk.problems.h_equation(300)
        solution = jk.solve(problem.F, np.zeros(300), args=problem.args)
        assert solution.x.dtype == np.float32
        assert solution.x.mean() == pytest.approx(2 / 0.9 * (1 - 0.1**0.5), abs=1e-5)


def test_half_precision():
    solution = jk.solve(square, jnp.ones((), jnp.bfloat16), RGFBK, args=2.0)
    assert solution.x.dtype == jnp.bfloat16
    assert float(solution.x) == pytest.approx(2**0.5, abs=0.1)


def test_static_arguments():
    def F(x, mode, function, options, count):
        return function(x[:count]) - options["scale"] * (2 if mode == "double" else 1)

    for mode, count, expected in [("double", 1, [np.log(6), 1]), ("single", 2, [np.log(3)] * 2)]:
        args = (mode, jnp.exp, {"scale": 3.0}, count)
        assert_close(jk.solve(F, jnp.ones(2), RGFBK, args=args).x, np.array(expected))


def test_forms_of_the_key():
    matrix, target, _ = bent_system(12, 8)

    def run(key):
        return jk.solve(bent, np.zeros(8), RGFBK, args=(matrix, target), key=key).x.tobytes()

    assert run(None) == run(0) == run(jax.random.key(0)) == run(jax.random.PRNGKey(0)) != run(1)
    assert run(2**40 + 5) == run(jax.random.key(2**40 + 5)) != run(5)


def test_a_restart_before_the_first_step_keeps_the_first_entry_of_the_history():
    solution = jk.solve(lambda x: x**2 - 3, 0.0, history=100)
    assert solution.success
    assert solution.history[0] == 3
    assert solution.history[solution.steps] == solution.residual_norm


def test_tolerances_history_and_step_limit():
    matrix, target, _ = bent_system(12, 8)

    def run(**options):
        return quiet_solve(bent, np.zeros(8), RGFBK, args=(matrix, target), history=400, **options)

    for atol, rtol in [(1e-3, 0.0), (0.0, 1e-9), (1e-2, 1e-2), (1e3, 0.0)]:
        solution = run(atol=atol, rtol=rtol)
        tolerance, history = atol + rtol * np.linalg.norm(target), np.asarray(solution.history)
        assert solution.steps == np.argmax(history <= tolerance)
        assert history[solution.steps] == solution.residual_norm
        assert solution.residual_norm == pytest.approx(
            np.linalg.norm(bent(solution.x, matrix, target))
        )
        assert np.isnan(history[solution.steps + 1 :]).all()
    assert run(rtol=1e-9).steps == run(atol=0.0, rtol=1e-9).steps

    for limit in (0, 5):
        solution = run(atol=0.0, rtol=0.0, max_steps=limit)
        assert (solution.status, solution.steps) == (jk.Status.MAX_STEPS, limit)
        assert solution.residual_norm == np.nanmin(solution.history)


def test_warning_repr_and_message():
    with pytest.warns(jk.ConvergenceWarning, match="MAX_STEPS.*Raise `max_steps`") as caught:
        solution = jk.solve(square, 1, RGFBK, args=2, max_steps=0)
    assert caught[0].filename == __file__
    assert repr(solution) == "Solution(MAX_STEPS, steps=0, residual_norm=1)"
    batch = jax.vmap(lambda p: jk.solve(square, 1, RGFBK, args=p))(jnp.array([1.0, 2, jnp.nan]))
    assert repr(batch) == "Solution(batch of (3,): 2 CONVERGED, 1 NONFINITE)"
    assert batch.message.startswith("2 of 3: The residual met")


def test_vmap_over_keys_starts_args_and_relaxation():
    matrix, target, _ = bent_system(300, 8)

    def run(seed, start, shift, relaxation):
        x0, args = jnp.full(8, start), (matrix, target * 0 + bent(jnp.full(8, shift), matrix, 0))
        return jk.solve(bent, x0, jk.rgfbk(relaxation=relaxation), args=args, key=seed, history=9)

    inputs = (
        jnp.arange(3),
        jnp.array([0, 1.0, -2]),
        jnp.array([1, 2.0, 3]),
        jnp.array([0.5, 1, 1.5]),
    )
    batch = jax.vmap(run)(*inputs)
    assert len(set(batch.steps.tolist())) == 3
    assert_close(batch, jax.lax.map(lambda member: run(*member), inputs), 1e-9)


def test_progress_bar(capsys):
    def run(p, progress):
        return jk.solve(square, 1.0, RGFBK, args=p, progress=progress)

    assert "callback" not in jax.jit(lambda p: run(p, False)).lower(2.0).as_text()
    for p in (2.0, 1e6, jnp.array([2.0, 1e6])):
        solution = jax.vmap(lambda p: run(p, True))(p) if np.ndim(p) else run(p, True)
        jax.effects_barrier()
        shown = capsys.readouterr().err
        assert shown.count("\n") == 1
        assert f" {solution.steps.max()} steps" in shown.split("\r")[-1]
        assert f"residual={solution.residual_norm.max():.2e}" in shown.split("\r")[-1]
