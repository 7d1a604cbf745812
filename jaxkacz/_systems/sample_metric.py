"""JᵀJ for many rows, as a sample of them shows it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.lapack import solve_triangular
from jaxkacz._linear import dense
from jaxkacz._linear.operator import reciprocal
from jaxkacz._numerics.permutation import stratified
from jaxkacz._systems.system import System


class Metric(NamedTuple):
    """JᵀJ ≈ RᵀR in scaled columns, for the unknowns that are free."""

    columns: Array
    free: Array
    seen: Array  # whether the sample involves each unknown
    R: Array

    def whiten(self, gradient: Array) -> Array:
        return solve_triangular(
            self.R, jnp.where(self.free, self.columns * gradient, 0), transposed=True
        )

    def unwhiten(self, step: Array) -> Array:
        return jnp.where(self.free, self.columns * solve_triangular(self.R, step), 0)


def _sample_size(system: System) -> int:
    """As many rows as cost about one pass, and take little memory."""
    width = system.equations // system.population
    affordable = system.population * system.row_bytes // (system.unknowns**2 * width)
    size = min(affordable, system.population // 32, 2**15, 2**21 // (system.unknowns * width))
    return system.in_equal_shares(
        min(max(size, 16 * system.unknowns, 2048), system.population // 2)
    )


def draw(system: System, key: Array) -> System:
    # Data often comes sorted, and then an even spread of rows says far more than a random one.
    rows = partial(stratified, key, system.shard_rows, _sample_size(system) // system.shards)
    return system.subset(jax.vmap(rows)(jnp.arange(system.shards)))


def measure(system: System, x: Array, free: Array, key: Array) -> Metric:
    count, jacobian = _sample_size(system), draw(system, key).jacobian(x)[1]
    scaled, seen = dense.unit_columns(jacobian)
    norms, coupled = seen * (system.population / count) ** 0.5, free & (seen > 0)
    R = dense.whitener(jnp.where(coupled[None], scaled, 0), coupled, system.sharded)
    return Metric(reciprocal(norms), free, seen > 0, R)


def passes(system: System) -> float:
    """Those that `measure` takes."""
    return system.passes_for(_sample_size(system)) * system.jacobian_passes


def bound_factor(system: System) -> float:
    """The metric is the sample's JᵀJ times the square of this. The whole JᵀJ is at least the
    sample's, so this times the whitened gradient bounds ‖Jδ‖ for the Gauss-Newton step δ."""
    return (system.population / _sample_size(system)) ** 0.5
