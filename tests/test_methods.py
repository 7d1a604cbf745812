"""The Kaczmarz methods against plain NumPy and the published counts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxkacz as jk
from tests.support import (
    METHODS,
    assert_close,
    bent,
    bent_row,
    bent_system,
    quiet_solve,
    solve_problem,
)

SIZES = (2000, 4000, 6000, 8000, 10000)
PAPER = {
    "rgfbk": ((74, 75, 75, 76, 76), 3),
    "rbwnk": ((140, 141, 141, 142, 147), 1),
    "rb_cnk": ((147, 150, 158, 160, 158), 1),
}


@pytest.mark.parametrize("column", [0, 2, 4], ids=SIZES[::2])
@pytest.mark.parametrize("name", PAPER)
@pytest.mark.slow_except("rgfbk-2000", "rbwnk-2000", "rb_cnk-2000")
def test_counts_of_the_papers_table(name, column):
    counts, slack = PAPER[name]
    solution = solve_problem(jk.problems.h_equation(SIZES[column], form="fft"), METHODS[name])
    assert abs(solution.steps - counts[column]) <= slack
    assert solution.x.mean() == pytest.approx(2 / 0.9 * (1 - 0.1**0.5), abs=1e-6)


@pytest.mark.slow
def test_the_papers_count_holds_for_every_seed():
    problem = jk.problems.h_equation(10_000, form="fft")
    steps = [solve_problem(problem, jk.rgfbk(), key=key).steps for key in range(20)]
    assert np.abs(np.array(steps) - 76).max() <= 3


@pytest.mark.parametrize(("m", "steps"), [(50, 21), (500, 24)])
def test_published_counts_of_mrnabk(m, steps):
    assert solve_problem(jk.problems.h_equation(m), jk.mrnabk(), atol=1e-3).steps == steps


@pytest.mark.slow
def test_default_hands_over_soon_where_rgfbk_is_slow():
    problem = jk.problems.broyden(1000)
    assert solve_problem(problem).steps < 60 < 250 < solve_problem(problem, jk.rgfbk()).steps


@pytest.mark.parametrize("m", [50, 500])
@pytest.mark.slow_except("50")
def test_default_is_rgfbk_alone_where_that_does_well(m):
    problem = jk.problems.h_equation(m)
    alone = solve_problem(problem, jk.rgfbk(), history=300)
    tolerance = 1e-6 + 1e-8 * alone.history[0]
    assert alone.history[alone.steps] <= tolerance < alone.history[alone.steps - 1]
    assert_close(solve_problem(problem, history=300).history, alone.history, 1e-9)


def averaged(jacobian, residual, weights):
    gradient = jacobian.T @ weights
    return -(weights @ residual) / (gradient @ gradient) * gradient


def capped(residual):
    return residual**2 >= (np.max(residual**2) + np.mean(residual**2)) / 2


def top(residual, count):
    return np.abs(residual) >= np.sort(np.abs(residual))[-count]


def step_size(step):
    return 1.5 / (1 + step)


# One step of each deterministic rule, from the Jacobian J, the residual r and the step count k.
PLAIN = {
    "rgfbk": (jk.rgfbk(1.0, 5), lambda J, r, k: 1.2 * averaged(J, r, r * top(r, 5))),
    "weights": (
        jk.rgfbk(1.0, 5, 0.7, jnp.sign),
        lambda J, r, k: 0.7 * averaged(J, r, np.sign(r) * top(r, 5)),
    ),
    "schedule": (jk.rgfbk(1.0, 1.0, step_size), lambda J, r, k: step_size(k) * averaged(J, r, r)),
    "transform": (
        jk.rgfbk(1.0, 1.0, 1.0, transform=optax.clip(0.1)),
        lambda J, r, k: np.clip(averaged(J, r, r), -0.1, 0.1),
    ),
    "rbwnk": (jk.rbwnk(power=3), lambda J, r, k: averaged(J, r, np.abs(r) * r * capped(r))),
    "rb_cnk": (jk.rb_cnk(), lambda J, r, k: -np.linalg.pinv(J[capped(r)]) @ r[capped(r)]),
    "mrnabk": (jk.mrnabk(), lambda J, r, k: averaged(J, r, r * (r**2 >= 0.1 * np.max(r**2)))),
    "mrnk": (jk.mrnk(), lambda J, r, k: averaged(J, r, top(r, 1))),
    "nk": (jk.nk(), lambda J, r, k: averaged(J, r, np.arange(len(r)) == k % len(r))),
    "mr_bsnk": (jk.mr_bsnk(pilot_size=1.0), lambda J, r, k: averaged(J, r, top(r, 1))),
    "md_bsnk": (
        jk.md_bsnk(pilot_size=1.0),
        lambda J, r, k: averaged(J, r, top(r / np.linalg.norm(J, axis=1), 1)),
    ),
}


@pytest.mark.parametrize(
    ("name", "form"),
    [*((name, "tall") for name in PLAIN), ("nk", "rows"), ("md_bsnk", "rows"), ("md_bsnk", "wide")],
)
def test_iterates_are_those_of_plain_numpy(name, form):
    method, plain_step = PLAIN[name]
    matrix, target, root = bent_system(*((8, 12) if form == "wide" else (12, 8)))
    F, args = (
        (jk.rows(bent_row, (matrix, target)), ()) if form == "rows" else (bent, (matrix, target))
    )
    x = np.zeros_like(root)
    state = jk.init(F, x, method, args=args, atol=0.0)
    for count in range(15):
        jacobian = np.asarray(matrix) * (1 + 0.3 / np.cosh(x) ** 2)
        x = x + plain_step(jacobian, np.asarray(bent(x, matrix, target)), count)
        state = jk.step(F, state, args=args)
        assert_close(state.x, x, 1e-10)


def linear(x, matrix, target):
    return matrix @ x - target


@pytest.mark.parametrize(("m", "n"), [(30, 12), (12, 30)])
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.slow_except("1-30-12", "1j-12-30")
def test_pseudoinverse_step_on_rank_deficient_blocks(m, n, unit):
    random = np.random.default_rng(m)
    method = jk.kaczmarz(jk.selections.largest(10), jk.updates.pseudoinverse)

    def draw(*shape):
        return random.normal(size=shape) + unit * random.normal(size=shape)

    for rank in (1, 4, 9, 12):
        matrix, target = draw(m, rank) @ draw(rank, n), draw(m)
        state = jk.init(linear, 0 * draw(n), method, args=(matrix, target))
        block = top(target, 10)
        expected = np.linalg.pinv(matrix[block], rcond=1e-12) @ target[block]
        assert_close(jk.step(linear, state, args=(matrix, target)).x, expected, 1e-8)


@pytest.mark.parametrize("name", ["nurk", "nrk"])
@pytest.mark.slow
def test_single_rows_are_drawn_with_the_right_chances(name):
    target, draws = jnp.array([1.0, 2, 3, 4]), 4000

    def F(x):
        return x - target

    def first_step(seed):
        return jk.step(F, jk.init(F, jnp.zeros(4), METHODS[name], key=seed)).x

    chosen = np.asarray(jax.vmap(first_step)(jnp.arange(draws))) != 0
    assert (chosen.sum(axis=1) == 1).all()
    chances = np.full(4, 0.25) if name == "nurk" else target**2 / 30
    assert np.abs(chosen.mean(axis=0) - chances).max() < 4 * 0.5 / draws**0.5


@pytest.mark.slow
def test_pilot_blocks_have_the_size_that_order_statistics_give():
    target = jnp.arange(1.0, 70)

    def F(x):
        return x - target

    def first_step(seed):
        return jk.step(F, jk.init(F, 0 * target, jk.mr_bsnk(), key=seed)).x

    sizes = np.count_nonzero(jax.vmap(first_step)(jnp.arange(2000)), axis=1)
    assert sizes.mean() == pytest.approx((69 + 1) / (6 + 1), rel=0.07)


@pytest.mark.parametrize(
    "weights", ["gaussian", lambda r, key: r * jax.random.uniform(key, r.shape, minval=0.5)]
)
def test_random_weights_converge(weights):
    matrix, target, root = bent_system(20, 5)
    solution = jk.solve(bent, np.zeros(5), jk.rgfbk(weights=weights), args=(matrix, target))
    assert_close(solution.x, root)


def test_one_evaluation_and_one_vjp_a_step():
    calls = []

    @jax.custom_vjp
    def counted(x):
        return x

    def forward(x):
        jax.debug.callback(lambda: calls.append("F"))
        return x, None

    def backward(_, cotangent):
        jax.debug.callback(lambda: calls.append("vjp"))
        return (cotangent,)

    counted.defvjp(forward, backward)
    quiet_solve(lambda x: counted(x**3 - 2), jnp.ones(50), jk.rgfbk(), atol=0.0, max_steps=10)
    jax.effects_barrier()
    assert calls.count("F") == 11
    assert 10 <= calls.count("vjp") <= 11


def test_kaczmarz_step_trains_in_an_optax_chain():
    matrix, target, root = bent_system(40, 6)
    optimizer = optax.chain(jk.kaczmarz_step(optax.constant_schedule(0.9)), optax.clip(5.0))

    @jax.jit
    def train(params, state, rows):
        def loss(params):
            return jnp.mean(bent(params["x"], matrix[rows], target[rows]) ** 2)

        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(gradient, state, params, value=value)
        return optax.apply_updates(params, updates), state

    params = {"x": jnp.zeros(6)}
    state, batches = optimizer.init(params), np.random.default_rng(0).integers(40, size=(200, 8))
    first = np.asarray(1.3 * matrix[batches[0]]), np.asarray(-target[batches[0]])
    assert_close(train(params, state, batches[0])[0]["x"], 0.9 * averaged(*first, first[1]), 1e-12)
    for rows in batches:
        params, state = train(params, state, rows)
    assert_close(params["x"], root, 1e-9)


def test_kaczmarz_step_on_complex_parameters_and_at_a_root():
    step = jk.kaczmarz_step()
    for z, expected in [(1 + 2j, -1 - 1j), (1j, 0)]:
        value, gradient = jax.value_and_grad(lambda z: jnp.vdot(z - 1j, z - 1j).real)(z)
        assert_close(step.update(gradient, step.init(z), value=value)[0], expected)
