"""Small systems on which solvers are known to report the wrong outcome."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from tests.support import METHODS, assert_close, assert_fails_soon, quiet_solve

# Each case is a branch of one function, so that a method compiles once for all of them.
SCALAR = {
    "cube": lambda x: x**3,
    "no root": lambda x: x**2 + 1,
    "constant": lambda x: jnp.ones_like(x),
    "flat start": lambda x: x**2 - 2 * x,
    "far start": lambda x: x**3 + x - 5,
    "tiny": lambda x: 1e-12 * (x - 1),
    "tiny and far": lambda x: 1e-12 * (x**3 + x - 5),
    "huge": lambda x: 1e20 * (x - 1),
    "vanishing": lambda x: 1e-25 * (x - 1),
    "line": lambda x: x - 1,
    "two": lambda x: x**2 - 2,
    "huge two": lambda x: 1e20 * (x**2 - 2),
    "level": jnp.arctan,
    "near miss": lambda x: x**2 + 1e-7,
    "fading": lambda x: jnp.exp(-x),
}


def scalar(x, case):
    return jax.lax.switch(case, list(SCALAR.values()), x)


def solve_scalar(name, x0, method, **options):
    return quiet_solve(scalar, x0, method, args=np.int32(list(SCALAR).index(name)), **options)


every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
main_methods = pytest.mark.parametrize(
    "method", [METHODS[name] for name in ("rgfbk", "rb_cnk", "accelerated")], ids=lambda _: ""
)


@pytest.mark.parametrize("x0", [300.0, 500.0, 650.0])
def test_a_restart_where_F_underflows_finds_no_root(x0):
    solution = solve_scalar("fading", x0, None)
    assert solution.status == jk.Status.STALLED
    assert solution.residual_norm > 0


@every_method
@pytest.mark.slow_except("rgfbk", "rb_cnk", "nk", "accelerated", "default")
def test_scalar_equations(method):
    at_root = solve_scalar("cube", 0.0, method)
    assert at_root.success
    assert at_root.steps == 0

    for name in ("no root", "constant", "near miss", "fading"):
        solution = solve_scalar(name, 1.0, method)
        assert_fails_soon(solution)
        assert solution.residual_norm == pytest.approx(abs(SCALAR[name](solution.x)))
        assert solution.residual_norm <= abs(SCALAR[name](1.0))

    flat = solve_scalar("flat start", 1.0, method)
    assert flat.success == (
        method is None or method is METHODS["accelerated"]
    )  # they try other starts
    assert min(abs(flat.x), abs(flat.x - 2)) < 1e-5 if flat.success else flat.steps < 2000

    solvable = [("far start", 1e5, 1.5159802), ("tiny and far", 1e5, 1.5159802), ("tiny", 0.0, 1)]
    for name, x0, root in [*solvable, ("two", 1, 2**0.5), ("huge two", 1, 2**0.5)]:
        solution = solve_scalar(name, x0, method)
        assert solution.success, name
        assert abs(solution.x - root) < 1e-5, name

    for name in ("line", "level"):
        solution = solve_scalar(name, np.inf, method)
        assert (solution.status, solution.steps) == (jk.Status.NONFINITE, 0)


@every_method
@pytest.mark.slow_except("rgfbk", "rb_cnk", "nk", "accelerated", "default")
def test_float32_at_extreme_scales(method):
    for name, root in [("huge", 1), ("vanishing", 1), ("huge two", 2**0.5)]:
        solution = solve_scalar(name, np.float32(0.5), method)
        assert solution.success, name
        assert solution.x.dtype == np.float32
        assert abs(solution.x - root) < 1e-5, name


@main_methods
def test_unreachable_tolerance_stalls_at_the_root(method):
    solution = solve_scalar("two", np.float32(1), method, atol=1e-8)
    assert solution.status == jk.Status.STALLED
    assert abs(solution.x - 1.4142135) < 3e-7
    assert "rounding" in solution.message


def shifted(x, target):
    return x - target


@pytest.mark.parametrize("name", ["rgfbk", "rbwnk", "mr_bsnk", "nk", "nrk", "accelerated"])
@pytest.mark.slow_except("rgfbk", "nk", "accelerated")
def test_one_row_in_ten_thousand(name):
    x0 = jnp.zeros(10_000)
    poisoned = quiet_solve(shifted, x0, METHODS[name], args=x0.at[7777].set(np.nan))
    assert (poisoned.status, poisoned.steps) == (jk.Status.NONFINITE, 0)
    assert np.isnan(poisoned.residual_norm)

    for size in (1, 1e-3):
        target = x0.at[777].set(size)
        assert_close(jk.solve(shifted, x0, METHODS[name], args=target).x, target)


@every_method
@pytest.mark.slow_except("rgfbk", "rb_cnk", "accelerated")
def test_complex_root(method):
    assert_close(jk.solve(lambda z: z**2 + 1, 1 + 1j, method).x, 1j)


@main_methods
@pytest.mark.slow_except("2")
def test_underdetermined_gives_the_nearest_root(method):
    assert_close(jk.solve(lambda v: v[0] + v[1] / 2 - 1, (0, 0), method).x, (0.8, 0.4))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


@jax.custom_vjp
def foreign_cube(x):
    return jax.pure_callback(lambda x: x**3, x, x, vmap_method="sequential")


def foreign_backward(x, cotangent):
    return (
        jax.pure_callback(lambda x, c: 3 * x**2 * c, x, x, cotangent, vmap_method="sequential"),
    )


foreign_cube.defvjp(lambda x: (foreign_cube(x), x), foreign_backward)


@main_methods
@pytest.mark.parametrize("function", [cube, foreign_cube])
@pytest.mark.slow_except("cube-0", "foreign_cube-2")
def test_function_with_only_a_vjp(method, function):
    assert_close(jk.solve(lambda x: function(x) - 8, 1, method).x, 2)


@pytest.mark.parametrize("method", [jk.rgfbk(), None], ids=["rgfbk", "default"])
@pytest.mark.slow_except("default")
def test_each_member_of_a_batch_is_as_if_alone(method):
    def F(x, p):
        return x**2 - p

    values = jnp.array([4.0, 9.0, -1.0])
    batch = jax.vmap(lambda p: jk.solve(F, 2.0, method, args=p))(values)
    assert batch.success.tolist() == [True, True, False]
    assert batch.steps[0] == 0
    assert_close(batch.x[:2], np.array([2, 3]))
    alone = quiet_solve(F, 2.0, method, args=values[1])
    assert (batch.steps[1], batch.x[1]) == (alone.steps, pytest.approx(float(alone.x), rel=1e-12))
    assert_fails_soon(jax.tree.map(lambda leaf: leaf[2], batch))


def scaled_rows(x, scales):
    return scales * (x**3 + x - 2)


@main_methods
@pytest.mark.slow_except("0", "2")
def test_a_row_is_not_hidden_by_the_scale_of_another(method):
    for scales in ([1, 1], [1, 1e-12], [1e15, 1], [1e-9, 1e-18]):
        solution = quiet_solve(scaled_rows, [3.0, 3.0], method, args=np.array(scales, float))
        assert solution.success or (method is not METHODS["accelerated"] and scales != [1, 1])
        assert not solution.success or np.allclose(solution.x, 1, atol=1e-5)


def test_a_row_of_pure_rounding_error_does_not_block_success():
    def F(x):
        return jnp.stack([x**2 - 2, jnp.full_like(x, 0.1 + 0.2 - 0.3)])

    assert_close(jk.solve(F, 1.0, jk.rgfbk(2, 2)).x, 2**0.5)


@pytest.mark.parametrize(
    ("size", "repeats", "way"),
    [
        (2, 2, "alone"),
        (2, 3, "alone"),
        (2, 2, "batch"),
        (10, 2, "batch"),
        (70, 2, "sparse"),
        (10, 2, "alone"),
        (2, 3, "batch"),
    ],
)
@pytest.mark.slow
def test_redundant_equations_do_not_throw_x_along_the_null_space(size, repeats, way):
    """Two unknowns appear only in one sum, so J is singular everywhere but for its rounding."""

    def F(x, total, weight):
        both = weight * x[0] + x[1]
        said = [form(both) - form(total) for form in (jnp.positive, lambda s: s**3, jnp.exp)]
        return jnp.concatenate([jnp.stack(said[:repeats]), x[2:] ** 3 + x[2:] - total])

    pattern = np.eye(size) + np.pad(np.ones((2, 2)), (0, size - 2))
    method = jk.newton(sparsity=pattern) if way == "sparse" else None

    def root(args):
        return jk.solve(F, np.r_[1.0, 2.0, np.ones(size - 2)], method, args=args)

    random = np.random.default_rng(0)
    totals, weights = random.normal(3, 0.3, 300), np.r_[np.ones(150), random.uniform(0.5, 2, 150)]
    every = jax.vmap(root) if way == "batch" else lambda args: jax.lax.map(root, args)
    solutions = jax.jit(every)((totals, weights))
    assert solutions.success.all()
    assert_close(weights * solutions.x[:, 0] + solutions.x[:, 1], totals, 1e-6)
    assert abs(solutions.x).max() < 1000
