"""When a point counts as a least-squares fit."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._goals.goal import Goal
from jaxkacz._systems.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Minimum(Goal):
    """What is left to gain is a small share of a standard error. Only a stage can tell that."""

    precision: ArrayLike  # the largest ‖Jδ‖/‖F‖ for the Gauss-Newton step δ
    aim: ArrayLike  # the same, to go on to for as long as the steps shrink
    polls: bool = field(default=True, metadata={"static": True})  # whether doubts are looked into

    is_root: ClassVar[bool] = False

    def shares(self, system: System) -> Array:
        """The two as shares of ‖F‖²."""
        return jnp.square(jnp.array([self.precision, self.aim], system.dtype))

    def tolerance(self, system: System, first_norm: Array) -> Array:
        """Below it the data may be exact, and x a root."""
        return system.eps**0.5 * jnp.where(jnp.isfinite(first_norm), first_norm, 0)
