"""L-BFGS on all rows: the floor under every system that is too large for a dense step.

A step is one gradient, at a trial point. The line search backtracks, and projects on the bounds.
The stage only finds a low point, which the Newton stage after it must confirm.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import select, when
from jaxkacz._backend.lapack import solve_triangular
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._numerics.vectors import inner, norm, ratio, typical
from jaxkacz._sampled import scaling
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.system import System

_PAIRS = 10
# Armijo's share of the predicted fall.
_SUFFICIENT = 1e-4
_MOST_REJECTIONS = 8
# The cost's fall over this many steps stands for what is left to gain.
_WINDOW = 10
# After so many steps each array gets a scale. At x0 itself, J may say little of the units.
_UNSCALED_STEPS = 3
# After so many, and 4, 16, ... times as many, each unknown may get one of its own. That comes later
# if probing for them would take over this share of the time.
_FIRST_STEPS, _PROBING_TIME = 30, 0.05
_PROBED_SHARE = 1 / 4


class _Pairs(NamedTuple):
    """The latest steps s and changes y of the gradient. Step k is in line k modulo their number."""

    steps: Array
    changes: Array
    products: Array  # sᵢᵀyⱼ, oldest first; only its upper triangle is used
    added: Array

    @classmethod
    def empty(cls, x: Array) -> "_Pairs":
        lines = jnp.zeros((_PAIRS, len(x)), x.dtype)
        return cls(lines, lines, jnp.eye(_PAIRS, dtype=x.dtype), jnp.int32(0))

    def adding(self, step: Array, change: Array, is_wanted: Array) -> "_Pairs":
        line = self.added % _PAIRS
        steps, changes = (
            old.at[line].set(jnp.where(is_wanted, new, old[line]))
            for old, new in ((self.steps, step), (self.changes, change))
        )
        newest = jnp.roll(steps @ change, -line - 1)
        products = jnp.roll(self.products, (-1, -1), (0, 1)).at[:, -1].set(newest)
        products = jnp.where(is_wanted, products, self.products)
        return _Pairs(steps, changes, products, self.added + is_wanted.astype(jnp.int32))

    def solve(self, gradient: Array, length: Array) -> Array:
        """The inverse Hessian that they make of `length`, times the gradient.

        Each loop of the usual recursion is a triangular solve (Byrd, Nocedal and Schnabel, 1994).
        """
        R, turn = jnp.triu(self.products), self.added % _PAIRS
        first = solve_triangular(R, jnp.roll(self.steps @ gradient, -turn))
        rough = length * (gradient - jnp.roll(first, turn) @ self.changes)
        missing = jnp.diagonal(R) * first - jnp.roll(self.changes @ rough, -turn)
        return rough + jnp.roll(solve_triangular(R, missing, transposed=True), turn) @ self.steps


class _LimitedMemory(NamedTuple):
    """Steps and gradients are in the scaled unknowns x · scales / unit."""

    x: Array
    norm: Array  # infinite before the first point
    unit: Array  # ‖F‖ there; costs are over its square
    scales: Array
    gradient: Array
    pairs: _Pairs
    is_mixed: Array  # whether the unknowns of one array have been found to differ in their units
    length: Array  # the inverse Hessian before any pair, as a multiple of the identity
    step: Array  # to the next trial
    rejections: Array
    steps: Array
    mark: Array  # the norm when this window of steps began


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LimitedMemoryBFGS(Stage):
    precision: ArrayLike  # it ends when a window of steps removes less than its square of the cost
    most_steps: int = field(metadata={"static": True})

    patience: ClassVar[float] = 100.0

    def scatters(self, F: CapturedF) -> bool:
        return F.gathers

    def init(self, system: System, start: Start) -> _LimitedMemory:
        x, zeros, none = start.x, jnp.zeros_like(start.x), jnp.int32(0)
        far, one, ones = jnp.full((), jnp.inf, x.dtype), jnp.ones((), x.dtype), zeros + 1
        pairs, unit = _Pairs.empty(x), jnp.where(jnp.isinf(start.norm), 1, typical(start.norm))
        return _LimitedMemory(
            x, far, unit, ones, zeros, pairs, jnp.array(False), one, zeros, none, none, far
        )

    def step(
        self, system: System, memory: _LimitedMemory, context: Context
    ) -> tuple[_LimitedMemory, Report]:
        is_first, (memory, probing) = jnp.isinf(memory.norm), _rescaled(system, memory, context)
        trial = system.box.move(memory.x, memory.step * (memory.unit / memory.scales))
        size, gradient = system.gradient(trial, memory.unit)
        unit = jnp.where(is_first, typical(size), memory.unit)
        gradient *= memory.unit / unit
        scales = jnp.where(is_first, typical(norm(gradient)), memory.scales)
        memory, gradient = memory._replace(scales=scales), gradient / scales
        moved = (trial - memory.x) * ratio(memory.scales, unit)
        predicted = -inner(memory.gradient, moved)
        actual = ratio(memory.norm - size, unit) * ratio(memory.norm + size, unit) / 2
        accepted = (actual > _SUFFICIENT * jnp.maximum(predicted, 0)) & jnp.isfinite(norm(gradient))
        accepted |= is_first

        # Unknowns that a bound holds take no part.
        free = system.box.unblocked(trial, -gradient)
        slope, change = jnp.where(free, gradient, 0), jnp.where(free, gradient - memory.gradient, 0)
        curvature = inner(moved, change)
        is_convex = accepted & (curvature > 0)
        pairs = memory.pairs.adding(moved, change, is_convex)
        # The first step is the averaged Kaczmarz step on all rows, at half its length.
        length = jnp.where(is_first, ratio(0.5, inner(slope, slope)), 4 * memory.length)
        length = jnp.where(is_convex, curvature / inner(change, change), length)
        step = jnp.where(free, -pairs.solve(slope, length), 0)

        # A rejected step shrinks to the least point of the parabola through what is known.
        shrink = jnp.nan_to_num(predicted / (2 * (predicted - actual)), nan=0.1)
        shrink = jnp.clip(shrink, jnp.where(pairs.added > 0, 0.1, 1e-3), 0.5)
        memory = memory._replace(unit=unit, pairs=pairs, steps=memory.steps + 1)
        moved_on = memory._replace(x=trial, norm=size, gradient=gradient, length=length, step=step)
        memory = select(
            accepted,
            moved_on._replace(rejections=jnp.int32(0)),
            memory._replace(step=shrink * memory.step, rejections=memory.rejections + 1),
        )

        closes = memory.steps % _WINDOW == 1
        gain = 1 - jnp.square(ratio(memory.norm, memory.mark))
        is_over = closes & (gain <= jnp.square(self.precision))
        is_over |= (memory.rejections >= _MOST_REJECTIONS) | (memory.steps >= self.most_steps)
        memory = memory._replace(mark=jnp.where(closes, memory.norm, memory.mark))
        outcome = Outcome.of(stalled=is_over | (memory.norm == 0))
        return memory, Report(memory.norm, outcome=outcome, passes=1 + probing)


def _rescaled(
    system: System, memory: _LimitedMemory, context: Context
) -> tuple[_LimitedMemory, Array | int]:
    """With new scales if they are due, and the passes that this took."""
    if system.is_wide:
        return memory, 0
    is_root, each = context.goal.is_root, scaling.probing_passes(system, _PROBED_SHARE)
    turn, within = jnp.divmod(memory.steps, max(_FIRST_STEPS, round(2 * each / _PROBING_TIME)))
    is_early = (memory.steps == _UNSCALED_STEPS) & scaling.differ(system, is_root)
    is_late = (within == 0) & (turn > 0) & scaling.is_power_of_four(turn)
    repeats, passes = 1 + is_late.astype(jnp.int32), jnp.where(is_late, 2 * each, each)
    is_due = (is_early | is_late) & (4 * passes < context.passes_allowed)

    def probed(old: _LimitedMemory) -> _LimitedMemory:
        columns = scaling.probe_columns(system, old.x, context.key, _PROBED_SHARE, repeats)
        shared = scaling.first_scales(system, columns, is_root)
        gradient = old.gradient * old.scales * (old.unit / old.norm)
        is_mixed = old.is_mixed | (
            is_late & scaling.has_mixed_units(system, columns, shared, gradient)
        )
        own = jnp.minimum(columns.doubt * columns.norms, shared)
        scales = jnp.where(is_mixed & columns.is_dense, own, shared)
        factors, (steps, changes, *rest) = scaling.centred(scales / old.scales), old.pairs
        pairs = _Pairs(steps * factors[None], changes / factors[None], *rest)
        moved = old._replace(gradient=old.gradient / factors, step=old.step * factors, pairs=pairs)
        return moved._replace(scales=old.scales * factors, is_mixed=is_mixed)

    return when(is_due, probed, memory), jnp.where(is_due, passes, 0)
