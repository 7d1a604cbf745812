"""For square systems: step along the residual itself, with Anderson acceleration. No vjp."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._methods.method import Context, Report, Stage
from jaxkacz._numerics.control import select
from jaxkacz._numerics.vectors import inner, norm, ratio
from jaxkacz._systems.system import System

# Old secants describe another Jacobian, and each costs two passes over memory a step.
_DEPTH = 3
# Below this cosine between r and Jr, moving along r does not pay.
_LEAST_COSINE = 0.3


class _Memory(NamedTuple):
    trial: Array
    x: Array  # the last point accepted, with its residual and norm
    residual: Array
    norm: Array
    least_norm: Array
    moves: Array  # changes of x and of the residual, scaled to make the latter unit vectors
    changes: Array
    gram: Array
    count: Array  # secants stored
    plain: Array  # whether F still behaves as x - G(x) for a contraction G


def _solve_small(gram: Array, target: Array) -> Array:
    """Gauss-Jordan, unrolled: under `vmap` it is vectorised, where LAPACK is called per member."""
    table = jnp.column_stack([gram, target])
    for column in range(len(target)):
        pivot = table[column] / table[column, column]
        is_pivot = (jnp.arange(len(target)) == column)[:, None]
        table = jnp.where(is_pivot, pivot, table - table[:, column, None] * pivot)
    return table[:, -1]


class Anderson(Stage):
    patience: ClassVar[float] = 10.0
    stride: ClassVar[int] = 2

    def init(self, system: System, x: Array) -> _Memory:
        depth, unknown = min(_DEPTH, system.unknowns), jnp.array(jnp.inf, x.dtype)
        empty, gram = jnp.zeros((depth, x.size), x.dtype), jnp.zeros((depth, depth), x.dtype)
        count, plain = jnp.zeros((), jnp.int32), jnp.array(True)
        return _Memory(x, x, jnp.zeros_like(x), unknown, unknown, empty, empty, gram, count, plain)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        trial, fresh, first = memory.trial, jnp.isinf(memory.norm), memory.count == 0
        residual = system.residual(trial).ravel()
        size = norm(residual)

        change_size = norm(residual - memory.residual)
        usable = ~fresh & jnp.isfinite(change_size) & (change_size > 0)
        scale = ratio(1, change_size)
        move = jnp.where(usable, (trial - memory.x) * scale, 0)
        change = jnp.where(usable, (residual - memory.residual) * scale, 0)
        slot = memory.count % len(memory.gram)
        moves, changes = memory.moves.at[slot].set(move), memory.changes.at[slot].set(change)
        overlaps = changes @ changes[slot]
        gram = memory.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)

        # Secants estimate 1/J along the last move (Barzilai and Borwein).
        inverse = inner(moves[slot], changes[slot])
        aligned = jnp.abs(inverse) > _LEAST_COSINE * norm(moves[slot])
        near_identity = (inverse > 2 / 3) & (inverse < 5)
        plain = fresh | (memory.plain & jnp.where(first, near_identity, size < memory.norm))
        mixing = jnp.where(plain, 1, inverse)

        accept = fresh | (size < jnp.where(first, 1, 4) * memory.least_norm)
        x, residual, size = select(
            accept, (trial, residual, size), (memory.x, memory.residual, memory.norm)
        )
        ridge = system.eps**0.6 * jnp.eye(len(gram), dtype=x.dtype)
        weights = _solve_small(gram + ridge, changes @ residual)
        step = mixing * (weights @ changes - residual) - weights @ moves

        # Nothing is known of F's scale at first, so keep that move on the scale of x.
        reach = norm(x) + x.size**0.5
        length = jnp.clip(size, system.eps**0.5 * reach, 2 * reach)
        step = jnp.where(fresh, step * ratio(1, size) * length, step)

        count = memory.count + usable.astype(jnp.int32)
        least = jnp.minimum(size, memory.least_norm)
        memory = _Memory(
            system.move(x, step), x, residual, size, least, moves, changes, gram, count, plain
        )
        return memory, Report(x, size, stalled=~fresh & (~usable | (first & ~aligned)))
