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


def _polar(numbers: Array, scale: Array, paired: bool) -> tuple[Array, Array]:
    """The sign of each nonzero r, which is NaN for infinity; and √(|r|/C)."""
    unit = lax.stop_gradient(jnp.abs(numbers))
    if not paired:
        return lax.stop_gradient(numbers / unit), jnp.sqrt(jnp.abs(numbers)) * lax.rsqrt(scale)
    unit = unit.max(-1, keepdims=True) / 8  # XLA takes its inverse, which must not underflow
    modulus = jnp.linalg.norm(numbers / unit, axis=-1, keepdims=True)
    return numbers / unit * (1 / modulus), jnp.sqrt(unit) * lax.rsqrt(scale) * jnp.sqrt(modulus)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _outlier(name: str, paired: bool, numbers: Array, scale: Array) -> Array:
    """r̃ for |r| ≥ C. It has its own rule, since JAX's would leave the range on the way."""
    sign, root = _polar(numbers, scale, paired)
    return sign * (scale * _tail(name, root)[0])


@partial(_outlier.defjvp, symbolic_zeros=True)
def _outlier_rule(name: str, paired: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (numbers, scale), (change, scale_change) = primals, tangents
    sign, root = _polar(numbers, scale, paired)
    length, pull = _tail(name, root)
    slope, terms = pull / length, []
    if not isinstance(change, SymbolicZero) and paired:
        across, along = length * (1 / root) * (1 / root), (sign * change).sum(-1, keepdims=True)
        terms += [across * change, (slope - across) * sign * along]
    elif not isinstance(change, SymbolicZero):
        terms += [slope * change]
    if not isinstance(scale_change, SymbolicZero):
        terms += [sign * (length - slope * root * root) * scale_change]
    return _outlier(name, paired, numbers, scale), reduce(jnp.add, terms)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    scale: Any
    name: str = field(metadata={"static": True})

    def __call__(self, numbers: Array, paired: bool) -> Array:
        """r̃. If `paired`, the last axis holds the two parts of a complex number."""
        scale = jnp.asarray(self.scale).astype(numbers.dtype)

        def squares(numbers: Array) -> Array:
            z = jnp.square(numbers / scale)
            return z.sum(-1, keepdims=True) if paired else z

        is_far = squares(numbers) > 1
        near, far = jnp.where(is_far, 0, numbers), jnp.where(is_far, numbers, scale)
        inlier = near * jnp.sqrt(_SHARES[self.name](squares(near)))
        return jnp.where(is_far, _outlier(self.name, paired, far, scale), inlier)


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
