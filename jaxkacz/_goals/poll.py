"""The points around x at which a doubtful fit's cost is compared, as in a direct search.

Each trial moves x by a nudge, which may be 0, and then fits the linear model from there:

- With no nudge and any damping, these are the Levenberg-Marquardt steps.
- After a random nudge, the fit leaves only its part in J's null space. A saddle falls along that.
- With the unknowns on a kink held, the others are fitted, as no step of all of them could be.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._linear.operator import probe_vector
from jaxkacz._linear.steps import StepSolver
from jaxkacz._numerics.vectors import norm, ratio, typical
from jaxkacz._systems.linear_model import LinearModel, Step
from jaxkacz._systems.system import System

# A poll sees only a part of what could be gained, so it counts this share of the tolerance.
MARGIN = 0.01
# Far enough for a second-order fall to show, and near enough to stay in the same basin.
_NUDGE = 1e-2
# With this damping a step is a short one down the gradient.
_HEAVY = 1e4


class Trial(NamedTuple):
    damping: Any
    nudge: Any  # its size, as a share of each unknown's
    holds_kinks: Any
    number: Any  # of the random direction


def trials(system: System, solver: StepSolver) -> Trial:
    """All of them, as columns. The first is the Gauss-Newton step. Dear solves get fewer."""
    least, mild = solver.least_damping(system.eps), system.eps**0.5
    dampings = np.geomspace(system.eps, _HEAVY, 3 if solver.is_dear else 8)
    nudges = _NUDGE * np.array([1, -1, 10, -10, 0.1, -0.1][: 2 if solver.is_dear else 6])
    rows = [
        (least, 0, False),
        *((damping, 0, holds_kinks) for damping in dampings for holds_kinks in (False, True)),
        *((mild, nudge, False) for nudge in nudges),
        *((_HEAVY, nudge, False) for nudge in nudges[:2]),
    ]
    damping, nudge, holds_kinks = np.array(rows, system.dtype).T
    return Trial(damping, nudge, holds_kinks > 0, np.arange(len(rows), dtype=np.int32))


def look_up(trials: Trial, index: Array) -> Trial:
    return Trial._make(jnp.asarray(column)[index] for column in trials)


def nudged(system: System, x: Array, size: Any = _NUDGE**2, number: Any = 0) -> Array:
    return system.box.move(x, size * typical(system.magnitudes(x)) * probe_vector(number, x))


def kinks(model: LinearModel) -> Array:
    """The unknowns whose slope changes sign within a very short step downhill."""
    J, size = model.J, norm(model.J.image)
    slopes = J.transpose(J.image * ratio(1, size)) / model.columns
    return model.has_overshot(model.system.box.move(J.source, -size / _HEAVY * slopes / model.columns))


def solve(
    model: LinearModel, trial: Trial, kinks: Array, least_reduction: Array, most_products: Array | None
) -> tuple[Step, Array]:
    """The step of the trial's fit, and the point that it leads to."""
    system, J, x = model.system, model.J, model.J.source
    start = nudged(system, x, trial.nudge, trial.number)
    model = model._replace(J=J._replace(image=J.image + J.apply(start - x)))
    request = model.request(is_root=False, damping=trial.damping)
    free = request.free & ~(kinks & trial.holds_kinks)
    _, step = model.solve(request._replace(free=free, least_reduction=least_reduction, most_products=most_products))
    return step, system.box.move(start, step.delta)
