"""Follow a curved valley by predictor and corrector steps (Allgower and Georg, 1990).

A straight step along a narrow valley runs up its side, so the trust region keeps all steps short.
A more heavily damped step from there leads across the valley, back to its floor. With that
correction the steps along the valley can be many times as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import select, when
from jaxkacz._goals.goal import Point
from jaxkacz._systems.linear_model import LinearModel

# Most fits end within this many steps, over all attempts, and gain nothing from a corrector.
PLAIN_STEPS = 8
# The corrector's damping over the predictor's. Anything from 10 to 10⁴ does about as well.
_MORE_DAMPING = 100


class Corrector(NamedTuple):
    model: LinearModel  # these two are the predictor's
    damping: Array
    is_active: Array

    def correct(self, point: Point, aim: Array, most_passes: Array) -> tuple[Point, Array]:
        """A lower point, if its norm is above the `aim` and one is found; and the passes taken."""
        passes = self.model.system.passes_for_model(self.model.solver) + 1
        is_due = self.is_active & (point.norm > aim) & (passes <= most_passes)
        return when(is_due, self._across, point), passes * is_due.astype(aim.dtype)

    def _across(self, old: Point) -> Point:
        system, solver = self.model.system, self.model.solver
        there = LinearModel.at(system, solver, old.x, self.model.memory)
        there = there._replace(columns=jnp.maximum(there.columns, self.model.columns))
        _, step = there.solve(there.request(is_root=False, damping=_MORE_DAMPING * self.damping))
        x = system.box.approach(old.x, step.delta, lands=jnp.array(False))
        new = Point(x, system.norm(x))
        return select(new.norm < old.norm, new, old)
