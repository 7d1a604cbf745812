"""The globalisation strategies: what to do where a whole Newton step would not help."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax


class Strategy(NamedTuple):
    damped: Any = False  # whether it damps its steps, so as to keep them in a trust region
    first_radius: Any = math.inf  # of that region, as a multiple of x in scaled columns
    stays_near: Any = False  # whether an undamped step is cut to twice the one before
    relative: Any = False  # whether a move is measured against its unknown, not its effect on F
    rise: Any = 1.0  # the factor by which a step may raise ‖F‖
    limit: Any = math.inf  # the longest move of each unknown, as a multiple of its size
    shift: Any = 0.0  # the share of J's diagonal that is added to it at the start
    equilibrates: Any = False  # whether the rows are weighed by their sizes
    corrects: Any = False  # whether a poor step gets a corrector: see `valleys`
    truncation: Any = 0.0  # if positive, CG stops early: see `Request.least_reduction`


# Newton's method with a backtracking line search (Armijo, 1966).
LINE_SEARCH = Strategy()
# Whole Newton steps under a watchdog (Chamberlain and others, 1982). Where products of unknowns
# must balance, one step raises ‖F‖ and the next ends below the start. A line search would crawl.
WHOLE_STEPS = Strategy(rise=math.inf)
# Whole Newton steps with step limiting, as in circuit simulators (Nagel, 1975). They leave valleys
# of ‖F‖ that trap every descent. Along a chain of equations an unlimited step would multiply its
# error at every link; here the first links settle while the rest stay in range.
LIMITED_STEPS = Strategy(rise=math.inf, limit=3.0)
# Pseudo-transient continuation (Kelley and Keyes, 1998), for flows far from their steady state.
PSEUDO_TRANSIENT = Strategy(rise=30.0, shift=0.1)
# Levenberg-Marquardt with scaled columns (Moré, 1978). MINPACK's first radius of 100 would throw
# rates far out onto plateaus.
LEVENBERG_MARQUARDT = Strategy(damped=True, first_radius=1.0)
# The same, scaled by each unknown's typical size (Dennis and Schnabel, 1983, section 7.1). It keeps
# an unknown that F barely feels from being thrown across a pole or through 0.
TYPICAL_SIZES = Strategy(damped=True, first_radius=0.5, relative=True)
# Levenberg-Marquardt that accepts uphill steps (Transtrum and Sethna, 2012), and so walks out of
# local minima, also where J is singular or not square.
UPHILL_STEPS = Strategy(damped=True, first_radius=30.0, rise=math.inf)


def equilibrated(strategy: Strategy) -> Strategy:
    """With row equilibration (van der Sluis, 1969): no few steep equations hold the others back."""
    return strategy._replace(equilibrates=True)


def corrected(strategy: Strategy) -> Strategy:
    """With corrector steps (Allgower and Georg, 1990), for a fit in a curved valley."""
    return strategy._replace(corrects=True)


def truncated(strategy: Strategy) -> Strategy:
    """With truncated conjugate gradients (Nash and Sofer, 1990). Short solves move only along what
    F feels most, and so keep clear of the places where J is singular."""
    return strategy._replace(truncation=1e-6)


def look_up(strategies: tuple[Strategy, ...], index: Array, dtype: Any) -> Strategy:
    """The strategy with this traced index. A field that all share stays a constant."""

    def field(values: tuple[Any, ...]) -> Any:
        first, *_ = numbers = np.array(values, bool if isinstance(values[0], bool) else dtype)
        return first if len(set(values)) == 1 else lax.select_n(index, *numbers)

    return Strategy._make(map(field, zip(*strategies, strict=True)))
