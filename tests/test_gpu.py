"""What can be known of the GPU program without a GPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import METHODS, PRESETS, assert_close, bent, bent_row, slow, solve_problem


@pytest.fixture
def gpu_is_default(monkeypatch):
    """The library asks for the default backend as it traces, and JAX keeps those traces."""
    asked = []

    def default_backend():
        asked.append(True)
        return "gpu"

    monkeypatch.setattr(jax, "default_backend", default_backend)
    jax.clear_caches()
    yield asked
    jax.clear_caches()


@pytest.mark.usefixtures("gpu_is_default")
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
    exported = jax.export.export(jax.jit(jax.vmap(solve, (None, 0))), platforms=["cuda"])
    text = exported(data, np.arange(3)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*callback", text)
    sorts = re.findall(r"stablehlo\.sort.*?\}\) : .*?\n|top_k\(.*?\n", text, re.DOTALL)
    assert not any(f"x{m}x" in sort for sort in sorts)


@pytest.mark.parametrize(("unknowns", "members"), [(3, 5000), (16, 10)])
@pytest.mark.slow_except("16-10")
def test_a_batch_of_fits_and_its_derivatives_have_full_precision(unknowns, members, gpu_is_default):
    def spread(A, b):
        x = jk.least_squares(bent, np.zeros(unknowns, "f"), args=(A, b)).x
        return x.sum() + jk.covariance(bent, x, args=(A, b)).sum()

    shapes = (members, 30, unknowns), (members, 30)
    program = jax.jit(jax.vmap(jax.grad(spread, 1)))
    exported = jax.export.export(program, platforms=["cuda"])
    text = exported(*(jax.ShapeDtypeStruct(shape, "float32") for shape in shapes)).mlir_module()
    assert gpu_is_default
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def as_on_a_gpu(compute, request):
    """Runs on the CPU the branches that a GPU would get. Also whether it met either kind."""
    asked, taken = request.getfixturevalue("gpu_is_default"), []

    def take_default(*operands, default, cpu):
        taken.append(default)
        return default(*operands)

    request.getfixturevalue("monkeypatch").setattr(jax.lax, "platform_dependent", take_default)
    return compute(), bool(asked), bool(taken)


@pytest.mark.parametrize("name", ["rgfbk", "accelerated"])
@pytest.mark.slow_except("accelerated")
def test_the_gpu_forms_take_the_same_steps(name, request):
    problem = jk.problems.h_equation(5000, form="fft")
    solve = partial(solve_problem, problem, METHODS[name], history=100)
    expected = solve()
    solution, _, taken = as_on_a_gpu(solve, request)
    assert taken
    assert solution.steps == expected.steps
    assert_close(solution, expected, 1e-7)


@pytest.mark.parametrize("unknowns", [3, slow(16)])
@pytest.mark.slow
def test_the_gpu_forms_fit_a_batch(unknowns, request):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(10, 30, unknowns)), random.normal(size=(10, 30, 1))
    fit = jax.vmap(lambda A, b: jk.least_squares(lambda x: A @ x - b, np.zeros(unknowns)).x)
    x, asked, _ = as_on_a_gpu(partial(fit, A, b[..., 0]), request)
    assert asked
    assert_close(x, (np.linalg.pinv(A) @ b)[..., 0], 1e-8)


def test_the_gpu_form_of_a_call_to_the_host(request):
    A = 3 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-2)
    solve = partial(jk.solve, lambda x: A @ x - 1, np.zeros(300), jk.newton(sparsity=A))
    x, asked, _ = as_on_a_gpu(lambda: jax.jit(solve)().x, request)
    assert asked
    assert_close(x, np.linalg.solve(A, np.ones(300)), 1e-8)
