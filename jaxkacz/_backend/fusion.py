"""Steer how XLA groups work into kernels. Each of these gives back the values that it takes."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._backend.device import by_device
from jaxkacz._backend.marks import marked

T = TypeVar("T")


def in_turn(turn: ArrayLike, values: T) -> T:
    """The same values, but XLA cannot move work on them out of the loop whose `turn` this is.

    What it moves out takes kernels and memory of its own.
    """
    return lax.optimization_barrier((turn, values))[1]


def offsets(matrix: Array) -> Any:
    """How far each entry is to the right of the diagonal. For a small matrix that is a constant,
    since XLA would give each mask made of it a kernel."""
    rows, columns = (np.indices if matrix.size <= 2**12 else jnp.indices)(matrix.shape, np.int32)
    return columns - rows


@marked
def fusion_barrier(values: T) -> T:
    """The same values, computed once. XLA would repeat them within each kernel that reads them.

    XLA never fuses across a branch, so the values pass through one that changes nothing. The
    `optimization_barrier`s keep XLA from removing that branch. They would not do alone, as XLA
    drops them before it fuses. An accelerator gets no branch, since one would wait for the host.
    """

    def branch(values: T) -> T:
        always = lax.optimization_barrier(jnp.int32(0))
        return lax.switch(always, [lambda: values, lambda: lax.optimization_barrier(values)])

    return by_device(values, cpu=branch, accelerator=lambda values: values)


@jax.custom_jvp
def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """XLA takes them for cheap, and would work them out anew for each entry of a Jacobian."""
    return jnp.sin(angle), jnp.cos(angle)


@sine_and_cosine.defjvp
def _turned(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    sine, cosine = fusion_barrier((jnp.sin(*primals), jnp.cos(*primals)))
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def shift_in_place(newest: Array, *older: Array) -> list[Array]:
    """The same vectors, for a loop that computes `newest` from its carry and then shifts that
    along: `older[0]` leaves the place that `newest` takes.

    XLA does not find an order in which no vector is overwritten before it is read, and so copies
    some twice. Here `newest` is computed aside, the others are written, and it is written last.
    """
    aside = fusion_barrier(newest)
    first, *others = (_after(aside, vector) for vector in older)
    first = fusion_barrier(first)
    return [_after(first, aside), first, *others]


def _after(earlier: Array, vector: Array) -> Array:
    """A copy of the vector, which XLA can make only once it has `earlier`."""
    never = (earlier[0] > 1) & (earlier[0] < 0)
    return vector * (~never).astype(vector.dtype)


@marked
def materialise(*values: Any) -> Any:
    """The same values. XLA repeats cheap work, even a sine, in each kernel that needs it; this asks
    for them to be computed once. A square root does that for flags; a batch has its own way."""
    leaves, structure = jax.tree.flatten(values)
    if all(leaf.dtype == bool and leaf.ndim == 0 for leaf in leaves):
        leaves = [root > 0 for root in jnp.sqrt(jnp.stack(leaves).astype(jnp.float32))]
    else:  # JAX would hand the inputs on behind the call's back
        leaves = list(map(jnp.copy, leaves))
    return jax.tree.unflatten(structure, leaves)


def _through_a_reduction(arrays: list[Array]) -> list[Array]:
    """The same arrays, by one kernel: only a reduction can have several results.

    It reduces two copies of each, and keeps whichever operand is not the initial 0. So the order in
    which XLA takes them does not matter. A sum with 0 would do too, but is three times slower.
    """

    def keep(left: Array, right: Array) -> Array:
        return lax.select(left == np.zeros((), left.dtype), right, left)

    pairs = [lax.broadcast(array, (2,)) for array in arrays]
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(pairs, zeros, partial(jax.tree.map, keep), (0,))


def jointly(tree: Any) -> Any:
    """The same values, computed once, by one kernel for each size. It runs on one thread."""
    leaves, structure = jax.tree.flatten(tree)
    for size in dict.fromkeys(leaf.size for leaf in leaves if leaf.size):
        places = [place for place, leaf in enumerate(leaves) if leaf.size == size]
        held = _through_a_reduction(
            [lax.reshape(leaves[place], leaves[places[0]].shape) for place in places]
        )
        for place, leaf in zip(places, held, strict=True):
            leaves[place] = lax.reshape(leaf, leaves[place].shape)
    return jax.tree.unflatten(structure, leaves)
