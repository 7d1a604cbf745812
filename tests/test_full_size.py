"""Many rows and many unknowns: progress in passes against L-BFGS-B, and the ends against NumPy."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxkacz as jk
from bench import large_problems as problems
from bench.large import by_lbfgsb
from tests.support import assert_close, linear_row, noisy_line, quiet_fit, slow

FAMILIES = {
    "CT": (lambda seed: problems.phantom(48, 90, seed=seed), 3, 12),
    "ptychography": (lambda seed: problems.speckle(64, 24, 300, seed=seed), 5, 12),
    "network": (lambda seed: problems.poisson_network(24, 2000, seed=seed), 10, 100),
}


@pytest.mark.parametrize("family", [slow("CT"), slow("ptychography"), "network"])
@pytest.mark.slow
def test_a_few_passes_beat_many_gradients(family):
    build, passes, gradients = FAMILIES[family]
    for seed in range(1, 3):
        F, x0 = build(seed)
        fit = quiet_fit(F, x0, max_passes=passes, history=200)
        assert fit.status == jk.Status.MAX_STEPS
        assert problems.cost(F, fit.x) < min(by_lbfgsb(F, x0, gradients)[0])
        ends = fit.history[np.array([0, fit.steps])] ** 2
        np.testing.assert_allclose(ends, [problems.cost(F, x) for x in (x0, fit.x)], rtol=1e-3)


@pytest.mark.smoke
def test_exact_data_takes_the_same_steps_in_any_units():
    plain, spread = (problems.phase_retrieval(12_000, 520, spread) for spread in (1, 1e12))
    first, second = (jk.solve(*problem, history=60) for problem in (plain, spread))
    assert first.success & second.success
    assert first.steps == second.steps < 60
    above_rounding = first.history > 1e-9
    assert first.history[above_rounding].min() < 1e-5
    np.testing.assert_allclose(*(s.history[above_rounding] for s in (first, second)), rtol=1e-5)
    assert_close(second.x / spread[1], first.x / plain[1])


@pytest.mark.slow
def test_a_bounded_fit_ends_at_the_minimum():
    matrix, target = noisy_line(2500, 520)
    fit = jk.least_squares(jk.rows(linear_row, (matrix, target)), np.zeros(520), bounds=(0, None))
    assert fit.success
    expected = scipy.optimize.nnls(matrix, target)[0]
    error = np.linalg.norm(matrix @ (fit.x - expected))
    assert error < 2e-3 * fit.residual_norm / np.sqrt(2500 - 520)


@pytest.mark.slow
def test_a_wide_system_ends_at_its_nearest_root():
    matrix, target = noisy_line(200, 800)
    matrix *= np.geomspace(1, 10, 800)
    solution = jk.solve(jk.rows(linear_row, (matrix, target)), np.zeros(800))
    assert_close(solution.x, np.linalg.pinv(matrix) @ target)


@pytest.mark.slow
def test_a_step_out_of_the_domain_is_taken_back():
    random = np.random.default_rng(0)
    matrix = random.exponential(size=(4000, 520)) * (random.random((4000, 520)) < 0.01) + 1e-4
    true = random.uniform(0.5, 2, 520)
    F = jk.rows(lambda x, row: jnp.log(row[0] @ x) - row[1], (matrix, np.log(matrix @ true)))
    assert_close(jk.least_squares(F, np.full(520, 30.0)).x, true)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_sharded_rows_and_a_batch_of_seeds(kind):
    matrix, target = noisy_line(8000, 520)
    mesh = jax.make_mesh((4,), ("rows",), (getattr(jax.sharding.AxisType, kind),))
    F = jax.device_put(
        jk.rows(linear_row, (matrix, target)), jax.NamedSharding(mesh, jax.P("rows"))
    )
    fits = jax.vmap(lambda seed: jk.least_squares(F, np.zeros(520), key=seed, max_passes=6))(
        jnp.arange(2)
    )
    least = np.linalg.lstsq(matrix, target)[1] ** 0.5
    assert fits.residual_norm[0] != fits.residual_norm[1]
    assert (fits.residual_norm < 1.05 * least).all()


@pytest.mark.parametrize("form", ["rows", "whole", "iterated"])
@pytest.mark.slow_except("whole")
def test_a_damped_update_is_its_formula(form):
    matrix, target = noisy_line(1100 if form == "iterated" else 30, 12)
    order = np.argsort(-abs(target[: len(target) if form == "iterated" else 20]))
    J, residual = matrix[order[:8]], -target[order[:8]]
    gram = J @ J.T
    expected = -J.T @ np.linalg.solve(gram + 0.3 * np.trace(gram) / 8 * np.eye(8), residual)

    size = 1.0 if form == "iterated" else 20
    method = jk.kaczmarz(
        jk.selections.largest(8), jk.updates.damped(0.3), sample_size=size, cyclic=True
    )
    F = jk.rows(linear_row, (matrix, target)) if form == "rows" else lambda x: matrix @ x - target
    assert_close(jk.step(F, jk.init(F, np.zeros(12), method)).x, expected, 1e-6)


@pytest.mark.slow
def test_a_chosen_damping_shortens_a_step_that_overshoots():
    def run(damping):
        method = jk.kaczmarz(jk.selections.everything, jk.updates.damped(damping))
        return jax.jit(lambda x: jk.solve(lambda x: jnp.arctan(x - 1), x, method))(np.full(3, 9.0))

    assert not run(1e-4).success
    assert_close(run(None).x, np.ones(3))
    for bad in (0, -1, np.inf, "small"):
        with pytest.raises((TypeError, ValueError), match="`damping`"):
            jk.updates.damped(bad)


def test_a_mapped_file_is_not_copied_and_other_arrays_are(tmp_path):
    matrix, target = noisy_line(40_000, 32)
    np.save(tmp_path / "matrix.npy", matrix)
    mapped = np.load(tmp_path / "matrix.npy", mmap_mode="r")
    F = jk.rows(linear_row, (mapped, target))
    assert F.data[0].unsafe_buffer_pointer() == mapped.ctypes.data
    assert F.data[1].unsafe_buffer_pointer() != target.ctypes.data
    assert_close(jk.rows(linear_row, mapped[:, 3]).data, matrix[:, 3], 0)


@pytest.mark.slow
@pytest.mark.parametrize("n", [64, 1000])
def test_a_fit_to_four_gigabytes_needs_little_memory(n):
    shapes = (2**29 // n, n), (2**29 // n,)
    F = jax.eval_shape(lambda: jk.rows(linear_row, tuple(map(jnp.zeros, shapes))))
    program = jax.jit(lambda F: jk.least_squares(F, np.zeros(n))).lower(F).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**28


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "last_row"),
    [
        ("float32", "a network, float32 | 0 | ok"),
        ("float64", "a network, float64 | 0 | ok"),
        ("timings", "phase retrieval"),
    ],
)
def test_the_gpu_benchmark_runs_on_the_cpu(part, last_row, monkeypatch):
    """In parts, since the whole takes longer than a test may."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = [sys.executable, "-m", "bench.gpu", "--only", part]
    done = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "There is no GPU" in done.stdout
    assert last_row in done.stdout


@pytest.mark.parametrize("dtype", [slow("float32"), slow("float64")])
def test_a_fit_to_exact_data_succeeds_at_rounding_level(dtype):
    F, x0 = problems.phase_retrieval(6000, 600, dtype=dtype)
    fit = jk.least_squares(F, x0)
    assert fit.success
    assert fit.residual_norm < 1000 * np.finfo(dtype).eps


@pytest.mark.slow
def test_the_steps_do_not_depend_on_the_size_of_the_residual():
    data = jax.tree.map(np.float32, noisy_line(3000, 520))
    F = jk.rows(lambda x, row, scale: scale * linear_row(x, row), data)
    scales = np.float32([1, 1e20, 1e-20])
    fits = [quiet_fit(F, np.zeros(520, "f"), args=scale, max_passes=3) for scale in scales]
    norms = [fit.residual_norm / scale for fit, scale in zip(fits, scales, strict=True)]
    np.testing.assert_allclose(norms, norms[0], rtol=1e-2)
    assert norms[0] < np.linalg.norm(data[1]) / 50
