"""What F and J show around a point, worked out on the host."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from jaxkacz._goals.goal import Hints, Point
from jaxkacz._goals.root import Root
from jaxkacz._systems.build import build_system
from jaxkacz._systems.system import System

# Up to this many entries J is held whole. Beyond, a solve with it gets so many iterations.
_DENSE_ENTRIES, _ITERATIONS = 2**20, 12


def size_of(vector: np.ndarray) -> float:
    """Its norm, also where squares would overflow."""
    return float(scipy.linalg.norm(vector, check_finite=False))


class Neighbourhood:
    def __init__(self, system: System, x: jax.Array) -> None:
        self.system, self.x = system, np.asarray(x)
        self._evaluate = jax.jit(lambda F, x: build_system(F).residual(x).ravel())
        self.residual = self.residual_at(self.x)
        self.norm = size_of(self.residual)

    def residual_at(self, x: np.ndarray) -> np.ndarray:
        inside = self.system.box.clip(jnp.asarray(x, self.system.dtype))
        return np.asarray(self._evaluate(self.system.F, inside))

    def moved(self, index: int, value: float) -> np.ndarray:
        """F with one unknown at another value."""
        return self.residual_at(np.where(np.arange(len(self.x)) == index, value, self.x))

    def is_flat_in(self, index: int) -> bool:
        """Whether F stays as it is over a short move, as it does not at a turning point."""
        value = self.x[index]
        return np.array_equal(self.moved(index, value + 0.01 * max(abs(value), 1)), self.residual)

    @cached_property
    def _products(self) -> LinearOperator:
        J, dtype = self.system.operator(jnp.asarray(self.x)), self.system.dtype
        return LinearOperator(
            (len(self.residual), len(self.x)),
            lambda v: np.asarray(J.apply(jnp.asarray(v.ravel(), dtype)), float),
            lambda w: np.asarray(J.transpose(jnp.asarray(w.ravel(), dtype)), float),
            dtype=float,
        )

    @cached_property
    def matrix(self) -> np.ndarray | None:
        """J, if it is small. Differences stand in where JAX's own entries are not finite."""
        if self.system.entries > _DENSE_ENTRIES or len(self.x) > 256:
            return None
        return np.nan_to_num(np.asarray(self.system.jacobian(jnp.asarray(self.x))[1], float))

    @cached_property
    def J(self) -> LinearOperator:
        return self._products if self.matrix is None else aslinearoperator(self.matrix)

    @cached_property
    def without_derivative(self) -> np.ndarray:
        """The unknowns in which JAX's derivative is not finite."""
        return np.flatnonzero(~np.isfinite(self._products.rmatvec(np.ones(len(self.residual)))))

    @cached_property
    def columns(self) -> np.ndarray:
        """The size of each column of J."""
        if self.matrix is not None:
            return np.abs(self.matrix).max(axis=0)
        weights = np.random.default_rng(0).normal(size=(4, len(self.residual)))
        return np.nan_to_num(np.mean([np.abs(self.J.rmatvec(w)) for w in weights], axis=0))

    @cached_property
    def _scales(self) -> np.ndarray:
        """They bring the columns to unit size, and those that a bound holds to 0."""
        is_free = (self.columns > np.finfo(float).tiny) & ~self.held
        return np.where(is_free, 1 / np.where(is_free, self.columns, 1), 0)

    @cached_property
    def held(self) -> np.ndarray:
        """Whether a bound stops each unknown within a small share of its way downhill."""
        if self.system.box.limits is None or self.norm == 0:
            return np.zeros(len(self.x), bool)
        lower, upper = map(np.asarray, self.system.box.limits)
        slopes = np.nan_to_num(self.J.rmatvec(self.residual / self.norm) / self.columns)
        room = np.where(slopes > 0, self.x - lower, upper - self.x)
        presses = np.abs(slopes) > self.system.eps**0.5
        return presses & (room * self.columns <= 1e-3 * np.abs(slopes) * self.norm)

    def _solve(self, target: np.ndarray) -> np.ndarray:
        """The shortest move, in scaled columns, that changes F by about the target."""
        scales, J = self._scales, self.J
        if self.matrix is not None:
            return np.linalg.lstsq(self.matrix * scales, target, rcond=self.system.eps**0.75)[0]
        scaled = LinearOperator(
            J.shape, lambda v: J.matvec(scales * v), lambda w: scales * J.rmatvec(w), dtype=float
        )
        return lsqr(scaled, target, atol=0, btol=0, iter_lim=_ITERATIONS)[0]

    @cached_property
    def step(self) -> np.ndarray:
        """The Gauss-Newton step."""
        return self._scales * self.norm * self._solve(-self.residual / (self.norm or 1))

    @cached_property
    def share_left(self) -> float:
        """The least share of ‖F‖ that is left along that step."""
        norms = [size_of(self.residual_at(self.x + share * self.step)) for share in (1, 0.1)]
        return float(np.fmin.reduce([*norms, self.norm])) / (self.norm or 1)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The unknowns that can move together without changing F, the most involved first."""
        probe = np.where(self._scales > 0, np.random.default_rng(0).normal(size=len(self.x)), 0)
        image = self.J.matvec(self._scales * probe)
        null = probe - self._solve(image)
        tolerance = self.system.eps**0.5 if self.matrix is not None else 1e-4
        is_null = size_of(self.J.matvec(self._scales * null)) < tolerance * size_of(null)
        if not is_null or size_of(null) < 1e-6:
            return np.zeros(0, int)
        involved = np.flatnonzero(np.abs(null) > 0.02 * np.abs(null).max())
        return involved[np.argsort(-np.abs(null[involved]))]

    @cached_property
    def is_root(self) -> bool:
        """By the default test."""

        def test(F: Any, bounds: Any, point: Point) -> jax.Array:
            system = build_system(F, bounds)
            return Root().test(system, point, Hints(point.x)).success

        point = Point(jnp.asarray(self.x), jnp.asarray(self.norm, self.system.dtype))
        return bool(jax.jit(test)(self.system.F, self.system.bounds, point))
