"""F built on other libraries, whose operations are opaque to us."""

import itertools

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxkacz as jk
from tests.support import assert_close, count_compilations

# Their own use of deprecated JAX is not ours to fix.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

TIMES = np.array([0.5, 1.0, 2.0])


def by_diffrax(rate, solver=None, start=1.0, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        solver or diffrax.Tsit5(),
        *(0.0, 2.0, 0.05, start, rate),
        saveat=diffrax.SaveAt(ts=TIMES),
        **options,
    ).ys


@equinox.filter_custom_vjp
def _decay(rate, times):
    return jnp.exp(-rate * times)


_decay.def_fwd(lambda perturbed, rate, times: (jnp.exp(-rate * times), None))
_decay.def_bwd(lambda _, w, perturbed, rate, times: -w @ (times * jnp.exp(-rate * times)))


def by_optimistix(rate):
    solver = optimistix.Newton(1e-12, 1e-12)
    return 1 / optimistix.root_find(lambda y, k: jnp.log(y) - k * TIMES, solver, TIMES, rate).value


def by_heron(square):
    def inexact(y):
        return abs(y * y - square) > 1e-14 * square

    return lax.while_loop(inexact, lambda y: (y + square / y) / 2, 1 + square)


def by_odeint(rate, start=1.0):
    return odeint(lambda y, t, k: -k * y, start, np.r_[0, TIMES], rate, rtol=1e-10, atol=1e-10)[1:]


# Each is exp(-rate · TIMES).
MODELS = {
    "diffrax": by_diffrax,
    "equinox": lambda rate: _decay(rate, jnp.asarray(TIMES)),
    "odeint": by_odeint,
    "batch of odeint": lambda rate: jax.vmap(by_odeint, (None, 0))(rate, jnp.ones(2)).mean(0),
    "diffrax forward": lambda rate: by_diffrax(rate, adjoint=diffrax.ForwardMode()),
    "optimistix": by_optimistix,
    "batch of loops": lambda rate: jax.vmap(by_heron)(jnp.exp(-2 * rate * TIMES)),
    "batch of solves": lambda rate: jax.vmap(
        lambda t: jk.solve(lambda y: y**2 - jnp.exp(-2 * rate * t), 1.0).x
    )(TIMES),
}


def variance(F, rate):
    return jk.covariance(F, rate, absolute_sigma=True)[0, 0]


def exact_variance(rate):
    return 1 / jnp.sum((TIMES * jnp.exp(-rate * TIMES)) ** 2)


CALLS = {
    "default": lambda F, rate: jk.solve(F, 1.0).x,
    "rgfbk": lambda F, rate: jk.solve(F, 1.0, jk.rgfbk()).x,
    "newton": lambda F, rate: jk.solve(F, 1.0, jk.newton()).x,
    "least_squares": lambda F, rate: jk.least_squares(F, 1.0).x,
    "covariance": variance,
}
WAYS = {
    "eager": lambda function: function(0.7),
    "jit": lambda function: jax.jit(function)(0.7),
    "vmap": lambda function: jax.vmap(function)(jnp.array([0.7, 1.5])),
    "grad": lambda function: jax.grad(function)(0.7),
}
SECOND_ORDER = {"least_squares", "covariance"}


def table():
    """Every model meets every call. The ways of calling take turns."""
    for (i, model), (j, call) in itertools.product(enumerate(MODELS), enumerate(CALLS)):
        way = list(WAYS)[(i + j) % len(WAYS)]
        if way == "grad" and call in SECOND_ORDER and "diffrax" in model:
            way = "jit"
        is_smoke = j == 2 * i % len(CALLS) and i < 3
        yield pytest.param(model, call, way, marks=[pytest.mark.smoke] * is_smoke)


@pytest.mark.parametrize(("model", "call", "way"), list(table()))
@pytest.mark.slow_except(
    "equinox-newton-grad",
    "equinox-least_squares-eager",
    "odeint-covariance-vmap",
    "diffrax forward-covariance-eager",
    "optimistix-default-jit",
    "batch of loops-least_squares-jit",
)
def test_table(model, call, way):
    def found(rate):
        return CALLS[call](lambda k: MODELS[model](k) - jnp.exp(-rate * TIMES), rate)

    expected = exact_variance if call == "covariance" else jnp.asarray
    assert_close(WAYS[way](found), WAYS[way](expected))


@pytest.mark.slow
def test_an_implicit_integrator():
    control = diffrax.PIDController(1e-9, 1e-9)

    def F(rate):
        return by_diffrax(rate, diffrax.Kvaerno5(), stepsize_controller=control) - 0.5**TIMES

    assert_close(jk.least_squares(F, 1.0).x, np.log(2))


@pytest.mark.parametrize("kind", [jnp.asarray, float])
@pytest.mark.slow
def test_new_args_of_an_ode_do_not_compile(kind):
    def rate(start):
        def F(rate, start):
            return by_diffrax(rate, start=start)[1] - 1

        return jk.solve(F, 1.0, args=kind(start)).x

    assert_close(rate(3.0), np.log(3))
    with count_compilations() as compilations:
        second = rate(5.0)
    assert_close(second, np.log(5))
    assert not compilations


@pytest.mark.slow
def test_a_derivative_that_needs_more_than_f_has_names_the_cause():
    def fit(values):
        return jk.least_squares(lambda rate: by_diffrax(rate) - values, 1.0).x

    with pytest.raises(TypeError, match=r"second derivatives.*ForwardMode") as caught:
        jax.eval_shape(jax.grad(fit), 0.5**TIMES)
    assert str(caught.value.__cause__)


@pytest.mark.smoke
def test_a_callback_that_closes_over_a_loop_variable():
    def sweep():
        for volume in (8.0, 27.0):

            def on_host(x):
                return np.asarray(x) ** 3 - volume  # noqa: B023

            @jax.custom_jvp
            def F(x):
                return jax.pure_callback(on_host, x, x, vmap_method="sequential")

            F.defjvp(lambda x, dx: (F(*x), 3 * x[0] ** 2 * dx[0]))
            yield float(jk.solve(F, 1.0).x)

    assert_close([*sweep(), *sweep()], [2, 3, 2, 3])


@pytest.mark.slow
def test_rules_of_the_third_order_are_read_anew():
    def curvature(rate):
        grow = jax.custom_jvp(lambda x: jnp.exp(rate * x))
        grow.defjvp(lambda x, dx: (grow(*x), rate * grow(*x) * dx[0]))

        def fit(scale):
            values = scale * jnp.array([3.0, 1, 4])
            return jk.least_squares(lambda k: grow(k * jnp.array([0.2, 0.6, 1])) - values, 0.5).x

        return jax.jit(jax.jacfwd(jax.jacfwd(fit)))(1.0)

    assert_close([3 * -0.413864, -0.413864], [curvature(1.0), curvature(3.0)])


@pytest.mark.parametrize("rate", [1.0, 1e-12], ids=["by differences", "too small for them"])
@pytest.mark.slow
def test_a_tall_fit_with_a_vjp_alone_is_exact(rate):
    times = np.linspace(0, 2, 40)
    values = 2 * np.exp(-0.7 * times) + np.random.default_rng(0).normal(0, 0.3, 40)

    def pull(p, weights):
        decay = weights * np.exp(-p[1] * times)
        return np.array([decay.sum(), -p[0] * times @ decay])

    def model(p):
        return p[0] * jnp.exp(-p[1] * times)

    opaque = jax.custom_vjp(model)
    opaque.defvjp(
        lambda p: (model(p), p),
        lambda p, weights: (jax.pure_callback(pull, p, p, weights, vmap_method="sequential"),),
    )
    fit = jk.least_squares(lambda p: opaque(p) - values, [1, rate])
    assert fit.success
    assert np.abs(pull(np.asarray(fit.x), np.asarray(model(fit.x)) - values)).max() < 1e-9
