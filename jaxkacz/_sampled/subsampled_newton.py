"""The Newton stage on a sample of many rows. It is blind to conditioning, and reads little data."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.control import when
from jaxkacz._driver.method import Context, Outcome, Report, Stage, Start
from jaxkacz._goals.minimum import Minimum
from jaxkacz._kaczmarz.sampling import with_rows
from jaxkacz._newton.stage import Newton
from jaxkacz._numerics.permutation import stratified
from jaxkacz._systems.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SubsampledNewton(Stage):
    """It fits the sample until noise in the data would drive its steps."""

    newton: Newton
    size: int = field(metadata={"static": True})

    stops_itself: ClassVar[bool] = True
    moves_at_once: ClassVar[bool] = True

    def estimates(self, system: System) -> bool:
        return True

    def passes(self, system: System) -> float:
        return system.passes_for(self.size + system.shards - 1) * (system.jacobian_passes + 2)

    def point(self, memory: Any) -> Array:
        return self.newton.point(memory[1])

    def init(self, system: System, start: Start) -> Any:
        assert start.worst_rows is not None
        count = -(-self.size // system.shards)
        # Data often comes sorted, and then an even spread of rows says far more than a random one.
        draw = jax.vmap(lambda shard: stratified(start.seed, system.shard_rows, count, shard))
        rows, worst = draw(jnp.arange(system.shards)), start.worst_rows.first(max(1, count // 2))
        rows = jnp.concatenate([rows[:, ::2], rows[:, 1::2]], axis=1)  # either half covers all
        rows = jnp.where(start.worst_rows.missed, with_rows(rows, worst), rows)
        return rows, self.newton.init(
            system.subset(rows), start._replace(norm=start.norm + jnp.inf)
        )

    def step(self, system: System, memory: Any, context: Context) -> tuple[Any, Report]:
        (rows, inner), sample = memory, system.subset(memory[0])
        is_first = jnp.isinf(inner.norm)
        inner = inner._replace(norm=when(is_first, lambda _: sample.norm(inner.x), inner.norm))
        # Fitting n unknowns to s equations of pure noise removes about n/s of their squares. A
        # step that would remove a quarter of that is still worth its small cost.
        noise = (sample.unknowns / sample.equations / 4) ** 0.5
        goal, share = Minimum(self.newton.solver, noise, noise), system.passes_for(rows.size)
        left = None if context.passes_left is None else context.passes_left / share - 1
        own = context._replace(goal=goal, target=jnp.zeros_like(context.target), passes_left=left)
        inner, report = self.newton.step(sample, inner, own)

        estimate = report.norm * (system.population / rows.size) ** 0.5
        # While steps halve the norm, the data may be exact, and a sample is the cheapest way on.
        is_over = (report.outcome != Outcome.GOING) & ~(inner.contraction < 0.5)
        is_over |= context.goal.by_norm & (estimate <= context.target / 8)
        assert report.passes is not None
        passes = share * (report.passes + is_first)
        outcome = Outcome.of(hands_over=is_over)
        return (rows, inner), Report(estimate, report.effort, outcome, report.moved, passes)
