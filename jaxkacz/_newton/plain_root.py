"""The first attempt at a small square system, as a plain loop: Newton's steps with a line search.

It takes the same steps as `Newton`, and stops at the same point. But it has none of the safeguards,
and gives up where one might be needed. Each turn evaluates F and J at one trial point.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import cond, packed_loop, select
from jaxkacz._backend.slots import Loop
from jaxkacz._backend.tiles import in_tiles
from jaxkacz._driver.batches import slots_for
from jaxkacz._driver.inputs import Inputs
from jaxkacz._driver.method import Outcome
from jaxkacz._driver.run import Summary
from jaxkacz._goals.goal import Hints, Point, Verdict
from jaxkacz._goals.root import Root
from jaxkacz._linear import small
from jaxkacz._linear.operator import Operator
from jaxkacz._linear.singular import is_far
from jaxkacz._linear.steps import JacobianForm, column_sums, skeel_sizes, term_sizes
from jaxkacz._newton import convergence, line_search, trust_region
from jaxkacz._newton.stage import first_strategy
from jaxkacz._numerics.vectors import all_of, any_of, ratio, totals

# A step that must be cut shorter than this is no easy one.
_SHORTEST = 1e-3


class _NewtonIterate(NamedTuple):
    x: Array
    norm: Array
    first_norm: Array  # these two are infinite until F has been evaluated
    # Newton's step from x:
    delta: Array
    share: Array  # of it, to try next; 0 evaluates x itself
    scales: Array
    length: Array  # in those
    shrinks: Array  # whether it is shorter than the one before
    noise: Array  # the share of ‖F‖ that may be rounding error
    # At the latest trial, which is x in the end:
    residual: Array
    matrix: Array
    steps: Array
    outcome: Array


def _start(inputs: Inputs) -> _NewtonIterate:
    x = inputs.x0
    zeros, matrix = jnp.zeros_like(x), jnp.zeros((len(x), len(x)), x.dtype)
    zero, unknown = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
    step = zeros, zero, zeros, unknown, jnp.array(False), zero
    outcome = Outcome.of(hands_over=~all_of(jnp.isfinite(x)))
    return _NewtonIterate(x, unknown, unknown, *step, zeros, matrix, jnp.int32(0), outcome)


def _turn(inputs: Inputs, old: _NewtonIterate) -> _NewtonIterate:
    system, plan, share = inputs.system, inputs.plan, old.share
    x = system.box.approach(old.x, share * old.delta, lands=jnp.array(False))
    size, J = system.plain_model(x, JacobianForm.MATRIX)
    old = old._replace(residual=J.image, matrix=J.matrix())

    # Judge the trial. Where rounding hides a step's gain, only shrinking steps show convergence.
    fall, is_hidden = size / old.norm, 2 * old.noise > 1
    actual, predicted = 1 - jnp.square(fall), (2 - share) * share
    is_trusted = is_hidden & old.shrinks & (fall < 1 + old.noise)
    moved = any_of(x != old.x) & (
        (actual > line_search.SUFFICIENT_FOR_ROOT * predicted) | is_trusted
    )
    shorter = line_search.shortened(share, actual, slope=1)
    # If a hidden step is rejected, a last turn goes back to x, for the test's F and J.
    rejected = old._replace(
        share=jnp.where(is_hidden, 0, shorter),
        outcome=Outcome.of(hands_over=~is_hidden & (shorter < _SHORTEST)),
    )

    # Solve for the next step. Lengths are in scaled columns, over ‖F‖.
    delta, _ = small.solve(jnp.column_stack([J.matrix(), -J.image]) / skeel_sizes(J)[:, None])
    scales, stays_near = column_sums(J), first_strategy(plan).stays_near
    scales = trust_region.remembered_scales(scales, old.scales) if stays_near else scales
    vectors = scales * delta, scales * x, term_sizes(J)
    stride, span, terms = map(jnp.sqrt, totals([jnp.square(v * ratio(1, size)) for v in vectors]))
    length = stride * size
    radius = jnp.where(moved & stays_near, 2 * share * old.length, jnp.inf)

    first_norm = jnp.where(jnp.isinf(old.first_norm), size, old.first_norm)
    is_on_target = size <= plan.goal.target(system, first_norm)
    is_settled = convergence.has_settled(system, x, old.delta, fall, old.noise, is_on_target)
    is_at_rounding = is_hidden & ~(moved & old.shrinks)
    converged = (size == 0) | (moved & (share == 1) & is_settled) | is_at_rounding
    converged = is_on_target if plan.goal.by_norm else converged
    # Within so many steps the driver would not have given up.
    most_steps = jnp.minimum(plan.max_steps, int(plan.attempts[0].patience))
    steps = old.steps + moved.astype(jnp.int32)
    # Such a step may come from a J that is singular but for rounding.
    is_lost = ~jnp.isfinite(stride) | is_far(stride, span, system.eps) | (steps >= most_steps)
    accepted = old._replace(
        x=x,
        norm=size,
        first_norm=first_norm,
        delta=delta,
        share=jnp.fmin(radius / length, 1),
        scales=scales,
        length=length,
        shrinks=convergence.shrinks(length, old.length),
        noise=convergence.noise(terms, system.eps),
        steps=steps,
        outcome=Outcome.of(converged=converged, hands_over=is_lost | is_at_rounding),
    )
    return select(moved | (share == 0), accepted, rejected)


def _tested(inputs: Inputs, end: _NewtonIterate) -> Summary:
    system, goal, point = inputs.system, inputs.plan.goal, Point(end.x, end.norm)
    hints = Hints(inputs.x0, first_norm=end.first_norm)

    def test() -> Verdict:
        if not isinstance(goal, Root):  # at a double root, the error is twice the step
            return goal.test(system, point, hints)._replace(error=2 * jnp.abs(end.delta))
        J = Operator.of(end.matrix, end.x, end.residual)
        return goal.quick_test(system, point, J, end.delta, hints)

    has_ended = (end.outcome == Outcome.CONVERGED) & all_of(jnp.isfinite(end.x))
    return Summary.of(cond(has_ended, test, partial(Verdict.of, False, point)), end.steps)


def _goes_on(iterate: _NewtonIterate) -> Array:
    return iterate.outcome == Outcome.GOING


def plain_root(inputs: Inputs) -> Summary:
    """Any status but `CONVERGED` means only that there is doubt."""

    def alone(inputs: Inputs) -> Summary:
        return _tested(inputs, packed_loop(_goes_on, partial(_turn, inputs), _start(inputs)))

    def blank(inputs: Inputs) -> Summary:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(_tested, inputs, _start(inputs)))

    loop = Loop(
        begin=blank,
        is_done=lambda *_: jnp.array(True),
        enter=lambda inputs, _: _start(inputs),
        proceed=lambda _, __, iterate: _goes_on(iterate),
        advance=lambda inputs, _, iterate: _turn(inputs, iterate),
        leave=lambda inputs, _, iterate, __: _tested(inputs, iterate),
        result=lambda _, summary: summary,
    )
    return in_tiles(alone, loop, slots_for(inputs.system), inputs)
