"""The pseudoinverse step on all rows, cut off at a trust radius: slow, and hard to defeat.

It first scales J's rows to unit norm, which cures badly scaled equations but would move the
least-squares point. When that stops paying it scales the columns instead, which cures badly scaled
unknowns and leaves that point where it is.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._methods.method import Context, Report, Stage
from jaxkacz._numerics.control import select
from jaxkacz._numerics.krylov import equilibration, least_squares, probe_rows
from jaxkacz._numerics.vectors import norm, per_row, ratio, row_magnitudes
from jaxkacz._systems.system import System

# An inner solve ends when its residual has fallen by this factor, or after this many iterations.
_FORCING, _MAX_TURNS = 1e-3, 1000
# Steps are dear, so a phase ends after this many without a gain of this factor.
_PATIENCE, _GAIN = 25, 0.8


class _Memory(NamedTuple):
    x: Array
    radius: Array
    by_rows: Array  # which phase it is
    column_norms: Array  # the largest seen in this phase, so that the region does not balloon
    mark: Array  # the scaled norm at the last gain, and the steps since
    idle: Array
    best: Array  # by the unscaled norm: where the second phase starts
    best_norm: Array


def _begin(x: Array, by_rows: bool) -> _Memory:
    unknown, idle = jnp.array(jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
    return _Memory(x, unknown, jnp.array(by_rows), jnp.zeros_like(x), unknown, idle, x, unknown)


class TrustRegion(Stage):
    patience: ClassVar[float] = 50.0
    stride: ClassVar[int] = 1

    def init(self, system: System, x: Array) -> _Memory:
        return _begin(x, by_rows=True)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        x, by_rows = memory.x, memory.by_rows
        at = system.linearize(x)
        size = norm(at.residual)
        row_norms = row_magnitudes(probe_rows(at.pushforward, x, at.residual))
        flat = at.flattened()
        column_norms = jnp.maximum(memory.column_norms, probe_rows(flat.pullback, flat.residual, x))
        rows = per_row(jnp.where(by_rows, equilibration(row_norms), 1), at.residual)
        columns = jnp.where(by_rows, 1, equilibration(column_norms))
        target = -rows * at.residual
        before = norm(target)
        radius = jnp.minimum(memory.radius, 10 * (norm(x / columns) + before))

        free = system.unblocked(x, at.pullback(rows * ratio(target, before)))
        turns = min(4 * min(system.equations, system.unknowns) + 20, _MAX_TURNS)
        step, left = least_squares(
            lambda direction: rows * at.pushforward(columns * direction),
            lambda weights: jnp.where(free, columns * at.pullback(rows * weights), 0),
            target,
            tolerance=_FORCING,
            max_turns=jnp.where(size > context.target, turns, 0),
            radius=radius,
        )
        trial = system.move(x, columns * step)
        promised = 1 - jnp.square(norm(left) / before)
        quality = (1 - jnp.square(norm(rows * system.residual(trial)) / before)) / promised
        radius = jnp.where(quality > 0.75, jnp.maximum(radius, 2 * norm(step)), radius)
        radius = jnp.where(quality > 0.1, radius, norm(step) / 3)

        gained = before < _GAIN * memory.mark
        mark, idle = jnp.where(gained, before, memory.mark), jnp.where(gained, 0, memory.idle + 1)
        over = ~(promised > 2 * system.eps) | jnp.all(trial == x) | (idle > _PATIENCE)
        best = select(size < memory.best_norm, (x, size), (memory.best, memory.best_norm))
        following = jnp.where(quality > 1e-4, trial, x)
        going_on = _Memory(following, radius, by_rows, column_norms, mark, idle, *best)
        # The driver sees the unscaled norm, which says nothing of the first phase's progress.
        report = Report(x, size, jnp.where(by_rows, 0, 1).astype(x.dtype), over & ~by_rows)
        return select(over & by_rows, _begin(best[0], by_rows=False), going_on), report
