"""The sparse solver: entries by coloured products in JAX, factors by SuperLU on the host."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.host import on_host
from jaxkacz._linear import superlu
from jaxkacz._linear.operator import Operator, Scales
from jaxkacz._linear.pattern import Pattern
from jaxkacz._linear.solvers import LinearSolver

# With this many entries in a row of the factors, making them costs only a few solves.
_LITTLE_FILL = 20


@jax.tree_util.register_static
@dataclass(frozen=True)
class SparseLU(LinearSolver):
    """For any shape."""

    pattern: Pattern

    applications: ClassVar[int] = 8
    keeps: ClassVar[bool] = True
    ages: ClassVar[bool] = True
    damps: ClassVar[bool] = True
    forcing: ClassVar[float] = 2e-2

    @property
    def _is_cheap(self) -> bool:
        square = self.pattern.shape[0] == self.pattern.shape[1]
        return square and superlu.fill_per_row(self.pattern) <= _LITTLE_FILL

    @property
    def stale_beyond(self) -> float:
        """After a slow step J has changed much. Expensive factors are still worth a try."""
        return 0 if self.pattern.size <= superlu.FEW else 0.25 if self._is_cheap else math.inf

    def blank(self, source: Array, scales: Scales) -> Any:
        return scales, jnp.zeros(self.pattern.size + 2, source.dtype)

    def factor(self, A: Operator, scales: Scales, shift: Array, damping: Array) -> Any:
        entries = self.pattern.entries(A.scaled(*scales))
        return scales, jnp.concatenate([entries, jnp.stack([shift, damping])])

    def renewed(self, factors: Any, A: Operator) -> Any:
        zero = jnp.zeros((), A.source.dtype)
        return self.factor(A, factors[0], zero, zero) if self._is_cheap else factors

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        (rows, columns), numbers = factors[0].T if transposed else factors[0], factors[1]
        solve = partial(superlu.solve, self.pattern, transposed)
        return columns * on_host(solve, columns, numbers, rows * target), 0
