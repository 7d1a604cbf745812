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
from jaxkacz._methods.method import Context, Method, Report, Stage
from jaxkacz._numerics.permutation import subkey
from jaxkacz._numerics.vectors import inner, ratio
from jaxkacz._parts.sample import Sample
from jaxkacz._parts.sampling import Sampler, draw_rows
from jaxkacz._parts.selections import Selection
from jaxkacz._parts.updates import Update
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

Relaxation = ArrayLike | Callable[[Array], ArrayLike]

_STATIC = {"static": True}


class _Memory(NamedTuple):
    # The step from x is taken when the next one begins, so that XLA can update x in place.
    x: Array
    length: Array
    direction: Array
    transform: optax.OptState
    on_suspects: Array  # by rows: whether it is the suspect rows' turn
    estimate: Array  # by rows: what the last step made of ‖F‖


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kaczmarz(Stage):
    relaxation: ArrayLike
    sampler: Sampler = field(metadata=_STATIC)
    selection: Selection = field(metadata=_STATIC)
    update: Update = field(metadata=_STATIC)
    schedule: Callable[[Array], ArrayLike] | None = field(default=None, metadata=_STATIC)
    transform: optax.GradientTransformation | None = field(default=None, metadata=_STATIC)

    patience: ClassVar[float] = 50.0

    def sample_size(self, system: System) -> int | None:
        return self.sampler.count(system) if self.sampler.is_partial(system) else None

    def init(self, system: System, x: Array) -> _Memory:
        state = () if self.transform is None else self.transform.init(system.unflatten(x))
        zero = jnp.zeros((), system.dtype)
        return _Memory(x, zero, jnp.zeros_like(x), state, jnp.array(True), zero)

    def step(self, system: System, memory: _Memory, context: Context) -> tuple[_Memory, Report]:
        x = system.move(memory.x, memory.length * memory.direction)
        memory = memory._replace(x=x)
        select_key, update_key = subkey(context.key, 0), subkey(context.key, 1)
        if isinstance(system, RowSystem) and self.sampler.is_partial(system):
            sample, norm, memory = self._draw_rows(system, memory, context)
        else:
            sample = self.sampler.draw_from_whole(system, x, context.key, context.step)
            norm = sample.norm

        block = _checked(self.selection(sample, select_key), sample)
        relaxation = self.relaxation if self.schedule is None else self.schedule(context.step)
        length, direction = self.update(sample, block, update_key)
        length = jnp.asarray(relaxation, system.dtype) * length
        state = memory.transform
        if self.transform is not None:
            step = system.unflatten(length * direction)
            step, state = self.transform.update(step, state, system.unflatten(x))
            length, direction = jnp.ones_like(length), system.flatten(step)

        memory = memory._replace(length=length, direction=direction, transform=state)
        return memory, Report(x, norm, _effort(system, sample, block))

    def _draw_rows(
        self, system: RowSystem, memory: _Memory, context: Context
    ) -> tuple[Sample, Array, _Memory]:
        """A sample and an estimate of ‖F‖. In focus, every other sample is the suspect rows."""
        assert context.suspects is not None
        indices = self.sampler.indices(system, context.key, context.step)
        on_suspects = context.focus & memory.on_suspects
        indices = jnp.where(on_suspects, context.suspects[:, : indices.shape[1]], indices)
        sample = draw_rows(system, memory.x, indices)
        estimate = jnp.where(on_suspects, 1, (system.rows / sample.size) ** 0.5) * sample.norm
        norm = jnp.where(context.focus, jnp.maximum(estimate, memory.estimate), estimate)
        return sample, norm, memory._replace(on_suspects=~memory.on_suspects, estimate=estimate)


def _checked(block: Any, sample: Sample) -> Array:
    if getattr(block, "shape", None) != sample.drawn.shape or block.dtype != bool:
        raise TypeError(
            f"`selection` must return a boolean mask of shape {sample.drawn.shape}; got {block!r}."
        )
    return block


def _effort(system: System, sample: Sample, block: Array) -> Array:
    """The block's share of the squared residual: a block without residual shows no stall."""
    kept = sample.restrict(sample.residual * ratio(1, sample.norm), block)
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
