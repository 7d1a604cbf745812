"""Fits whose rows read few of many unknowns, against dense algebra on JAX's own Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import spsolve

import jaxkacz as jk
from bench.wide_problems import planar_error, reprojection
from jaxkacz._blocks import cholesky, schur
from jaxkacz._blocks.preconditioner import preconditioner
from jaxkacz._linear.steps import JacobianForm
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_function
from tests.support import assert_close, assert_relatively_close, slow


def densely(F, x):
    flat, unravel = ravel_pytree(x)

    def residual(flat):
        return F(unravel(flat)).ravel()

    return np.asarray(residual(flat)), np.asarray(jax.jit(jax.jacfwd(residual))(flat))


def assert_at_minimum(F, solution, tolerance=1e-3):
    residual, jacobian = densely(F, solution.x)
    left = jacobian @ np.linalg.lstsq(jacobian, residual, rcond=1e-9)[0]
    assert solution.success
    assert np.linalg.norm(left) <= tolerance * np.std(residual)


def pose_graph(seed=0, count=90):
    """A loop with shortcuts, and one more pose that no edge reads. None is held."""
    random, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, count + 1)
    true = np.stack([5 * np.cos(angles), 5 * np.sin(angles), angles], axis=1)
    start = np.r_[np.arange(count), random.integers(count, size=count)]
    end = (start + np.r_[np.ones(count, int), random.integers(2, 9, count)]) % count
    edges = {"start": start, "end": end, "weight": np.tile(np.eye(3), (2 * count, 1, 1))}
    moves = jk.rows(planar_error, edges | {"move": np.zeros((2 * count, 3))})(true)
    edges["move"] = moves + 0.05 * random.normal(size=moves.shape)
    return jk.rows(planar_error, edges), true + 0.2 * random.normal(size=true.shape)


def gains(seed=0, dtype=float):
    """80 stars on 6 nights, of which the first is the standard."""
    random = np.random.default_rng(seed)
    star, night = random.permutation(np.indices((80, 6)).reshape(2, -1).T).T
    seen = random.uniform(1, 3, 80)[star] * np.linspace(1, 0.5, 6)[night]
    seen = (seen + 0.05 * random.normal(size=len(seen))).astype(dtype)
    return (star, night, seen), {"flux": np.ones(80, dtype), "clear": np.ones(5, dtype)}


def gain_error(x, row):
    clear = jnp.concatenate([jnp.ones(1, x["clear"].dtype), x["clear"]])
    return x["flux"][row[0]] * clear[row[1]] - row[2]


def system_of(F, x):
    return build_system(read_function(F, jax.tree.map(jnp.asarray, x), (), False))


WAYS = {
    "eager": jk.least_squares,
    "jit": jax.jit(jk.least_squares),
    "newton in jit": jax.jit(lambda F, x0: jk.least_squares(F, x0, method=jk.newton())),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow_except("newton in jit")
def test_pose_graphs_of_one_shape_with_a_null_space(way):
    for seed in range(2):
        F, x0 = pose_graph(seed)
        solution = WAYS[way](F, x0)
        assert_at_minimum(F, solution)
        assert (solution.x[-1] == x0[-1]).all()
    if way == "jit":
        assert "callback" not in WAYS[way].lower(F, x0).as_text()


READS = {
    "negative": lambda x, i, j: x[i - 70] * x[j],
    "out of range": lambda x, i, j: x[i + 30] * x.at[3 * j].get(mode="fill", fill_value=2),
    "computed": lambda x, i, j: x[(i * j) % 70] + jnp.sin(x[i // 2]),
    "twice": lambda x, i, j: x[i] * x[i] * x[j] + x[jnp.stack([i, j, i])],
    "reshaped": lambda x, i, j: x.reshape(35, 2).T[:, i // 2] * x[::-1][j],
    "scaled and joined": lambda x, i, j: jnp.append(jnp.exp(3 * x), 1.0)[i + 1] * x[0] * x[j],
    "a window": lambda x, i, j: jax.lax.dynamic_slice(x, (i,), (3,)) ** 2,
}
DENSE = {
    "an index from x": lambda x, i, j: x[(9 * x[i]).astype(int)] * x[j],
    "a sum": lambda x, i, j: x[i] * x.sum(),
    "a product": lambda x, i, j: (np.tri(70) @ x)[i] * x[j],
}


@pytest.mark.parametrize("name", READS | DENSE)
@pytest.mark.filterwarnings("ignore:F reads index 99")
@pytest.mark.smoke
def test_blocks_are_what_jax_differentiates(name):
    random, f = np.random.default_rng(0), (READS | DENSE)[name]
    F = jk.rows(lambda x, row: f(x, *row), tuple(random.integers(70, size=(2, 200))))
    x, direction = jnp.asarray(random.uniform(0.1, 1, (2, 70)))
    system = system_of(F, x)
    assert system.reads_few == (name in READS)
    if system.reads_few:

        @jax.jit
        def products(x):
            J = system.model(x, JacobianForm.BLOCKS)
            return J.transpose(J.image), J.transpose(J.apply(direction))

        residual, jacobian = densely(F, x)
        assert_close(products(x), (residual @ jacobian, jacobian @ direction @ jacobian), 1e-10)


def scene(seed=0):
    """60 points, each seen by three of 7 cameras, in no order. One more camera sees one point."""
    random = np.random.default_rng(seed)
    camera = np.r_[np.argsort(random.random((60, 7)))[:, :3].ravel(), 7]
    order = random.permutation(len(camera))
    data = {"camera": camera[order], "point": np.r_[np.repeat(np.arange(60), 3), 0][order]}
    true = {
        "cameras": random.normal([0, 0, 0, 0, 0, -6, 2, 0, 0], [0.5] * 6 + [0.01] * 3, (8, 9)),
        "points": random.normal(size=(60, 3)),
    }
    pixels = jk.rows(reprojection, data | {"pixel": np.zeros((len(order), 2))})(true)
    data["pixel"] = pixels + 1e-4 * random.normal(size=pixels.shape)
    return data, jax.tree.map(lambda x: x + 0.003 * random.normal(size=x.shape), true)


@pytest.mark.parametrize("pair_work", [0, np.inf], ids=["by pairs", "densely"])
@pytest.mark.slow_except("densely")
def test_the_schur_complement_is_exact(monkeypatch, pair_work):
    monkeypatch.setattr(schur, "_PAIR_WORK", pair_work)
    monkeypatch.setattr(schur, "_CPU_PAIRS", 32)
    data, x = scene()
    F = jk.rows(lambda x, row: reprojection(x, row) * x["zoom"] + x["shift"], data)
    x |= {"zoom": 1.1, "shift": np.array([0.1, 0.2])}
    system, flat, jacobian = system_of(F, x), ravel_pytree(x)[0], densely(F, x)[1]
    ridge, target = np.random.default_rng(1).uniform(0.1, 1, (2, len(flat)))
    found = jax.jit(
        lambda x, r, t: preconditioner(system.model(x, JacobianForm.BLOCKS).blocks, r)(t)
    )
    expected = np.linalg.solve(jacobian.T @ jacobian + np.diag(ridge), target)
    assert_close(found(flat, ridge, target), expected, 1e-8)


@pytest.mark.parametrize("pair_work", [slow(0), np.inf], ids=["by pairs", "densely"])
def test_the_schur_complement_survives_points_far_away(monkeypatch, pair_work):
    """Their depths are hardly determined, and the cameras have a null space."""
    monkeypatch.setattr(schur, "_PAIR_WORK", pair_work)
    data, x = scene()
    x["points"][::3] *= 1e5
    F, flat = jk.rows(reprojection, data), ravel_pytree(x)[0]
    system, (residual, jacobian), ridge = system_of(F, x), densely(F, x), jnp.full(len(flat), 1e-11)
    scales = 1 / jnp.linalg.norm(jacobian, axis=0)
    inverse = jax.jit(
        lambda x, t: preconditioner(
            system.model(x, JacobianForm.BLOCKS).blocks.scaled(scales), ridge
        )(t)
    )
    stacked = np.vstack([jacobian * scales, np.diag(ridge**0.5)])
    expected = np.linalg.lstsq(stacked, np.r_[residual, 0 * ridge])[0]
    error = stacked @ (inverse(flat, residual @ jacobian * scales) - expected)
    assert np.linalg.norm(error) < 1e-6 * np.linalg.norm(stacked @ expected)


@pytest.mark.parametrize("most_partners", [512, 3], ids=["all in pairs", "one left to iteration"])
@pytest.mark.slow
def test_bundle_adjustment(monkeypatch, most_partners):
    monkeypatch.setattr(schur, "_PAIR_WORK", 0)
    monkeypatch.setattr(schur, "_MOST_PARTNERS", most_partners)
    data, x0 = scene()
    F = jk.rows(reprojection, data)
    assert_at_minimum(F, jax.jit(lambda F: jk.least_squares(F, x0, tol=0.01))(F), 0.05)


@pytest.mark.slow
def test_the_general_path_is_still_right():
    (star, night, seen), x0 = gains()
    F = jk.rows(lambda x, row: gain_error(x, row) + 0.001 * x["flux"].sum(), (star, night, seen))
    assert_at_minimum(F, jk.least_squares(F, x0))


@pytest.mark.slow
def test_a_loss_and_bounds_as_in_scipy():
    data, x0 = gains()
    data[2][::17] += 2
    F, options = jk.rows(gain_error, data), {"loss": "huber", "f_scale": 0.1, "bounds": (0, 2.5)}
    flat, unravel = ravel_pytree(x0)
    residual = jax.jit(lambda flat: F(unravel(flat)))
    expected = scipy.optimize.least_squares(
        residual, flat, jax.jit(jax.jacfwd(residual)), ftol=1e-14, xtol=1e-14, **options
    )
    assert_close(ravel_pytree(jk.least_squares(F, x0, **options).x)[0], expected.x, 1e-3)


@pytest.mark.slow
def test_float32():
    data, x0 = gains(dtype="f")
    F = jk.rows(gain_error, data)
    solution = jk.least_squares(F, x0, tol=0.01)
    assert solution.x["flux"].dtype == "float32"
    assert_at_minimum(F, solution, 0.05)


@pytest.mark.slow
def test_complex_rows_and_unknowns():
    random, levels = np.random.default_rng(0), np.arange(400) % 50
    values = random.normal(size=400) + 1j * random.normal(size=400)
    F = jk.rows(lambda x, row: 1j * x[row[0]] - row[1], (levels, values))
    assert system_of(F, np.zeros(50, complex)).reads_few
    x = jk.least_squares(F, np.zeros(50, complex)).x
    assert_close(1j * x, values.reshape(8, 50).mean(axis=0), 1e-4)


@pytest.mark.slow
def test_solve_finds_the_root_of_exact_rows():
    (star, night, _), x0 = gains()
    true = {"flux": np.linspace(1, 3, 80), "clear": np.linspace(0.9, 0.5, 5)}
    seen = jk.rows(gain_error, (star, night, 0 * star))(true)
    assert_close(jk.solve(jk.rows(gain_error, (star, night, seen)), x0).x, true)


@pytest.mark.slow
def test_the_derivative_in_the_data():
    (star, night, seen), x0 = gains()

    @jax.jit
    def clear(seen):
        F = jk.rows(gain_error, (star, night, seen))
        return jk.least_squares(F, x0, tol=1e-7).x["clear"][2]

    direction = np.random.default_rng(1).normal(size=len(seen))
    expected = (clear(seen + 1e-3 * direction) - clear(seen - 1e-3 * direction)) / 2e-3
    assert_relatively_close(jax.jit(jax.grad(clear))(seen) @ direction, expected)


@pytest.mark.parametrize("method", [None, slow(jk.newton())], ids=["default", "newton"])
@pytest.mark.slow
def test_the_derivative_of_a_distance_with_no_pose_held(method):
    F, x0 = pose_graph()

    def distance(move):
        edges = jk.rows(planar_error, F.data | {"move": move})
        x = jk.least_squares(edges, x0, method=method, tol=1e-6).x
        return jnp.linalg.norm(x[3, :2] - x[20, :2])

    both, move = jax.jit(jax.value_and_grad(distance)), F.data["move"]
    direction = np.random.default_rng(1).normal(size=move.shape)
    expected = (both(move + 1e-3 * direction)[0] - both(move - 1e-3 * direction)[0]) / 2e-3
    assert_relatively_close(jnp.vdot(both(move)[1], direction), expected)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow_except("jit")
def test_the_covariance_of_what_the_data_determines(wrap):
    F, x = pose_graph()

    def of(poses):
        return jnp.stack([jnp.linalg.norm(poses[3, :2] - poses[20, :2]), poses[9, 2] - poses[0, 2]])

    def covariance(F, x):
        return jk.covariance(F, x, of=lambda x: (of(x), x[3, 0], x[-1, 0]), absolute_sigma=True)

    jacobian, slopes = densely(F, x)[1], np.asarray(jax.jacrev(of)(x)).reshape(2, -1)
    root, found = slopes @ np.linalg.pinv(jacobian, rcond=1e-9), wrap(covariance)(F, x)
    assert_relatively_close(found[:2, :2], root @ root.T, 1e-5)
    assert np.isinf(found[2:]).all()


@pytest.mark.parametrize("form", ["narrow", "rows", "whole"])
@pytest.mark.slow
def test_the_covariance_of_a_prediction(form):
    n, random = {"narrow": 3, "rows": 90, "whole": 600}[form], np.random.default_rng(0)
    rows = np.arange(4 * n) % n, random.integers(n, size=4 * n), random.normal(size=4 * n)
    by_rows = jk.rows(lambda x, row: x[row[0]] + jnp.sin(x[row[1]]) / 3 - row[2], rows)
    F, x = (lambda x: by_rows(x)) if form == "whole" else by_rows, random.normal(size=n)
    residual, jacobian = densely(F, x)
    slopes = np.asarray(jax.jacrev(lambda x: x[:2] * x[2])(x))
    expected = slopes @ np.linalg.solve(jacobian.T @ jacobian, slopes.T) * (residual @ residual)
    assert_close(jk.covariance(F, x, of=lambda x: x[:2] * x[2]), expected / (3 * n), 1e-6)


@pytest.mark.slow
def test_a_factor_that_would_not_fit_gives_way_to_iteration(monkeypatch):
    monkeypatch.setattr(cholesky, "_ALWAYS_FINE", 0)
    monkeypatch.setattr(cholesky, "_MOST_ENTRIES", 100)
    monkeypatch.setattr(cholesky.qdldl, "Solver", None)
    F, x0 = pose_graph(seed=7)
    assert_at_minimum(F, jk.least_squares(F, x0))


def test_the_size_of_a_factor_is_foreseen():
    random = np.random.default_rng(0)
    graph = scipy.sparse.random_array((1500, 1500), density=0.002, rng=random)
    graph = (graph + graph.T + 99 * scipy.sparse.eye_array(1500)).tocsr()
    true = cholesky.qdldl.Solver(scipy.sparse.csc_matrix(graph)).factors()[0].nnz
    assert 0.7 < cholesky._entries_in_factor(graph) / true < 1.4


@pytest.mark.slow
def test_newton_brings_its_pattern_to_a_fit():
    values = np.random.default_rng(0).normal(size=400)

    def F(x):
        return jnp.concatenate([jnp.sinh(x) - values, 30 * jnp.diff(x)])

    method = jk.newton(sparsity=jk.sparsity(F, np.zeros(400)))
    assert_at_minimum(F, jax.jit(lambda x: jk.least_squares(F, x, method=method))(np.zeros(400)))
    with pytest.raises(TypeError, match=r"`method` takes None, jk\.newton"):
        jk.least_squares(F, values, method=jk.rgfbk())
    with pytest.raises(TypeError, match="`of` takes a function"):
        jk.covariance(F, values, of=3)


@pytest.mark.slow
def test_a_source_with_no_slope_at_the_start():
    random = np.random.default_rng(0)
    ends, true = random.integers(1, 80, (500, 2)), random.uniform(1, 4, 80)
    F = jk.rows(
        lambda x, row: jnp.sqrt(x)[row[0]].sum() - row[1], (ends, np.sqrt(true)[ends].sum(1))
    )
    assert_close(jk.least_squares(F, np.sign(np.arange(80.0))).x[1:], true[1:])


@pytest.mark.slow
def test_a_complex_filler_for_an_index_out_of_range():
    def f(x, index):
        return x[index] - x.at[index + 1].get(mode="fill", fill_value=1 + 2j) - 1j

    fit = jk.least_squares(jk.rows(f, np.arange(40)), np.zeros(40, complex))
    assert_close(fit.x, 1 + 2j + 1j * np.arange(40, 0, -1))


@pytest.mark.slow
def test_without_qdldl_a_graph_is_fitted_by_iteration(monkeypatch):
    monkeypatch.setattr(cholesky, "qdldl", None)
    F = jk.rows(lambda x, i: x[i + 1] - x[i] - 1, np.arange(76))
    assert_close(np.diff(jk.least_squares(F, np.zeros(77)).x), np.ones(76))


@pytest.mark.slow
def test_a_weighted_network_in_float32_reaches_the_least_norm():
    random, n = np.random.default_rng(0), 3000
    start = np.r_[: n - 1, random.integers(0, n - 9, n // 4)]
    end, m = np.r_[1:n, start[n - 1 :] + random.integers(2, 9, n // 4)], len(start)
    heights, weight = random.normal(size=n), 10 ** random.uniform(-1.5, 1.5, m)
    rise = heights[start] - heights[end] + random.normal(0, 0.01, m) / weight
    entries = np.r_[weight, -weight], (np.r_[:m, :m], np.r_[start, end])
    A = scipy.sparse.csc_array(entries)[:, 1:]
    least = np.linalg.norm(A @ spsolve(A.T @ A, A.T @ (weight * rise)) - weight * rise)
    with jax.enable_x64(False):
        F = jk.rows(lambda x, r: r[3] * (x[r[0]] - x[r[1]] - r[2]), (start, end, rise, weight))
        fit = jk.least_squares(F, np.zeros(n))
    assert fit.success
    assert_relatively_close(fit.residual_norm, least, 1e-4)


def test_an_indefinite_factor_is_refused():
    columns, blocks = np.array([[0, 1], [1, 2]]), np.array([[[1.0, 2]], [[-1, 1]]])
    J, target = np.array([[1.0, -1, 0], [0, 2, 1]]), np.array([[1.0, 2, 3]])
    assert np.isnan(cholesky.solve_from_blocks(columns, np.full(3, -0.1), target, blocks)).all()
    (found,) = cholesky.solve_from_blocks(columns, np.full(3, 0.1), target, blocks)
    assert_close(found, np.linalg.solve(J.T @ J + 0.1 * np.eye(3), target[0]), 1e-12)
