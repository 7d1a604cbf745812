"""For F(x) = ±(g(x) - x): Anderson's steps while they pay, and else the plain iteration x ← g(x).

The plain iteration may converge where Anderson's steps stall: g may contract only in another norm
than the one that they minimise, or have kinks. So it is a sequence of its own, which takes over
their point only if that is clearly better. F's sign is not known, so there is one such sequence for
each sign, and the one with the smaller residual goes next. The wrong one diverges, and soon waits.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import select, when
from jaxkacz._driver.method import Context, Report, Stage, Start
from jaxkacz._newton.anderson import Anderson
from jaxkacz._numerics.vectors import any_of, quick_norm
from jaxkacz._systems.system import System

_ANDERSON = Anderson(is_on_trial=False)
# Each of Anderson's steps costs one credit. They begin with so much, and get so much for each plain
# step. A halving of ‖F‖ earns them this share of the steps that the plain iteration needs for one.
_FIRST_CREDIT, _CREDIT_PER_STEP, _REWARD = 10.0, 0.25, 0.75
# They take their turn only with credit enough to build up their secants, and cannot save up much.
_SHORTEST_TURN, _MOST_CREDIT = 6.0, 24.0
# The plain iteration takes over their point if their turn has lowered the least norm to this share.
# It may have to rise before it falls, and so would never get ahead if any gain set it back.
_CLEAR_GAIN = 0.9
# A plain step that lowers its own sequence's norm by this share is progress, even above the least.
_LEAST_FALL = 1e-5
# At rounding level there is no use in waiting long, so a step there counts as so many.
_EFFORT_AT_ROUNDING = 15.0


class _Plain(NamedTuple):
    """The plain iteration for one sign."""

    x: Array  # the point to evaluate next
    norm: Array  # at the point before it; 0 at first, and infinite if it cannot go on
    steps: Array
    gain: Array  # of those steps, in halvings


class _Sequences(NamedTuple):
    x: Array  # the latest point at which F was finite
    norm: Array
    least_norm: Array
    effort: Array  # of the latest step
    anderson: Any  # that stage's memory
    is_andersons_turn: Array
    credit: Array
    norm_to_beat: Array  # in that turn
    added: _Plain  # x ← x + F(x)
    subtracted: _Plain


@jax.tree_util.register_static
@dataclass(frozen=True)
class FixedPoint(Stage):
    # The norm may rise for long before it falls, as a value spreads through a chain of states.
    resumes: ClassVar[bool] = True
    patience: ClassVar[float] = 150.0
    stride: ClassVar[int] = 2

    def init(self, system: System, start: Start) -> _Sequences:
        zero = jnp.zeros((), system.dtype)
        plain = _Plain(start.x, zero, zero, zero)
        return _Sequences(
            x=start.x,
            norm=zero + jnp.inf,
            least_norm=zero + jnp.inf,
            effort=zero,
            anderson=_ANDERSON.init(system, start),
            is_andersons_turn=jnp.array(True),
            credit=zero + _FIRST_CREDIT,
            norm_to_beat=zero,
            added=plain,
            subtracted=plain,
        )

    def step(
        self, system: System, memory: _Sequences, context: Context
    ) -> tuple[_Sequences, Report]:
        is_andersons_turn = memory.is_andersons_turn
        memory = when(is_andersons_turn, lambda own: _anderson_step(system, own, context), memory)
        memory = when(~is_andersons_turn, lambda own: _plain_step(system, own), memory)
        is_at_rounding = memory.least_norm <= 8 * system.eps * quick_norm(memory.x)
        effort = jnp.where(is_at_rounding, _EFFORT_AT_ROUNDING * memory.effort, memory.effort)
        return memory, Report(memory.norm, effort)


def _halvings(before: Array, after: Array) -> Array:
    found = jnp.log2(before / after)
    return jnp.where(jnp.isfinite(found), found, 0)


def _with_point(memory: _Sequences, x: Array, size: Array, is_idle: Any = True) -> _Sequences:
    """One sequence may leave F's domain while the others go on. The start must be within it."""
    is_shown = jnp.isfinite(size) | jnp.isinf(memory.least_norm)
    x, size = select(is_shown, (x, size), (memory.x, memory.norm))
    least, effort = jnp.minimum(size, memory.least_norm), jnp.asarray(is_idle, size.dtype)
    return memory._replace(x=x, norm=size, least_norm=least, effort=effort)


def _anderson_step(system: System, memory: _Sequences, context: Context) -> _Sequences:
    anderson, report = _ANDERSON.step(system, memory.anderson, context)
    size, adds = report.norm, memory.added.norm <= memory.subtracted.norm
    _, _, steps, gain = select(adds, memory.added, memory.subtracted)
    steps_per_halving = (steps + 4) / (jnp.maximum(gain, 0) + 1)
    earned = _REWARD * steps_per_halving * jnp.maximum(_halvings(memory.least_norm, size), 0)
    credit = jnp.minimum(memory.credit - 1 + earned, _MOST_CREDIT)

    def taken_over(plain: _Plain, is_leading: Array) -> _Plain:
        is_better = is_leading & (size < jnp.minimum(memory.norm_to_beat, memory.least_norm))
        return select(is_better, plain._replace(x=anderson.x, norm=size), plain)

    return _with_point(memory, anderson.x, size)._replace(
        anderson=anderson,
        is_andersons_turn=(credit > 0) & jnp.isfinite(size),
        credit=credit,
        added=taken_over(memory.added, adds),
        subtracted=taken_over(memory.subtracted, ~adds),
    )


def _plain_step(system: System, memory: _Sequences) -> _Sequences:
    added, subtracted = memory.added, memory.subtracted
    # The counts keep a sequence that neither converges nor diverges from taking every step.
    adds = added.norm * jnp.sqrt(added.steps) <= subtracted.norm * jnp.sqrt(subtracted.steps)
    x, before, steps, gain = select(adds, added, subtracted)
    residual = system.residual(x).ravel()
    size = quick_norm(residual)
    following = system.box.move(x, jnp.where(adds, residual, -residual))
    goes_on = jnp.isfinite(size) & any_of(following != x)
    norm = jnp.where(goes_on, size, jnp.inf)
    moved = _Plain(following, norm, steps + 1, gain + _halvings(before, size))

    credit = memory.credit + jnp.where(goes_on, _CREDIT_PER_STEP, _SHORTEST_TURN).astype(size.dtype)
    hands_over = credit >= _SHORTEST_TURN
    # Anderson's steps go on where they were, unless they have fallen behind or met a NaN.
    is_behind = ~(memory.anderson.least_norm <= size) & goes_on
    anderson = when(hands_over & is_behind, lambda _: _ANDERSON.beginning_at(x), memory.anderson)
    catches_up = (memory.least_norm < size) & (size < (1 - _LEAST_FALL) * before) & goes_on
    return _with_point(memory, x, size, ~catches_up)._replace(
        anderson=anderson,
        is_andersons_turn=hands_over,
        credit=credit,
        norm_to_beat=_CLEAR_GAIN * jnp.fmin(size, memory.least_norm),
        added=select(adds, moved, added),
        subtracted=select(adds, subtracted, moved),
    )
