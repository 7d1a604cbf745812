"""Pytrees of real or complex arrays as the one real array that every method works on."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _is_complex(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def to_real(array: Array) -> Array:
    """A complex array gains a last axis that holds the real and imaginary parts."""
    return jnp.stack([array.real, array.imag], axis=-1) if _is_complex(array.dtype) else array


def to_complex(pairs: Array) -> Array:
    return lax.complex(pairs[..., 0], pairs[..., 1])


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves))

    @property
    def size(self) -> int:
        """How many numbers there are; a complex one counts once."""
        return sum(map(math.prod, self.shapes))

    @property
    def real_sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (1 + _is_complex(dtype)) for shape, dtype in pairs]

    @property
    def is_complex(self) -> bool:
        return any(map(_is_complex, self.dtypes))

    def flatten(self, tree: Any, dtype: Any) -> Array:
        """The leaves in one real vector; `unflatten` undoes it."""
        leaves = zip(jax.tree.leaves(tree), self.dtypes, strict=True)
        parts = [to_real(jnp.asarray(leaf).astype(kind)) for leaf, kind in leaves]
        return jnp.concatenate([part.ravel().astype(dtype) for part in parts])

    def unflatten(self, vector: Array) -> Any:
        parts = jnp.split(vector, np.cumsum(self.real_sizes)[:-1].tolist())
        leaves = [
            (to_complex(part.reshape(-1, 2)) if _is_complex(dtype) else part)
            .reshape(shape)
            .astype(dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def numbers(self, tree: Any, dtype: Any, leading: tuple[int, ...] = ()) -> Array:
        """One entry a number, after the `leading` axes; if any is complex, one pair a number."""
        common = np.result_type(dtype, np.complex64) if self.is_complex else dtype
        parts = [
            leaf.reshape(*leading, -1).astype(common) for leaf in jax.tree.leaves(tree) if leaf.size
        ]
        return to_real(jnp.concatenate(parts, axis=-1))

    def from_numbers(self, numbers: Array, leading: tuple[int, ...] = ()) -> Any:
        """The pytree that `numbers` was made from."""
        joined = to_complex(numbers.reshape(-1, 2)) if self.is_complex else numbers
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1].tolist()
        parts = jnp.split(joined.reshape(*leading, -1), ends, axis=-1)
        leaves = [
            (part if _is_complex(dtype) else part.real).reshape(*leading, *shape).astype(dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def magnitudes(self, vector: Array) -> Array:
        """The size of each entry of a flat vector; for a complex number's parts, its modulus."""
        if not self.is_complex:
            return jnp.abs(vector)
        sizes = jax.tree.map(
            lambda leaf: abs(leaf).astype(leaf.dtype) * (1 + 1j if _is_complex(leaf.dtype) else 1),
            self.unflatten(vector),
        )
        return self.flatten(sizes, vector.dtype)
