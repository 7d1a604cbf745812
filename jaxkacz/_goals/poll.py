"""The points around x at which a doubtful fit's cost is compared, as in a direct search.

Each candidate gives a direction, which is searched at a few lengths:

- Levenberg-Marquardt steps, from the Gauss-Newton step down to a short one along the gradient.
- The same with the unknowns on a kink held, since those would spoil any step of the others.
- The Gauss-Newton step with one unknown held, since that one may bend a valley or overflow.
- The same with all the others held: on a plateau, only a factor in the model may still help.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import select, while_loop
from jaxkacz._goals.goal import Point
from jaxkacz._linear.operator import probe_vector
from jaxkacz._linear.steps import StepSolver
from jaxkacz._numerics.vectors import any_of, norm, ratio, typical
from jaxkacz._systems.linear_model import LinearModel, Step
from jaxkacz._systems.system import System

# A poll sees only a part of what could be gained, so it counts this share of the tolerance.
MARGIN = 0.01
# Each direction is searched at this many lengths, each an eighth of the one before.
LENGTHS = 4
# A way down from a saddle has no natural length, and so gets more.
_SADDLE_LENGTHS = 7
# Idle unknowns are nudged in so many random directions.
_NUDGES = 4
# With this damping a step is a short one down the gradient.
_HEAVY = 1e4
# Which unknowns a candidate holds.
_NONE, _KINKS, _ONE, _ALL_BUT_ONE = range(4)


class Candidate(NamedTuple):
    damping: Any
    holds: Any = _NONE
    unknown: Any = 0  # the index of that one


def candidates(system: System, solver: StepSolver) -> Candidate:
    """All of them, as columns. The first is the Gauss-Newton step. Expensive solves get fewer."""
    least, mild, is_cheap = (
        solver.least_damping(system.eps),
        system.eps**0.5,
        not solver.is_expensive,
    )
    dampings = np.geomspace(mild, _HEAVY, 5 if is_cheap else 3)
    unknowns = range(system.unknowns if is_cheap else 0)
    rows = [
        Candidate(least),
        *(Candidate(damping, holds) for damping in dampings for holds in (_NONE, _KINKS)),
        *(Candidate(system.eps, holds, j) for holds in (_ONE, _ALL_BUT_ONE) for j in unknowns),
    ]
    dtypes: list[Any] = [system.dtype, np.int32, np.int32]
    columns = zip(zip(*rows, strict=True), dtypes, strict=True)
    return Candidate._make(np.array(column, dtype) for column, dtype in columns)


def look_up(candidates: Candidate, index: Array) -> Candidate:
    return Candidate._make(jnp.asarray(column)[index] for column in candidates)


def nudge(system: System, x: Array, size: float) -> Array:
    """A random move within the bounds."""
    return system.box.move(x, size * typical(system.magnitudes(x)) * probe_vector(0, x)) - x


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
) -> Step:
    request = model.request(is_root=False, damping=candidate.damping)
    is_the_one = jnp.arange(len(kinks), dtype=np.int32) == candidate.unknown
    held = lax.select_n(candidate.holds, jnp.zeros_like(kinks), kinks, is_the_one, ~is_the_one)
    limits = {"least_reduction": least_reduction, "most_products": most_products}
    return model.solve(request._replace(free=request.free & ~held, **limits))[1]


def search(
    system: System, start: Point, move: Array, bar: Array, lengths: Any
) -> tuple[Point, Array]:
    """The first point along the move whose norm is below the `bar`, or else the start; and the
    evaluations taken."""

    def evaluate(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        moved = system.box.move(start.x, move * jnp.exp2(-3 * carry[1]))
        norm = system.norm(moved)
        return select(norm < bar, Point(moved, norm), start), carry[1] + 1

    def goes_on(carry: tuple[Point, Array]) -> Array:
        return (carry[1] < lengths) & ~(carry[0].norm < bar)

    return while_loop(goes_on, evaluate, (start, jnp.zeros_like(bar)))


def descend(system: System, start: Point, downward: Array, idle: Array, bar: Array) -> Point:
    """A point below the `bar`, or else the start. It tries both ways along a `downward` curve of
    the cost. Then it nudges the `idle` unknowns, for a saddle of a higher order, as a·b·c at 0."""

    def try_next(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        number, side = jnp.divmod(carry[0], 2)
        aside = jnp.where(idle, typical(start.x) * probe_vector(number, start.x), 0)
        move = jnp.where(side == 0, 1, -1) * jnp.where(number == 0, downward, aside)
        lengths = jnp.where(any_of(move != 0), jnp.where(number == 0, _SADDLE_LENGTHS, 2), 0)
        return carry[0] + 1, search(system, start, move, bar, lengths)[0]

    def goes_on(carry: tuple[Array, Point]) -> Array:
        return (carry[0] < 2 * (1 + _NUDGES)) & ~(carry[1].norm < bar)

    return while_loop(goes_on, try_next, (jnp.int32(0), start))[1]
