"""The shipped problems against their definitions."""

import numpy as np
import pytest

from jaxkacz import problems
from tests.support import assert_close, solve_problem


@pytest.mark.parametrize("form", ["dense", "fft", "rows"])
@pytest.mark.parametrize("m", [1, 7])
def test_h_equation(form, m):
    x, nodes = np.random.default_rng(0).random(m), (np.arange(m) + 0.5) / m
    sums = [sum(mu * x[j] / (mu + nodes[j]) for j in range(m)) for mu in nodes]
    problem = problems.h_equation(m, 0.8, form=form)
    assert_close(problem.F(x, *problem.args), x - 1 / (1 - 0.4 / m * np.array(sums)), 1e-13)


def test_broyden():
    assert problems.broyden(3).F(np.array([1.0, 2, 4])).tolist() == [0.5, 4, -3]


def test_more_garbow_hillstrom_starting_norms_are_minpacks():
    published = [4.919350, 14.66288, 1.065487, 8550.557, 50, 0.2257066, 16.53022, 0.02808058]
    published += [0.2518270, 0.08411753, 2240213, 4.582576, 18.97367]
    norms = [np.linalg.norm(p.F(p.x0)) for p in problems.more_garbow_hillstrom().values()]
    np.testing.assert_allclose(norms, published, rtol=1e-6)


@pytest.mark.slow
def test_ct_hardens_the_beam_and_is_recovered():
    problem = problems.polychromatic_ct(600, np.ones((6, 6)))
    straight_down = problem.F.f(np.ones((6, 6)), (np.zeros(2), 0))
    expected = -np.log(np.dot([0.3, 0.5, 0.2], np.exp(-2 * np.array([1.8, 1, 0.6]))))
    assert straight_down == pytest.approx(expected, rel=0.02)
    phantom = problems.polychromatic_ct(600, 6)
    assert_close(solve_problem(phantom).x, phantom.root)
