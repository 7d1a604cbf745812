"""A live tqdm bar, fed by host callbacks."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_batching.custom_vmap
def _over_batch(steps: Array, norm: Array) -> tuple[Array, Array]:
    """Under `vmap`, the most steps and the largest norm: one callback then serves all members."""
    return steps, norm


@_over_batch.def_vmap
def _reduce_batch(size: int, batched: Any, steps: Array, norm: Array) -> Any:
    return _over_batch(jnp.max(steps), jnp.nanmax(norm)), (False, False)


class Bar:
    """Opens at a solve's first report and closes at its last, so a compiled solve can rerun."""

    def __init__(self) -> None:
        try:
            # In a notebook without widgets tqdm warns, and then draws a text bar that serves well.
            with warnings.catch_warnings(action="ignore"):
                from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError(
                "`progress=True` needs tqdm: install the `progress` extra."
            ) from error
        self._open = lambda: tqdm(desc="solve", unit=" steps")
        self._bar: Any = None

    def watch(self, steps: Array, norm: Array) -> None:
        """Report 16 times for each doubling of the steps: a callback can outweigh a step."""
        steps, norm = _over_batch(steps, norm)
        interval = 1 << jnp.maximum(27 - lax.clz(steps), 0)
        lax.cond(
            steps % interval == 0, lambda: jax.debug.callback(self._show, steps, norm), lambda: None
        )

    def finish(self, steps: Array, norm: Array) -> None:
        jax.debug.callback(self._close, *_over_batch(steps, norm))

    def _show(self, steps: Any, norm: Any) -> None:
        if self._bar is None:
            self._bar = self._open()
        self._bar.set_postfix_str(f"residual={float(norm):.2e}", refresh=False)
        self._bar.update(int(steps) - self._bar.n)

    def _close(self, steps: Any, norm: Any) -> None:
        self._show(steps, norm)
        self._bar.close()
        self._bar = None
