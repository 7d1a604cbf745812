"""`init`, `step` and `finish`, and checkpoints."""

import io
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxkacz as jk
from tests.support import assert_close, bent_row, bent_system, quiet_solve

ROSENBROCK = jk.problems.more_garbow_hillstrom()["rosenbrock"]
CASES = {
    "fallback": (ROSENBROCK.F, ROSENBROCK.x0, None),
    "newton": (
        lambda u: u**3 - 1e4 * jnp.diff(jnp.pad(u, 1), 2) - 9,
        np.zeros(99),
        jk.accelerated(),
    ),
    "rows": (
        jk.rows(bent_row, bent_system(3000, 4)[:2]),
        np.zeros(4),
        jk.rgfbk(relaxation=optax.linear_schedule(1.2, 0.8, 20), transform=optax.trace(0.2)),
    ),
}


def restore(file, like):
    with np.load(file) as stored:
        return jax.tree.unflatten(jax.tree.structure(like), list(stored.values()))


@pytest.mark.parametrize("case", CASES)
def test_pausing_and_storing_change_nothing(case):
    F, x0, method = CASES[case]
    options = {"key": 3, "history": 300}
    state = fresh = jk.init(F, x0, method, **options)
    assert state.steps == 0
    assert_close(state.residual_norm, np.linalg.norm(F(x0)), 0.2)

    cut = jk.finish(F, jk.step(F, fresh, steps=5))
    assert_close(cut, quiet_solve(F, x0, method, max_steps=5, **options), 1e-9)

    for steps in np.random.default_rng(0).integers(1, 6, 200):
        file = io.BytesIO()
        np.savez(file, *jax.tree.leaves(jk.step(F, state, steps=steps)))
        file.seek(0)
        state = restore(file, fresh)
    assert state.done
    assert_close(jk.finish(F, state), jk.finish(F, jk.step(F, fresh, steps=10_000)), 0)
    solution = jk.solve(F, x0, method, **options)  # another program, so it rounds differently
    assert state.steps == solution.steps
    assert_close(jk.finish(F, state).x, solution.x, 1e-7)
    if case != "newton":  # an inexact linear solve magnifies that rounding in the history
        assert_close(jk.finish(F, state), solution, 1e-7)


def test_in_the_users_own_jitted_and_batched_loop():
    def F(x, p):
        return x**2 - p

    def run(p):
        state = jk.init(F, 1.0, jk.rgfbk(relaxation=1.0), args=p)
        return jax.lax.scan(lambda s, _: (jk.step(F, s, args=p), s.x), state, length=4)[1]

    newton = [[1, 3 / 2, 17 / 12, 577 / 408], [1, 1, 1, 1]]
    assert_close(jax.jit(jax.vmap(run))(np.array([2.0, 1.0])), np.array(newton), 1e-12)


@pytest.mark.parametrize(("case", "steps"), [("fallback", 5), ("newton", 43), ("rows", 5)])
@pytest.mark.smoke
def test_a_stored_state_of_format_1_goes_on(case, steps):
    """These files are never regenerated: a change that breaks them needs a migration."""
    F, x0, method = CASES[case]
    file = Path(__file__).parent / "states" / f"{case}-format-1.npz"
    fresh = jk.init(F, x0, method, key=3, history=300)
    state = restore(file, fresh)
    assert state.steps == steps
    # An inexact linear solve magnifies the rounding in which two compilers differ.
    assert_close(state.x, jk.step(F, fresh, steps=steps).x, 1e-3 if case == "newton" else 1e-9)
    solution = jk.finish(F, jk.step(F, state, steps=10_000))
    assert solution.success
    assert np.linalg.norm(F(solution.x)) < 2e-6

    leaves, structure = jax.tree.flatten(state)
    with pytest.raises(ValueError, match="format 99"):
        jk.step(F, jax.tree.unflatten(structure, [np.int32(99), *leaves[1:]]))
