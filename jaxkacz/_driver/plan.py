"""What stays fixed through a solve, and the rules that the loop and the review share."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.record import Audit, Clock, Point, Record, Settings
from jaxkacz._driver.solution import Status
from jaxkacz._driver.stopping import default_tolerances
from jaxkacz._methods.method import Method
from jaxkacz._numerics.control import select, when
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

_LARGE = 2**17


class Plan:
    def __init__(self, system: System, method: Method, settings: Settings) -> None:
        self.system, self.stages = system, method.stages(system)
        self.key = jax.random.wrap_key_data(settings.key, impl="threefry2x32")
        self.max_steps = settings.max_steps
        self.sample_sizes = {stage.sample_size(system) or 0 for stage in self.stages} - {0}
        self.wants_settled = settings.atol is None and settings.rtol is None
        given = (0 if value is None else value for value in (settings.atol, settings.rtol))
        tolerances = default_tolerances(system) if self.wants_settled else given
        self.atol, self.rtol = (jnp.asarray(value).astype(system.dtype) for value in tolerances)

    def tolerance(self, record: Record) -> Array:
        return self.atol + self.rtol * record.start.norm

    @staticmethod
    def gain(last: Array | bool) -> Array:
        """The factor by which the norm must fall to count as progress."""
        return jnp.where(last, 0.99, 0.5)

    def first_record(self, x0: Array, history: int, keep_latest: bool) -> Record:
        """The record before F has been evaluated."""
        system, x = self.system, self.system.clip(x0)
        unknown, zero = jnp.array(jnp.inf, system.dtype), jnp.zeros((), jnp.int32)
        audit_first = jnp.array(self.stages[0].sample_size(system) is not None)
        audit = None
        if isinstance(system, RowSystem) and self.sample_sizes:
            suspects = jnp.zeros(
                (system.shards, max(self.sample_sizes) // system.shards), jnp.int32
            )
            none = jnp.zeros_like(unknown)
            audit = Audit(suspects, jnp.array(False), audit_first, unknown, none, none)
        return Record(
            start=Point(x, unknown * jnp.nan),
            best=Point(x, unknown),
            reserve=Point(x, unknown),
            latest=x if keep_latest or audit is not None else None,
            norm=-unknown,
            target=-unknown,
            steps=zero,
            stage=zero,
            may_retry=jnp.array(False),
            fresh=~audit_first,
            spent=jnp.array(False),
            clock=Clock.start(system.dtype),
            audit=audit,
            status=zero + Status.NONFINITE.value,
            done=~jnp.all(jnp.isfinite(x)),
            history=jnp.full(history, jnp.nan, system.dtype),
        )

    def observe(self, record: Record, x: Array, norm: Array) -> Record:
        """Take in the norm of all rows at x. The first one sets the tolerance."""
        first = jnp.isnan(record.start.norm)
        record = record._replace(
            start=Point(record.start.x, jnp.where(first, norm, record.start.norm))
        )
        tolerance = self.tolerance(record)
        # Within the tolerance the later point is the more settled one, whatever its norm.
        better = (norm < record.best.norm) | (norm <= jnp.minimum(tolerance, record.start.norm))
        if x.size < _LARGE:
            best = select(better, Point(x, norm), record.best)
        else:
            # Copying x is a tenth of a cheap step. While the norm falls fast, the next point is
            # likely better still, so keep one for each halving.
            falling = (norm < 0.98 * record.norm) & (
                norm > jnp.maximum(record.best.norm / 2, tolerance)
            )
            better &= ~falling | (record.steps >= self.max_steps)
            best = when(better, lambda _: Point(x, norm), record.best)
        return record.note(record.steps, norm)._replace(
            best=best,
            target=jnp.where(first, tolerance, record.target),
        )

    def is_due(self, record: Record) -> Array:
        """Whether the stage must stop for a review."""
        reached = record.norm <= record.target
        if record.audit is not None:
            # A full pass is dear, so an estimate must be well within the target to call for one.
            rested = record.clock.total >= record.audit.after
            reached &= ~record.audit.estimated | (rested & (record.norm <= record.target / 2))
        return ~record.fresh & (reached | record.spent | (record.steps >= self.max_steps))

    def resume_point(self, record: Record) -> Array:
        """Where a stage starts: at the best point, unless it has only paused for a full pass."""
        if record.audit is None or record.latest is None:
            return record.best.x
        return jnp.where(record.audit.estimated, record.latest, record.best.x)
