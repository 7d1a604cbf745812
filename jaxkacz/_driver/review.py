"""Decide what follows when a stage stops: success, more steps, another stage, or failure."""

import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.plan import Plan
from jaxkacz._driver.record import Clock, Point, Record
from jaxkacz._driver.solution import Status
from jaxkacz._driver.stopping import is_settled
from jaxkacz._numerics.control import select, when
from jaxkacz._systems.by_rows import RowSystem

# The effort between two full passes doubles from the first to the second while they show no gain.
_SHORTEST_WAIT, _LONGEST_WAIT = 2.0, 32.0


def review(plan: Plan, record: Record) -> Record:
    last = record.stage == len(plan.stages) - 1
    record = _audit(plan, record)
    # F can be finite where x is not.
    sound = jnp.all(jnp.isfinite(record.best.x))
    record = record._replace(
        best=select(sound, record.best, record.start), spent=record.spent | ~sound
    )
    finite = jnp.isfinite(record.start.norm)
    converged, target = _confirm(plan, record, finite, lenient=record.spent & last)

    # An F that fades without settling, as exp(-x) does, would soon underflow to a false zero.
    faded = (target < record.target) & (target < 1000 * jnp.finfo(target.dtype).tiny)
    exhausted = faded | (record.spent & last & ~record.may_retry)
    failure = jnp.where(
        sound & jnp.isfinite(record.norm), Status.STALLED.value, Status.NONFINITE.value
    )
    status = jnp.where(exhausted | ~finite, failure, Status.MAX_STEPS.value)
    status = jnp.where(converged, Status.CONVERGED.value, status).astype(jnp.int32)
    done = converged | exhausted | ~finite | (record.steps >= plan.max_steps)
    record = record._replace(status=status, done=done, target=target, fresh=~done)
    if len(plan.stages) == 1:
        return record
    return when(record.spent & ~done, lambda record: _hand_over(plan, record), record)


def cut_short(plan: Plan, record: Record) -> Record:
    """End a paused solve, whose step limit the plan has set to the steps taken."""
    assert record.latest is not None
    estimated = False if record.audit is None else record.audit.estimated
    return review(plan, select(estimated, record, plan.observe(record, record.latest, record.norm)))


def _audit(plan: Plan, record: Record) -> Record:
    """If steps evaluate only samples, take the norm of all rows, and judge progress by that."""
    system, known = plan.system, record.audit
    if known is None or not isinstance(system, RowSystem):
        return record
    x = plan.resume_point(record)
    norm, suspects = system.audit(x, known.suspects.shape[1], ordered=len(plan.sample_sizes) > 1)

    gained = norm < plan.gain(record.stage == len(plan.stages) - 1) * known.mark
    wait = jnp.where(gained, _SHORTEST_WAIT, 2 * known.wait)
    spent = ~gained & (record.spent | (wait > _LONGEST_WAIT) | ~jnp.isfinite(norm))
    begun = jnp.isfinite(record.norm)
    learned = known._replace(
        focus=begun & (known.focus | (norm > 2 * record.norm)),
        mark=jnp.where(gained, norm, known.mark),
        wait=wait,
        after=record.clock.total + wait,
    )
    clock = record.clock._replace(mark=norm, idle=jnp.zeros_like(norm))
    audited = plan.observe(record, x, norm)._replace(
        norm=norm, spent=spent, clock=clock, audit=learned
    )
    record = select(known.estimated, audited, record)
    assert record.audit is not None
    return record._replace(audit=record.audit._replace(suspects=suspects))


def _confirm(plan: Plan, record: Record, finite: Array, lenient: Array) -> tuple[Array, Array]:
    """Whether the best point is a root, and else the norm at which to look again."""
    system, best = plan.system, record.best
    within = finite & (best.norm <= plan.tolerance(record))
    if not plan.wants_settled:
        return within, record.target

    def evaluate(x: Array) -> Array:
        if record.audit is not None and isinstance(system, RowSystem):
            return system.residual_at(x, record.audit.suspects)
        return system.residual(x)

    def probe(_: tuple[Array, Array]) -> tuple[Array, Array]:
        settled, factor = is_settled(system, evaluate, best.x, record.start.x, plan.key, lenient)
        return settled, factor * best.norm

    return when(within & (best.norm > 0), probe, (within, record.target))


def _hand_over(plan: Plan, record: Record) -> Record:
    """Let the stage try again from x0, if it began elsewhere; otherwise go on to the next."""
    best = best_of_all(record)
    record = record._replace(
        best=select(record.may_retry, record.start, best),
        reserve=best,
        target=plan.tolerance(record),
        stage=jnp.where(record.may_retry, record.stage, record.stage + 1),
        may_retry=~record.may_retry & (best.norm < record.start.norm),
    )
    known = record.audit
    if known is not None:
        no, wait = jnp.array(False), jnp.full_like(known.wait, _SHORTEST_WAIT)
        known = known._replace(focus=no, estimated=no, mark=record.best.norm, wait=wait, after=wait)
    return record._replace(
        spent=jnp.array(False), clock=Clock.start(plan.system.dtype), audit=known
    )


def best_of_all(record: Record) -> Point:
    converged = record.done & (record.status == Status.CONVERGED.value)
    return select(
        converged | (record.best.norm <= record.reserve.norm), record.best, record.reserve
    )
