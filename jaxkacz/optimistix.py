"""jaxkacz's methods as an Optimistix root finder, for Diffrax. Needs the `optimistix` extra."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxkacz._driver.method import Fallback, Method, check_method
from jaxkacz._driver.solution import Solution, Status
from jaxkacz._linear.operator import probe_vector
from jaxkacz._linear.pattern import Pattern
from jaxkacz._methods.lean import Local, local
from jaxkacz._methods.newton_method import NewtonMethod
from jaxkacz._numerics.vectors import finite_or_zero, norm
from jaxkacz._options import read_tolerance
from jaxkacz._solve import solve
from jaxkacz._systems.layout import to_real

try:
    import equinox as eqx
    import optimistix as optx
except ImportError as error:
    raise ImportError(
        "jaxkacz.optimistix needs Optimistix: install the `optimistix` extra, as in "
        'pip install "jaxkacz[optimistix]".'
    ) from error

__all__ = ["root_finder"]

_NOT_YET = -1  # in the place of a `Status`
_PROBES = 3


class _RootFinder(optx.AbstractRootFinder):
    """One step is a whole solve, and the state is its status."""

    method: Method
    rtol: Any
    atol: Any
    norm: Callable[[Any], Array]

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> Array:
        return jnp.int32(_NOT_YET)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: Array, tags: Any
    ) -> tuple[Any, Array, Any]:
        bounds = options.get("lower"), options.get("upper")
        run = partial(solve, lambda y: fn(y, args), y, self.method, has_aux=True)
        run = partial(run, bounds=bounds if jax.tree.leaves(bounds) else None)
        if self.atol is not None or self.rtol is not None:
            solution = run(atol=self.atol, rtol=self.rtol)
            return solution.x, solution.status, solution.aux
        # Only Diffrax's Runge-Kutta methods pass this option.
        settle = _as_stage if "init_state" in options else _as_root
        solution, status = settle(run, partial(_rounding, fn, args), y)
        return solution.x, status, solution.aux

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


class _Rounding(NamedTuple):
    residual: Array
    level: Array  # how much each entry changes if y and the `args` change by their rounding errors

    @property
    def excess(self) -> Array:
        """Each equation counts by its own level, whatever its units."""
        tiny = jnp.finfo(self.level.dtype).tiny
        return norm(self.residual / (self.level + tiny)) / self.level.size**0.5


def _rounding(fn: Any, args: Any, y: Any) -> _Rounding:
    numbers, rest = eqx.partition((y, args), eqx.is_inexact_array)
    numbers = jax.lax.stop_gradient(numbers)

    def residual(numbers: Any) -> Array:
        return to_real(ravel_pytree(fn(*eqx.combine(numbers, rest))[0])[0]).ravel()

    def change(probe: Array) -> Array:
        def error(index: int, leaf: Array) -> Array:
            signs = probe_vector(_PROBES * index + probe, leaf.real).astype(leaf.dtype)
            return float(jnp.finfo(leaf.dtype).eps) * signs * leaf

        leaves, structure = jax.tree.flatten(numbers)
        errors = jax.tree.unflatten(structure, starmap(error, enumerate(leaves)))
        return jnp.abs(jax.jvp(residual, (numbers,), (errors,))[1])

    value = residual(numbers)
    try:
        level = jax.lax.map(change, jnp.arange(_PROBES)).mean(axis=0)
    except TypeError:  # it has no forward derivative
        level = jnp.zeros_like(value)
    return jax.lax.stop_gradient(_Rounding(value, finite_or_zero(level)))


def _as_root(
    run: Callable[..., Solution], rounding: Callable[[Any], _Rounding], y: Any
) -> tuple[Solution, Array]:
    """By the usual test. That does not know that the `args` are rounded, as a time step's are."""
    solution = run()
    is_excused = (solution.status == Status.STALLED.value) & (rounding(solution.x).excess <= 16)
    return solution, jnp.where(is_excused, Status.CONVERGED.value, solution.status)


def _as_stage(
    run: Callable[..., Solution], rounding: Callable[[Any], _Rounding], y: Any
) -> tuple[Solution, Array]:
    """The unknown is a slope, whose last digits are lost when it is added to the state. So a stage
    is done near the level of the state's rounding, and its J is too near I for false roots."""
    before = rounding(y)
    margin = float(jnp.finfo(before.level.dtype).eps) ** -0.25
    # Large equations may hide small ones from ‖F‖, and then another solve must gain more.
    atol = jnp.minimum(margin * norm(before.level), norm(before.residual) / margin)
    solution = run(atol=jnp.where(before.excess <= margin, jnp.inf, atol))
    after = rounding(solution.x)
    is_at_level = ~solution.success & (solution.residual_norm <= margin * norm(after.level))
    status = jnp.where(solution.success, _NOT_YET, solution.status)
    is_done = (after.excess <= 16 * margin) | is_at_level
    return solution, jnp.where(is_done, Status.CONVERGED.value, status)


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
        rtol: As for `solve`. With neither tolerance, the root is about as good as rounding allows.
        atol: The same.
    """
    if method is not None:
        check_method("method", method)
    chosen = local() if method is None else _with_diagonal(method)
    rtol, atol = read_tolerance("rtol", rtol), read_tolerance("atol", atol)
    return _RootFinder(method=chosen, rtol=rtol, atol=atol, norm=optx.two_norm)
