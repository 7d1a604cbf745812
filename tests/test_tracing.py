"""A solve sees the F that its caller would see, and compiles once for each structure."""

import argparse
import gc
import pickle
import types
import weakref
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxkacz as jk
from jaxkacz._tracing import capture
from tests.support import assert_close, count_compilations

RGFBK = jk.rgfbk()


def assert_follows(solve, expected, values=(4.0, 9.0, 6.25)):
    """The first value compiles; the others must be seen all the same."""
    assert_close(solve(values[0]), expected(values[0]))
    with count_compilations() as compilations:
        results = [solve(value) for value in values[1:]]
    assert_close(results, [expected(value) for value in values[1:]])
    assert not compilations


class Slotted:
    __slots__ = ("p",)


class Base:
    p = 0.0


@pytest.mark.parametrize("holder", [argparse.Namespace(), Slotted(), types.ModuleType("m"), Base])
@pytest.mark.smoke
def test_attributes(holder):
    reader = type("Derived", (Base,), {})() if holder is Base else holder

    def F(x):
        return x**2 - reader.p

    def solve(p):
        holder.p = p
        return jk.solve(F, 1.0, RGFBK).x

    assert_follows(solve, np.sqrt)


INSIDE = {
    "scan": lambda x, p: lax.scan(lambda c, a: (c - a * p, c), x, jnp.full(2, 0.5))[0],
    "cond": lambda x, p: lax.cond(x > -1, lambda: x - p, lambda: x),
    "while": lambda x, p: lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] - p), (0, x))[1],
    "checkpoint": lambda x, p: jax.checkpoint(lambda x: x - p)(x),
    "grad": lambda x, p: jax.grad(lambda x: x**2 / 2 - p * x)(x),
    "relu": lambda x, p: jax.nn.relu(x) - p,
    "array in jit": lambda x, p: jax.jit(lambda x: x - np.full(2, p) @ jnp.array([1, 0]))(x),
    "callback": lambda x, p: (jax.debug.callback(lambda: None), x - p)[1],
}


@pytest.mark.parametrize("name", INSIDE)
@pytest.mark.smoke
@pytest.mark.slow_except("scan", "cond", "relu", "array in jit")
def test_new_lambdas_with_values_inside_control_flow(name):
    assert_follows(lambda p: jk.solve(lambda x: INSIDE[name](x, p), 1.0, RGFBK).x, lambda p: p)


def test_a_large_array_changed_in_place_and_a_reference():
    table, reference = np.zeros(300_000), jax.new_ref(jnp.zeros(()))

    def solve(p):
        table[-1] = p
        reference[...] = 2 * p
        return jk.solve(lambda x: x - jnp.sum(table) - reference[...], 1.0, RGFBK).x

    assert_follows(solve, lambda p: 3 * p)


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
@pytest.mark.smoke
@pytest.mark.slow_except("vjp")
def test_derivative_rules_are_read_anew(mode):
    """The rule is wrong on purpose, so that the derivative shows which value it read."""
    rule = argparse.Namespace()
    if mode == "jvp":
        line = jax.custom_jvp(lambda x: x)
        line.defjvp(lambda x, dx: (line(*x), rule.slope * dx[0]))
    else:
        line = jax.custom_vjp(lambda x: x)
        line.defvjp(lambda x: (line(x), None), lambda _, w: (rule.slope * w,))

    def gradient(slope):
        rule.slope = slope
        return jax.grad(lambda p: jk.solve(lambda x: line(x) - p, 2.0, RGFBK).x)(2.0)

    assert_close([gradient(4.0), gradient(9.0), gradient(4.0)], [1 / 4, 1 / 9, 1 / 4])


def test_a_rule_cannot_cover_what_its_function_closes_over():
    def root(p):
        shifted = jax.custom_jvp(lambda x: x - p)
        shifted.defjvp(lambda x, dx: (x[0] - p, dx[0]))
        return jk.solve(shifted, 1.0, RGFBK).x

    with pytest.raises(TypeError, match="closes over"):
        jax.grad(root)(2.0)


class Heat:
    def __init__(self):
        self.state, self.dt = jnp.linspace(1, 2, 5), 0.1

    def F(self, u):
        return u - self.state + self.dt * u


def test_time_stepping_compiles_once():
    model, expected = Heat(), np.linspace(1, 2, 5)
    jk.solve(model.F, model.state, jk.accelerated())
    with count_compilations() as compilations:
        for step in range(200):
            model.dt = 0.01 + step / 1e4
            model.state = jk.solve(model.F, model.state, jk.accelerated()).x
            expected = expected / (1 + model.dt)
    assert not compilations
    assert_close(model.state, expected)


def test_options_are_values_too():
    def solve(p):
        method = jk.rgfbk(relaxation=1 + p / 100)
        options = {"key": int(p), "atol": 1e-9 * p, "max_steps": 100 + int(p), "bounds": (0, p)}
        return jk.solve(lambda x, p: x**2 - p, 1.0, method, args=p, **options).x

    assert_follows(solve, np.sqrt)


@pytest.mark.slow
def test_old_programs_and_arrays_are_released():
    target = jnp.arange(3.0)
    jk.solve(lambda x, target=target: x - target, np.zeros(3), RGFBK)
    array, programs = weakref.ref(target), []
    del target

    @capture.compiled
    def evaluate(function, x):
        return function(x)

    for power in range(3 * capture._KEPT_PROGRAMS):
        function, _ = capture.capture(lambda x, power=power: x**power, 1.0)
        assert evaluate(function, 1.0) == 1
        programs.append(weakref.ref(function.program))
    gc.collect()
    assert array() is None
    assert sum(program() is not None for program in programs) <= capture._KEPT_PROGRAMS + 1


def test_python_numbers_mean_what_they_mean_to_python():
    assert_close(jk.solve(lambda x, k: x - 2**-k, 0.0, RGFBK, args=2).x, 0.25)
    with jax.enable_x64(False):
        assert_close(jk.solve(lambda x, n: x - n * n / 1e10, 0.0, RGFBK, args=100_000).x, 1)
    assert_close(jk.solve(lambda x, p: x - (p if p > 0 else 1), 0.0, RGFBK, args=3.0).x, 3)


def test_a_function_may_take_its_numbers_for_arrays():
    def F(x, p, table, count):
        return x[:count] - p.astype(x.dtype) - table.at[0].set(1)[0]

    solution = jk.solve(F, np.zeros(1), RGFBK, args=(2.0, np.zeros(2), 1))
    assert_close(solution.x, np.array([3]))


def test_jitted_functions_and_methods():
    @chex.dataclass(mappable_dataclass=False)
    class Model:
        p: float

        @jax.jit
        def F(self, x):
            return x**2 - self.p

    @partial(jax.jit, static_argnums=1)
    @chex.assert_max_traces(n=1)
    def G(x, name):
        return x - len(name)

    assert_follows(lambda p: jk.solve(Model(p=p).F, 1.0, RGFBK).x, np.sqrt)
    for _ in range(2):
        assert_close(jk.solve(G, 1.0, RGFBK, args="four").x, 4)


@pytest.mark.parametrize("wrap", [lambda F: F, jax.jit], ids=["plain", "jitted"])
def test_arrays_in_a_closure_are_not_compiled_in(wrap):
    matrix = jnp.eye(300) + 0.001 * np.random.default_rng(0).normal(size=(300, 300))
    F = wrap(lambda x: matrix @ x - 1)
    traced = jax.make_jaxpr(lambda: jk.solve(F, np.zeros(300), RGFBK).x)()
    (call,) = (own for own in traced.eqns if own.params.get("name") == "solve_in_one_program")
    assert (300, 300) in [variable.aval.shape for variable in call.invars]


def line(x):
    return x - jnp.array([1.0, 2])


# Each takes one step from 0, of p/10 times the way to the root.
CALLABLES = {
    "schedule": lambda p: jk.rgfbk(1.0, 1.0, lambda step: p / 10),
    "transform": lambda p: jk.rgfbk(1.0, 1.0, 1.0, transform=optax.scale(p / 10)),
    "update": lambda p: jk.kaczmarz(
        lambda sample, key: sample.magnitudes > -p,
        lambda sample, block, key: (
            -p / 10,
            sample.pullback(sample.restrict(sample.residual, block)),
        ),
    ),
}


@pytest.mark.parametrize("name", CALLABLES)
@pytest.mark.slow
def test_callables_given_to_a_method(name):
    def first_step(p):
        return jk.step(line, jk.init(line, np.zeros(2), CALLABLES[name](p))).x

    assert_follows(first_step, lambda p: p / 10 * np.array([1, 2]))


def test_weights_and_rows_are_read_at_each_step():
    now = argparse.Namespace(p=1.0)
    method = jk.rgfbk(1.0, 1.0, 1.0, lambda r: jnp.array([1.0, now.p]))
    F = jk.rows(lambda x, i: x[i] - now.p, np.arange(2))
    state = jk.init(F, np.zeros(2), method)

    def first_step(p):
        now.p = p
        return jk.step(F, jk.init(F, state.x, method)).x

    assert_follows(first_step, lambda p: (p + p**2) / (1 + p**2) * np.array([1, p]))


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_closure_inside_and_outside_jit(self):
        root = self.variant(lambda p: jk.solve(lambda x: jnp.arctan(x - p), 0.0).x)
        assert_close([root(1.0), root(5.0)], [1, 5])


@pytest.mark.slow
def test_outside_a_trace_only_the_stages_that_run_are_compiled():
    def F(x, p):
        return jnp.arctan(x - p) + 0 * x**7

    with count_compilations() as compilations:
        assert_close(jk.solve(F, np.zeros(99), args=0.5).x, np.full(99, 0.5))
        assert len(compilations) == 1
        assert_close(jk.solve(F, np.zeros(99), args=50.0).x, np.full(99, 50))
        assert len(compilations) > 1


@pytest.mark.slow
def test_other_generators():
    with jax.default_prng_impl("rbg"):
        for key in (None, jax.random.key(1), jax.random.PRNGKey(1), jnp.int32(1)):
            assert_close(jk.solve(line, np.zeros(2), RGFBK, key=key).x, np.array([1, 2]))


@pytest.mark.parametrize(
    ("mode", "method"),
    [(jax.debug_nans, None), (jax.debug_nans, jk.accelerated()), (jax.disable_jit, jk.rgfbk())],
)
@pytest.mark.slow
def test_debugging_modes(mode, method):
    def F(x):
        return jnp.arctan(x) - 0.3

    with mode(True):
        state = jk.init(F, np.full(3, 5.0), method, history=5)
        for _ in range(15):
            state = jk.step(F, state)
    assert state.steps == 15 or state.done


@pytest.mark.smoke
def test_pickling_and_exporting():
    for method in (RGFBK, jk.rbwnk(), jk.md_bsnk(), jk.mrnabk(), jk.accelerated(), jk.newton()):
        copy = pickle.loads(pickle.dumps(method))
        assert jax.tree.structure(copy) == jax.tree.structure(method)
    exported = jax.export.export(jax.jit(lambda x: jk.solve(line, x, RGFBK)))(np.zeros(2))
    solution = jax.export.deserialize(exported.serialize()).call(np.zeros(2))
    assert solution.success
    assert_close(solution.x, np.array([1, 2]))
