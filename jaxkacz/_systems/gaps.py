"""Refuse arrays that would lose their meaning as JAX arrays."""

from typing import Any

import jax
import numpy as np


def _has_gaps(leaf: Any) -> bool:
    """A NumPy mask that hides something, or a missing value in a column of pandas or Arrow."""
    if isinstance(leaf, np.ndarray | jax.Array):
        return bool(np.ma.is_masked(leaf))
    kinds: Any = getattr(leaf, "dtypes", getattr(leaf, "dtype", None))
    kinds = kinds.tolist() if hasattr(kinds, "tolist") else [kinds]
    if hasattr(leaf, "isna") and not all(isinstance(kind, np.dtype) for kind in kinds):
        return bool(np.any(np.asarray(leaf.isna())))
    missing = getattr(leaf, "null_count", 0)
    missing = missing() if callable(missing) else missing
    return leaf is np.ma.masked or (isinstance(missing, int) and missing > 0)


def refuse_gaps(name: str, tree: Any) -> None:
    if any(map(_has_gaps, jax.tree.leaves(tree))):
        raise ValueError(
            f"`{name}` has masked or missing values, and JAX has no mask: they would count as "
            "numbers. Drop those rows from every column, as with `y[~y.mask]` or `dropna()`, or "
            "fill them and give them a weight of 0."
        )


def as_numbers(name: str, leaf: Any) -> np.ndarray:
    """The leaf as a NumPy array that JAX takes without changing what it says."""
    refuse_gaps(name, [leaf])
    if hasattr(leaf, "unit" if hasattr(leaf, "to_value") else "magnitude"):
        raise TypeError(f"`{name}` has units, which JAX would drop. Pass the plain numbers.")
    array = np.asarray(leaf)
    if array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if name == "data" and not limits.min <= array.min() <= array.max() <= limits.max:
            raise ValueError(
                f"`{name}` has integers that do not fit in {limits.dtype}. Subtract an offset, or "
                "turn on jax_enable_x64."
            )
    return array
