"""The points around x at which a doubtful fit's cost is compared, as in a direct search.

Each candidate gives a direction, which is searched at a few lengths:

- Levenberg-Marquardt steps, from the Gauss-Newton step down to a short one along the gradient.
- The same with the unknowns on a kink held, since those would spoil any step of the others.
- The Gauss-Newton step with one unknown held, since that one may bend a valley or overflow.
- The same with all the others held: on a plateau, only a factor in the model may still help.
- A random nudge; and its part in J's null space, along which the cost falls from a saddle.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import while_loop
from jaxkacz._goals.goal import Point
from jaxkacz._linear.operator import probe_vector
from jaxkacz._linear.steps import StepSolver
from jaxkacz._numerics.vectors import norm, ratio, typical
from jaxkacz._systems.linear_model import LinearModel, Step
from jaxkacz._systems.system import System

# A poll sees only a part of what could be gained, so it counts this share of the tolerance.
MARGIN = 0.01
# Each direction is searched at this many lengths, each an eighth of the one before.
LENGTHS = 4
# With this damping a step is a short one down the gradient.
_HEAVY = 1e4
_NONE, _KINKS = -1, -2


class Candidate(NamedTuple):
    damping: Any
    nudge: Any  # its size, as a share of each unknown's
    held: Any  # the index of an unknown, `_NONE` or `_KINKS`; or n + an index, for all but that one
    number: Any  # of the random direction


def candidates(system: System, solver: StepSolver) -> Candidate:
    """All of them, as columns. The first is the Gauss-Newton step. Dear solves get fewer."""
    least, mild, is_cheap = solver.least_damping(system.eps), system.eps**0.5, not solver.is_dear
    dampings = np.geomspace(mild, _HEAVY, 5 if is_cheap else 3)
    rows = [
        (least, 0, _NONE),
        *((damping, 0, held) for damping in dampings for held in (_NONE, _KINKS)),
        *((system.eps, 0, held) for held in range(2 * system.unknowns if is_cheap else 0)),
        *((mild, nudge, _NONE) for nudge in (2 if is_cheap else 1) * [0.1, -0.1]),
        *((_HEAVY, nudge, _NONE) for nudge in (0.1, -0.1)),
    ]
    damping, nudge, held = np.array(rows, system.dtype).T
    # The nudges come last, in pairs that go both ways along one direction.
    direction = np.arange(len(rows), dtype=np.int32)[::-1] // 2
    return Candidate(damping, nudge, held.astype(np.int32), direction)


def look_up(candidates: Candidate, index: Array) -> Candidate:
    return Candidate._make(jnp.asarray(column)[index] for column in candidates)


def nudge(system: System, x: Array, size: Any, number: Any = 0) -> Array:
    """A random move within the bounds."""
    return system.box.move(x, size * typical(system.magnitudes(x)) * probe_vector(number, x)) - x


def kinks(model: LinearModel) -> Array:
    """The unknowns whose slope changes sign within a very short step downhill."""
    J, size = model.J, norm(model.J.image)
    slopes = J.transpose(J.image * ratio(1, size)) / model.columns
    step = -size / _HEAVY * slopes / model.columns
    return model.has_overshot(model.system.box.move(J.source, step))


def direction(
    model: LinearModel,
    candidate: Candidate,
    kinks: Array,
    least_reduction: Array,
    most_products: Any,
) -> tuple[Step, Array]:
    """The step that fits the linear model from the nudged point, and the whole move from x.

    A mildly damped step undoes all of the nudge that J feels, which leaves its part in the null
    space. A heavily damped one undoes next to nothing.
    """
    J, places = model.J, np.arange(len(kinks), dtype=np.int32)
    aside = nudge(model.system, J.source, candidate.nudge, candidate.number)
    model = model._replace(J=J._replace(image=J.image + J.apply(aside)))
    request = model.request(is_root=False, damping=candidate.damping)
    held, n = candidate.held, len(places)
    free = jnp.where(held < n, places != held, places == held - n)
    free = request.free & jnp.where(held == _KINKS, ~kinks, free)
    limits = {"least_reduction": least_reduction, "most_products": most_products}
    _, step = model.solve(request._replace(free=free, **limits))
    return step, aside + step.delta


def search(
    system: System, x: Array, move: Array, bar: Array, lengths: Array
) -> tuple[Point, Array]:
    """The first point along the move whose norm is below the `bar`, or else the last one tried; and
    the evaluations taken."""

    def evaluate(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        moved = system.box.move(x, move * jnp.exp2(-3 * carry[1]))
        return Point(moved, system.norm(moved)), carry[1] + 1

    start = Point(x, jnp.full_like(bar, jnp.inf)), jnp.zeros_like(bar)
    return while_loop(lambda carry: (carry[1] < lengths) & ~(carry[0].norm < bar), evaluate, start)
