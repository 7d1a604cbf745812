"""The plain loops are only shortcuts: what they accept, the full test accepts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from jaxkacz._driver.inputs import Inputs
from jaxkacz._fitting import plan_for_fit, read_fit_problem
from jaxkacz._goals.goal import Hints
from jaxkacz._newton.plain_fit import plain_fit
from jaxkacz._newton.plain_root import plain_root
from jaxkacz._options import plan_for_root, read_fit, read_problem, read_settings
from jaxkacz._tracing.program import all_equations

MEMBERS = 3000
DTYPES = ["f8", pytest.param("f4", marks=pytest.mark.slow)]


def shapes(u, kinds):
    """Besides easy ones: a fold, poles, saturation, a tail, a kink, a jump and coarse rounding."""
    easy = u + u**3, jnp.sinh(u), jnp.arctan(u)
    hard = u**2, jnp.tan(u), 1 / (1 + jnp.exp(-u)) - 1, jnp.exp(-(u**2)), jnp.abs(u)
    return jax.lax.select_n(kinds, *easy, *hard, u + 1e-3 * jnp.sign(u), (u + 1e3) - 1e3)


def F(x, data):
    mixing, kinds, offsets, units, values = data
    return mixing @ shapes(x / units - offsets, kinds) - values


def members(m, n, dtype):
    """Starts and data. Many have a solution at a hard place, or just miss having one."""
    random = np.random.default_rng(m)

    def sometimes(share, values, otherwise=0):
        return np.where(random.uniform(size=values.shape) < share, values, otherwise)

    size = MEMBERS, n
    kinds = sometimes(0.4, random.integers(3, 10, size), random.integers(0, 3, size))
    offsets = sometimes(0.2, 10 ** random.uniform(0, 8, size))
    units = sometimes(0.3, 10 ** random.uniform(-6, 6, size), 1)
    mixing = np.eye(m, n) + sometimes(0.5 if m == n else 1, random.normal(0, 0.5, (MEMBERS, m, n)))
    true = sometimes(0.7, random.normal(size=size))
    aimed = sometimes(0.8, np.asarray(jax.vmap(shapes)(true, kinds)))
    aimed -= sometimes(0.1, 10 ** random.uniform(-12, -2, size))
    noise = (m > n) * sometimes(0.9, 10 ** random.uniform(-4, 0, (MEMBERS, 1)))
    values = np.einsum("kij,kj->ki", mixing, aimed) + noise * random.normal(size=(MEMBERS, m))
    away = random.normal(size=size) * random.choice([0, 1e-3, 0.3, 1, 40], size)
    x0 = units * (offsets + sometimes(0.9, true + away))
    numbers = (part.astype(dtype) for part in (x0, mixing, offsets, units, values))
    x0, mixing, *rest = numbers
    return x0, (mixing, kinds.astype(np.int32), *rest)


def both_verdicts(loop, x0, data):
    settings = read_settings(x0, None, None, None, 1000, None)
    if loop is plain_root:
        system, method = read_problem(F, x0, None, settings, (data,), False)
        plan = plan_for_root(system, method, settings, (data,))
    else:
        fit = read_fit(F, None, "linear", 1.0, None)
        system, _ = read_fit_problem(F, x0, None, settings, fit, (data,), False)
        plan = plan_for_fit(system, None, settings, fit, (data,))
    end = loop(Inputs(system.F, x0, None, plan))
    full = plan.goal.test(system, end.best, Hints(x0, first_norm=system.norm(x0)))
    return end.status == jk.Status.CONVERGED, full.success


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("loop", "m"), [(plain_root, 3), (plain_fit, 12)], ids=["root", "fit"])
def test_what_a_plain_loop_accepts_the_full_test_accepts(loop, m, dtype):
    each = jax.jit(lambda given: jax.lax.map(lambda own: both_verdicts(loop, *own), given))
    plain, full = map(np.asarray, each(members(m, 3, dtype)))
    assert 0.1 < plain.mean() < 0.9
    assert np.flatnonzero(plain & ~full).tolist() == []


def test_members_in_doubt_get_the_drivers_result_and_the_others_its_steps():
    def solve(x0, load, **options):
        return jk.solve(lambda x: x**3 - 2 * x - load, x0, **options)

    random = np.random.default_rng(0)
    starts, loads = random.normal(0, 2, (2, 1000))
    batch = jax.jit(jax.vmap(solve))(starts, loads)
    # A history is kept only by the driver.
    driven = jax.jit(lambda *both: jax.lax.map(lambda own: solve(*own, history=1), both))
    alone = driven(starts, loads)
    assert batch.success.all()
    np.testing.assert_allclose(batch.x**3 - 2 * batch.x, loads, atol=1e-6)
    is_short = np.asarray(alone.steps <= 8)  # rounding decides where a long wander leads
    assert 0.5 < is_short.mean() < 0.95
    np.testing.assert_array_equal(batch.steps[is_short], alone.steps[is_short])
    np.testing.assert_allclose(batch.x[is_short], alone.x[is_short], rtol=1e-12)


def test_an_easy_eager_fit_holds_one_copy_of_its_model():
    """So a solve inside the model is compiled once."""
    t = np.linspace(0, 1, 20)
    settings, x0 = read_settings(jnp.ones(2), None, None, None, 100, None), jnp.ones(2)

    def misfit(p):
        return p[0] * jax.lax.cbrt(t + p[1]) - t

    fit = read_fit(misfit, None, "linear", 1.0, None)
    system, _ = read_fit_problem(misfit, x0, None, settings, fit, (), False)
    inputs = Inputs(system.F, x0, None, plan_for_fit(system, None, settings, fit, ()))
    traced = jax.make_jaxpr(plain_fit)(inputs)
    assert sum(step.primitive.name == "cbrt" for step in all_equations(traced)) == 1
