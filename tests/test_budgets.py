"""`max_passes`, checked by counting the rows that f is called on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkacz as jk
from jaxkacz._systems import by_rows
from tests.support import count_compilations, noisy_line, quiet_fit, quiet_solve


class Counted:
    """Rows of a mildly nonlinear model."""

    def __init__(self, m, n, noise=0.1):
        matrix, target = noisy_line(m, n, noise)
        self.data, self.m, self.count = (matrix * np.geomspace(1, 0.1, n), target), m, 0
        self.F = jk.rows(self.row, self.data)

    def note(self, values, x):
        shape = np.broadcast_shapes(np.shape(values), np.shape(x))
        self.count += np.prod(shape, dtype=int)
        return np.ones(shape)

    def row(self, x, row):
        inputs = jax.lax.stop_gradient((row[1], x[0]))
        one = jax.pure_callback(self.note, np.ones(()), *inputs, vmap_method="expand_dims")
        return one * (row[0] @ (x + 0.3 * jnp.tanh(x))) - row[1]

    def norm(self, x):
        return np.linalg.norm(self.data[0] @ (x + 0.3 * np.tanh(x)) - self.data[1])

    def passes(self, run):
        self.count = 0
        solution = jax.block_until_ready(run())
        return solution, self.count / self.m


CASES = {
    "small fit": (quiet_fit, 100, 3, {}),
    "tall fit": (quiet_fit, 20_000, 20, {"bounds": (-1, None)}),
    "large fit": (quiet_fit, 3000, 520, {"bounds": (-1, None)}),
    "rgfbk": (quiet_solve, 3000, 20, {"method": jk.rgfbk()}),
    "robust fit": (quiet_fit, 20_000, 20, {"loss": "huber"}),
    "tall root": (quiet_solve, 20_000, 20, {}),
    "large root": (quiet_solve, 3000, 520, {}),
    "square root": (quiet_solve, 600, 600, {}),
    "damped": (
        quiet_solve,
        3000,
        20,
        {"method": jk.kaczmarz(jk.selections.everything, jk.updates.damped(), sample_size=10)},
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("small fit", "rgfbk")
def test_the_budget_is_kept_with_one_compilation(case):
    solve, m, n, options = CASES[case]
    rows, x0 = Counted(m, n), np.zeros(n)
    program = jax.jit(lambda F, passes: solve(F, x0, max_passes=passes, **options))
    norms = [rows.norm(x0)]
    for budget in (1, 3, 20):
        with count_compilations() as compilations:
            solution, passes = rows.passes(lambda budget=budget: program(rows.F, budget))
        assert len(compilations) == (budget == 1)
        assert passes <= budget + 2
        assert solution.residual_norm == pytest.approx(rows.norm(solution.x))
        assert solution.status == jk.Status.MAX_STEPS or budget > 1
        assert solution.status != jk.Status.MAX_STEPS or passes >= budget / 3
        assert solution.x.min() >= -1 or "bounds" not in options
        norms.append(solution.residual_norm)
    assert max(norms[1:]) <= norms[0] * (1 + 1e-12)
    assert norms[2] < 0.8 * norms[0]


@pytest.mark.slow
def test_rows_in_chunks_are_evaluated_again_by_each_product_and_that_counts(monkeypatch):
    monkeypatch.setattr(by_rows, "at_once_bytes", lambda: 2**12)
    rows = Counted(1500, 520)
    for budget in (3, 70, 110, 150):
        _, passes = rows.passes(lambda b=budget: quiet_fit(rows.F, np.zeros(520), max_passes=b))
        assert passes <= budget + 2


def test_each_member_of_a_batch_has_its_own_budget():
    def F(x):
        return jnp.exp(x) - 2

    def run(passes):
        return quiet_solve(F, 5.0, max_passes=passes)

    batch, newton = jax.vmap(run)(jnp.array([1, 3, 50])), [5.0]
    for _ in range(2):
        newton.append(newton[-1] - 1 + 2 * np.exp(-newton[-1]))
    # A step takes one pass for J, and one for F where it ends.
    np.testing.assert_allclose(batch.x, [newton[1], newton[2], np.log(2)], rtol=1e-6)
    assert list(batch.status) == [jk.Status.MAX_STEPS, jk.Status.MAX_STEPS, jk.Status.CONVERGED]


def test_a_spent_budget_warns_and_shows_in_the_bar(capsys):
    with pytest.warns(jk.ConvergenceWarning, match="max_passes"):
        jk.solve(lambda x: jnp.exp(x) - 2, 5.0, max_passes=2, progress=True)
    jax.effects_barrier()
    # F(x0) and a step take three of the four, counting the two that are free.
    assert "passes left=1.0" in capsys.readouterr().err


@pytest.mark.smoke
@pytest.mark.parametrize("solve", [jk.solve, jk.least_squares])
@pytest.mark.parametrize("passes", [0, -1, np.nan, "3", [1, 2]])
def test_a_bad_budget(solve, passes):
    with pytest.raises((TypeError, ValueError), match="`max_passes`"):
        solve(lambda x: x - 1, 0.0, max_passes=passes)
