"""For small square systems: whole Newton steps by LU, with nothing else to slow them.

It needs no safeguard, since the driver keeps the best point and hands over if progress lags.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._linear.lapack import lu, solve_lu
from jaxkacz._methods.method import Context, Report, Stage, Start
from jaxkacz._numerics.vectors import norm
from jaxkacz._systems.system import System


class _Memory(NamedTuple):
    x: Array
    step: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class FullNewton(Stage):
    patience: ClassVar[float] = 3.0

    def init(self, system: System, start: Start) -> _Memory:
        return _Memory(start.x, jnp.zeros_like(start.x))

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        x = system.box.move(*memory)
        residual, jacobian = system.jacobian(x)
        return _Memory(x, -solve_lu(lu(jacobian), residual)), Report(norm(residual))
