"""Four virtual devices, and two processes."""

import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxkacz as jk
from tests.support import assert_close, bent, bent_row, bent_system, slow

M, N = 40_000, 6
both_modes = pytest.mark.parametrize("mode", [AxisType.Auto, AxisType.Explicit], ids=str)


def line_of_devices(mode):
    return jax.make_mesh((4,), ("rows",), axis_types=(mode,))


def shard(tree, mesh):
    return jax.device_put(tree, NamedSharding(mesh, jax.P("rows")))


def largest_message(program):
    """The most numbers in the result of any collective of a compiled program."""
    pattern = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("
    results = re.findall(pattern, program.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return max(math.prod(int(size) for size in shape.split(",") if size) for shape in shapes)


@both_modes
@pytest.mark.parametrize("form", ["whole", "rows"])
@pytest.mark.slow_except("rows-AxisType.Explicit")
def test_sharded_data_is_never_gathered(mode, form):
    *data, root = bent_system(M, N)

    def solve(data):
        F, args = (jk.rows(bent_row, data), ()) if form == "rows" else (bent, data)
        return jk.solve(F, np.zeros(N), args=args)

    data = shard(tuple(data), line_of_devices(mode))
    program = jax.jit(solve).lower(data).compile()
    assert "all-gather" not in program.as_text()
    assert largest_message(program) <= (2 * N if form == "whole" else 2 * (N + 1) ** 2)
    solution = program(data)
    assert solution.success
    assert solution.steps < 60
    assert_close(solution.x, root)


@pytest.mark.parametrize(("mode", "form"), [(AxisType.Auto, "whole"), (AxisType.Explicit, "rows")])
@pytest.mark.slow_except("AxisType.Auto-whole")
def test_a_sharded_fit_sends_only_small_matrices(mode, form):
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(10 * M, N)), random.normal(size=10 * M)

    def misfit(x, row):
        return row[0] @ x - row[1]

    def fit(data):
        F, args = (jk.rows(misfit, data), ()) if form == "rows" else (misfit, (data,))
        solution = jk.least_squares(F, np.zeros(N), args=args)
        return solution, jk.covariance(F, solution.x, args=args, absolute_sigma=True)

    data = shard((matrix, target), line_of_devices(mode))
    program = jax.jit(fit).lower(data).compile()
    assert "all-gather" not in program.as_text()
    assert largest_message(program) <= 2 * (N + 1) ** 2
    solution, covariance = program(data)
    assert solution.success
    assert_close(solution.x, np.linalg.lstsq(matrix, target)[0], 2e-6)
    assert_close(covariance, np.linalg.inv(matrix.T @ matrix), 1e-14)


@both_modes
@pytest.mark.slow_except("AxisType.Auto")
def test_eagerly_under_a_mesh_with_a_closure_and_a_gradient(mode):
    matrix, target, root = bent_system(400, N)
    mesh = line_of_devices(mode)
    expected = np.linalg.pinv(matrix * (1 + 0.3 / np.cosh(root) ** 2)).sum(axis=0)
    with jax.set_mesh(mesh):
        matrix, target = shard((matrix, target), mesh)

        def total(target):
            return jk.solve(lambda x: bent(x, matrix, target), jnp.zeros(N), jk.rgfbk()).x.sum()

        assert_close(jax.value_and_grad(total)(target), (root.sum(), expected))


@pytest.mark.parametrize("mode", [slow(AxisType.Auto), AxisType.Explicit], ids=str)
@pytest.mark.slow
def test_sharded_unknowns_and_stepping(mode):
    def F(x, p):
        return x**3 + x - p

    x0, p = shard((np.zeros(400), np.full(400, 2.0)), line_of_devices(mode))
    solution = jk.solve(F, x0, jk.accelerated(), args=p)
    assert_close(solution.x, np.ones(400))
    assert solution.x.sharding.shard_shape((400,)) == (100,)
    state = jk.step(F, jk.init(F, x0, jk.rgfbk(), args=p), args=p, steps=1000)
    assert_close(jk.finish(F, state, args=p).x, np.ones(400))


@pytest.mark.parametrize(
    ("how", "form"),
    [("auto", "whole"), slow("explicit", "rows"), slow("shard_map", "rows")],
)
@pytest.mark.slow
def test_a_sharded_batch_of_seeds(how, form):
    data = bent_system(2000, N)[:2]
    F, args = (jk.rows(bent_row, data), ()) if form == "rows" else (bent, data)
    mesh = line_of_devices(AxisType.Auto if how == "auto" else AxisType.Explicit)
    batch = jax.vmap(lambda seed: jk.solve(F, np.zeros(N), args=args, key=seed, history=8))
    if how == "shard_map":
        batch = jax.shard_map(batch, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    solutions = jax.jit(batch)(shard(np.arange(8), mesh))
    assert solutions.x.sharding.shard_shape((8, N)) == (2, N)
    assert np.all(solutions.success)
    alone = jk.solve(F, np.zeros(N), jk.rgfbk(), args=args, key=5, history=8)
    assert_close(np.asarray(solutions.history)[5], alone.history, 1e-9)


@pytest.mark.smoke
def test_gradient_under_shard_map():
    def total(p):
        return jk.solve(lambda x: x**2 - p, jnp.ones(2), jk.rgfbk()).x.sum()

    mesh, p = line_of_devices(AxisType.Explicit), np.arange(1.0, 9)
    spread = jax.shard_map(
        jax.grad(total), mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows")
    )
    assert_close(jax.jit(spread)(shard(p, mesh)), 0.5 / p**0.5)


@pytest.mark.slow
def test_two_processes_over_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the processes' traffic off the loopback.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, str(Path(__file__).with_name("distributed_worker.py")), address]
    workers = [
        subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE, text=True, env=environment)
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    assert [worker.returncode for worker in workers] == [0, 0]
    reports = [re.findall(r"Solution\(CONVERGED.*", output) for output in outputs]
    assert len(reports[0]) == 2
    assert reports[0] == reports[1]


@pytest.mark.slow
def test_one_function_under_one_mesh_and_then_another():
    t = np.linspace(0, 4, 40)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("rows",), (kind,))
        y = jax.device_put(np.sin(1.1 * t + 0.2), jax.NamedSharding(mesh, jax.P("rows")))
        with jax.set_mesh(mesh):
            fit = jk.least_squares(lambda p, y: jnp.sin(p[0] * t + p[1]) - y, [1, 0], args=y)
        assert_close(fit.x, np.array([1.1, 0.2]))
