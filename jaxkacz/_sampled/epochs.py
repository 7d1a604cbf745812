"""Passes over the rows: each is a random permutation, cut into blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend import device
from jaxkacz._backend.fusion import fusion_barrier
from jaxkacz._numerics.permutation import permute, subkey
from jaxkacz._systems.by_rows import at_once_bytes
from jaxkacz._systems.system import System
from jaxkacz._tracing.program import bytes_written

# What a block writes: on the CPU it stays in cache, and on an accelerator it outweighs a launch.
_CPU_BLOCK_BYTES, _DEVICE_BLOCK_BYTES = 2**22, 2**28
# A step reads or writes x about this often.
_COPIES_OF_X = 4
# Kaczmarz's lead over a method on all rows is its many steps in a pass.
_USUAL_BLOCKS, _FEWEST_BLOCKS = 32, 4


class Position(NamedTuple):
    epoch: Array
    offset: Array  # into each shard's permutation

    @classmethod
    def start(cls) -> "Position":
        return cls(jnp.int32(0), jnp.int32(0))

    def rows(self, system: System, key: Array, count: int) -> Array:
        """The next `count` rows, as one line of local indices a shard."""
        places = self.offset + jnp.arange(count // system.shards, dtype=jnp.int32)
        order, size = subkey(key, self.epoch), system.shard_rows
        draw = jax.vmap(lambda shard: permute(order, size, places % size, shard))
        # Without the barrier, each gather would hash them again.
        return fusion_barrier(draw(jnp.arange(system.shards)))

    def after(self, system: System, count: int) -> "Position":
        offset = self.offset + count // system.shards
        is_over = offset >= system.shard_rows
        return Position(self.epoch + is_over.astype(jnp.int32), jnp.where(is_over, 0, offset))


def averaged_block(system: System) -> int:
    """Rows enough to outweigh what a step costs in any case, such as a prior, and few more."""
    first = jnp.zeros((system.shards, 1), jnp.int32)
    fixed = bytes_written(jax.make_jaxpr(system.subset(first).residual)(system.origin))
    fixed += _COPIES_OF_X * system.unknowns * system.dtype.itemsize
    least = _CPU_BLOCK_BYTES if device.is_cpu() else _DEVICE_BLOCK_BYTES
    count = max(
        min(least * system.shards / system.row_bytes, system.population / _USUAL_BLOCKS),
        min(fixed / system.row_bytes, system.population / _FEWEST_BLOCKS),
    )
    # A block that is evaluated in chunks would be evaluated again for its gradient.
    return system.in_equal_shares(min(count, at_once_bytes() / 2 / system.row_bytes))
