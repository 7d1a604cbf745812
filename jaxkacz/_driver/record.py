"""The driver's state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Settings(NamedTuple):
    """The options that a solve runs under. Tolerances of None stand for the default rule."""

    key: Array  # raw data, so that a state is plain arrays
    atol: Array | None
    rtol: Array | None
    max_steps: Array
    bounds: Any


class Point(NamedTuple):
    x: Array
    norm: Array


class Clock(NamedTuple):
    """Measures how long the current stage has gone without progress, in units of effort."""

    mark: Array  # the norm at the last progress
    idle: Array  # effort since then
    total: Array  # effort in this stage

    @classmethod
    def start(cls, dtype: Any) -> "Clock":
        zero = jnp.zeros((), dtype)
        return cls(zero + jnp.inf, zero, zero)


class Audit(NamedTuple):
    """What full passes have shown, when steps evaluate only samples."""

    suspects: Array
    focus: Array  # whether the samples missed most of the residual
    estimated: Array  # whether the latest norm is an estimate
    mark: Array  # the full norm at this stage's last progress
    wait: Array  # the effort to spend before an estimate may call for another pass
    after: Array


class Record(NamedTuple):
    """Everything that the driver knows. Norms of kept points are always over all rows."""

    start: Point
    best: Point  # of this attempt
    reserve: Point  # the best of the earlier attempts
    latest: Array | None  # kept only if something will read it
    norm: Array  # at the latest point
    target: Array  # the norm at which to look whether the solve is done
    steps: Array
    stage: Array
    may_retry: Array  # whether this stage has yet to be tried from x0
    fresh: Array  # the stage's memory must be made anew
    spent: Array  # the stage has given out
    clock: Clock
    audit: Audit | None
    status: Array
    done: Array
    history: Array

    def note(self, entry: Array, norm: Array) -> "Record":
        """Write the norm into the history, if that has room for this entry."""
        if len(self.history) == 0:
            return self
        return self._replace(history=self.history.at[entry].set(norm, mode="drop"))
