"""Capture the callables that users give to a Kaczmarz method, as F is captured."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxkacz._backend.control import vary, varying_axes
from jaxkacz._kaczmarz import updates
from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._numerics.permutation import as_key
from jaxkacz._systems.build import build_system
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.calling import capture_call
from jaxkacz._systems.function import abstract
from jaxkacz._systems.system import Linearization, System
from jaxkacz._tracing.program import Captured

_Type = jax.ShapeDtypeStruct
_KEY = _Type((2,), np.uint32)


def _is_ours(rule: Any) -> bool:
    return str(getattr(rule, "__module__", "")).startswith("jaxkacz.")


def _call(varying: frozenset[Any], captured: Captured, *arguments: Any) -> Any:
    return captured(*vary(arguments, varying))


@cache
def _caller(function: Callable[..., Any], varying: frozenset[Any]) -> Callable[..., Any]:
    """One object for equal arguments, since `Partial` compares its function by identity."""
    return partial(function, varying)


def captured(
    name: str, function: Callable[..., Any], system: System, *types: Any
) -> tuple[Partial, Any]:
    """`function` as a pytree that is called inside the solve, and the types of its result."""
    form = system.form
    typed = jax.tree.map(lambda leaf: abstract(leaf, form.varying), types)
    found, result = capture_call(
        name, lambda _, *given: function(*given), (), *typed, mesh=form.mesh
    )
    return Partial(_caller(_call, form.varying), found), result


def _call_rule(varying: frozenset[Any], rule: Captured, sample: Sample, *rest: Array) -> Any:
    system, (*block, key) = sample._system, rest
    parts = sample.x, sample.norm, sample.drawn, sample.order, sample.residual, sample._indices
    return rule(system.F, system.bounds, *vary((parts, block, jax.random.key_data(key)), varying))


def _captured_rule(
    name: str, rule: Callable[..., Any], system: System, sampler: Sampler
) -> Partial:
    """A rule that takes products with J linearizes F itself. XLA merges that with the step's."""
    size, few = sampler.count(system), sampler.is_partial(system)
    rows = size if few else system.rows
    mask, indices = _Type((rows,), bool), _Type((system.shards, size // system.shards), np.int32)
    parts = (
        _Type((system.unknowns,), system.dtype),
        _Type((), system.dtype),
        mask,
        _Type((rows,), np.int32),
        _residual_type(system, rows),
        indices if few else None,
    )

    def call(_: Any, F: Any, bounds: Any, parts: Any, block: list[Array], key: Array) -> Any:
        x, size_of_residual, drawn, order, residual, indices = parts
        inner = build_system(F, bounds)

        def linearize() -> Linearization:
            if indices is None or not isinstance(inner, RowSystem):
                return inner.linearize(x)
            return inner.linearize(x, partial(inner.residual_at, indices=indices))

        at = Linearization(
            residual, lambda w: linearize().pullback(w), lambda v: linearize().pushforward(v)
        )
        sample = Sample(x, size_of_residual, drawn, size, order, inner, at, indices)
        result = rule(sample, *block, as_key(key))
        return result if block else _checked(result, sample)

    form = system.form
    given = jax.tree.map(lambda leaf: abstract(leaf, varying_axes(leaf)), (system.F, system.bounds))
    types = parts, [mask] if name == "`update`" else [], _KEY
    typed = jax.tree.map(lambda leaf: abstract(leaf, form.varying), types)
    found, _ = capture_call(name, call, (), *given, *typed, mesh=form.mesh)
    return Partial(_caller(_call_rule, form.varying), found)


def _residual_type(system: System, rows: int) -> _Type:
    return _Type((rows,) if system.width == 1 else (rows, system.width), system.dtype)


def _checked(block: Any, sample: Sample) -> Array:
    if getattr(block, "shape", None) != sample.drawn.shape or block.dtype != bool:
        raise TypeError(
            f"`selection` must return a boolean mask of shape {sample.drawn.shape}; got {block!r}."
        )
    return block


def read_selection(rule: Callable[..., Any], system: System, sampler: Sampler) -> Partial:
    return Partial(rule) if _is_ours(rule) else _captured_rule("`selection`", rule, system, sampler)


def read_update(rule: Callable[..., Any], system: System, sampler: Sampler) -> Partial:
    if isinstance(rule, updates.Averaged) and callable(rule.weights):
        rows = sampler.count(system) if sampler.is_partial(system) else system.rows
        weigh = partial(updates.user_weights, rule.weights, system.form.residual.is_complex)
        types = _residual_type(system, rows), _KEY
        found, _ = captured("`weights`", lambda r, key: weigh(r, as_key(key)), system, *types)
        return Partial(_project_with, found)
    return Partial(rule) if _is_ours(rule) else _captured_rule("`update`", rule, system, sampler)


def _project_with(weigh: Callable[..., Array], sample: Sample, block: Array, key: Array) -> Any:
    return updates.project(sample, block, weigh(sample.residual, jax.random.key_data(key)))


def read_schedule(schedule: Callable[..., Any] | None, system: System) -> Partial | None:
    if schedule is None:
        return None
    return captured("`relaxation`", schedule, system, _Type((), jnp.int32))[0]


def read_transform(transform: Any, system: System) -> tuple[Partial, Partial] | None:
    """An Optax transformation's `init` and `update`."""
    if transform is None:
        return None
    layout = system.form.unknowns
    x = jax.tree.unflatten(layout.structure, list(map(_Type, layout.shapes, layout.dtypes)))
    init, state = captured("`transform`", transform.init, system, x)
    return init, captured("`transform`", transform.update, system, x, state, x)[0]
