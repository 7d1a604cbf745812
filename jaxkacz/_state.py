"""`State`, and the leaves that users store of it.

Users unflatten stored leaves into the structure of a new state, so their number may never change
for given arguments. They are: the format number, x, some slots, the settings, the method's
leaves, and a fit's own options. Format 1 used every slot. Later ones have `Saved` in the first ones
and zeros in the rest, and differ only in what its `memory` means.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._backend.control import select
from jaxkacz._checks import resolve_size
from jaxkacz._driver.loop import Memories, blank_memories
from jaxkacz._driver.method import Fallback
from jaxkacz._driver.plan import Plan
from jaxkacz._driver.run import Run, begin
from jaxkacz._driver.solution import Status, is_readable
from jaxkacz._goals.goal import Point
from jaxkacz._kaczmarz.stage import Kaczmarz
from jaxkacz._methods.polyalgorithms import Accelerated, Default
from jaxkacz._numerics.vectors import from_finite, to_finite
from jaxkacz._options import Fit, Settings
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

FORMAT = 10


class Saved(NamedTuple):
    """What any release needs to go on, and then this one's memory, as one vector for each dtype."""

    x0: Array
    first_norm: Array
    best_x: Array
    best_norm: Array
    x: Array
    norm: Array
    steps: Array
    status: Array
    done: Array
    history: Array
    remembers: Array  # whether `memory` is to be used, or the method starts afresh from x
    memory: tuple[Array, ...]


def _by_dtype(leaves: list[Any]) -> dict[str, list[int]]:
    names = [leaf.dtype.name for leaf in leaves]
    return {name: [i for i, own in enumerate(names) if own == name] for name in sorted(set(names))}


def _named(run: Run) -> tuple[Array, ...]:
    progress = run.progress
    return (
        run.x0,
        progress.first_norm,
        *progress.best,
        run.x,
        progress.norm,
        progress.steps,
        run.status,
        run.done,
        progress.history,
    )


def _with_named(run: Run, named: tuple[Any, ...]) -> Run:
    x0, first_norm, best_x, best_norm, x, norm, steps, status, done, history = named
    progress = run.progress._replace(first_norm=first_norm, norm=norm, steps=steps, history=history)
    progress = progress._replace(best=Point(best_x, best_norm))
    return run._replace(x0=x0, x=x, progress=progress, status=status, done=done)


def _unnamed(run: Run, memories: Memories) -> Any:
    return _with_named(run, (None,) * len(_named(run))), memories


def _plain(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def save(run: Run, memories: Memories) -> Saved:
    leaves = [_plain(leaf) for leaf in jax.tree.leaves(_unnamed(run, memories))]
    memory = (
        jnp.concatenate([leaves[i].ravel() for i in group]) for group in _by_dtype(leaves).values()
    )
    return Saved._make([*_named(run), jnp.array(True), to_finite(tuple(memory))])


def load(system: System, plan: Plan, saved: Saved) -> tuple[Run, Memories]:
    run = begin(system, plan, saved.x, len(saved.history))
    run = run.starting(Point(saved.x, run.progress.norm))._replace(from_x0=jnp.array(False))
    afresh = _unnamed(run, blank_memories(system, plan, run, range(len(plan.stages)), pausing=True))
    blanks, structure = jax.tree.flatten(afresh)
    leaves = list(map(_plain, blanks))
    for vector, group in zip(saved.memory, _by_dtype(leaves).values(), strict=True):
        parts = jnp.split(
            from_finite(vector), np.cumsum([leaves[index].size for index in group])[:-1].tolist()
        )
        for index, part in zip(group, parts, strict=True):
            leaves[index] = select(
                saved.remembers, part.reshape(leaves[index].shape), leaves[index]
            )
    typed = [
        leaf
        if leaf.dtype == blank.dtype
        else jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(blank))
        for leaf, blank in zip(leaves, blanks, strict=True)
    ]
    run, memories = jax.tree.unflatten(structure, typed)
    return _with_named(run, saved[:-2]), memories


class Options(NamedTuple):
    settings: Settings
    method: Any  # None only for a fit
    fit: Fit | None  # None for a root


class _Shape(NamedTuple):
    has_aux: bool
    audited: bool  # whether format 1 had six more slots, for methods that sample
    memory: tuple[tuple[int, np.dtype], ...]


@dataclass(frozen=True, repr=False, eq=False)
class State:
    """A paused solve or fit: a pytree whose leaves are plain arrays.

    Attributes:
        x: The current iterate, with the structure of `x0`.
    """

    _format: Any
    x: Any
    _saved: Saved
    _spare: tuple[Any, ...]
    _settings: Settings
    _method: Any
    _fit: Fit | None
    _shape: _Shape

    @property
    def _options(self) -> Options:
        return Options(self._settings, self._method, self._fit)

    @property
    def _has_aux(self) -> bool:
        return self._shape.has_aux

    @property
    def residual_norm(self) -> Array:
        """The norm at `x`, with a fit's loss; an estimate if the step saw only a sample of rows."""
        return self._saved.norm

    @property
    def steps(self) -> Array:
        """The number of steps taken."""
        return self._saved.steps

    @property
    def done(self) -> Array:
        """Whether the solve has ended, well or not. Further steps change nothing."""
        return self._saved.done

    @property
    def status(self) -> Array:
        """A `Status` value: as `finish` would give it once `done`, and `MAX_STEPS` before."""
        return jnp.where(self.done, self._saved.status, Status.MAX_STEPS.value)

    def __repr__(self) -> str:
        return f"State(steps={self.steps}, residual_norm={self.residual_norm}, done={self.done})"


def _sample_in_format_1(system: System, size: int | float | None = None) -> float:
    """The share of the rows that a Kaczmarz step evaluated."""
    if not isinstance(system, RowSystem):
        return 1
    count = max(1, min(3 * system.rows // 4, max(8 * system.unknowns, 256)))
    if size is not None:
        count = resolve_size("sample_size", size, system.rows, "m, the number of rows")
    return math.ceil(count / system.shards) * system.shards / system.rows


def _slots_in_format_1(method: Any, system: System) -> tuple[int, bool]:
    """How many slots the method's stages took, and whether one of them sampled.

    These are the rules of that release, whatever the methods do today. They must never change.
    """
    if isinstance(method, Kaczmarz):
        x = jax.eval_shape(
            system.form.unknowns.unflatten, jax.ShapeDtypeStruct((system.unknowns,), system.dtype)
        )
        state = () if method.transform is None else jax.eval_shape(method.transform.init, x)
        return 5 + len(jax.tree.leaves(state)), _sample_in_format_1(system, method.sampler.size) < 1
    if isinstance(method, Accelerated | Default):
        share, square = _sample_in_format_1(system), system.equations == system.unknowns
        slots = 18 + 5 * (share <= 0.25) + 12 * square + 4 * (square and system.unknowns > 64)
        return (slots + 5, share < 1) if isinstance(method, Default) else (slots, share <= 0.25)
    parts = method.methods if isinstance(method, Fallback) else ()
    found = [_slots_in_format_1(part, system) for part in parts]
    return sum(slots for slots, _ in found), any(sampled for _, sampled in found)


def _zeros(count: int, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Each in a buffer of its own, so that a state can be donated."""
    return tuple(jnp.unstack(jnp.zeros((count, *shape), jnp.int32)))


def new_state(x: Any, saved: Saved, options: Options, has_aux: bool, system: System) -> State:
    slots, audited = _slots_in_format_1(options.method, system)
    count = 20 + 6 * audited + slots - len(jax.tree.leaves(saved))
    shape = _Shape(has_aux, audited, tuple((vector.size, vector.dtype) for vector in saved.memory))
    return State(jnp.int32(FORMAT), x, saved, _zeros(count, ()), *options, shape)


def check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            "`state` takes what jk.init, jk.init_least_squares or jk.step returned; got "
            f"{type(state).__name__}."
        )
    if is_readable(state._format) and np.any(np.asarray(state._format) != FORMAT):
        raise ValueError(f"`state` has format {state._format}; this release reads 1 to {FORMAT}.")


def _named_in_format_1(slots: list[Any], audited: bool) -> list[Any]:
    x0, first_norm, best_x, best_norm, reserve_x, reserve_norm, x, norm, _, steps = slots[:10]
    status, done, history = slots[17 + 6 * audited :][:3]
    keep = (done & (status == Status.CONVERGED.value)) | ~(reserve_norm < best_norm)
    best = jnp.where(keep[..., None], best_x, reserve_x), jnp.where(keep, best_norm, reserve_norm)
    status = jnp.where(done, status, Status.NONFINITE.value)
    return [x0, first_norm, *best, x, norm, steps, status, done, history]


def _migrated(number: Any, saved: Saved, spare: tuple[Any, ...], shape: _Shape) -> tuple[Any, ...]:
    """An older state keeps all but its memory.

    JAX also unflattens stand-ins, such as masks. A traced number cannot be read, so there the types
    of the slots tell format 1 and the size of the memory tells the others.
    """
    slots = [*saved[:-1], *saved.memory, *spare]
    kinds = jax.Array | np.ndarray | np.generic
    if not all(isinstance(leaf, kinds) for leaf in (number, *slots)) or number.dtype.kind != "i":
        return number, saved, spare
    if isinstance(number, jax.core.Tracer):
        vectors = zip(saved.memory, shape.memory, strict=True)
        is_first = all(slot.dtype == bool for slot in slots[11:14])
        is_old = is_first or any(v.ndim and size not in v.shape for v, (size, _) in vectors)
    else:
        is_first = bool(np.all(np.asarray(number) == 1)) and slots[11].dtype == bool
        is_earlier = bool(np.isin(number, range(2, FORMAT)).all())
        is_old = is_first or (is_earlier and saved.done.dtype == bool)
    if not is_old:
        return number, saved, spare
    named = _named_in_format_1(slots, shape.audited) if is_first else list(saved[:-2])
    no = jnp.zeros_like(named[-2])
    memory = tuple(jnp.zeros((*no.shape, size), dtype) for size, dtype in shape.memory)
    saved = Saved._make([*named, no, memory])
    return jnp.where(number < FORMAT, FORMAT, number), saved, _zeros(len(spare), number.shape)


_CHILDREN = "_format", "x", "_saved", "_spare", "_settings", "_method", "_fit"


def _unflatten(shape: _Shape, children: Any) -> State:
    number, x, saved, spare, settings, method, fit = children
    if isinstance(saved, Saved) and isinstance(saved.memory, tuple) and isinstance(spare, tuple):
        number, saved, spare = _migrated(number, saved, spare, shape)
    return State(number, x, saved, spare, settings, method, fit, shape)


jax.tree_util.register_pytree_with_keys(
    State,
    lambda state: (
        [(jax.tree_util.GetAttrKey(name), getattr(state, name)) for name in _CHILDREN],
        state._shape,
    ),
    _unflatten,
)
