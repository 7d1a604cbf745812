"""Control flow that behaves under `vmap`, inside `shard_map` and on accelerators."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxkacz._backend.device import by_device
from jaxkacz._backend.marks import marked
from jaxkacz._backend.packing import Packed, pack

T = TypeVar("T")
OnLeaves = Callable[[list[Any]], list[Any]]


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying along `axes`: `shard_map` wants carries to keep their type."""

    def mark(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def is_placed(tree: Any) -> bool:
    """Whether some leaf is on a mesh, and so may be split between devices."""
    return any(not jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(tree))


def select(condition: ArrayLike, chosen: T, otherwise: Any) -> T:
    """`jnp.where` over two pytrees. A leaf that they share is passed on, so no loop copies it."""

    def pick(a: Any, b: Any) -> Any:
        return a if a is b and not jnp.ndim(condition) else jnp.where(condition, a, b)

    return jax.tree.map(pick, chosen, otherwise)


def while_loop(proceed: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` whose carry may mix constants with per-device values."""
    axes = varying_axes(start)
    return lax.while_loop(proceed, lambda carry: vary(body(carry), axes), vary(start, axes))


@jax.custom_batching.custom_vmap
def _anywhere(condition: Array) -> Array:
    return condition


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _anywhere(jnp.any(condition)), False


@marked
def anywhere(condition: Array) -> Array:
    """The condition; under `vmap`, whether it holds for any member."""
    return _anywhere(condition)


@jax.custom_batching.custom_vmap
def given(condition: Array) -> Array:
    """Call it only inside the `expensive` branch of `cond(condition, ...)`. There the condition
    is a constant True, unless under `vmap` members differ in it."""
    return jnp.array(True)


@given.def_vmap
def _given_in_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, True


def cond(condition: Array, expensive: Callable[[], T], cheap: Callable[[], T]) -> T:
    """`expensive()` if the condition holds, else `cheap()`.

    Under `vmap`, `lax.cond` would always run both. This skips `expensive` when no member needs it.
    """
    axes = varying_axes(condition)
    return lax.cond(
        anywhere(condition),
        lambda: vary(select(given(condition), expensive(), cheap()), axes),
        lambda: vary(cheap(), axes),
    )


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Apply `change` if the condition holds."""
    value = vary(value, varying_axes((condition, value)))
    return cond(condition, lambda: change(value), lambda: value)


def run_by(runner: Callable[[OnLeaves, list[Any]], list[Any]], function: Callable[[], T]) -> T:
    """`function()`, which `runner` gets as a function of all the arrays that it reads.

    A batching rule can then reach those. Its derivative does without the runner.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = traced.jaxpr  # the rules outlive this trace, so they must not hold the constants

    def evaluate(leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, leaves)

    def rule(primals: Any, tangents: Any) -> Any:
        """Zeros are left out, since a custom rule refuses a tangent for what it closes over."""
        moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

        def moved(own: dict[int, Any]) -> list[Any]:
            return evaluate([own.get(*pair) for pair in enumerate(primals[0])])

        return jax.jvp(moved, ({index: primals[0][index] for index in moving},), (moving,))

    call = jax.custom_jvp(lambda leaves: runner(evaluate, leaves))
    call.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(result), call(list(traced.consts)))


def _in_turns(evaluate: OnLeaves, leaves: list[Any]) -> list[Any]:
    function = jax.custom_batching.custom_vmap(evaluate)

    @function.def_vmap
    def over_batch(size: int, batched: Any, leaves: list[Any]) -> Any:
        own = {index: leaf for index, leaf in enumerate(leaves) if batched[0][index]}
        # A batch that is split between devices cannot be walked through.
        split = any(jax.typeof(leaf).sharding.spec[0] for leaf in own.values())

        def member(mine: dict[int, Any]) -> list[Any]:
            inputs = [mine.get(*pair) for pair in enumerate(leaves)]
            return (evaluate if split else function)(inputs)

        results = jax.vmap(member)(own) if split else lax.map(member, own)
        return results, [True] * len(results)

    return function(leaves)


def one_at_a_time(function: Callable[[Any], T], value: Any) -> T:
    """`function(value)`. Under `vmap` the members take turns, and so share its work memory."""
    return run_by(_in_turns, lambda: function(value))


def packed_loop(
    proceed: Callable[[T], Any], body: Callable[[T], T], start: T, stride: int = 1
) -> T:
    """`while_loop` with its carry `Packed`.

    Off the CPU, it tests its condition on the host once in `stride` passes. Passes beyond the last
    are discarded, so the result does not depend on the stride.
    """
    axes = varying_axes(start)
    # Traced once for both forms.
    advance = jax.jit(lambda packed: pack(vary(body(packed.value), axes)))

    def going(packed: Packed[T]) -> Array:
        return proceed(packed.value)

    def burst(packed: Packed[T]) -> Packed[T]:
        return lax.fori_loop(0, stride, lambda _, c: select(going(c), advance(c), c), packed)

    plain, bursts = (partial(lax.while_loop, going, step) for step in (advance, burst))
    loop = plain if stride == 1 else partial(by_device, cpu=plain, accelerator=bursts)
    return loop(pack(vary(start, axes))).value
