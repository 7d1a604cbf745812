"""A live tqdm bar, fed by host callbacks."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_batching.custom_vmap
def _over_batch(*shown: Any) -> tuple[Any, ...]:
    """Under `vmap`, the largest of each: one callback then serves all members."""
    return shown


@_over_batch.def_vmap
def _reduce_batch(size: int, batched: Any, *shown: Any) -> Any:
    return _over_batch(*jax.tree.map(jnp.nanmax, shown)), jax.tree.map(lambda _: False, shown)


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

    def watch(self, steps: Array, norm: Array, passes_left: Array | None) -> None:
        """Report 16 times for each doubling of the steps: a callback can outweigh a step."""
        shown = _over_batch(steps, norm, passes_left)
        steps = shown[0]
        interval = 1 << jnp.maximum(27 - lax.clz(steps), 0)
        lax.cond(
            steps % interval == 0, lambda: jax.debug.callback(self._show, *shown), lambda: None
        )

    def finish(self, steps: Array, norm: Array, passes_left: Array | None) -> None:
        jax.debug.callback(self._close, *_over_batch(steps, norm, passes_left))

    def _show(self, steps: Any, norm: Any, passes_left: Any) -> None:
        if self._bar is None:
            self._bar = self._open()
        budget = "" if passes_left is None else f", passes left={max(float(passes_left), 0):.1f}"
        self._bar.set_postfix_str(f"residual={float(norm):.2e}{budget}", refresh=False)
        self._bar.update(int(steps) - self._bar.n)

    def _close(self, *shown: Any) -> None:
        self._show(*shown)
        self._bar.close()
        self._bar = None
