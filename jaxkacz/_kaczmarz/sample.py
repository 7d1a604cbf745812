"""What a selection and an update see of one step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxkacz._numerics.vectors import per_row, ratio, row_magnitudes
from jaxkacz._systems.system import Linearization, System


@dataclass(frozen=True)
class Sample:
    """The k rows evaluated in one step: all m of a whole F, or the α drawn from `jk.rows`.

    Attributes:
        x: The current point, as one real vector.
        norm: The 2-norm of the k residuals.
        drawn: A `(k,)` mask of the rows that were drawn. A rule should select among these.
        size: α, the number of rows drawn.
        order: Each row's place in the draw, below α for those drawn.
    """

    x: Array
    norm: Array
    drawn: Array
    size: int
    order: Array
    _system: System
    _at: Linearization
    _indices: Array | None

    @property
    def residual(self) -> Array:
        """Shape `(k,)`, or `(k, width)` if a row is an array or complex (real, imaginary)."""
        return self._at.residual

    @property
    def magnitudes(self) -> Array:
        """|rᵢ| / `norm`, or 0 for a row not drawn: safe to square at any scale of F."""
        return jnp.where(self.drawn, row_magnitudes(self.residual) * ratio(1, self.norm), 0)

    def row_norms(self) -> Array:
        """‖∇Fᵢ‖ for each row. Cheap with `jk.rows`; min(m, n) products for a whole F."""
        return self._system.row_norms(self.x, self._at, self._indices)

    def pullback(self, weights: Array) -> Array:
        """Jᵀw, for w shaped like `residual`."""
        return self._at.pullback(weights)

    def pushforward(self, direction: Array) -> Array:
        """Jv, for v shaped like `x`."""
        return self._at.pushforward(direction)

    def restrict(self, values: Array, block: Array) -> Array:
        """`values`, shaped like `residual`, with zeros outside the mask `block`."""
        return jnp.where(per_row(block, values), values, 0)
