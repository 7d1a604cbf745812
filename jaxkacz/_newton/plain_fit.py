"""The first attempt at a small fit, as a plain loop.

It takes the steps of `Newton`, by the same rules. But each turn evaluates F and J at one trial
point, so that the loop holds a single copy of F. Where a step needs a corrector, it gives up.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import packed_loop, select
from jaxkacz._driver.inputs import Inputs
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._driver.run import Summary
from jaxkacz._goals.attraction import Attraction
from jaxkacz._goals.goal import Point
from jaxkacz._linear.operator import Operator
from jaxkacz._newton.stage import Newton, NewtonMemory, first_strategy
from jaxkacz._numerics.vectors import all_of
from jaxkacz._systems.system import System

# A solve that needs more steps is not an easy one, and the driver would repeat them all.
_MOST_STEPS = 50


class _PlainMemory(NamedTuple):
    newton: NewtonMemory
    model: tuple[Array, Array]  # J and F at its x
    # The line search from there, if it has begun:
    share: Array
    evaluations: Array
    has_stopped: Array  # if so, the turns that follow are the test's
    test: Attraction

    @property
    def J(self) -> Operator:
        return Operator.of(self.model[0], self.newton.x, self.model[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _PlainNewton(Stage):
    newton: Newton

    stops_itself: ClassVar[bool] = True

    def _evaluate(self, system: System, x: Array) -> tuple[Array, tuple[Array, Array]]:
        size, J = system.plain_model(x, self.newton.solver.form)
        return size, (J.matrix(), J.image)

    def init(self, system: System, start: Start) -> _PlainMemory:
        kinds = jax.eval_shape(partial(self._evaluate, system), start.x)
        zero, model = jax.tree.map(jnp.zeros_like, kinds)
        memory, test = self.newton.init(system, start), Attraction.of(Point(start.x, start.norm))
        return _PlainMemory(memory, model, zero, zero, jnp.array(False), test)

    def step(
        self, system: System, old: _PlainMemory, context: Context
    ) -> tuple[_PlainMemory, Report]:
        """One trial, or one step of the test. The first turn has no model, and evaluates x0."""
        goal: Any = context.goal
        proposal = self.newton.propose(system, old.J, old.newton, context)
        search, is_start = proposal.search, jnp.isinf(old.newton.norm)
        test = old.test.after(goal, search.model, search.step, old.newton.norm)
        last = search.first()._replace(evaluations=old.evaluations)
        last = last._replace(share=jnp.where(old.evaluations > 0, old.share, last.share))
        is_tried = ~is_start & ~old.has_stopped & search.goes_on(last)

        x = jnp.where(is_tried, search.point(last.share), old.newton.x)
        x = jnp.where(old.has_stopped & test.goes_on, system.box.move(test.point.x, test.offset), x)
        size, model = self._evaluate(system, x)

        trial = select(is_tried, search.judged(last, Point(x, size), size), last)
        only_looks = is_start | old.has_stopped
        moved, report = self.newton.move(proposal, trial, old.newton, context)
        has_moved = ~only_looks & ~search.goes_on(trial)
        memory = select(only_looks, old.newton._replace(x=x, norm=size), old.newton)
        memory = select(has_moved, moved, memory)
        has_stopped = old.has_stopped | (has_moved & (report.outcome != Outcome.GOING))
        new = _PlainMemory(
            memory._replace(damping=jnp.where(has_stopped, 0, memory.damping)),
            select(only_looks | trial.accepted, model, old.model),
            trial.share,
            jnp.where(has_moved, 0, trial.evaluations),
            has_stopped,
            select(old.has_stopped, test, Attraction.of(Point(memory.x, memory.norm))),
        )
        needs_corrector = is_tried & proposal.may_correct & (size > search.good_norm(last.share))
        outcome = Outcome.of(hands_over=needs_corrector | ~new.test.goes_on)
        effort = jnp.where(has_moved & ~has_stopped, report.effort, 0)
        return new, Report(new.test.point.norm, effort, outcome, trial.accepted)

    def point(self, memory: _PlainMemory) -> Array:
        return memory.test.point.x


def plain_fit(inputs: Inputs) -> Summary:
    """Any status but `CONVERGED` means only that there is doubt."""
    given: Any = inputs.plan
    plan = replace(
        given,
        stages=(_PlainNewton(replace(given.stages[0], strategies=(first_strategy(given),))),),
        attempts=(given.attempts[0]._replace(strategy=0),),
        max_steps=jnp.minimum(given.max_steps, _MOST_STEPS),
    )
    inputs = inputs._replace(plan=plan)
    loop = inputs.inner_loop(inputs.first_run(history=0))
    progress, memory = packed_loop(loop.proceed, loop.advance, loop.enter())
    verdict = memory.test.verdict
    success = (verdict.success | (progress.norm == 0)) & all_of(jnp.isfinite(verdict.point.x))
    return Summary.of(verdict._replace(success=success), progress.steps)
