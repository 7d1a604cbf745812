"""Robust losses, as a change of the residual: r becomes r̃ with r̃² = C² ρ(r²/C²).

A plain sum of squares of r̃ is then the robust cost, so no method needs to know of losses.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._checks import check_number
from jaxkacz._systems.stack import Stack


def _huber(z: Array) -> Array:
    far = jnp.maximum(z, 1)
    return jnp.where(z > 1, (2 * jnp.sqrt(far) - 1) / far, 1)


def _over_z(rho: Callable[[Array], Array], series: Callable[[Array], Array]) -> Any:
    """ρ(z)/z, by its series near 0, where the quotient's derivatives would cancel."""

    def share(z: Array) -> Array:
        near = z < jnp.finfo(z.dtype).eps ** 0.25
        far = jnp.where(near, 1, z)
        return jnp.where(near, series(jnp.where(near, z, 0)), rho(far) / far)

    return share


# ρ(z)/z for each of SciPy's losses.
_SHARES: dict[str, Callable[[Array], Array]] = {
    "huber": _huber,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "cauchy": _over_z(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4),
    "arctan": _over_z(jnp.arctan, lambda z: 1 - z**2 / 3),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    scale: Any
    name: str = field(metadata={"static": True})

    def __call__(self, numbers: Array, paired: bool) -> Array:
        """r̃. If `paired`, the last axis holds the two parts of a complex number."""
        z = jnp.square(numbers / jnp.asarray(self.scale).astype(numbers.dtype))
        return numbers * jnp.sqrt(_SHARES[self.name](z.sum(-1, keepdims=True) if paired else z))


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
    names = ["linear", *_SHARES]
    if not isinstance(loss, str) or loss not in names:
        raise ValueError(f"`loss` takes one of {', '.join(map(repr, names))}; got {loss!r}.")
    check_number("f_scale", scale, lambda value: 0 < value < float("inf"), "a positive number")
    if loss == "linear":
        return None
    return Loss(scale if isinstance(scale, jax.Array) else float(scale), loss)
