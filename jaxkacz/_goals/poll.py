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
from jax import Array, lax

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
# Which unknowns a candidate holds.
_NONE, _KINKS, _ONE, _ALL_BUT_ONE = range(4)


class Candidate(NamedTuple):
    damping: Any
    holds: Any = _NONE
    unknown: Any = 0  # the index of that one
    nudge: Any = 0.0  # its size, as a share of each unknown's
    number: Any = 0  # of its random direction


def candidates(system: System, solver: StepSolver) -> Candidate:
    """All of them, as columns. The first is the Gauss-Newton step. Dear solves get fewer."""
    least, mild, is_cheap = solver.least_damping(system.eps), system.eps**0.5, not solver.is_dear
    dampings = np.geomspace(mild, _HEAVY, 5 if is_cheap else 3)
    unknowns = range(system.unknowns if is_cheap else 0)
    # Each nudge has a random direction of its own, which is tried both ways.
    nudges = list(enumerate([_HEAVY, mild, mild] if is_cheap else [_HEAVY, mild]))[::-1]
    rows = [
        Candidate(least),
        *(Candidate(damping, holds) for damping in dampings for holds in (_NONE, _KINKS)),
        *(Candidate(system.eps, holds, j) for holds in (_ONE, _ALL_BUT_ONE) for j in unknowns),
        *(
            Candidate(damping, nudge=size, number=k)
            for k, damping in nudges
            for size in (0.1, -0.1)
        ),
    ]
    dtypes: list[Any] = [system.dtype, np.int32, np.int32, system.dtype, np.int32]
    columns = zip(zip(*rows, strict=True), dtypes, strict=True)
    return Candidate._make(np.array(column, dtype) for column, dtype in columns)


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
    J, places = model.J, jnp.arange(len(kinks), dtype=np.int32)
    aside = nudge(model.system, J.source, candidate.nudge, candidate.number)
    model = model._replace(J=J._replace(image=J.image + J.apply(aside)))
    request = model.request(is_root=False, damping=candidate.damping)
    is_the_one = places == candidate.unknown
    held = lax.select_n(candidate.holds, jnp.zeros_like(kinks), kinks, is_the_one, ~is_the_one)
    free = request.free & ~held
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
