"""Entries of x and of F, by their paths in the user's own pytrees."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

MOST_LISTED = 5


def describe(
    root: str, unflatten: Callable[[Any], Any], vector: np.ndarray, index: int, *row: int
) -> str:
    """Such as `x['rate'][2] = 0.5`, for a flat vector that `unflatten` puts in its structure."""

    def leaves(vector: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        found = jax.tree.leaves_with_path(unflatten(jax.numpy.asarray(vector)))
        return [(path, np.asarray(leaf)) for path, leaf in found]

    marker = np.zeros_like(vector)
    marker[index] = 1
    for (path, marks), (_, values) in zip(leaves(marker), leaves(vector), strict=True):
        if marks.any():
            place = tuple(map(int, np.argwhere(marks != 0)[0]))
            brackets = str([*row, *place]) if row or place else ""
            return f"{root}{jax.tree_util.keystr(path)}{brackets} = {values[place].item():.6g}"
    return f"{root}, number {index}"  # the imaginary part of a real leaf


def listed(name: Callable[[int], str], indices: Sequence[int] | np.ndarray, count: int = 0) -> str:
    """The first few, and how many others there are; of `count` in all, if that is more."""
    shown = dict.fromkeys(name(int(index)) for index in indices[:MOST_LISTED])
    others = max(count, len(indices)) - MOST_LISTED
    return ", ".join(shown) + (f" and {others} more" if others > 0 else "")
