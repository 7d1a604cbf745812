"""The points around x at which a doubtful fit's cost is compared, as in a direct search.

Each trial moves x by a nudge, which may be 0, and then fits the linear model from there:

- With no nudge and any damping, these are the Levenberg-Marquardt steps.
- After a random nudge, the fit leaves only its part in J's null space. A saddle falls along that.
- With one unknown held, the others are fitted even if that one sits on a kink.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._linear.operator import probe_vector
from jaxkacz._linear.steps import StepSolver
from jaxkacz._numerics.vectors import typical
from jaxkacz._systems.linear_model import LinearModel, Step
from jaxkacz._systems.system import System

# A poll sees only a part of what could be gained, so it counts this share of the tolerance.
MARGIN = 0.01
# Far enough for a second-order fall to show, and near enough to stay in the same basin.
_NUDGE = 1e-2


class Trial(NamedTuple):
    damping: Any
    nudge: Any  # its size, as a share of each unknown's
    held: Any  # the index of an unknown, or -1
    number: Any  # of the random direction


def trials(system: System, solver: StepSolver) -> Trial:
    """All of them, as columns. The first is the Gauss-Newton step. Dear solves get fewer."""
    least, mild = solver.least_damping(system.eps), system.eps**0.5
    dampings = np.geomspace(system.eps, 1e4, 4 if solver.is_dear else 11)
    nudges = _NUDGE * np.array([1, -1, 10, -10, 0.1, -0.1][: 4 if solver.is_dear else 6])
    unknowns = range(0 if solver.is_dear else system.unknowns)
    rows = [
        *((damping, 0, -1) for damping in (least, *dampings)),
        *((mild, nudge, -1) for nudge in nudges),
        *((mild, nudge, held) for held in unknowns for nudge in (0, _NUDGE)),
    ]
    damping, nudge, held = np.array(rows, system.dtype).T
    return Trial(damping, nudge, held.astype(np.int32), np.arange(len(rows), dtype=np.int32))


def look_up(trials: Trial, index: Array) -> Trial:
    return Trial._make(jnp.asarray(column)[index] for column in trials)


def nudged(system: System, x: Array, size: Any = _NUDGE**2, number: Any = 0) -> Array:
    return system.box.move(x, size * typical(system.magnitudes(x)) * probe_vector(number, x))


def solve(
    model: LinearModel, trial: Trial, least_reduction: Array, most_products: Array | None
) -> tuple[Step, Array]:
    """The step of the trial's fit, and the point that it leads to."""
    system, J, x = model.system, model.J, model.J.source
    is_held = np.arange(len(x), dtype=np.int32) == trial.held
    start = jnp.where(is_held | (trial.held < 0), nudged(system, x, trial.nudge, trial.number), x)
    model = model._replace(J=J._replace(image=J.image + J.apply(start - x)))
    request = model.request(is_root=False, damping=trial.damping)
    request = request._replace(least_reduction=least_reduction, most_products=most_products)
    if not model.solver.is_dear:
        request = request._replace(free=request.free & ~is_held)
    _, step = model.solve(request)
    return step, system.box.move(start, step.delta)
