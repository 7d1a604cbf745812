"""The one rule for accepting a trial point: the norm falls, or else the steps shrink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.fusion import materialise
from jaxkacz._goals.goal import Goal
from jaxkacz._newton import radius as radii
from jaxkacz._newton.memory import Here, Memory
from jaxkacz._newton.tactics import Tactic
from jaxkacz._newton.valleys import ACROSS

# Armijo's share of the promised fall. Asking for more rejects steps that cross a steep root.
_SUFFICIENT = 1e-4


class Trial(NamedTuple):
    """What F alone says of the point."""

    size: Array  # ‖F‖
    fresh: Array  # it begins an attempt
    again: Array  # it is no move: that, or the last point once more
    fall: Array  # its merit, over the last point's
    gain: Array  # the share of the squared merit that it removes
    moved: Array  # how far it is, in scaled columns
    falls: Array  # the gain is enough
    blind: Array  # rounding hides the gain
    hopeful: Array  # it is worth a solve
    met: Array  # ‖F‖ is all that was asked for
    radius: Array  # if it is accepted
    stretch: Array  # of the step from it


class Decision(NamedTuple):
    accepted: Array
    solved: Array
    polished: Array  # it is progress, however little the norm falls
    blind: Array


def weigh(
    memory: Memory, size: Array, merit: Array, tactic: Tactic, goal: Goal, target: Array
) -> Trial:
    old, length = memory.here, memory.length
    fall, promised, again = merit / old.merit, old.ahead.promise(length), length == 0
    gain, moved = 1 - jnp.square(fall), length * old.distance
    falls = gain > _SUFFICIENT * jnp.maximum(promised, 0)
    falls |= (tactic.rise > 1) & (fall < tactic.rise)
    blind = (length == 1) & (promised < old.ahead.noise) & (gain > -old.ahead.noise)
    hopeful, falls, blind, gain = materialise(
        jnp.isfinite(size) & (again | falls | blind), falls, blind, gain
    )
    radius = radii.after(memory.radius, old.ahead, length, gain, moved)
    if memory.corrections is not None:  # the step from a rejected trial may correct it
        radius = jnp.where(falls, radius, ACROSS * moved)
    return Trial(
        size=size,
        fresh=jnp.isinf(old.merit),
        again=again,
        fall=fall,
        gain=gain,
        moved=moved,
        falls=falls,
        blind=blind,
        hopeful=hopeful,
        met=size <= (target if goal.by_norm else 0),
        radius=jnp.where(again | blind | memory.zeroed, memory.radius, radius),
        stretch=jnp.ones_like(gain) if goal.is_root else radii.stretch(old.ahead, length, gain),
    )


def decide(memory: Memory, trial: Trial, new: Here, goal: Goal) -> Decision:
    """With the step from the trial point at hand, in `new`."""
    shrinks = new.distance < 0.8 * memory.here.distance
    # At 0 the cost of a fit may be flat, and yet lower nearby.
    vouched = new.signs.conclusive & (not goal.by_norm) & (goal.is_root | ~memory.zeroed)
    solved = trial.met | (trial.hopeful & vouched)
    usable = trial.hopeful & jnp.isfinite(new.ahead.stride) & (trial.falls | shrinks)
    polished = shrinks & trial.blind
    if not goal.is_root:  # a cost that outruns its model may be on a shoulder
        polished |= new.signs.credible & (shrinks | (trial.stretch > 1))
    accepted = solved | trial.again | (usable & ~memory.zeroed)
    return Decision(*materialise(accepted, solved, polished & ~trial.again, trial.blind))
