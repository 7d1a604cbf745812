"""The pseudoinverse step on all rows, cut off at a trust radius: slow, and hard to defeat.

It first runs with every row scaled to unit norm, which cures bad scaling but would move the
least-squares point. When that stops paying it goes on with the rows as they were given.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._methods.method import Context, Report, Stage
from jaxkacz._numerics.control import select
from jaxkacz._numerics.krylov import equilibration, least_squares, probe_rows
from jaxkacz._numerics.vectors import norm, per_row, ratio, row_magnitudes
from jaxkacz._systems.system import System

_PROBES = 8
_FORCING = 1e-3
_MAX_TURNS = 1000
_SCALED_PATIENCE = 30


class _Memory(NamedTuple):
    x: Array
    radius: Array
    scaled: Array
    mark: Array  # the scaled norm when it last halved, and the steps since
    idle: Array
    best: Array  # by the unscaled norm: where the second phase starts
    best_norm: Array


def _first_radius(x: Array) -> Array:
    return 10 * (norm(x) + x.size**0.5)


class TrustRegion(Stage):
    patience: ClassVar[float] = 25.0
    stride: ClassVar[int] = 1

    def init(self, system: System, x: Array) -> _Memory:
        unknown, idle = jnp.array(jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        return _Memory(x, _first_radius(x), jnp.array(True), unknown, idle, x, unknown)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        x = memory.x
        at = system.linearize(x)
        size = norm(at.residual)
        row_norms = row_magnitudes(probe_rows(at.pushforward, x, at.residual, _PROBES))
        weights = per_row(jnp.where(memory.scaled, equilibration(row_norms), 1), at.residual)
        target = -weights * at.residual
        before = norm(target)

        free = system.unblocked(x, at.pullback(weights * ratio(target, before)))
        turns = min(4 * min(system.equations, system.unknowns) + 20, _MAX_TURNS)
        step, left = least_squares(
            lambda direction: weights * at.pushforward(direction),
            lambda rows: jnp.where(free, at.pullback(weights * rows), 0),
            target,
            tolerance=_FORCING,
            max_turns=jnp.where(size > context.target, turns, 0),
            radius=memory.radius,
        )
        trial = system.move(x, step)
        promised = 1 - jnp.square(norm(left) / before)
        achieved = 1 - jnp.square(norm(weights * system.residual(trial)) / before)
        length = norm(step)
        radius = jnp.where(
            achieved > 0.75 * promised, jnp.maximum(memory.radius, 2 * length), memory.radius
        )
        radius = jnp.where(achieved > 0.1 * promised, radius, length / 3)
        accept = achieved > 1e-4 * promised
        stuck = ~(promised > 2 * system.eps) | jnp.all(trial == x)

        mark, idle = select(before < memory.mark / 2, (before, 0), (memory.mark, memory.idle + 1))
        best, best_norm = select(
            size < memory.best_norm, (x, size), (memory.best, memory.best_norm)
        )
        going_on = _Memory(
            jnp.where(accept & ~stuck, trial, x), radius, memory.scaled, mark, idle, best, best_norm
        )
        unscaled = going_on._replace(x=best, radius=_first_radius(best), scaled=jnp.array(False))
        give_up_scaling = memory.scaled & (stuck | (idle > _SCALED_PATIENCE))
        effort = jnp.where(memory.scaled, 0, 1).astype(x.dtype)
        report = Report(x, size, effort, stuck & ~memory.scaled)
        return select(give_up_scaling, unscaled, going_on), report
