"""`distinct`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkacz._checks import read_static
from jaxkacz._driver.solution import Solution, is_readable
from jaxkacz._starts.best import ranking, read_batch
from jaxkacz._systems.layout import Layout, to_real

# A result's true error may be this many times its estimate: at a root of multiplicity k it is k
# times, and a fit's Gauss-Newton step falls short where its residuals are large.
_SAFETY = 10
# No value is taken to be right to less than this many ε of its size.
_ROUNDING = 16


def distinct(
    solutions: Solution, *, of: Callable[[Any], Any] | None = None, rtol: float | None = None
) -> Solution:
    """A batch with one success for each different root or minimum, in order of `cost`.

    Two results are the same if every unknown agrees to within the accuracy that they were found
    to, so units do not matter. It cannot be traced, since its size depends on the values.

    Args:
        solutions: A batch from `vmap`, or a list.
        of: Compare `of(x)` and not x, such as the sines and cosines of angles.
        rtol: Values are the same if they differ by at most this share of their size. None takes
            each result's own accuracy.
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
    values = _table(successes.x, of)
    if not np.isfinite(values).all():
        raise ValueError("`of` must return finite numbers at every success.")
    margins = _margins(successes, of, values, eps)
    if rtol is not None:  # no share of its size covers the error of a value that should be 0
        margins = np.where(np.abs(values) <= margins, margins, 0) + rtol / 2 * np.abs(values)
    return successes[_first_of_each(values, margins)]


def _first_of_each(values: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """The index of the first line in each group of lines that agree within their margins.

    One estimate may be too small by chance, so a group has the widest margins of its members.
    """
    kept, waiting = [], np.arange(len(values))
    while len(waiting):
        first, waiting = waiting[0], waiting[1:]
        gaps, widest = np.abs(values[waiting] - values[first]) - margins[waiting], margins[first]
        while (joins := (gaps <= widest).all(axis=1)).any():
            widest = np.maximum(widest, margins[waiting[joins]].max(axis=0))
            waiting, gaps = waiting[~joins], gaps[~joins]
        kept.append(first)
    return np.array(kept)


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
    if not leaves:
        raise ValueError("`of` returned no numbers; it must return at least one.")
    return np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1)


def _margins(
    batch: Solution, of: Callable[[Any], Any] | None, values: np.ndarray, eps: float
) -> np.ndarray:
    """How far each of the values may be from the true one."""
    layout, x = Layout.of(batch[0].x), _table(batch.x, None)
    magnitudes: Any = jax.vmap(layout.magnitudes)
    margins = np.asarray(
        _SAFETY * magnitudes(batch._error) + _ROUNDING * eps * magnitudes(x), float
    )
    if of is None:
        return margins

    def change(move: np.ndarray) -> np.ndarray:
        """The lesser of both ways: `of` may jump on one side, as where it wraps an angle."""
        ends = (_table(jax.vmap(layout.unflatten)(x + way * move), of) for way in (1, -1))
        return np.nan_to_num(np.fmin(*(np.abs(end - values) for end in ends)), posinf=0)

    random, shape = np.random.default_rng(0), (4, 1, x.shape[1])
    moves = margins * random.uniform(0.5, 1.5, shape) * random.choice([-1, 1], shape)
    with np.errstate(all="ignore"):
        return np.max(list(map(change, moves)), axis=0) + _ROUNDING * eps * np.abs(values)
