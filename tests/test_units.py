"""Success and derivatives that do not depend on units, or on how large rounding makes F."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import assert_close, assert_relatively_close, quiet_solve

RGFBK = jk.rgfbk()
SMALL = {
    "trace": (lambda x: x - 1e-11, 1e-9, 1e-11),
    "equilibrium": (
        lambda x: jnp.stack([x[0] * x[1] - 1e-14, x[1] - x[0] - 1e-3]),
        [1e-7, 1e-3],
        [1e-11, 1e-3],
    ),
    "kepler": (lambda E: E - 0.1 * jnp.sin(E) - 1e-6, np.float32(1e-6), 1e-6 / 0.9),
    "minor part": (lambda x: jnp.stack([x.sum() - 1 - 1e-9, x[0] - 1]), [2.0, 1.0], [1, 1e-9]),
    "nearly parallel": (
        lambda x: jnp.stack([x.sum() - 2, x[0] + (1 + 1e-7) * x[1] - 2 - 1e-7]),
        [0.3, 2.0],
        [1, 1],
    ),
    "hidden constant": (lambda x: jnp.exp(x) - 1.001, np.float32(1), np.log(1.001)),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow_except("nearly parallel", "hidden constant")
def test_every_unknown_is_right_to_its_own_size(name):
    F, x0, root = SMALL[name]
    assert_relatively_close(jk.solve(F, x0).x, root)
    plain = quiet_solve(F, x0, RGFBK)
    # A first-order method may give up on an ill-conditioned system, but must not be wrong.
    assert plain.success or name in ("equilibrium", "nearly parallel")
    assert not plain.success or np.allclose(plain.x, root, rtol=1e-3, atol=0)


def test_poles_jumps_and_near_misses_are_no_roots():
    def F(x, case):
        branches = [
            lambda x: 1 / (x - 1),
            lambda x: x + jnp.floor(x) - 1.5,
            lambda x: x**2 + 1e-20,
            lambda x: jnp.abs(x) + 1e-17,
            lambda x: x**2 - 1e-20,
        ]
        return jax.lax.switch(case, branches, x)

    for case, x0 in enumerate([1 + 1e-15, 0.3, 1.0, 1.0]):
        assert not quiet_solve(F, x0, args=case).success, case
    assert_relatively_close(jk.solve(F, 1.0, args=4).x, 1e-10)


ZEROS = {
    "sine": (jnp.sin, 0.5, 0),
    "shifted sine": (lambda x: jnp.sin(x + np.pi), 0.5, 0),
    "pair": (lambda x: jnp.stack([x.sum() - 1, x[1] - 1]), [3, 3], [0, 1]),
    "double": (lambda x: x**2, 1.0, 0),
    "many": (
        lambda x: jnp.sin(x) - 0.5 * (jnp.arange(200) % 2),
        np.full(200, 0.3),
        np.arange(200) % 2 * np.pi / 6,
    ),
}


@pytest.mark.parametrize("name", ZEROS)
@pytest.mark.parametrize("method", [None, RGFBK], ids=["default", "rgfbk"])
@pytest.mark.slow_except("default-pair", "default-sine", "rgfbk-many")
def test_roots_with_zeros(name, method):
    F, x0, root = ZEROS[name]
    assert_close(jk.solve(F, x0, method).x, np.array(root))


@pytest.mark.parametrize(("n", "dtype"), [(60, "f4"), (6000, "f8")])
@pytest.mark.slow
def test_a_root_that_fades_below_rounding_level(n, dtype):
    source = (np.arange(n) == n // 2).astype(dtype)

    def F(u):
        return u - source - 0.05 * jnp.diff(jnp.pad(u, 1), 2)

    decay = 11 - 120**0.5
    assert_close(jk.solve(F, source).x, decay ** np.abs(np.arange(n) - n // 2) / 1.2**0.5)


@pytest.mark.slow
def test_a_tiny_source_is_not_taken_for_a_fading_tail():
    root = np.where(np.arange(1000) % 2, 1.5, 1e-11).astype("f")
    solution = quiet_solve(lambda x: x + x**3 - root - root**3, np.ones(1000, "f"))
    assert solution.success
    assert_relatively_close(solution.x, root)


@pytest.mark.parametrize(("large", "dtype"), [(1e6, "f4"), (1e15, "f8")])
@pytest.mark.slow_except("1000000.0-f4")
def test_an_unknown_in_large_units_does_not_make_a_tail_of_the_others(large, dtype):
    def F(x, gap):
        return jnp.stack([x[0] - large, x[1] - 1, x[1] ** 2 + x[2] ** 2 - gap])

    x0 = np.array([large, 1, 0], dtype)
    assert not quiet_solve(F, x0, args=0.0).success
    assert_relatively_close(jk.solve(F, x0, args=5.0).x ** 2, np.array([large**2, 1, 4]))


def test_an_equation_in_large_units_does_not_excuse_a_constant_one():
    def F(x, unit, constant):
        return jnp.stack([unit * (x - 1), constant])

    for unit in np.float32([1, 1e8, 1e20]):
        assert not quiet_solve(F, np.float32(0), args=(unit, np.float32(1e-3))).success
        rounded = jk.solve(F, np.float32(0), args=(unit, np.float32(1e-8)))
        assert rounded.success
        assert_close(rounded.x, 1)


def chain(y, load):
    return y**3 + 2 * y - 0.5 * jnp.roll(y, 1) - load


@pytest.mark.parametrize(("n", "dtype"), [(3, "f8"), (20, "f4"), (100, "f8"), (5000, "f8")])
@pytest.mark.slow_except("3-f8")
def test_other_units_give_the_same_root_and_derivative(n, dtype):
    @jax.jit
    def solve(load, units, scales, start):
        def total(load):
            solution = jk.solve(lambda x: scales * chain(x / units, load), start * units)
            return jnp.sum(solution.x / units), solution

        return jax.grad(total, has_aux=True)(load)

    for seed in range(8):
        random = np.random.default_rng(seed)
        root, span = random.uniform(0.5, 2, n), 12 if dtype == "f8" else 7
        units, scales = 10 ** random.uniform(-span, span, (2, n))
        inputs = (
            chain(root, 0),
            units ** (seed % 4 != 1),
            scales ** (seed % 4 != 2),
            np.full(n, seed // 4),
        )
        inputs = [np.asarray(value, dtype) for value in inputs]
        gradient, solution = solve(*inputs)
        assert solution.success, seed
        assert_relatively_close(solution.x / inputs[1], root)
        expected = np.ones(n)
        for _ in range(50):
            expected = (1 + 0.5 * np.roll(expected, -1)) / (3 * root**2 + 2)
        assert_relatively_close(gradient, expected)


def _complementary(x, A, b, tiny):
    y = (A @ A.T + A - A.T) @ x + b
    return x + y - jnp.sqrt((x - y) ** 2 + 4 * tiny)


HIDDEN_CONSTANTS = {
    "complementarity": _complementary,
    "some tiny": lambda x, A, b, tiny: A @ (jnp.exp(x) - 1 - jnp.where(b > 0, tiny * b, 0.3)),
    "all tiny": lambda x, A, b, tiny: jnp.exp(A @ x) - 1 - tiny * b,
    "rootless": lambda x, A, b, tiny: (x**3 + x - b).at[0].set(x[0] ** 2 / tiny + tiny),
}


@pytest.mark.parametrize("name", HIDDEN_CONSTANTS)
@pytest.mark.slow_except("some tiny", "rootless")
def test_tiny_unknowns_that_a_constant_inside_f_blurs(name):
    F, random = HIDDEN_CONSTANTS[name], np.random.default_rng(0)
    solve = jax.jit(lambda *args: jk.solve(F, np.full(8, 0.3), args=args))
    for tiny in np.repeat([1e-10, 1e-12, 1e-14], 8):
        args = np.eye(8) + 0.1 * random.normal(size=(8, 8)), random.normal(size=8), tiny
        solution = solve(*args)
        assert solution.success == (name != "rootless")
        assert np.linalg.norm(F(solution.x, *args)) < (1e-14 if solution.success else 1e-9)


@pytest.mark.slow
def test_float32_at_rounding_level_is_a_success():
    def rod(u, scale):
        return scale * (u**3 - 10 - jnp.diff(jnp.pad(u, 1), 2) * 201**2)

    u = jk.solve(rod, np.zeros(200, "f"), args=1.0).x
    assert u.max() == pytest.approx(1.1291, rel=1e-3)
    # Here the residual is small from the start, and rounding nearly hides the error.
    for scale in (1.0, 201.0**-2):
        assert_relatively_close(jk.solve(rod, 1.01 * u, args=scale).x, u)


@pytest.mark.optimised
@pytest.mark.slow
def test_float32_bratu_and_its_gradient():
    def F(u, strength):
        framed = jnp.pad(u, 1)
        around = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
        return (4 * u - around) * 257**2 - strength * jnp.exp(u)

    def mean(strength):
        return jk.solve(F, jnp.zeros((256, 256), "f"), args=strength).x.mean()

    value, gradient = jax.value_and_grad(mean)(np.float32(6))
    assert value == pytest.approx(0.35571, rel=1e-3)
    assert gradient == pytest.approx(0.1312, rel=2e-2)


@pytest.mark.slow
def test_a_smooth_error_on_a_fine_grid_is_not_taken_for_a_root():
    grid = np.arange(1, 5001) / 5001

    def F(u):
        return jnp.diff(jnp.pad(u, 1), 2) + 2 / 5001**2

    solution = jk.solve(F, 1.2 * grid * (1 - grid))
    assert_relatively_close(solution.x, grid * (1 - grid))


def matrix_of(shape, condition, seed=0):
    left, _, right = np.linalg.svd(np.random.default_rng(seed).normal(size=shape), False)
    return left * np.geomspace(1, 1 / condition, min(shape)) @ right


@pytest.mark.parametrize("n", [150, 600])
@pytest.mark.slow
def test_an_ill_conditioned_linear_system(n):
    matrix = matrix_of((n, n), 1e6)
    target = matrix @ np.linspace(1, 2, n)

    def total(target):
        x = jk.solve(lambda x: matrix @ x - target, np.zeros(n)).x
        return x.sum(), x

    gradient, x = jax.grad(total, has_aux=True)(target)
    assert_close(x, np.linspace(1, 2, n))
    assert_relatively_close(gradient, np.linalg.solve(matrix.T, np.ones(n)), 1e-6)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        *((shape, "f8") for shape in [(8, 8), (30, 6), (100, 100), (80, 200)]),
        *((shape, "f4") for shape in [(6, 30), (100, 100), (200, 80)]),
    ],
)
@pytest.mark.slow_except("shape0-f8", "shape1-f8", "shape4-f4")
def test_derivatives_against_dense_references(shape, dtype):
    @jax.jit
    def both(matrix, change, weights):
        def x(p):  # the start is the root, so only the linear solve is on trial
            return jk.solve(lambda x: matrix @ x - p, jnp.zeros(shape[1], dtype), RGFBK, atol=0).x

        zero = jnp.zeros_like(change)
        return jax.jvp(x, (zero,), (change,))[1], jax.grad(lambda p: weights @ x(p))(zero)

    eps, random = np.finfo(dtype).eps, np.random.default_rng(0)
    for condition in (1, eps**-0.25, eps**-0.55, eps**-1.5):
        matrix = matrix_of(shape, condition).astype(dtype)
        change = matrix @ random.normal(size=shape[1]).astype(dtype)
        weights = random.normal(size=shape[0]).astype(dtype) @ matrix
        inverse = np.linalg.pinv(matrix.astype(float), 1e-30)
        for found, true in zip(
            both(matrix, change, weights), (inverse @ change, weights @ inverse), strict=True
        ):
            error = np.linalg.norm(found - true) / np.linalg.norm(true)
            assert error < 200 * condition * eps or (np.isnan(error) and condition * eps > 1)


@pytest.mark.slow
def test_float32_vandermonde():
    matrix = np.vander(np.linspace(0, 1, 100), 6).astype("f")

    def x(c):
        return jk.solve(lambda x: matrix @ x - matrix @ c, np.zeros(6, "f")).x

    assert_close(jax.jacfwd(x)(np.array([1, -1] * 3, "f")), np.eye(6), 2e-2)


@pytest.mark.slow
def test_a_tall_system_needs_no_second_derivative():
    def y(p):
        def F(v):
            return jnp.stack([v[0] + jnp.abs(v[0]) ** 1.5, v[1] - p, v[1] ** 2 - p**2])

        return jk.solve(F, [0, 1]).x[1]

    assert_close([jax.grad(y)(2.0), jax.jvp(y, (2.0,), (1.0,))[1]], [1, 1])


@pytest.mark.slow
def test_an_unused_last_resort_takes_no_memory_for_each_member():
    def total(load):
        return jk.solve(chain, jnp.zeros(1000), args=load).x.sum()

    program = jax.jit(jax.vmap(jax.grad(total))).lower(np.ones((100, 1000))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * 1000**2 / 4


@pytest.mark.parametrize("way", ["matrix-free", "sparse", "blocks"])
@pytest.mark.slow
def test_units_in_which_the_squares_of_j_leave_the_range(way):
    true, levels = jnp.linspace(1, 2, 600), np.arange(2400) % 600

    def chain(x):
        return 1e-3 * x**3 - jnp.diff(jnp.pad(x, 1), 2)

    def solve(unit):
        if way == "blocks":
            F = jk.rows(lambda x, level: unit * (x[level] ** 2 - true[level] ** 2), levels)
            return jk.least_squares(F, np.ones(600))
        method = jk.newton() if way == "sparse" else None
        return jk.solve(lambda x: unit * (chain(x) - chain(true)), np.ones(600), method)

    usual, *extreme = map(solve, jnp.array([1, 1e-200, 1e200]))
    for solution in extreme:
        assert solution.steps <= usual.steps + 3
        assert_relatively_close(solution.x, true)


@pytest.mark.parametrize(
    ("rows", "unknowns", "by_rows"),
    [(5, 20, False), (300, 600, False), (1200, 600, False), (1200, 600, True)],
)
@pytest.mark.slow
def test_roots_of_systems_that_are_not_square_in_mixed_units(rows, unknowns, by_rows):
    random = np.random.default_rng(0)
    reads = np.stack([np.arange(rows) % unknowns, random.integers(unknowns, size=rows)], axis=1)
    units, true = 10 ** random.uniform(-9, 9, rows), random.uniform(1, 2, unknowns)

    def model(x, read):
        return 3 * x[read[0]] + x[read[1]] + 0.3 * jnp.sin(x[read[1]])

    wanted, sizes = model(true, reads.T), 10 ** random.uniform(-5, 5, unknowns)
    F = jk.rows(lambda x, row: row[0] * (model(x / sizes, row[1]) - row[2]), (units, reads, wanted))
    solution = jk.solve(F if by_rows else lambda x: F(x), sizes / 2)
    assert_relatively_close(model(solution.x / sizes, reads.T), wanted)
