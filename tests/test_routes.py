"""Every route crossed with every way of calling it, on problems with a closed form.

Each problem is linear in y = x + x³/10, so its answer comes from `numpy.linalg`. It is solved from
far away. It is also started a little short of the answer, where the test of success must say no.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxkacz as jk
from jaxkacz._goals.goal import Hints, Point
from jaxkacz._goals.minimum import Minimum
from jaxkacz._goals.root import Root
from jaxkacz._methods.newton_attempts import step_solver
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_function
from jaxkacz._tracing.capture import compiled
from tests.support import quiet_fit, quiet_solve, slow

# Rows, unknowns, and how many unknowns a row reads.
SIZES = {
    "dense": (40, 5, 5),
    "sampled": (60_000, 6, 6),
    "by blocks": (4000, 400, 3),
    "matrix-free": (2100, 700, 3),
    "many unknowns by rows": (2600, 520, 520),
    "sparse": (900, 300, 3),
}


def bend(x):
    return x + x**3 / 10


def unbend(y):
    x = y
    for _ in range(30):
        x = x - (bend(x) - y) / (1 + 0.3 * x**2)
    return x


def function_of(route, data):
    def reading_few(x, row):
        return row[1] @ bend(x[row[0]]) - row[2]

    def reading_all(x, row):
        return row[1] @ bend(x) - row[2]

    _, n, reads = SIZES[route]
    F = jk.rows(reading_all if reads == n else reading_few, data)
    return (lambda x: F(x)) if route in ("dense", "matrix-free", "sparse") else F


@functools.cache
def member(route, is_root, dtype, seed):
    """Its data, its matrix in y, and its answer. A root's whole F is square."""
    (m, n, reads), random = SIZES[route], np.random.default_rng(seed)
    m = n if is_root and route in ("dense", "matrix-free", "sparse") else m
    columns = (np.arange(m)[:, None] * (reads < n) + np.arange(reads) ** (1 + (reads < n))) % n
    slopes = random.normal(size=(m, reads)) / reads**0.5
    slopes += 4 * (columns == np.arange(m)[:, None] % n)
    slopes = slopes.astype(dtype)
    places = np.arange(m).repeat(reads), columns.ravel()
    A = scipy.sparse.csr_array((slopes.ravel().astype(float), places), (m, n))
    seen = A @ bend(random.uniform(1, 2, n)) + (0 if is_root else random.normal(0, 0.3, m))
    seen = seen.astype(dtype)
    answer = unbend(np.linalg.solve((A.T @ A).toarray(), A.T @ seen))
    return (columns, slopes, seen), A, answer


def error(A, data, answer, x, is_root):
    """Of the worst unknown for a root, and in standard errors for a fit."""
    if is_root:
        return np.abs(x / answer - 1).max()
    left, residual = A @ (bend(np.asarray(x, float)) - bend(answer)), A @ bend(answer) - data[2]
    return np.linalg.norm(left) / np.linalg.norm(residual) * np.subtract(*A.shape) ** 0.5


@compiled
def passes_the_test(F, goal, x, budget):
    system = build_system(F)
    norm, worst_rows = system.norm(x), None
    if system.has_many_rows:
        worst_rows = system.evaluate_fully(x, norm, system.no_worst_rows())[1]
    left = None if budget is None else jnp.float32(budget)
    return goal.test(system, Point(x, norm), Hints(jnp.ones_like(x), worst_rows, 200, left)).success


# Each pair of these three choices comes in all four combinations.
WAYS = [("eager", None, "f8"), ("jit", 5000, "f8"), ("jit", None, "f4"), ("eager", 5000, "f4")]
CASES = [
    (pytest.param if (route, way) == ("dense", WAYS[0]) else slow)(route, goal, *way)
    for route in SIZES
    for goal in ("root", "fit")
    for way in WAYS
]


@pytest.mark.parametrize(("route", "goal", "mode", "budget", "dtype"), CASES)
def test_it_ends_at_the_answer_and_not_short_of_it(route, goal, mode, budget, dtype):
    is_root = goal == "root"
    method = jk.newton(sparsity=member(route, is_root, dtype, 0)[1]) if route == "sparse" else None

    def run(data, x0):
        call = quiet_solve if is_root else quiet_fit
        return call(function_of(route, data), x0, method=method, max_passes=budget)

    def judge(data, x):
        system = build_system(read_function(function_of(route, data), x, (), False))
        solver = method and method.solver(system, (), is_root)
        tolerance = 1e-3 / max(system.equations - system.unknowns, 1) ** 0.5
        aim = Root() if is_root else Minimum(solver or step_solver(system, False), *2 * [tolerance])
        return passes_the_test(system.F, aim, x, budget)

    run = jax.jit(run) if mode == "jit" else run
    allowed = {"f8": (1e-5, 1e-3), "f4": (2e-4, 0.3)}[dtype][not is_root]
    for seed in range(2):
        data, A, answer = member(route, is_root, dtype, seed)
        found = run(data, np.ones(len(answer), dtype))
        assert found.success
        assert error(A, data, answer, found.x, is_root) <= allowed

        # Short by a few times what is allowed: in all unknowns, or in one alone.
        random = np.random.default_rng(seed)
        for way in (random.normal(size=len(answer)), np.eye(len(answer))[seed]):
            way = way * 1e-6 / error(A, data, answer, answer + 1e-6 * way, is_root)
            short = (answer + 5 * allowed * way).astype(dtype)
            assert not judge(data, short)
            again = run(data, short)
            assert again.success
            assert error(A, data, answer, again.x, is_root) <= allowed
        assert judge(data, np.asarray(found.x))
