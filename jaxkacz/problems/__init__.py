"""Test problems. Each function gives a `Problem`; solve it with `jk.solve(p.F, p.x0, args=p.args)`.

Arrays have JAX's default precision at the time of the call.
"""

from jaxkacz.problems._imaging import phase_retrieval, polychromatic_ct
from jaxkacz.problems._more_garbow_hillstrom import more_garbow_hillstrom
from jaxkacz.problems._paper import broyden, h_equation
from jaxkacz.problems._problem import Problem

__all__ = [
    "Problem",
    "broyden",
    "h_equation",
    "more_garbow_hillstrom",
    "phase_retrieval",
    "polychromatic_ct",
]
