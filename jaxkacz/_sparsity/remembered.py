"""`sparsity`, and the patterns that `jk.newton()` has found for itself."""

import contextlib
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from jaxkacz._linear import dense
from jaxkacz._linear.pattern import Pattern
from jaxkacz._sparsity.detection import TooDense, calls_host, find_pattern, fits
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF, read_function
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_bounds, read_start
from jaxkacz._tracing.capture import is_eager

_KEPT = 8
_patterns: OrderedDict[Hashable, Pattern | None] = OrderedDict()
_lock = threading.Lock()

_TRACED = (
    "J's pattern cannot be found inside `jit`, or for a graph that differs within a batch. Find it "
    "beforehand, and pass it as jk.newton(sparsity=jk.sparsity(F, x0, args=args))."
)
_DENSE = (
    "J is too dense for a sparse factorisation. Use jk.accelerated(), which never forms a large J, "
    "or give jk.newton a `preconditioner`."
)


def _concrete(tree: Any, stand_in: Callable[[Any], Any]) -> Any:
    """Under `grad` the values are at hand. Under `vmap` any floats will show the pattern."""
    if is_eager():
        return tree
    if isinstance(lax.add(0, 0), jax.core.Tracer):
        raise ValueError(_TRACED)

    def read(leaf: Any) -> Any:
        leaf = lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise ValueError(_TRACED)
        return stand_in(leaf)

    return jax.tree.map(read, tree)


def _any_floats(leaf: Any) -> Any:
    return np.random.default_rng(0).uniform(0.5, 1, leaf.shape).astype(leaf.dtype)


def _detect(
    captured: CapturedF, start: Any, widened: Callable[[Any], CapturedF], bounds: Any
) -> Any:
    """In float64 where that gives the same F, which keeps a small entry beside a large one."""
    captured, start, bounds = _concrete((captured, start, bounds), _any_floats)
    if build_system(captured).eps > 1e-12 and not calls_host(captured, start):
        # F may insist on its own dtype, or round to float32 inside, which looks like fill.
        with contextlib.suppress(Exception):
            with jax.enable_x64(True):
                wide = jax.tree.map(lambda a: np.asarray(a, np.result_type(a.dtype, float)), start)
                found = find_pattern(_concrete(widened(wide), _any_floats), wide, bounds)
            if fits(
                Pattern(found), captured, start, bounds
            ):  # `jax.random` draws other numbers in x64
                return found
    return find_pattern(captured, start, bounds)


def sparsity(
    F: Callable[..., Any], x0: Any, *, args: Any = (), bounds: tuple[Any, Any] | None = None
) -> scipy.sparse.csr_array:
    """Where the Jacobian of F is nonzero, for `jk.newton(sparsity=...)`. Call it outside `jit`.

    It probes J at random points near `x0`, so it finds entries that are 0 at `x0` itself. It misses
    those that only a far-off branch of F has, or that a zero in `args` switches off.

    Args:
        F: The system, as for `solve`, without aux.
        x0: The start.
        args: Further arguments of F.
        bounds: F is never evaluated outside them.

    Returns:
        A boolean m × n array, in the order of `ravel_pytree`. A complex number counts as two.
    """
    start = read_start(x0)
    try:
        read = partial(read_function, F, args=args, has_aux=False)
        return _detect(read(start), start, read, read_bounds(bounds, start))
    except TooDense:
        raise ValueError(_DENSE) from None


def _structure(leaf: Any) -> Hashable:
    """What may decide the pattern: a graph's indices, and which coefficients are zero."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
        return None
    array = np.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array.all() or zlib.crc32(np.packbits(array != 0).data)
    return zlib.crc32(np.ascontiguousarray(array).data)


def remembered_pattern(
    system: System, F: Callable[..., Any], start: Any, args: Any, has_aux: bool
) -> Pattern | None:
    """J's pattern, or None if J is better treated as dense."""
    captured = _concrete(system.F.first_order, _any_floats)
    leaves, structure = jax.tree.flatten(captured)
    key = structure, *(_structure(leaf) for leaf in leaves)
    with _lock:
        known = _patterns.get(key, False)

    def holds(pattern: Pattern) -> bool:
        return fits(pattern, *_concrete((captured, start, system.bounds), _any_floats))

    # Signs and sizes of values can switch a branch of F, so the key alone proves nothing.
    if known is None or (isinstance(known, Pattern) and holds(known)):
        return known
    affordable = dense.fits(system.equations, system.unknowns)
    try:
        read = partial(read_function, F, args=args, has_aux=has_aux)
        found = _detect(captured, start, read, system.bounds)
        if isinstance(known, Pattern):  # so that going back and forth does not compile each time
            found = found + known.matrix
        pattern = None if affordable and found.nnz > system.entries / 8 else Pattern(found)
    except TooDense:
        if not affordable:
            raise ValueError(_DENSE) from None
        pattern = None
    if pattern is not None:
        holds(pattern)  # compiled now, so that the next call compiles nothing
    with _lock:
        _patterns[key] = pattern
        if len(_patterns) > _KEPT:
            _patterns.popitem(last=False)
    return pattern
