"""Under `vmap` each member ends as it would alone, though the batch runs in tiles."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxkacz as jk
from jaxkacz._backend.batch_last import batch_last
from jaxkacz._backend.control import when
from jaxkacz._numerics.vectors import totals
from tests.support import assert_close

TIMES = np.linspace(0.1, 3, 12)


def decay(p, values):
    return p[0] * jnp.exp(-p[1] * TIMES) - values


def decays(count):
    random = np.random.default_rng(0)
    heights, rates = random.uniform(1, 3, (2, count, 1))
    return heights * np.exp(-rates * TIMES) + 0.05 * random.normal(size=(count, len(TIMES)))


def fit(values, **options):
    return jk.least_squares(decay, np.ones(2), args=(values,), **options)


def pick(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


@pytest.mark.smoke
def test_slow_and_failing_members_among_easy_ones():
    values = decays(1009)
    values[::100] *= 1e9
    values[5, 3], values[6] = np.nan, np.eye(12)[0]  # the last has no minimum
    program = jax.jit(jax.vmap(fit))
    batch, alone = program(values), jax.jit(fit)
    assert batch.status[5] == jk.Status.NONFINITE
    assert np.delete(batch.success, [5, 6]).all()
    for index in (0, 1, 5, 6, 100, 555, 1008):
        own = alone(values[index])
        assert batch.status[index] == own.status
        assert index == 6 or np.allclose(batch.x[index], own.x, rtol=1e-6)
    assert_close(batch.x[1], scipy.optimize.least_squares(decay, [1, 1], args=(values[1],)).x, 1e-4)
    assert "lapack" not in program.lower(values).as_text()


@pytest.mark.slow
def test_nested_and_over_options():
    values, uppers = decays(50), np.array([0.5, 1.5, 2, 9])

    def one(values, upper):
        def F(p):
            return decay(p, values), p.sum()

        options = {"key": upper.astype(int), "tol": 1e-7 * upper, "bounds": (0, upper)}
        return jk.least_squares(F, np.ones(2), has_aux=True, history=4, **options)

    batch = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(values, uppers)
    assert batch.success.all()
    alone = jax.jit(one)
    for row, column in [(0, 0), (7, 1), (30, 2), (49, 3)]:
        own, member = alone(values[row], uppers[column]), pick(batch, (row, column))
        assert_close((member.x, member.aux, member.history), (own.x, own.aux, own.history))


@pytest.mark.slow
def test_waves_and_their_gradient_against_closed_forms():
    random, t = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    waves = np.cos(t + random.uniform(-1, 1, (300, 1))) + 0.1 * random.normal(size=(300, 24))

    def fitted(waves):
        fit = jax.vmap(lambda y: jk.least_squares(lambda p: p[0] * jnp.cos(t + p[1]) - y, [1, 0]))
        return fit(waves).x[:, 1]

    def by_fourier(waves):
        return jnp.angle(waves @ np.exp(-1j * t))

    ours, exact = (jax.jvp(f, (waves,), (waves[::-1],)) for f in (jax.jit(fitted), by_fourier))
    assert_close(ours, exact)


@pytest.mark.parametrize("size", [0, 1, 2053])
def test_roots_in_batches_of_any_size(size):
    def root(p):
        return jk.solve(lambda x: jnp.stack([x[0] ** 2 - p, x[0] * x[1] - 1]), np.ones(2))

    p = np.linspace(4, 100, size)
    batch = jax.jit(jax.vmap(root))(p)
    assert batch.success.all()
    assert_close(batch.x, np.stack([p**0.5, p**-0.5], axis=1), 1e-7)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5, "max_steps": 5, "bounds": (-1, 7)}])
@pytest.mark.slow
def test_scalar_roots_end_as_they_would_alone(options):
    def orbit(mean, shape):
        return jk.solve(lambda E: E - shape * jnp.sin(E) - mean, 0.5 * mean + 0.2, **options)

    mean, shape = np.random.default_rng(0).uniform(0, [6.28, 0.999], (40_001, 2)).T
    mean[3], mean[4], shape[::7] = np.nan, 0, 1
    batch = jax.jit(jax.vmap(orbit))(mean, shape)
    alone = jax.jit(lambda *members: jax.lax.map(lambda one: orbit(*one), members))(mean, shape)
    assert len(np.unique(batch.status)) > 1
    np.testing.assert_array_equal(batch.status, alone.status)
    assert np.mean(batch.steps == alone.steps) > 0.999
    np.testing.assert_allclose(batch.x[batch.success], alone.x[alone.success], rtol=1e-6)


@pytest.mark.parametrize("name", ["materialise", "anywhere"])
@pytest.mark.slow
def test_a_function_of_the_user_may_have_the_name_of_one_of_ours(name):
    def cube(x):
        return x**3

    cube.__name__, p = name, np.linspace(1, 8, 300)
    roots = jax.vmap(lambda p: jk.solve(lambda x: jax.jit(cube)(x) - p, 1.0).x)(p)
    assert_close(roots, np.cbrt(p))


@pytest.mark.slow
def test_derivatives_and_covariances():
    values = decays(300)

    def rate(values):
        return fit(values).x[1]

    gradient = jax.jit(jax.grad(lambda values: jax.vmap(rate)(values).sum()))(values)
    rates, direction = jax.jit(jax.vmap(rate)), np.random.default_rng(1).normal(size=values.shape)
    expected = (rates(values + 1e-4 * direction) - rates(values - 1e-4 * direction)) / 2e-4
    assert_close((gradient * direction).sum(axis=1), expected, 1e-3)

    points = np.random.default_rng(2).uniform(1, 2, (300, 2))
    found = jax.vmap(lambda p, v: jk.covariance(decay, p, args=(v,), absolute_sigma=True))
    jacobians = np.asarray(jax.vmap(jax.jacfwd(decay))(points, values))
    assert_close(jax.jit(found)(points, values), np.linalg.inv(jacobians.mT @ jacobians), 1e-9)


@pytest.mark.slow
def test_an_ill_conditioned_member_is_as_accurate_as_by_qr():
    random = np.random.default_rng(0)
    matrices, true = random.normal(size=(200, 10, 3)), np.array([1.0, 2, 3])
    left, _, right = np.linalg.svd(matrices[77], full_matrices=False)
    matrices[77] = left * [1, 1e-3, 1e-7] @ right
    fits = jax.vmap(lambda A: jk.least_squares(lambda x: A @ (x - true), np.zeros(3), max_steps=9))
    assert_close(jax.jit(fits)(matrices).x, np.tile(true, (200, 1)), 1e-7)


@pytest.mark.slow
def test_a_wide_member_ends_at_its_nearest_root():
    random = np.random.default_rng(0)
    matrices, targets = random.normal(size=(300, 5, 9)), random.normal(size=(300, 5))
    roots = jax.vmap(lambda A, b: jk.solve(lambda x: A @ x - b, np.zeros(9)).x)
    nearest = np.linalg.pinv(matrices) @ targets[..., None]
    assert_close(jax.jit(roots)(matrices, targets), nearest[..., 0], 1e-9)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.slow
def test_a_sharded_batch_stays_on_its_devices(kind):
    values, mesh = decays(2000), jax.make_mesh((4,), ("members",), (kind,))
    sharded = jax.device_put(values, jax.NamedSharding(mesh, jax.P("members")))
    program = jax.jit(jax.vmap(fit)).lower(sharded).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    x = program(sharded).x
    assert x.sharding.shard_shape(x.shape) == (500, 2)
    assert_close(
        np.asarray(x)[-1], scipy.optimize.least_squares(decay, [1, 1], args=(values[-1],)).x, 1e-4
    )


@pytest.mark.slow
def test_memory_follows_the_tile_and_a_gpu_takes_the_whole_batch():
    batch, values = jax.jit(jax.vmap(fit)), jax.ShapeDtypeStruct((10**6, 12), float)
    jacobians = 2 * 8 * values.size
    assert batch.lower(values).compile().memory_analysis().temp_size_in_bytes < jacobians / 4
    text = jax.export.export(batch, platforms=["cuda"])(values).mlir_module()
    sizes = {shape.split("x")[0] for shape in re.findall(r"exponential .*tensor<(\w+)>", text)}
    assert sizes == {"1000000"}


@pytest.mark.slow
def test_memory_of_derivatives_and_covariances_follows_the_tile():
    def root(p):
        return jk.solve(lambda x: x**3 + jnp.roll(x, 1) / 2 + x - p, np.ones(12)).x.sum()

    values = jax.ShapeDtypeStruct((10**6, 12), float)
    for function, columns in [
        (jax.grad(root), 12),
        (lambda values: jk.covariance(decay, values[:2], args=(values,)), 2),
    ]:
        program = jax.jit(jax.vmap(function)).lower(values).compile()
        assert program.memory_analysis().temp_size_in_bytes < columns * 8 * values.size


def test_a_gpu_program_keeps_the_precision_that_it_was_traced_in():
    def narrow(values):
        with jax.enable_x64(False):
            return jax.vmap(lambda v: jk.solve(lambda x: x**3 + x - v, jnp.ones(())).x)(values)

    exported = jax.export.export(jax.jit(narrow), platforms=["cuda"])(np.ones(5000, "float32"))
    assert "f64" not in exported.mlir_module()


OPERATIONS = {
    "product": lambda a, b: a[0, :, :3] @ b[0, :3],
    "product with shared axes": lambda a, b: jnp.einsum("ijk,ikl->lji", a, b),
    "product over two axes": lambda a, b: jnp.einsum("ijk,ikl->lj", a, b),
    "outer product": lambda a, b: jnp.einsum("j,l->jl", a[0, 0], b[0, 0]),
    "complex product": lambda a, b: (1j * a[0]) @ b[1],
    "stack": lambda a, b: jnp.stack([a[0], a[1], jnp.ones((3, 4)), jnp.log(a[0])], axis=1),
    "matrix of numbers": lambda a, b: jnp.array([[a[0, 0, 0], 0, 1], [2, b[0, 0, 0], 3]]),
    "uneven join": lambda a, b: jnp.concatenate([a[0, 0, :2], a[0, 0, :0], a[1, 1, :1]]),
    "long sums": lambda a, b: (a.sum(), b.sum(), (a > 0).sum(), jnp.tile(a, (7, 1, 1)).sum(0)),
    "gram matrix": lambda a, b: a.reshape(24, 1).T @ jnp.tile(a[0], (8, 1)),
    "moves": lambda a, b: (a[0, 1:, ::2].T, *jnp.split(a[1], 2, 1), *jnp.unstack(a[0], axis=1)),
    "short sums": lambda a, b: (a[0].sum(0), a[0].max(1), (a[1] > b[0, 0, :4]).all(1), a[0].min()),
    "joint reductions": lambda a, b: totals([a, a**2], [jnp.log(a), a > 2]),
}


@pytest.mark.parametrize("shared", [False, True])
def test_batch_last_computes_what_vmap_does(shared):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 3, 4, 9)), random.normal(size=(2, 4, 5, 9))
    b = b[..., 0] if shared else b
    for name, operation in OPERATIONS.items():
        found = jax.jit(partial(batch_last, operation, 9, (True, not shared)))
        expected = jax.vmap(operation, (-1, None if shared else -1), -1)(a, b)
        check = partial(np.testing.assert_allclose, atol=1e-13, err_msg=name)
        jax.tree.map(check, found(a, b), expected)


def random_program(seed, *values):
    """Arithmetic on numbers and short vectors, with sines, branches and loops."""
    random, values = np.random.default_rng(seed), list(values)
    steps = [
        *(jnp.add, jnp.subtract, jnp.maximum),
        lambda a, b: a / jnp.sqrt(1 + b * b),
        lambda a, b: jnp.where((a > b) | (b < 0.5), a, 2.0),
        lambda a, b: (a * b).sum() / 7,
        lambda a, b: jnp.stack([a.min(), 1.5, b.ravel()[0]]),
        lambda a, b: jnp.sin(a) + jax.lax.while_loop(lambda b: b.max() > 0.5, lambda b: b / 2, b),
        lambda a, b: when(a.sum() > 0, lambda b: b - a.max(), b),
    ]
    for step in random.choice(len(steps), 60, p=[0.13] * 7 + [0.06, 0.03]):
        values.append(steps[step](*(values[i] for i in random.integers(len(values), size=2))))
    return values[::5]


@pytest.mark.smoke
@pytest.mark.parametrize("seed", range(4))
def test_batch_last_computes_random_programs(seed):
    random, program = np.random.default_rng(seed), partial(random_program, seed)
    inputs = [random.normal(size=shape) for shape in [(16,), (3, 16), (), (3,)]]
    inputs[0][3], mapped = np.nan, (True, True, False, False)
    found = jax.jit(partial(batch_last, program, 16, mapped))
    expected = jax.jit(jax.vmap(program, (-1, -1, None, None), -1))(*inputs)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-12), found(*inputs), expected)


def test_a_slice_at_a_negative_start_is_clamped_as_jax_clamps_it():
    def pick(u, start):
        return jax.lax.dynamic_slice(u, (start,), (2,), allow_negative_indices=False)

    members = np.arange(12.0).reshape(4, 3)
    for start in (-9, -1, 1, 9):
        found = batch_last(pick, 3, (True, False), members, jnp.int32(start))
        assert_close(found, jax.jit(jax.vmap(pick, (1, None), 1))(members, start), 0)


@pytest.mark.parametrize("n", [1, 12])
@pytest.mark.slow_except("1")
def test_a_batch_of_symbolic_size_exports(n):
    def solve(a):
        return jk.solve(lambda x: x**3 + x - a, np.ones(n)).x

    members = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), "float64")
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(members)
    assert_close(exported.call(np.array([2.0, 10, 30])), np.outer([1, 2, 3], np.ones(n)))
