"""`distinct`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._checks import read_static
from jaxkacz._driver.solution import Solution, is_readable
from jaxkacz._goals.contraction import tolerance
from jaxkacz._starts.best import ranking, read_batch
from jaxkacz._starts.clustering import clusters
from jaxkacz._systems.layout import to_real


def distinct(
    solutions: Solution, *, of: Callable[[Any], Any] | None = None, rtol: float | None = None
) -> Solution:
    """A batch with one success for each different root or minimum, in order of `cost`.

    Each unknown is compared on its own scale, so units do not matter. It cannot be traced, since
    the size of its result depends on the values.

    Args:
        solutions: A batch from `vmap`, or a list.
        of: Compare `of(x)` and not x, such as the sines and cosines of angles.
        rtol: Values are the same if they differ by at most this share of their size. None takes
            the accuracy of a default solve, and widens it where the values scatter, as they do
            around a multiple root.
    """
    batch = read_batch(solutions)
    if not is_readable((batch.x, batch.success)):
        raise TypeError("jk.distinct cannot be traced: call it outside jit and vmap.")
    if of is not None and not callable(of):
        raise TypeError(f"`of` takes a function of x; got {of!r}.")
    if rtol is not None:
        rtol = read_static("rtol", rtol, lambda value: value >= 0, "a number, at least 0")
    successes = batch[np.asarray(ranking(batch))[: int(batch.success.sum())]]
    if not len(successes):
        return successes

    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(successes.x))
    share = 3 * tolerance(eps)
    values = _table(successes.x, of)
    errors = (share if rtol is None else rtol) * np.abs(values)
    if of is not None:
        share = share if rtol is None else min(share, rtol)
        errors = np.maximum(errors, _propagated(successes.x, of, values, share))
    groups = clusters(values, errors, eps, widens=rtol is None)
    return successes[np.sort([group.min() for group in groups])]


def _table(x: Any, of: Callable[[Any], Any] | None) -> np.ndarray:
    """A line of real numbers for each member."""
    count = len(jax.tree.leaves(x)[0])
    try:
        found = x if of is None else jax.vmap(of)(x)
    except jax.errors.JAXTypeError:  # it is written with NumPy, or branches on x
        assert of is not None
        x = jax.tree.map(np.asarray, x)
        each = [of(jax.tree.map(lambda leaf, i=i: leaf[i], x)) for i in range(count)]
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    leaves = [np.asarray(to_real(leaf), float) for leaf in jax.tree.leaves(found)]
    if not leaves or not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("`of` must return finite numbers at every success.")
    return np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1)


def _propagated(x: Any, of: Callable[[Any], Any], values: np.ndarray, share: float) -> np.ndarray:
    """The errors that x's leave in `of(x)`. A value such as sin π is all error."""
    random = np.random.default_rng(0)

    def disturbed(leaf: Any) -> Any:
        return leaf * (1 + share * random.choice([-1, 1], leaf.shape)).astype(leaf.dtype)

    changes = np.abs([_table(jax.tree.map(disturbed, x), of) - values for _ in range(3)]).max(0)
    # A large change is a jump, as from rounding or wrapping an angle.
    return np.where(changes < 0.05 * np.abs(values).max(), changes, 0)
