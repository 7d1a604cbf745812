"""What can be known of the GPU program without a GPU."""

import platform
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkacz as jk
from bench import gpu
from bench.gpu_checks import ring_roots
from bench.large_problems import phantom
from jaxkacz._backend import device
from jaxkacz._backend.host import on_host
from jaxkacz._sampled import epochs
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_function
from tests.support import (
    METHODS,
    PRESETS,
    assert_close,
    bent,
    bent_row,
    quiet_fit,
    slow,
    solve_problem,
)

ROOT = Path(__file__).parent.parent


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def as_on_a_gpu(compute):
    """Runs the program that a GPU would get."""
    with device.for_cpu(False):
        return compute()


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "whole") for name in ("rgfbk", "rb_cnk", "nrk", "default")]
    + [slow(name, "whole") for name in PRESETS if name not in ("rgfbk", "rb_cnk", "nrk")]
    + [(name, "rows") for name in ("nk", "md_bsnk", "default")],
)
@pytest.mark.slow_except("rgfbk-whole", "default-rows")
def test_cuda_program_has_no_callback_and_full_precision(name, form):
    def solve(data, seed):
        F, args = (jk.rows(bent_row, data), ()) if form == "rows" else (bent, data)
        return jk.solve(F, np.zeros(n, "f"), METHODS[name], args=args, key=seed).x

    m, n = (5000, 5000) if form == "whole" else (50_000, 40)
    data = jax.ShapeDtypeStruct((m, n), "float32"), jax.ShapeDtypeStruct((m,), "float32")
    text = for_cuda(jax.vmap(solve, (None, 0)), data, np.arange(3))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*callback", text)
    sorts = re.findall(r"stablehlo\.sort.*?\}\) : .*?\n|top_k\(.*?\n", text, re.DOTALL)
    assert not any(f"x{m}x" in sort for sort in sorts)


@pytest.mark.parametrize(("unknowns", "members"), [(3, 5000), (16, 10)])
@pytest.mark.slow_except("16-10")
def test_a_batch_of_fits_and_its_derivatives_have_full_precision(unknowns, members):
    def spread(A, b):
        x = jk.least_squares(bent, np.zeros(unknowns, "f"), args=(A, b)).x
        return x.sum() + jk.covariance(bent, x, args=(A, b)).sum()

    shapes = (members, 30, unknowns), (members, 30)
    types = (jax.ShapeDtypeStruct(shape, "float32") for shape in shapes)
    text = for_cuda(jax.vmap(jax.grad(spread, 1)), *types)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_a_batch_of_roots_is_factored_in_one_call():
    """CUDA has a batched LU only for square matrices."""
    text = for_cuda(ring_roots, jax.ShapeDtypeStruct((1000, 16), "float32"))
    shapes = re.findall(r"getrf.*: \(tensor<1000x(\d+)x(\d+)", text)
    assert shapes
    assert all(rows == columns for rows, columns in shapes)


def test_the_device_that_it_is_lowered_for_decides():
    """A CPU takes a race's starts one at a time, and a GPU all 37 at once."""
    starts = np.linspace(2, 3, 37)[:, None] * np.ones(13)

    def race(starts):
        return jk.race(lambda x: x**3 - 8, starts, jk.local()).x

    on_cpu = jax.export.export(jax.jit(race), platforms=["cpu"])(starts).mlir_module()
    assert "37x13x13" not in on_cpu
    assert "37x13x13" in for_cuda(race, starts)


@pytest.mark.slow
def test_work_on_the_cpu_ignores_that_the_default_is_a_gpu(monkeypatch):
    F, x0 = phantom(40, 60)
    x0 = jax.device_put(x0, jax.devices("cpu")[0])
    with device.for_cpu(True):
        expected = quiet_fit(F, x0, max_passes=3).x
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    traced = jax.jit(jax.vmap(lambda x0: quiet_fit(F, x0, max_passes=3).x))(x0[None])[0]
    assert_close([quiet_fit(F, x0, max_passes=3).x, traced], [expected, expected], 1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_budget_buys_as_much_with_the_blocks_of_a_gpu():
    """They are far beyond what a CPU evaluates at once."""
    F, x0 = phantom(128, 400)
    fit = partial(quiet_fit, F, x0, max_passes=3)
    with device.for_cpu(False):
        system = build_system(read_function(F, x0, (), False))
        assert not system.recomputes_for(epochs.averaged_block(system))
    assert as_on_a_gpu(fit).cost < 3 * fit().cost


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it sets glibc's floating-point mode")
def test_subnormal_numbers_that_are_kept_do_no_harm():
    subprocess.run([sys.executable, "-m", "tests.subnormal_worker"], check=True, cwd=ROOT)


@pytest.mark.parametrize("name", ["rgfbk", "accelerated"])
@pytest.mark.slow_except("accelerated")
def test_the_gpu_forms_take_the_same_steps(name):
    problem = jk.problems.h_equation(5000, form="fft")
    solve = partial(solve_problem, problem, METHODS[name], history=100)
    expected = solve()
    solution = as_on_a_gpu(solve)
    assert solution.steps == expected.steps
    assert_close(solution, expected, 1e-7)


@pytest.mark.parametrize("unknowns", [3, slow(16)])
@pytest.mark.slow
def test_the_gpu_forms_fit_a_batch(unknowns):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(10, 30, unknowns)), random.normal(size=(10, 30, 1))
    fit = jax.vmap(lambda A, b: jk.least_squares(lambda x: A @ x - b, np.zeros(unknowns)).x)
    x = as_on_a_gpu(partial(fit, A, b[..., 0]))
    assert_close(x, (np.linalg.pinv(A) @ b)[..., 0], 1e-8)


def test_the_gpu_form_of_a_call_to_the_host():
    A = 3 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-2)
    solve = partial(jk.solve, lambda x: A @ x - 1, np.zeros(300), jk.newton(sparsity=A))
    assert_close(as_on_a_gpu(jax.jit(solve)).x, np.linalg.solve(A, np.ones(300)), 1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_host_gets_numpy_arrays_with_all_their_digits(dtype):
    def tripled(values, counts):
        assert type(values) is type(counts) is np.ndarray
        return values * counts

    values, counts = np.random.default_rng(0).normal(size=(2, 5, 3)).astype(dtype), np.full(3, 3)
    found = as_on_a_gpu(lambda: jax.jit(jax.vmap(lambda v: on_host(tripled, v, v, counts)))(values))
    assert np.array_equal(found, (3.0 * values.astype(float)).astype(dtype))


def test_a_sparse_solve_without_a_cpu_device_says_so():
    A, before = 3 * np.eye(301) - np.eye(301, k=1), jax.config.jax_platforms
    jax.devices()  # the devices stay as they are
    jax.config.update("jax_platforms", "cuda")
    try:
        with pytest.raises(RuntimeError, match="JAX_PLATFORMS"):
            jk.solve(lambda x: A @ x - 1, np.zeros(301), jk.newton(sparsity=A))
    finally:
        jax.config.update("jax_platforms", before)


def test_too_many_rows_are_refused_at_once():
    with pytest.raises(ValueError, match="limit is 2,000,000,000"):
        jk.rows(lambda x, row: x - row, np.broadcast_to(np.uint8(0), 2**31 + 5))
    with pytest.raises(ValueError, match="3,000,000,000 residuals"):
        jk.solve(jk.rows(lambda x, row: x - row, np.zeros(10**5)), np.zeros(30_000))


def test_the_benchmark_keeps_its_rows_and_fails_on_an_error_or_a_gap(capsys):
    jobs = {"first": lambda: ["ok"], "broken": lambda: [1 / 0], "last": lambda: ["ok"]}
    assert not gpu.table_until(np.inf, "title", ["path", "verdict"], jobs)
    assert re.search("first . ok.*ZeroDivision.*last . ok", capsys.readouterr().out, re.DOTALL)
    del jobs["broken"]
    assert gpu.table_until(np.inf, "title", ["path", "verdict"], jobs)
    assert not gpu.table_until(0, "title", ["path", "verdict"], jobs)
