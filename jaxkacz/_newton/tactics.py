"""The Newton stage's attempts, as values: each is tried when the one before gives up."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

# Where an attempt begins: at the best point, at x0 unless that was the best point, at x0, or at a
# random point around x0.
BEST, RETRY, START, SCATTERED = range(4)


class Tactic(NamedTuple):
    origin: Any = BEST
    spread: Any = 1.0  # how far from x0 a scattered origin may lie, over each unknown's size
    patience: Any = 25  # the steps allowed without progress
    damped: Any = False  # whether a step that is too long is damped, and not merely shortened
    rise: Any = 1.0  # the factor by which a step may raise ‖F‖
    reach: Any = math.inf  # the longest step, or if damped the longest first one, over x
    limit: Any = math.inf  # the longest move of each unknown by itself, over its size
    leap: Any = 1.0  # the most by which a step is lengthened, as a Kaczmarz step is
    shift: Any = 0.0  # adds this share of J's diagonal, as an implicit time step does
    balanced: Any = True  # whether rows in very different units are weighed by their size
    by_size: Any = False  # whether a move counts against the unknown's size, or by its effect on F
    corrections: Any = 0  # how often a rejected trial may be corrected, if a solve costs little
    worth: Any = 0.0  # for a root, a share of ‖F‖² whose removal lets an iteration stop early
    # The stage's work, over all attempts, on passes that do not halve ‖F‖. For a root it counts
    # products with J, each about 2.5 evaluations of F. For a fit it counts passes, as 5 each.
    allowance: Any = 10_000

    @staticmethod
    def look_up(tactics: tuple["Tactic", ...], attempt: Array) -> "Tactic":
        """What all share costs no code."""

        reached = cache(lambda index: lax.ge(attempt, np.array(index, attempt.dtype)))

        def value_of(column: tuple[Any, ...]) -> Any:
            value, *_ = numbers = np.array(column, attempt.dtype)
            for index in np.flatnonzero(numbers[1:] != numbers[:-1]) + 1:
                value = lax.select(reached(index), numbers[index], value)
            return value

        return Tactic._make(map(value_of, zip(*tactics, strict=True)))


def allowing(each: int, *tactics: Tactic, after: int = 0) -> tuple[Tactic, ...]:
    """The tactics with an allowance of their own each, and what those before them have left."""
    return tuple(
        tactic._replace(allowance=after + each * turn) for turn, tactic in enumerate(tactics, 1)
    )


HALVING = Tactic()
# Whole steps leave the valleys of ‖F‖ that trap every descent, and do not depend on units.
WHOLE = Tactic(START, rise=math.inf)
# Along a chain of equations a whole step multiplies its error at every link. With each move limited
# by itself, as in circuit simulators, the first links settle while the rest stay in range.
LIMITED = WHOLE._replace(limit=3.0)
# Pseudo-transient continuation (Kelley and Keyes, 1998), for flows far from their steady state.
TRANSIENT = Tactic(START, patience=100, rise=30.0, shift=0.1)
# Levenberg-Marquardt. MINPACK's first radius of 100 x throws rates far out onto plateaus.
DAMPED = Tactic(damped=True, reach=1.0, balanced=False)
# Short solves move only along what F feels most, and so keep clear of places where J is singular.
HASTY = DAMPED._replace(worth=1e-6)
# With each row weighed by its slope, no few steep equations hold the others back.
EVEN = DAMPED._replace(balanced=True)
# Whole steps for a J that may be singular, and so have minima that hold them. Each goes on to the
# plane where the model is orthogonal to F, which changes nothing at a root and repels elsewhere.
BOLD = EVEN._replace(origin=START, rise=math.inf, reach=math.inf, leap=10.0)
# Short descents from random points: by turns far enough to change signs, and near but weighted.
RESTARTS = 6 * (
    DAMPED._replace(origin=SCATTERED, spread=3.0, patience=8),
    EVEN._replace(origin=SCATTERED, patience=8),
)
# A fit's progress is a fall by a share of one standard error, which few steps can miss.
FITTING = DAMPED._replace(patience=8, corrections=2)
# Near its start a model tends to mean what its author had in mind, so the first steps stay there.
CAUTIOUS = FITTING._replace(by_size=True, reach=0.5)
# Unless that ends at a regular minimum, the other metric gets a try, and the better one goes on.
# A fit that crawls down a long curved valley may well pass it by from another start.
FITS = allowing(
    2000,
    CAUTIOUS,
    FITTING._replace(origin=START),
    FITTING,
    *(FITTING._replace(origin=SCATTERED),) * 7,
    after=8000,
)


def walks(unknowns: int) -> tuple[Tactic, ...]:
    """Many short walks leave local minima more surely than a long one, which gets trapped."""
    patience = min(10 + 6 * unknowns, 70)
    return (Tactic(SCATTERED, patience=patience, damped=True, rise=math.inf, reach=30.0),) * 24
