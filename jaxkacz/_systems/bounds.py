"""Keep a flat x within its bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._systems.layout import Layout


class Box:
    """The bounds as two vectors. Without bounds it allows everything, at no cost."""

    def __init__(self, bounds: Any, layout: Layout, dtype: Any) -> None:
        def inward(bound: Any, shape: tuple[int, ...], kind: Any, sign: int) -> Array:
            """Round towards the inside, so that a narrower x is still within the bound."""
            exact = jnp.asarray(bound).astype(float)
            rounded = exact.astype(kind)
            outside = sign * (rounded.astype(float) - exact) < 0
            inside = jnp.nextafter(rounded, jnp.array(sign * jnp.inf, kind))
            return jnp.broadcast_to(jnp.where(outside, inside, rounded), shape)

        def flatten(side: Any, sign: int) -> Array:
            leaves = zip(jax.tree.leaves(side), layout.shapes, layout.dtypes, strict=True)
            return layout.flatten([inward(*leaf, sign) for leaf in leaves], dtype)

        self.limits = None if bounds is None else (flatten(bounds[0], 1), flatten(bounds[1], -1))

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds; NaN where traced bounds cross."""
        if self.limits is None:
            return x
        lower, upper = self.limits
        return jnp.where(lower <= upper, jnp.clip(x, lower, upper), jnp.nan)

    def move(self, x: Array, step: Array) -> Array:
        """x + step, within the bounds. NaN is within none, so such an entry stays put."""
        if self.limits is None:
            return x + step
        return jnp.where(jnp.isnan(x + step), x, jnp.clip(x + step, *self.limits))

    def _room(self, x: Array, direction: Array) -> Array:
        assert self.limits is not None
        return jnp.where(direction < 0, x - self.limits[0], self.limits[1] - x)

    def approach(self, x: Array, step: Array, lands: Array) -> Array:
        """x + step, going only most of the way to a bound unless it `lands` or is all but there.

        A model is often singular on its bound, and a step that is cut there never comes back.
        """
        if self.limits is None:
            return x + step
        room = self._room(x, step)
        lands |= room <= jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(x)
        cut = jnp.where(lands, jnp.where(step < 0, *self.limits), x + 0.9 * room * jnp.sign(step))
        return self.move(
            jnp.where(jnp.abs(step) > 0.9 * room, cut, x),
            jnp.where(jnp.abs(step) > 0.9 * room, 0, step),
        )

    def damping(self, x: Array, downhill: Array, columns: Array, size: Array) -> Array:
        """The damping that ends each unknown's step at the bound ahead (Coleman and Li, 1996).

        `downhill` is -JᵀF over ‖F‖, which is `size`; the damping is for scaled `columns`.
        """
        push = jnp.abs(downhill) / columns * (size / (columns * self._room(x, downhill)))
        return jnp.where(downhill == 0, 0, jnp.minimum(push, jnp.finfo(x.dtype).eps ** -2))

    def unblocked(self, x: Array, step: Array) -> Array:
        """Which entries of x are free to move along `step`."""
        if self.limits is None:
            return jnp.array(True)
        lower, upper = self.limits
        return ~(((x <= lower) & (step < 0)) | ((x >= upper) & (step > 0)) | (lower == upper))
