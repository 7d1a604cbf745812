"""Large ill-conditioned square systems, which fall to the Newton stage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.sharding import AxisType

import jaxkacz as jk
from jaxkacz._linear.biconjugate import biconjugate_gradients
from jaxkacz._linear.operator import Operator, Scales
from tests.support import assert_close, quiet_solve

N = 600


def flow(u, drift, load):
    """-u'' + drift·u' + u³ = load on (0, 1), with u = 0 at both ends."""
    padded = jnp.pad(u, 1)
    bend, slope = 2 * u - padded[2:] - padded[:-2], (padded[2:] - padded[:-2]) / 2
    return (N + 1) ** 2 * bend + (N + 1) * drift * slope + u**3 - load


def flow_by_factoring(drift, load):
    """The root by Newton's method with a sparse direct solver, and its derivative in the load."""
    near, lean = (N + 1) ** 2, (N + 1) * drift / 2
    bands = [-near - lean, 2.0 * near, -near + lean]
    linear = scipy.sparse.diags(bands, [-1, 0, 1], (N, N), "csc")
    u = np.zeros(N, np.result_type(load))
    for _ in range(20):
        jacobian = linear + scipy.sparse.diags(3 * u**2)
        u = u - scipy.sparse.linalg.spsolve(jacobian, linear @ u + u**3 - load)
    return u, scipy.sparse.linalg.spsolve(jacobian, np.ones(N))


@pytest.mark.slow
def test_a_batch_of_boundary_value_problems_and_their_gradients():
    def total(drift, load):
        solution = jk.solve(flow, jnp.zeros(N), args=(drift, load))
        return solution.x.sum(), solution

    drifts, loads = np.array([0.0, 5.0, 3000.0]), np.array([100.0, -20.0, 50.0])
    gradients, solutions = jax.vmap(jax.grad(total, 1, has_aux=True))(drifts, loads)
    assert solutions.success.all()
    for drift, load, x, gradient in zip(drifts, loads, solutions.x, gradients, strict=True):
        root, slope = flow_by_factoring(drift, load)
        assert_close(x, root, 1e-6)
        assert_close(gradient, slope.sum(), 1e-6)


@pytest.mark.slow
def test_complex_rows_of_unlike_scales():
    def row(u, data):
        index, scale = data
        return scale * flow(u, 0, 30 + 10j)[index]

    F = jk.rows(row, (np.arange(N), 10 ** np.random.default_rng(0).uniform(-2, 2, N)))
    solution = jk.solve(F, np.zeros(N, complex), jk.accelerated())
    assert_close(solution.x, flow_by_factoring(0, 30 + 10j)[0], 1e-6)


@pytest.mark.slow
def test_bounds_under_shard_map():
    def solve(upper):
        return jk.solve(flow, jnp.zeros(N), jk.accelerated(), args=(0, 100), bounds=(0, upper))

    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    spread = jax.shard_map(
        jax.vmap(solve), mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")
    )
    solutions = jax.tree.map(np.asarray, jax.jit(spread)(np.array([5.0, 1e-3])))
    assert list(solutions.success) == [True, False]
    assert_close(solutions.x[0], flow_by_factoring(0, 100.0)[0], 1e-6)
    assert 0 <= solutions.x[1].min() <= solutions.x[1].max() <= 1e-3


@pytest.mark.slow
def test_a_singular_system_without_a_root_does_not_drift():
    def F(u):  # constants span the null space, so the load's mean cannot be met
        return 200**2 * (2 * u - jnp.roll(u, 1) - jnp.roll(u, -1)) - load

    load = np.random.default_rng(0).normal(0.1, 1, 200)
    solution = quiet_solve(F, np.zeros(200), jk.accelerated())
    assert solution.status == jk.Status.STALLED
    assert_close(solution.residual_norm, abs(load.mean()) * 200**0.5, 1e-6)
    assert np.abs(solution.x).max() < 1


def test_bicg_solves_lopsided_spectra_and_declines_a_rotation():
    @jax.jit
    def solve(matrix, target):
        weights = 1 / jnp.linalg.norm(matrix / matrix.max(), axis=1) / matrix.max()
        A, scales = Operator.of(matrix, target, target), Scales(weights, jnp.ones_like(weights))
        return biconjugate_gradients(A, scales, target, 1e-10, 6)[0]

    for seed in range(5):
        random = np.random.default_rng(seed)
        noise, target = random.normal(size=(300, 300)) / 300**0.5, random.normal(size=300)
        rotation = np.linalg.qr(noise)[0]
        indefinite = rotation * random.choice([-1, 1], 300) * random.uniform(1, 9, 300) @ rotation.T
        for matrix in (2 * np.eye(300) + noise, 0.5 * np.eye(300) + noise - noise.T, indefinite):
            solution = solve(1e150 * matrix, 1e150 * target)
            assert_close(solution, np.linalg.solve(matrix, target), 1e-7)
        assert not solve(rotation, target).any()
