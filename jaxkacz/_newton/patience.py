"""The one rule for giving up: too many steps without progress, or no step left to take."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._goals.goal import Goal
from jaxkacz._goals.minimum import Minimum
from jaxkacz._newton import verdicts
from jaxkacz._newton.acceptance import Decision, Trial
from jaxkacz._newton.memory import Here, Memory, Tally
from jaxkacz._newton.tactics import Tactic
from jaxkacz._systems.system import System

# A long solve that removes less than this share of ‖F‖² counts as many idle steps, since near a
# local minimum J is singular and every solve is long.
_FUTILE, _PRODUCTS_A_STEP = 2e-3, 300
# A few roundings of numbers near 1 leave this many ε in F.
_FAINT = 16


def count(
    system: System,
    memory: Memory,
    trial: Trial,
    decision: Decision,
    here: Here,
    products: Array,
    goal: Goal,
) -> Tally:
    """The tally after this pass, whose solve took so many `products`."""
    (mark, idle, wasted), accepted = memory.tally, decision.accepted
    worth = goal.shares(system)[0] / 2 if isinstance(goal, Minimum) else 0.1
    progress = accepted & (trial.fresh | decision.polished | (here.merit < (1 - worth) * mark))
    futile = ~trial.again & (trial.gain < _FUTILE) & goal.is_root
    idle += jnp.where(trial.again | ~accepted, 0.05, 1)
    idle += jnp.where(futile, products / _PRODUCTS_A_STEP, 0)
    paid = (here.norm < memory.here.norm / 2) & (here.ahead.stride > 0)
    wasted += jnp.where(paid, 0, 2 + products if goal.is_root else 5)
    return Tally(jnp.where(progress, here.merit, mark), jnp.where(progress, 0, idle), wasted)


def is_stuck(
    system: System, memory: Memory, decision: Decision, here: Here, length: Array, tactic: Tactic
) -> Array:
    """Whether the step is void, or a trial of this `length` could show nothing."""
    invisible = here.ahead.promise(length) < system.eps
    invisible |= decision.blind & (~(tactic.damped > 0) | memory.here.signs.credible)
    void = ~(here.ahead.stride > 0) | jnp.isinf(here.ahead.stride)
    return void | (~decision.accepted & ~memory.zeroed & invisible)


def is_deaf(system: System, memory: Memory, trial: Trial) -> Array:
    """Whether a constant inside F has rounded a shortened step away."""
    length, faint = memory.length, trial.size < _FAINT * system.eps
    deaf = (trial.gain == 0) & (length < 1) & (length > 1e-3) & faint
    return deaf & (memory.here.ahead.promise(1.0) > 0.75)


def is_blurred(system: System, memory: Memory, trial: Trial, new: Here) -> Array:
    """Whether such a constant has made a whole step fail, which only an undamped one can show."""
    old, faint = memory.here, trial.size < _FAINT * system.eps
    tried = old.x, old.step, memory.trial, new.columns / old.columns, faint
    whole = (memory.length == 1) & old.ahead.explains_noise(system)
    return whole & verdicts.is_rounding(system, *tried)
