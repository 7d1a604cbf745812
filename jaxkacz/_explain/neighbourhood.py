"""What F and J show around a point, worked out on the host."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from jaxkacz._explain import evaluation
from jaxkacz._explain.names import MOST_LISTED
from jaxkacz._systems.system import System

# J is factored if it has up to this many entries, or is by rows and has up to this many columns.
# Otherwise a solve with it gets so many iterations.
_DENSE_ENTRIES, _FEW_COLUMNS, _ITERATIONS = 2**20, 32, 12
# The search for a kink takes so many lines through x, and halves each so many times.
_LINES, _HALVINGS = 3, 12


def size_of(vector: np.ndarray) -> float:
    """Its norm, also where squares would overflow."""
    return float(scipy.linalg.norm(vector, check_finite=False))


class Neighbourhood:
    def __init__(self, system: System, x: np.ndarray) -> None:
        self.system, self.x, limits = system, x, system.box.limits
        self._limits = (-np.inf, np.inf) if limits is None else tuple(map(np.asarray, limits))
        self.norm = size_of(np.array([size_of(own) for _, (own,) in evaluation.chunks(system, x)]))

    def inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self._limits)

    def compare(self, x: np.ndarray) -> tuple[float, float]:
        """‖F‖ at another point, and the norm of F's change on the way there."""
        pairs = evaluation.chunks(self.system, self.inside(x), self.x)
        sizes = np.array([(size_of(there), size_of(there - here)) for _, (there, here) in pairs])
        return size_of(sizes[:, 0]), size_of(sizes[:, 1])

    def moved(self, index: int, value: float) -> tuple[float, float]:
        """The same, for one unknown at another value."""
        return self.compare(np.where(np.arange(len(self.x)) == index, value, self.x))

    @cached_property
    def rounding(self) -> float:
        """A change of F that means nothing. F may sum in another order each time, as on a GPU."""
        repeats = max(self.compare(self.x)[1] for _ in range(2))
        return 4 * max(repeats, self.system.eps * self.norm)

    def is_flat_in(self, index: int) -> bool:
        """Whether F stays as it is over a short move, as it does not at a turning point."""
        value, terms = self.x[index], size_of(self.columns * self.x)
        _, change = self.moved(index, value + 0.1 * max(abs(value), 1))
        return change <= self.rounding + self.system.eps * terms

    @cached_property
    def broken(self) -> tuple[list[int], int]:
        """The first equations that are not finite, and the number of all."""
        first, count = list[int](), 0
        for offset, (own,) in evaluation.chunks(self.system, self.x):
            found = np.flatnonzero(~np.isfinite(own))
            first, count = (
                [*first, *(offset + found[:MOST_LISTED])][:MOST_LISTED],
                count + len(found),
            )
        return first, count

    @cached_property
    def worst(self) -> tuple[np.ndarray, np.ndarray]:
        """The few equations with the largest residuals, and the sizes of those."""
        indices, sizes = np.zeros(0, int), np.zeros(0)
        for offset, (own,) in evaluation.chunks(self.system, self.x):
            indices = np.r_[indices, offset + np.arange(len(own))]
            sizes = np.r_[sizes, np.abs(own)]
            order = np.argsort(-sizes, kind="stable")[:MOST_LISTED]
            indices, sizes = indices[order], sizes[order]
        return indices, sizes

    @cached_property
    def triangle(self) -> np.ndarray | None:
        """The R of [J F] = QR, if that is cheap. Differences stand in for JAX's NaN."""
        system, n = self.system, len(self.x)
        is_narrow = system.separable and n <= _FEW_COLUMNS
        if not is_narrow and (system.entries > _DENSE_ENTRIES or n > 256):
            return None
        return np.nan_to_num(evaluation.triangle(system, self.x).astype(float))

    def _by_products(self, v: np.ndarray, share: float, seed: int = 0) -> tuple[float, np.ndarray]:
        dtype = self.system.dtype
        given = v.astype(dtype), np.asarray(share / (self.norm or 1), dtype), np.int32(seed)
        size, pulled = evaluation.products(self.system, self.x, *given)
        return float(size), pulled.astype(float)

    def _image(self, v: np.ndarray, share: float = 0) -> np.ndarray:
        assert self.triangle is not None
        return self.triangle[:, :-1] @ v + share * self.triangle[:, -1] / (self.norm or 1)

    def _products(self, v: np.ndarray, share: float = 0) -> tuple[float, np.ndarray]:
        """‖w‖ and Jᵀw, for w = Jv + share·F/‖F‖."""
        if self.triangle is None:
            return self._by_products(v, share)
        image = self._image(v, share)
        return size_of(image), image @ self.triangle[:, :-1]

    @cached_property
    def without_derivative(self) -> np.ndarray:
        """The unknowns in which JAX's derivative is not finite."""
        return np.flatnonzero(~np.isfinite(self._by_products(0 * self.x, 0, seed=1)[1]))

    @cached_property
    def columns(self) -> np.ndarray:
        """The size of each column of J."""
        if self.triangle is not None:
            return np.array([size_of(column) for column in self.triangle[:, :-1].T])
        probes = [self._by_products(0 * self.x, 0, seed)[1] for seed in range(1, 5)]
        return np.nan_to_num(np.abs(probes).mean(axis=0))

    @cached_property
    def _scales(self) -> np.ndarray:
        """They bring the columns to unit size, and those that a bound holds to 0."""
        is_free = (self.columns > np.finfo(self.system.dtype).tiny) & ~self.held
        return np.where(is_free, 1 / np.where(is_free, self.columns, 1), 0)

    @cached_property
    def held(self) -> np.ndarray:
        """Whether a bound stops each unknown within a small share of its way downhill."""
        if self.system.bounds is None or self.norm == 0:
            return np.zeros(len(self.x), bool)
        lower, upper = self._limits
        slopes = np.nan_to_num(self._products(0 * self.x, 1)[1] / self.columns)
        room = np.where(slopes > 0, self.x - lower, upper - self.x)
        presses = np.abs(slopes) > self.system.eps**0.5
        return presses & (room * self.columns <= 1e-3 * np.abs(slopes) * self.norm)

    def _solve(self, v: np.ndarray, share: float = 0) -> np.ndarray:
        """The shortest move, in scaled columns, that changes F by about Jv + share·F/‖F‖."""
        scales, eps = self._scales, self.system.eps
        if self.triangle is not None:
            matrix = self.triangle[:, :-1] * scales
            return np.linalg.lstsq(matrix, self._image(v, share), rcond=eps**0.75)[0]
        normal = LinearOperator(
            2 * v.shape, lambda u: scales * self._products(scales * u)[1], dtype=float
        )
        target = scales * self._products(v, share)[1]
        return cg(normal, target, rtol=16 * eps, maxiter=_ITERATIONS)[0]

    @cached_property
    def step(self) -> np.ndarray:
        """The Gauss-Newton step."""
        return self._scales * self.norm * self._solve(0 * self.x, -1)

    @cached_property
    def share_left(self) -> float:
        """The least share of ‖F‖ that is left along that step, beyond doubt."""
        norms = [self.compare(self.x + share * self.step)[0] + self.rounding for share in (1, 0.1)]
        return float(np.fmin.reduce([*norms, self.norm])) / (self.norm or 1)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The unknowns that can move together without changing F, the most involved first."""
        probe = np.where(self._scales > 0, np.random.default_rng(0).normal(size=len(self.x)), 0)
        null = probe - self._solve(self._scales * probe)
        tolerance = self.system.eps**0.5 if self.triangle is not None else 1e-4
        is_null = self._products(self._scales * null)[0] < tolerance * size_of(null)
        if not is_null or size_of(null) < 1e-6:
            return np.zeros(0, int)
        involved = np.flatnonzero(np.abs(null) > 0.02 * np.abs(null).max())
        return involved[np.argsort(-np.abs(null[involved]))]

    @cached_property
    def is_root(self) -> bool:
        """By the default test. That may hold all rows at once, so many must first look the part."""
        has_many = self.system.separable and self.system.equations > evaluation.CHUNK
        if has_many and self.norm > self.system.eps**0.5 * size_of(self.columns * self.x):
            return False
        return bool(evaluation.is_root(self.system, self.x))

    @cached_property
    def kinks(self) -> np.ndarray:
        """Equations that have a kink near x: within about its own size, or a step that pays."""
        if self.system.equations > evaluation.CHUNK:
            return np.zeros(0, int)
        random, reach = np.random.default_rng(0), 2 * np.maximum(np.abs(self.x), 1)
        if self.share_left < 0.99:
            reach = np.fmax(reach, 4 * np.abs(self.step))
        moves = (reach * random.uniform(-1, 1, len(self.x)) for _ in range(_LINES))
        ends = ((self.inside(self.x - move), self.inside(self.x + move)) for move in moves)
        return np.flatnonzero(np.any([self._kinks_between(*pair) for pair in ends], axis=0))

    def _kinks_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Close in on where F bends most. Its second difference falls with the length of the
        interval at a kink, and with the square of that where F is smooth."""

        def residual(place: float) -> np.ndarray:
            found = evaluation.chunks(self.system, start + place * (end - start))
            return np.concatenate([own for _, (own,) in found])

        places, bends = [0.0, 0.5, 1.0], []
        values = list(map(residual, places))
        floor = 64 * self.system.eps * np.nanmax(np.abs(values), axis=0) + self.rounding
        for _ in range(_HALVINGS):
            places = list(np.linspace(places[0], places[2], 5))
            values = [values[0], residual(places[1]), values[1], residual(places[3]), values[2]]
            found = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)), posinf=0)
            most = int(np.argmax(found.max(axis=1)))
            places, values = places[most : most + 3], values[most : most + 3]
            bends.append(found[most])
        return (bends[-1] > floor) & (6 * bends[-1] < bends[-5]) & (bends[-5] < 40 * bends[-1])
