"""Follow a curved valley: bring a rejected trial back to the floor, instead of shortening it.

This is the second-order correction of constrained optimisation. Where a pass solves at every trial
anyway, the step from there needs no further work.
"""

import jax.numpy as jnp
from jax import Array

from jaxkacz._newton.memory import Here, Memory
from jaxkacz._newton.tactics import Tactic

# The radius of a correction, as a share of the trial's move. Its damping then stops any more motion
# along the floor, which would leave that again, and the steep walls hardly feel it.
ACROSS = 0.01


def corrections(memory: Memory, new: Here, moved: Array, accepted: Array, tactic: Tactic) -> Array:
    """How many the next trial will have had. The step from a rejected one, `new`, is taken if it is
    short and should win back a fair share of what was promised."""
    old, so_far = memory.here, memory.corrections
    assert so_far is not None
    promised = old.ahead.promise(memory.length)
    left = jnp.square(new.merit / old.merit) * (1 - new.ahead.promise(1.0))
    hopeful = (new.distance < moved / 2) & (1 - left > promised / 4) & (promised > old.ahead.noise)
    allowed = ~accepted & ~memory.zeroed & (so_far < tactic.corrections)
    return jnp.where(hopeful & allowed, so_far + 1, 0)
