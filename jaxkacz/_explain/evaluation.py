"""F and J for the host, in bounded memory, by programs that are compiled once for each F."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz._explain.names import describe
from jaxkacz._goals.goal import Hints, Point
from jaxkacz._goals.root import Root
from jaxkacz._numerics.vectors import norm
from jaxkacz._systems.build import build_system
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.function import CapturedF, CapturedStack
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.system import System
from jaxkacz._tracing.capture import compiled

# Rows come to the host with about this many residuals at a time.
CHUNK = 2**17


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(system, x, *arrays)`, from NumPy's arrays to NumPy's."""

    @compiled
    @wraps(function)
    def program(F: CapturedF, bounds: Any, *arrays: Any) -> Any:
        def compute(F: CapturedF, bounds: Any, *arrays: Any) -> Any:
            return function(build_system(F, bounds), *arrays)

        return in_auto_mode(compute, F.form.mesh)(F, bounds, *arrays)

    def call(system: System, x: np.ndarray, *arrays: Any) -> Any:
        x = np.asarray(x, system.dtype)
        return jax.device_get(program(system.F, system.bounds, x, *arrays))

    return call


@_on_host
def triangle(system: System, x: Array) -> Array:
    """The R of [J F] = QR."""
    return system.triangle(x)


@_on_host
def products(system: System, x: Array, v: Array, of_residual: Array, seed: Array) -> Any:
    """‖w‖ and Jᵀw, for w = Jv + of_residual·F; or for a random w, if the seed is positive."""

    def measure(part: System) -> tuple[Array, Array]:
        at = part.linearize(x)
        weights = jnp.where(jnp.any(v != 0), at.pushforward(v), 0) + of_residual * at.residual
        noise = jax.random.normal(jax.random.key(seed), weights.shape, weights.dtype)
        weights = jnp.where(seed > 0, noise, weights)
        return norm(weights), at.pullback(weights)

    zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    sizes, pulled = system.fold(measure, lambda a, b: (jnp.hypot(a[0], b[0]), a[1] + b[1]), zeros)
    return norm(sizes), pulled.sum(axis=0)


@_on_host
def is_root(system: System, x: Array) -> Array:
    """By the default test."""
    point = Point(x, system.norm(x))
    return Root().test(system, point, Hints(x)).success


def _rows_at_once(part: System) -> int:
    if not isinstance(part, RowSystem) or part.sharded or part.form.mesh is not None:
        return part.rows
    return min(part.rows, max(CHUNK // part.width, 1))


@_on_host
def _chunk(part: System, x: Array, start: Array) -> Array:
    """It may run past the last row, and then repeats that."""
    count = _rows_at_once(part)
    if count == part.rows or not isinstance(part, RowSystem):
        return part.residual(x).ravel()
    rows = jnp.minimum(start + jnp.arange(count, dtype=jnp.int32), part.rows - 1)
    return part.residual_at(x, rows[None]).ravel()


def chunks(system: System, *points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The index of a chunk's first equation, and its residuals, with a line for each point."""
    offset = 0
    for part in system.parts:
        for start in range(0, part.rows, _rows_at_once(part)):
            found = np.array([_chunk(part, x, np.int32(start)) for x in points], float)
            yield offset + start * part.width, found[:, : (part.rows - start) * part.width]
        offset += part.equations


def describe_equation(system: System, x: np.ndarray, index: int) -> str:
    """Such as `F['misfit'][3127] = nan`."""
    paths: list[Any] = [()]
    if isinstance(system.F, CapturedStack):
        nested = jax.tree.unflatten(system.F.nesting, range(len(system.parts)))
        paths = [path for path, _ in jax.tree.leaves_with_path(nested)]
    ends = np.cumsum([part.equations for part in system.parts])
    number = int(np.searchsorted(ends, index, "right"))
    part, root = system.parts[number], f"F{jax.tree_util.keystr(paths[number])}"
    index, unflatten = index - int(ends[number] - part.equations), part.form.residual.from_numbers
    if not part.separable:
        return describe(root, unflatten, _chunk(part, x, np.int32(0)), index)
    row, index = divmod(index, part.width)
    start = row - row % _rows_at_once(part)
    numbers = _chunk(part, x, np.int32(start)).reshape(-1, part.width)[row - start]
    return describe(root, unflatten, numbers, index, row)
