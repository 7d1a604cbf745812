"""`jk.newton` and `jk.sparsity`, against dense Jacobians and known roots."""

import mmap
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import splu

import jaxkacz as jk
from bench import sparse_systems
from jaxkacz._linear import superlu
from jaxkacz._linear.pattern import Pattern
from jaxkacz._sparsity import remembered
from tests.support import assert_close, count_compilations, slow, solve_problem

N = 400
NEWTON = jk.newton()


def rod(u, load=10.0):
    return u**3 - load - jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2


def dense_jacobian(F, x, *args):
    flat, restore = ravel_pytree(x)
    return np.asarray(jax.jacfwd(lambda v: ravel_pytree(F(restore(v), *args))[0])(flat))


def tridiagonal(n):
    return scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.slow_except("f8")
def test_patterns_of_random_graphs(dtype):
    def F(x, rows, columns, weights):  # every entry of J is 0 at x = 0
        terms = weights * x["u"][columns] * x["v"][rows]
        return jnp.zeros_like(x["u"]).at[rows].add(terms), jnp.maximum(x["v"], 0) ** 2

    for seed, degree in enumerate([1, 4, 20]):
        random = np.random.default_rng(seed)
        rows, columns = random.integers(N, size=(2, degree * N))
        args = rows, columns, (10 ** random.uniform(-6, 0, degree * N)).astype(dtype)
        x0 = {"u": np.zeros(N, dtype), "v": np.zeros(N, dtype)}
        expected = dense_jacobian(F, jax.tree.map(lambda a: a + 1, x0), *args) != 0
        with jax.enable_x64(dtype == "f8"):
            found = jk.sparsity(F, x0, args=args)
        assert found.dtype == bool
        np.testing.assert_array_equal(found.toarray(), expected)


def test_no_two_columns_of_a_colour_share_a_row():
    for seed in range(5):
        matrix = scipy.sparse.random_array((300, 200), density=0.004 * (1 + seed) ** 2, rng=seed)
        pattern = Pattern(matrix)
        pairs = set(zip(pattern.rows, pattern.compression.colours[pattern.columns], strict=True))
        assert len(pairs) == pattern.size


@pytest.mark.parametrize("kind", ["tridiagonal", "dominant", "shuffled"])
def test_factors_against_a_dense_solve(kind):
    random = np.random.default_rng(0)
    matrix = tridiagonal(N) + (kind != "tridiagonal") * scipy.sparse.random_array(
        (N, N), density=0.005, rng=0
    )
    pattern = Pattern(matrix.tocsr()[random.permutation(N)] if kind == "shuffled" else matrix)
    values, target = random.normal(size=pattern.size), random.normal(size=N)
    values[pattern.diagonal] += 5 * (kind == "dominant")
    whole = pattern.filled(values).toarray()
    for transposed in (False, True):
        found = superlu.solve(pattern, transposed, np.append(values, [0, 0]), target)
        assert_close(found, np.linalg.solve(whole.T if transposed else whole, target), 1e-7)


def test_the_estimate_of_fill_tells_a_chain_from_a_grid():
    assert superlu.fill_per_row(Pattern(tridiagonal(10**4))) <= 4  # none beyond both diagonals
    grid = scipy.sparse.kronsum(tridiagonal(100), tridiagonal(100))
    whole = splu((grid + 9 * scipy.sparse.eye_array(10**4)).tocsc(), "MMD_AT_PLUS_A")
    assert 0.5 < superlu.fill_per_row(Pattern(grid)) / ((whole.L.nnz + whole.U.nnz) / 10**4) < 1.1


@pytest.mark.slow
def test_a_dense_row_and_a_dense_column():
    def F(x):
        return jnp.append(x[:-1] ** 3 + x[:-1] - 2 * x[-1], x[:-1].mean() + x[-1] - 2)

    x0 = np.full(100_000, 0.5)
    pattern = jk.sparsity(F, x0)
    assert pattern.nnz == 3 * len(x0) - 2
    colours, heavy, _ = Pattern(pattern).compression
    assert colours.max() + len(heavy) < 4
    assert_close(jk.solve(F, x0, jk.newton(sparsity=pattern)).x, np.ones(len(x0)))


def test_errors_that_name_the_way_out():
    with pytest.raises(ValueError, match=r"accelerated.*preconditioner"):
        jk.solve(lambda x: x + jnp.tanh(x).mean() - 1, np.zeros(100_000), NEWTON)
    with pytest.raises(ValueError, match=r"sparsity=jk\.sparsity"):
        jax.jit(lambda x: jk.solve(rod, x, NEWTON))(np.zeros(N))
    with pytest.raises(ValueError, match=r"shape of J, here \(400, 400\)"):
        jk.solve(rod, np.zeros(N), jk.newton(sparsity=tridiagonal(N - 1)))


@pytest.mark.slow
def test_power_flow_finds_its_operating_point():
    problem = sparse_systems.power_flow(300)
    solution = solve_problem(problem, NEWTON)
    assert_close(solution.x, problem.root, 1e-6)
    assert solution.steps < 10


@pytest.mark.parametrize(
    "problem",
    [
        sparse_systems.pipe_network(1000),
        sparse_systems.cavity(64, 1000),
        sparse_systems.troesch(20_000),
    ],
    ids=["pipes", "cavity", "stiff"],
)
@pytest.mark.slow
def test_far_from_the_root(problem):
    solution = solve_problem(problem, NEWTON)
    assert np.linalg.norm(problem.F(solution.x, *problem.args)) < 1e-5 + 1e-8 * np.linalg.norm(
        problem.F(problem.x0, *problem.args)
    )


@pytest.mark.slow
def test_the_cavity_from_starts_a_hair_apart():
    problem, random = sparse_systems.cavity(40, 1000), np.random.default_rng(0)
    for _ in range(4):
        start = 1e-9 * random.random(problem.x0.shape)
        solution = jk.solve(problem.F, start, NEWTON, args=problem.args)
        assert np.linalg.norm(problem.F(solution.x, *problem.args)) < 1e-5


@pytest.mark.slow
def test_a_singular_start_and_steps_that_leave_the_domain():
    def singular(x):
        return x * jnp.roll(x, 1) + (x - jnp.roll(x, 1)) * 5 - 4 + 0 * x[0]

    def logarithm(x):
        return jnp.log(x) + 0.01 * (x - jnp.roll(x, 1))

    x = jk.solve(singular, np.where(np.arange(N) == 0, 1e-3, 0), NEWTON).x
    assert_close(singular(x), np.zeros(N))
    assert_close(jk.solve(logarithm, np.full(N, 9.0), NEWTON).x, np.ones(N))


@pytest.mark.parametrize("shape", ["tall", "wide", "fixed"])
@pytest.mark.slow
def test_other_shapes_and_their_gradients(shape):
    root = np.linspace(1, 2, N)

    def G(x):
        whole = x**3 + 2 * x - jnp.roll(x, 1)
        return {"tall": jnp.append(whole, jnp.diff(x)), "wide": whole[5:]}.get(shape, whole)

    fixed = (np.arange(N) % 7 == 0) & (shape == "fixed")
    bounds = np.where(fixed, root, -9), np.where(fixed, root, 9)

    def total(target):
        x = jk.solve(lambda x: G(x) - target, np.ones(N), NEWTON, bounds=bounds).x
        return x.sum(), x

    gradient, x = jax.grad(total, has_aux=True)(G(root))
    assert_close(G(x), G(root))
    assert_close(gradient, np.linalg.pinv(dense_jacobian(G, x)).sum(axis=0), 1e-8)


METHODS = {
    "found": NEWTON,
    "lacking": jk.newton(sparsity=np.eye(N)),
    "preconditioned": jk.newton(
        preconditioner=lambda u, r, load: jnp.cumsum(jnp.cumsum(r)[::-1])[::-1] / N**2
    ),
}


@pytest.mark.parametrize("name", ["found", slow("lacking"), slow("preconditioned")])
@pytest.mark.slow
def test_a_batch_and_its_derivatives(name):
    def middle(load):
        solution = jk.solve(rod, np.zeros(N), METHODS[name], args=load)
        return solution.x[N // 2], solution

    slopes, solutions = jax.vmap(jax.grad(middle, has_aux=True))(jnp.array([10.0, -300]))
    assert solutions.success.all() or name == "lacking"
    for load, x, slope, success in zip(
        [10, -300], solutions.x, slopes, solutions.success, strict=True
    ):
        jacobian = dense_jacobian(rod, x)
        assert not success or np.abs(np.linalg.solve(jacobian, rod(x, load))).max() < 1e-6
        assert_close(
            slope, np.linalg.solve(jacobian, np.ones(N))[N // 2] if success else np.nan, 1e-9
        )


def test_only_the_sparse_path_calls_the_host():
    def text(method):
        return (
            jax.jit(jax.grad(lambda p: jk.solve(rod, np.zeros(N), method, args=p).x.sum()))
            .lower(1.0)
            .as_text()
        )

    assert "callback" in text(jk.newton(sparsity=tridiagonal(N)))
    assert "callback" not in text(METHODS["preconditioned"])


@pytest.mark.slow
def test_repeated_solves_and_threads(monkeypatch):
    def solve(load):
        return np.asarray(jk.solve(rod, np.zeros(N), NEWTON, args=load).x)

    loads = np.linspace(1, 50, 100).tolist()
    solve(1.0)
    monkeypatch.setattr(remembered, "find_pattern", None)
    with count_compilations() as compilations:
        alone = list(map(solve, loads))
    assert not compilations
    assert len(superlu._cache) <= superlu._MOST_FACTORS
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, loads)), alone)


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's count of pages")
def test_factors_that_leave_the_cache_are_freed(monkeypatch):
    monkeypatch.setattr(superlu, "_MOST_FACTORS", 2)
    pattern = Pattern(scipy.sparse.kronsum(tridiagonal(100), tridiagonal(100)))
    entries, ones = np.append(np.ones(pattern.size), [9, 0]), np.ones(10**4)

    def resident_after(scales):
        for scale in scales:
            with ThreadPoolExecutor(1) as pool:  # a new thread each time, as for a JAX callback
                pool.submit(superlu.solve, pattern, False, scale * entries, ones).result()
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    before = resident_after(range(1, 11))
    growth = resident_after(range(11, 61)) - before
    assert growth < 15 * 8 * superlu._cache[-1].size


@pytest.mark.slow
def test_python_ends_quietly_with_factors_in_the_cache():
    program = (
        "import numpy as np; from jaxkacz._linear import pattern, superlu; "
        "ones = pattern.Pattern(np.ones((70, 70))); "
        "found = superlu.solve(ones, False, np.r_[[1.] * 4900, 1, 0], np.full(70, 71.)); "
        "print(found[:4].round(9), len(superlu._cache))"
    )
    command = [sys.executable, "-c", program]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "[1. 1. 1. 1.] 1\n", "")


@pytest.mark.slow
def test_a_new_graph_gets_a_new_pattern():
    def F(x, partner):
        return x + 5 * jnp.tanh(x[partner]) - jnp.arange(N) / N

    for seed in range(2):
        partner = np.random.default_rng(seed).permutation(N)
        solution = jk.solve(F, np.zeros(N), NEWTON, args=partner)
        assert_close(F(solution.x, partner), np.zeros(N))
        assert solution.steps < 30


@pytest.mark.slow
def test_in_a_fallback_paused_and_in_float32():
    method, x0 = jk.fallback(jk.rgfbk(), NEWTON), np.zeros(N, "f")
    state, advance = jk.init(rod, x0, method), jax.jit(lambda state: jk.step(rod, state, steps=3))
    while not state.done:
        state = advance(state)
    solution = jk.finish(rod, state)
    assert solution.success
    assert solution.x.max() == pytest.approx(1.1291, rel=1e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_default_goes_on_as_newton_or_in_jit_gives_up_soon_and_names_it():
    problem = sparse_systems.troesch(21_000)
    traced = jax.jit(lambda x0: jk.solve(problem.F, x0, args=problem.args))(problem.x0)
    assert traced.status == jk.Status.STALLED
    assert "jk.newton" in jk.explain(problem.F, traced, args=problem.args)
    assert traced.steps < 30
    assert_close(solve_problem(problem).x, solve_problem(problem, jk.newton()).x, 1e-6)
