"""Robust losses, as a change of the residual: r becomes r̃ with r̃² = C² ρ(r²/C²).

A plain sum of squares of r̃ is then the robust cost, so no method needs to know of losses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxkacz._checks import check_number
from jaxkacz._systems.stack import Stack


def _over_z(rho: Callable[[Array], Array], series: Callable[[Array], Array]) -> Any:
    """ρ(z)/z, by its series near 0, where the quotient's derivatives would cancel."""

    def share(z: Array) -> Array:
        is_small = z < jnp.finfo(z.dtype).eps ** 0.25
        other = jnp.where(is_small, 1, z)
        return jnp.where(is_small, series(z), rho(other) / other)

    return share


# ρ(z)/z for z ≤ 1, for each of SciPy's losses.
_SHARES: dict[str, Callable[[Array], Array]] = {
    "huber": jnp.ones_like,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "cauchy": _over_z(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4),
    "arctan": _over_z(jnp.arctan, lambda z: 1 - z**2 / 3),
}
_NAMES = ["linear", *_SHARES]


def _tail(name: str, root: Array) -> tuple[Array, Array]:
    """√ρ(u²) and u·ρ'(u²), for u = root² ≥ 1. Only the root of u need be in range."""
    w = jnp.square(1 / root)
    if name == "huber":
        return root * jnp.sqrt(2 - w), jnp.ones_like(w)
    if name == "soft_l1":
        return root * jnp.sqrt(2 * (jnp.sqrt(1 + w**2) - w)), lax.rsqrt(1 + w**2)
    if name == "cauchy":
        return 2 * jnp.sqrt(jnp.log(root * jnp.sqrt(jnp.sqrt(1 + w**2)))), w / (1 + w**2)
    return jnp.sqrt(jnp.pi / 2 - jnp.arctan(w**2)), w**3 / (1 + w**4)


# A real array, or the real and imaginary parts of a complex one. XLA vectorises nothing that sums
# over a last axis of two.
Parts = tuple[Array, ...]


def _dot(left: Parts, right: Parts) -> Array:
    return reduce(jnp.add, map(jnp.multiply, left, right))


def _polar(parts: Parts, scale: Array) -> tuple[Parts, Array]:
    """The sign of each nonzero r, which is NaN for infinity; and √(|r|/C)."""
    unit = lax.stop_gradient(reduce(jnp.maximum, map(jnp.abs, parts)))
    if len(parts) == 1:
        return (lax.stop_gradient(parts[0] / unit),), jnp.sqrt(abs(parts[0])) * lax.rsqrt(scale)
    unit /= 8  # XLA takes its inverse, which must not underflow
    parts = tuple(part / unit for part in parts)
    modulus = jnp.sqrt(_dot(parts, parts))
    sign = tuple(part * (1 / modulus) for part in parts)
    return sign, jnp.sqrt(unit) * lax.rsqrt(scale) * jnp.sqrt(modulus)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outlier(name: str, parts: Parts, scale: Array) -> Parts:
    """r̃ for |r| ≥ C. It has its own rule, since JAX's would leave the range on the way."""
    sign, root = _polar(parts, scale)
    length = scale * _tail(name, root)[0]
    return tuple(own * length for own in sign)


@partial(_outlier.defjvp, symbolic_zeros=True)
def _outlier_rule(name: str, primals: Any, tangents: Any) -> tuple[Parts, Parts]:
    (parts, scale), (change, scale_change) = primals, tangents
    sign, root = _polar(parts, scale)
    length, pull = _tail(name, root)
    slope, terms = pull / length, list[Any]()
    if not isinstance(change[0], SymbolicZero) and len(parts) > 1:
        across = length * (1 / root) * (1 / root)
        along = (slope - across) * _dot(sign, change)
        terms += [[across * own for own in change], [own * along for own in sign]]
    elif not isinstance(change[0], SymbolicZero):
        terms += [[slope * change[0]]]
    if not isinstance(scale_change, SymbolicZero):
        terms += [[own * (length - slope * root * root) * scale_change for own in sign]]
    moved = tuple(reduce(jnp.add, own) for own in zip(*terms, strict=True))
    return _outlier(name, parts, scale), moved


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    scale: Any
    name: str = field(metadata={"static": True})

    def __call__(self, numbers: Array, paired: bool) -> Array:
        """r̃. If `paired`, the last axis holds the two parts of a complex number."""
        scale = jnp.asarray(self.scale).astype(numbers.dtype)
        parts = (numbers[..., 0], numbers[..., 1]) if paired else (numbers,)

        def squares(parts: Parts) -> Array:
            return reduce(jnp.add, (jnp.square(part / scale) for part in parts))

        is_far = squares(parts) > 1
        near = tuple(jnp.where(is_far, 0, part) for part in parts)
        far = _outlier(self.name, tuple(jnp.where(is_far, part, scale) for part in parts), scale)
        factor = jnp.sqrt(_SHARES[self.name](squares(near)))
        found = [jnp.where(is_far, a, factor * b) for a, b in zip(far, near, strict=True)]
        return jnp.stack(found, axis=-1) if paired else found[0]


def as_table(losses: Sequence[Loss | None], dtype: Any) -> Array:
    """A line for each, so that a `Solution` has the same structure whatever its loss."""
    lines = [(_NAMES.index(loss.name), loss.scale) if loss else (0, 1) for loss in losses]
    return jnp.array(lines, dtype)


def from_table(table: Array) -> list[Loss | None]:
    lines = np.asarray(table).tolist()
    return [Loss(scale, _NAMES[int(number)]) if number else None for number, scale in lines]


def _for_each_part(name: str, value: Any, parts: Any) -> list[Any]:
    """One value for each function in the nested tuple `parts`."""
    if not isinstance(parts, tuple):
        return [value]
    values = value if isinstance(value, tuple | list) else [value] * len(parts)
    if len(values) != len(parts):
        raise ValueError(
            f"`{name}` takes one value, or one for each of the stack's {len(parts)} parts; "
            f"got {len(values)}."
        )
    return [
        each for pair in zip(values, parts, strict=True) for each in _for_each_part(name, *pair)
    ]


def read_losses(F: Any, loss: Any, scale: Any) -> list[Loss | None]:
    """One for each part of a stack, and else just one."""
    parts = F.nested() if isinstance(F, Stack) else F
    names, scales = _for_each_part("loss", loss, parts), _for_each_part("f_scale", scale, parts)
    return list(map(_read_loss, names, scales))


def _read_loss(loss: Any, scale: Any) -> Loss | None:
    if not isinstance(loss, str) or loss not in _NAMES:
        raise ValueError(f"`loss` takes one of {', '.join(map(repr, _NAMES))}; got {loss!r}.")
    check_number("f_scale", scale, lambda value: 0 < value < float("inf"), "a positive number")
    if loss == "linear":
        return None
    return Loss(scale if isinstance(scale, jax.Array) else float(scale), loss)
