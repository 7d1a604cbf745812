"""Entries of x and of F, by their paths in the user's own pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_MOST_LISTED = 5


class Entries:
    """The entries of a flat vector, which `unflatten` puts in the user's structure."""

    def __init__(self, root: str, vector: np.ndarray, unflatten: Callable[[Any], Any]) -> None:
        self._root, self._vector, self._unflatten = root, vector, unflatten

    def _leaves(self, vector: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        found = jax.tree.leaves_with_path(self._unflatten(jax.numpy.asarray(vector)))
        return [(path, np.asarray(leaf)) for path, leaf in found]

    def describe(self, index: int) -> str:
        """Such as `x['rate'][2] = 0.5`."""
        marker = np.zeros_like(self._vector)
        marker[index] = 1
        pairs = zip(self._leaves(marker), self._leaves(self._vector), strict=True)
        for (path, marks), (_, values) in pairs:
            if marks.any():
                place = tuple(map(int, np.argwhere(marks != 0)[0]))
                brackets = str(list(place)) if place else ""
                value = values[place].item()
                return f"{self._root}{jax.tree_util.keystr(path)}{brackets} = {value:.6g}"
        return f"{self._root}, number {index}"  # the imaginary part of a real leaf

    def listed(self, indices: Any) -> str:
        """The first few, and the count of the others."""
        shown = dict.fromkeys(self.describe(index) for index in indices[:_MOST_LISTED])
        others = len(indices) - _MOST_LISTED
        return ", ".join(shown) + (f" and {others} more" if others > 0 else "")
