"""`best`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._driver.solution import Solution


def read_batch(solutions: Any) -> Solution:
    """A batch with one axis. A single solution is a batch of one, and a list is stacked."""
    members = list(solutions) if isinstance(solutions, list | tuple) else [solutions]
    if not members or not all(isinstance(member, Solution) for member in members):
        raise TypeError(
            f"`solutions` takes a Solution from vmap, or a list of them; got {solutions!r}."
        )
    flat = [member._flattened() for member in members]
    if len(flat) == 1:
        return flat[0]
    parts = max(own._losses.shape[1] for own in flat)  # their stacks may differ

    def padded(own: Solution) -> Solution:
        missing = parts - own._losses.shape[1]
        return replace(own, _losses=jnp.pad(own._losses, ((0, 0), (0, missing), (0, 0))))

    return jax.tree.map(lambda *each: jnp.concatenate(each), *map(padded, flat))


def ranking(batch: Solution) -> Array:
    """The members' indices from best to worst: successes first, by cost, and NaN last."""
    cost = jnp.where(jnp.isnan(batch._cost_norm), jnp.inf, batch._cost_norm)
    is_broken = jnp.isnan(batch._cost_norm)
    for leaf in jax.tree.leaves(batch.x):
        is_broken |= ~jnp.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim)))
    return jnp.lexsort((cost, is_broken, ~batch.success))


def best(solutions: Solution) -> Solution:
    """The success with the least `cost`, or the failure with the least if none succeeded.

    `solutions` is a batch from `vmap`, or a list. It works under `jit` and `grad`.
    """
    batch = read_batch(solutions)
    if not len(batch):
        raise ValueError("`solutions` is an empty batch, so none is the best.")
    return batch[ranking(batch)[0]]
