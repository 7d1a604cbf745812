"""The Kaczmarz iteration: draw a sample, select a block from it, update x."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._checks import check_number, read_size
from jaxkacz._driver.method import Attempt, Context, Method, Report, Stage, Start, twice
from jaxkacz._kaczmarz import custom
from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._kaczmarz.sampling import MissedRows, Sampler
from jaxkacz._kaczmarz.selections import Selection
from jaxkacz._kaczmarz.updates import Update, unit_residual
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import inner
from jaxkacz._systems.system import System

Relaxation = ArrayLike | Callable[[Array], ArrayLike]

_STATIC = {"static": True}


class _KaczmarzMemory(NamedTuple):
    # The step from x is taken when the next one begins, so that XLA can update x in place.
    x: Array
    length: Array
    direction: Array
    transform: optax.OptState
    missed_rows: MissedRows | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KaczmarzStage(Stage):
    sampler: Sampler = field(metadata=_STATIC)
    select: Selection
    update: Update
    relaxation: ArrayLike
    schedule: Callable[[Array], ArrayLike] | None
    transform: tuple[Callable[..., Any], Callable[..., Any]] | None  # `init` and `update`
    evaluations: int = field(metadata=_STATIC)  # of the sample, in one step

    patience: ClassVar[float] = 50.0
    stride: ClassVar[int] = 4

    def estimates(self, system: System) -> bool:
        return self.sampler.is_partial(system)

    def passes(self, system: System) -> float:
        count = self.sampler.count(system) if self.estimates(system) else system.population
        return system.passes_for(count) * (self.evaluations + system.recomputes_for(count))

    def init(self, system: System, start: Start) -> _KaczmarzMemory:
        x, missed_rows = start.x, self.sampler.missed_rows(system, start.worst_rows)
        state = () if self.transform is None else self.transform[0](system.unflatten(x))
        return _KaczmarzMemory(x, jnp.zeros((), x.dtype), jnp.zeros_like(x), state, missed_rows)

    def step(
        self, system: System, memory: _KaczmarzMemory, context: Context
    ) -> tuple[_KaczmarzMemory, Report]:
        x = system.box.move(memory.x, memory.length * memory.direction)
        key, k = context.key, context.step
        sample, norm, missed_rows = self.sampler.draw(system, x, key, k, memory.missed_rows)
        block = self.select(sample, subkey(key, 0))
        length, direction = self.update(sample, block, subkey(key, 1))
        relaxation = self.relaxation if self.schedule is None else self.schedule(k)
        length = jnp.asarray(relaxation, x.dtype) * length

        following = _KaczmarzMemory(x, length, direction, memory.transform, missed_rows)
        return self._transformed(system, following), Report(norm, _effort(system, sample, block))

    def _transformed(self, system: System, memory: _KaczmarzMemory) -> _KaczmarzMemory:
        if self.transform is None:
            return memory
        step = system.unflatten(memory.length * memory.direction)
        step, state = self.transform[1](step, memory.transform, system.unflatten(memory.x))
        one = jnp.ones_like(memory.length)
        return memory._replace(length=one, direction=system.flatten(step), transform=state)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kaczmarz(Method):
    """The parts as the user gave them."""

    relaxation: ArrayLike
    sampler: Sampler = field(metadata=_STATIC)
    selection: Selection = field(metadata=_STATIC)
    update: Update = field(metadata=_STATIC)
    schedule: Callable[[Array], ArrayLike] | None = field(default=None, metadata=_STATIC)
    transform: optax.GradientTransformation | None = field(default=None, metadata=_STATIC)

    def stage(self, system: System) -> KaczmarzStage:
        return KaczmarzStage(
            self.sampler,
            custom.read_selection(self.selection, system, self.sampler),
            custom.read_update(self.update, system, self.sampler),
            self.relaxation,
            custom.read_schedule(self.schedule, system),
            custom.read_transform(self.transform, system),
            1 + sum(getattr(rule, "evaluations", 0) for rule in (self.selection, self.update)),
        )

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        return twice(self.stage(system))


def _effort(system: System, sample: Sample, block: Array) -> Array:
    """The block's share of the squared residual: a block without residual shows no stall."""
    kept = sample.restrict(unit_residual(sample), block)
    share = inner(kept, kept)
    # With more rows than unknowns, n of them are as good as all.
    sweeps = len(block) / min(system.rows, system.unknowns)
    return jnp.minimum(jnp.where(sample.norm > 0, share, 1) * sweeps, 1)


def kaczmarz(
    selection: Selection,
    update: Update,
    *,
    sample_size: int | float | None = 1.0,
    cyclic: bool = False,
    exact: bool = True,
    relaxation: Relaxation = 1.0,
    transform: optax.GradientTransformation | None = None,
) -> Method:
    """A method from its parts: draw rows, let `selection` pick a block, and apply `update`.

    Args:
        selection: A rule from `jk.selections`, or your own `select(sample, key) -> mask`.
        update: A rule from `jk.updates`, or your own of the same form.
        sample_size: α, as a count or a share of m: all rows by default. None is as in `rgfbk`.
        cyclic: Take the rows in turn instead of at random.
        exact: If false, α need hold on average only.
        relaxation: γ, which scales the step: a number in (0, 2) or an Optax schedule.
        transform: An Optax transformation of the step, such as `optax.trace(0.3)`. Its result is
            added to x, so leave out the sign change that optimisers like `optax.sgd` end with.
    """
    for name, rule in (("selection", selection), ("update", update)):
        if not callable(rule):
            raise TypeError(f"`{name}` takes a function, as in jk.{name}s; got {rule!r}.")
    if transform is not None and not isinstance(transform, optax.GradientTransformation):
        raise TypeError(f"`transform` takes an Optax transformation; got {transform!r}.")
    size = None if sample_size is None else read_size("sample_size", sample_size)
    sampler = Sampler(size, bool(cyclic), bool(exact))
    if callable(relaxation):
        return Kaczmarz(1.0, sampler, selection, update, relaxation, transform)
    check_relaxation(relaxation)
    return Kaczmarz(relaxation, sampler, selection, update, None, transform)


def check_relaxation(relaxation: Any) -> None:
    takes = "a number in (0, 2) or an Optax schedule"
    check_number("relaxation", relaxation, lambda value: 0 < value < 2, takes)
