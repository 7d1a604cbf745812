"""Batches of factorisations are right, and small enough that jaxlib cannot deadlock on them."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkacz._backend import lapack
from tests.support import assert_close

pytestmark = pytest.mark.smoke


def solve_thrice(matrix, target):
    gram = matrix.T @ matrix
    found = [lapack.solve_lu(lapack.lu(gram), target)]
    for R in (lapack.qr(matrix), lapack.cholesky(gram)):
        halfway = lapack.solve_triangular(R, target, transposed=True)
        found.append(lapack.solve_triangular(R, halfway))
    return jnp.stack(found)


def check(function, matrices, targets):
    program = jax.jit(function).lower(matrices, targets).compile()
    matrices_here, targets_here = np.asarray(matrices), np.asarray(targets)
    exact = np.linalg.solve(matrices_here.mT @ matrices_here, targets_here[..., None]).mT
    assert_close(program(matrices, targets), np.repeat(exact, 3, axis=-2), 1e-10)
    shapes = re.findall(r"= \(?f64\[([\d,]+)\].*custom_call_target=\"lapack", program.as_text())
    assert len(shapes) >= 5
    for *batch, rows, columns in (map(int, shape.split(",")) for shape in shapes):
        assert math.prod(batch) * rows * columns * min(rows, columns) <= 100_000


def systems(*batch):
    random = np.random.default_rng(0)
    return random.normal(size=(*batch, 60, 20)), random.normal(size=(*batch, 20))


def test_nested_batches():
    check(jax.vmap(jax.vmap(solve_thrice)), *systems(7, 9))


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_batch_split_between_devices(kind):
    mesh = jax.make_mesh((4,), ("seeds",), (kind,))
    check(
        jax.vmap(solve_thrice),
        *jax.device_put(systems(64), jax.NamedSharding(mesh, jax.P("seeds"))),
    )


def test_both_modes_of_differentiation():
    matrix, target = jax.device_put(systems())

    def first(scale):
        return solve_thrice(scale * matrix, target)[1:, 0]

    for differentiate in (jax.jacfwd, jax.jacrev):
        assert_close(jax.jit(differentiate(first))(1.0), -2 * first(1.0), 1e-10)
