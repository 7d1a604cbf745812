"""What can be known of the GPU program without a GPU."""

import re

import jax
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import METHODS, PRESETS, assert_close, bent, bent_row, slow, solve_problem


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "whole") for name in ("rgfbk", "rb_cnk", "nrk", "default")]
    + [slow(name, "whole") for name in PRESETS if name not in ("rgfbk", "rb_cnk", "nrk")]
    + [(name, "rows") for name in ("nk", "md_bsnk", "default")],
)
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
def test_a_batch_of_fits_and_its_derivatives_have_full_precision(unknowns, members):
    def spread(A, b):
        x = jk.least_squares(bent, np.zeros(unknowns, "f"), args=(A, b)).x
        return x.sum() + jk.covariance(bent, x, args=(A, b)).sum()

    shapes = (members, 30, unknowns), (members, 30)
    program = jax.jit(jax.vmap(jax.grad(spread, 1)))
    exported = jax.export.export(program, platforms=["cuda"])
    text = exported(*(jax.ShapeDtypeStruct(shape, "float32") for shape in shapes)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("name", ["rgfbk", "accelerated"])
def test_the_gpu_forms_take_the_same_steps(name, monkeypatch):
    """Runs on the CPU the branches that a GPU would get."""
    problem = jk.problems.h_equation(5000, form="fft")
    expected = solve_problem(problem, METHODS[name], history=100)
    taken = []

    def take_default(*operands, default, cpu):
        taken.append(default)
        return default(*operands)

    monkeypatch.setattr(jax.lax, "platform_dependent", take_default)
    jax.clear_caches()
    solution = solve_problem(problem, METHODS[name], history=100)
    jax.clear_caches()
    assert taken
    assert solution.steps == expected.steps
    assert_close(solution, expected, 1e-7)
