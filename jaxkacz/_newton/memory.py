"""What the Newton stage carries from one pass to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkacz._newton.endings import Course
from jaxkacz._newton.verdicts import Prospect, Signs


class Here(NamedTuple):
    """The last point accepted, and the step from it."""

    x: Array
    norm: Array
    merit: Array  # the norm in weighted rows; infinite before an attempt's first point
    step: Array
    ahead: Prospect
    signs: Signs
    damping: Array
    columns: Array
    linear: Any  # the solver's own

    @classmethod
    def blank(cls, x: Array, size: Array, linear: Any) -> "Here":
        """x stands in for the vectors, which nothing reads, since zeros would take kernels."""
        zero, no = jnp.zeros_like(size), jnp.array(False)
        ahead, signs = Prospect(zero, zero, zero, zero), Signs(no, no, no)
        return cls(x, size, size, x, ahead, signs, zero, x, linear)

    @property
    def distance(self) -> Array:
        """The length of the step, in scaled columns."""
        return self.ahead.stride * self.merit


class Tally(NamedTuple):
    mark: Array  # the merit at the last progress
    idle: Array  # the steps since
    wasted: Array  # as a tactic's allowance counts it


class Memory(NamedTuple):
    here: Here
    trial: Array
    length: Array  # of the trial, as a share of the step; 0 for the same point again
    radius: Array
    zeroed: Array  # whether the trial has vanishing unknowns at 0
    corrections: Array | None  # that the trial has had; None if the stage makes none
    tally: Tally
    course: Course
    anew: Array  # whether the next trial is the origin of another attempt
    over: Array
