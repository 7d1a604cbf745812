"""For square systems: damped Newton steps, solved inexactly by a Krylov method on J itself.

Steps along Jᵀ square the condition number, which defeats them on a discretised PDE.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._methods.method import Context, Report, Stage
from jaxkacz._numerics.biconjugate import biconjugate_gradients
from jaxkacz._numerics.control import select
from jaxkacz._numerics.vectors import norm, ratio
from jaxkacz._systems.system import System

_FORCING = 1e-3  # the factor by which an inner solve must reduce its residual
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST = 1e-3


class _Memory(NamedTuple):
    x: Array  # the last point accepted
    norm: Array
    step: Array
    length: Array  # the share of the step to try next


class Newton(Stage):
    patience: ClassVar[float] = 20.0
    stride: ClassVar[int] = 1

    def init(self, system: System, x: Array) -> _Memory:
        one = jnp.ones((), x.dtype)
        return _Memory(x, jnp.inf * one, jnp.zeros_like(x), one)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        x = system.move(memory.x, memory.length * memory.step)
        at = system.linearize(x).flattened()
        size = norm(at.residual)
        accepted = size < (1 - _SUFFICIENT_DECREASE * memory.length) * memory.norm

        tolerance = jnp.maximum(_FORCING, ratio(context.target, 2 * size))
        wanted = jnp.where(accepted & (size > context.target), -at.residual, 0)
        step, solved = biconjugate_gradients(at.pushforward, at.pullback, wanted, tolerance)
        shorter = memory._replace(length=memory.length / 3)
        memory = select(accepted, _Memory(x, size, step, jnp.ones_like(size)), shorter)
        # An unfinished solve is no use: if J is singular, its step is huge along the null space.
        stalled = jnp.where(accepted, ~solved, memory.length < _SHORTEST)
        return memory, Report(memory.x, memory.norm, stalled=stalled)
