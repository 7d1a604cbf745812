"""jaxkacz's methods as an Optimistix root finder, for Diffrax. Needs the `optimistix` extra."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._driver.method import Fallback, Method, check_method
from jaxkacz._driver.solution import Status
from jaxkacz._linear.pattern import Pattern
from jaxkacz._methods.lean import Local, local
from jaxkacz._methods.newton_method import NewtonMethod
from jaxkacz._options import read_tolerance
from jaxkacz._solve import solve

try:
    import optimistix as optx
except ImportError as error:
    raise ImportError(
        "jaxkacz.optimistix needs Optimistix: install the `optimistix` extra, as in "
        'pip install "jaxkacz[optimistix]".'
    ) from error

__all__ = ["root_finder"]

_NOT_YET = -1  # in the place of a `Status`


class _RootFinder(optx.AbstractRootFinder):
    """One step is a whole solve, and the state is its status."""

    method: Method
    rtol: Any
    atol: Any
    norm: Callable[[Any], Array] = optx.two_norm

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> Array:
        return jnp.int32(_NOT_YET)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: Array, tags: Any
    ) -> tuple[Any, Array, Any]:
        bounds = options.get("lower"), options.get("upper")
        solution = solve(
            lambda y: fn(y, args),
            y,
            self.method,
            atol=self.atol,
            rtol=self.rtol,
            has_aux=True,
            bounds=bounds if jax.tree.leaves(bounds) else None,
        )
        return solution.x, solution.status, solution.aux

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: Array, tags: Any
    ) -> tuple[Array, Any]:
        result = optx.RESULTS.successful
        for status, failure in (
            (Status.MAX_STEPS, optx.RESULTS.nonlinear_max_steps_reached),
            (Status.STALLED, optx.RESULTS.nonlinear_divergence),
            (Status.NONFINITE, optx.RESULTS.nonlinear_divergence),
        ):
            result = optx.RESULTS.where(state == status.value, failure, result)
        return state != _NOT_YET, result

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        return y, aux, {}


def _with_diagonal(method: Any) -> Any:
    """An implicit step's J is I - hγ times the vector field's, whose pattern the user has."""
    if isinstance(method, Local):
        return replace(method, newton=_with_diagonal(method.newton))
    if isinstance(method, Fallback):
        return Fallback(tuple(map(_with_diagonal, method.methods)))
    if not isinstance(method, NewtonMethod) or method.pattern is None:
        return method
    diagonal = scipy.sparse.eye_array(*method.pattern.shape, dtype=bool)
    return replace(method, pattern=Pattern(method.pattern.matrix + diagonal))


def root_finder(
    method: Method | None = None, *, rtol: ArrayLike | None = None, atol: ArrayLike | None = None
) -> optx.AbstractRootFinder:
    """For `diffrax.Kvaerno5(root_finder=...)` and the like, and for `optimistix.root_find`.

    A solve that fails makes Diffrax reject its step. Optimistix's options `lower` and `upper` are
    the bounds.

    Args:
        method: Any method; None is `jk.local()`. For a large sparse ODE, give `jk.newton` the
            vector field's pattern as `sparsity`.
        rtol: As for `solve`. With neither tolerance, the root is as good as the dtype allows.
        atol: The same.
    """
    if method is not None:
        check_method("method", method)
    chosen = local() if method is None else _with_diagonal(method)
    return _RootFinder(chosen, read_tolerance("rtol", rtol), read_tolerance("atol", atol))
