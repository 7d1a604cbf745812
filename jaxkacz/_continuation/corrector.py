"""From a guess back to the branch within a plane, and what the branch is like there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import while_loop
from jaxkacz._continuation import metric
from jaxkacz._continuation.bordered import Bordered
from jaxkacz._linear.operator import probe_vector
from jaxkacz._numerics.vectors import finite_or_zero, norm, ratio, totals
from jaxkacz._systems.system import System

_MOST_ITERATIONS = 12
# Newton's method is given up once a correction is more than this share of the one before.
_SLOWEST = 0.5
# The shares of their right-hand sides that iterative solves may leave.
_FOR_CORRECTION, _FOR_TANGENT, _FOR_ESTIMATE = 1e-3, 1e-4, 3e-2
# Two power iterations may underrate an eigenvalue, so one that is not harmless gets more.
_HARMLESS, _MOST_POWERS = 0.2, 5


class Point(NamedTuple):
    y: Array
    tangent: Array  # as long as a step
    blur: Array  # about how far y is from the branch, mostly by rounding
    mode: Array  # the direction in which A has changed most


class Plane(NamedTuple):
    """Where the corrector may look: across `normal`, and between the walls."""

    normal: Array
    lower: Array
    upper: Array


class Correction(NamedTuple):
    y: Array
    converged: Array
    contraction: Array  # the second correction over the first
    is_cut: Array  # whether a bound on x was in the way
    is_stale: Array  # whether the factors are


class Findings(NamedTuple):
    point: Point
    residual_norm: Array
    # The dominant eigenvalue of I - A⁻¹A₀, where A₀ is that of the last point; and its modulus,
    # which is more if it is complex. Beyond 1, the bordered matrix is singular between the points.
    eigenvalue: Array
    modulus: Array
    is_stale: Array


class Corrector(NamedTuple):
    system: System
    solver: Bordered
    factors: Any
    plane: Plane
    last: Point
    motion: Array  # of each unknown, over the steps up to `last`

    def _sizes(self, y: Array) -> Array:
        return self.motion + jnp.abs(y - self.last.y)

    def correct(self, guess: Array, atol: Array | None, is_patient: Array) -> Correction:
        """Newton's method. Unless it `is_patient`, each correction must contract."""
        system, (normal, lower, upper), blur = self.system, self.plane, self.last.blur

        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            iteration, _, before, found = carry
            A = system.model(found.y, self.solver.form)
            solve = self.solver.inverse(A, self.factors, normal, self._sizes(found.y) + blur)
            change, is_stale = solve(-A.image, _FOR_CORRECTION)
            y = jnp.clip(found.y + finite_or_zero(change), lower, upper)
            weights = metric.weights(system, self._sizes(y), blur)
            size, cut = metric.length(weights, change), metric.beyond(blur, found.y + change - y)
            rate = jnp.where(iteration == 0, 1, ratio(size, metric.length(weights, before)))
            is_slow, is_small = (iteration > 0) & (rate > _SLOWEST), size <= system.eps**0.25
            is_held = metric.length(weights, cut) > system.eps**0.75
            converged = (size * rate <= system.eps ** (2 / 3)) | (is_slow & is_small)
            if atol is not None:  # it may allow for noise in F
                converged = (converged | (is_slow & (size < 0.01))) & (norm(A.image) <= atol)
            converged &= ~is_held
            found = Correction(
                y,
                converged,
                jnp.where((iteration == 1) & ~is_small, rate, found.contraction),
                jnp.any((y != found.y + change)[:-1] & ((y == lower) | (y == upper))[:-1]),
                found.is_stale | is_stale,
            )
            goes_on = ~converged & jnp.isfinite(size) & (is_patient | is_small | ~is_slow)
            return iteration + 1, goes_on & (iteration < _MOST_ITERATIONS), change, found

        no, zero = jnp.array(False), jnp.zeros((), guess.dtype)
        first = Correction(jnp.clip(guess, lower, upper), no, zero, no, no)
        start = jnp.int32(0), jnp.array(True), jnp.zeros_like(guess), first
        return while_loop(lambda carry: carry[1], iterate, start)[-1]

    def examine(self, y: Array, tangent: Array, seed: Array) -> Findings:
        """One solve for the change of the `tangent`, one for the blur, then power iterations."""
        system, last, sizes = self.system, self.last, self._sizes(y)
        A, before = system.model(y, self.solver.form), system.operator(last.y)
        solve = self.solver.inverse(A, self.factors, self.plane.normal, sizes + last.blur)
        weights, probe = metric.weights(system, sizes, last.blur), probe_vector(seed, y)

        def unit(vector: Array) -> Array:
            return finite_or_zero(vector / metric.length(weights, vector))

        # Where digits are plenty, the margin allows for terms that cancel inside F.
        margin = max(system.eps ** (2 / 3) / 100, system.eps)
        rounding = margin * (jnp.abs(y) + 4 * jnp.abs(tangent))
        inputs = jnp.stack([-tangent, probe * rounding, unit(last.mode) + unit(probe * sizes)])

        def solve_next(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, vectors, _, _, was_stale = carry
            which = jnp.minimum(turn, 2)
            given, image = vectors[which], A.apply(vectors[which])
            noise = probe_vector(seed + 1, image) * (jnp.abs(image) + jnp.abs(A.image))
            target = lax.select_n(which, image, noise, image - before.apply(given))
            tolerance = jnp.where(turn == 0, _FOR_TANGENT, _FOR_ESTIMATE).astype(y.dtype)
            found, is_stale = solve(target, tolerance)
            old, new = weights * given, weights * found
            square, overlap, grown = totals([old * old, old * new, new * new])
            estimates = map(finite_or_zero, (overlap / square, jnp.sqrt(grown / square)))
            return turn + 1, vectors.at[which].set(found), *estimates, was_stale | is_stale

        def goes_on(carry: tuple[Any, ...]) -> Array:
            turn, _, _, modulus, _ = carry
            return turn < 2 + jnp.where(modulus > _HARMLESS, _MOST_POWERS, 2)

        zero = jnp.zeros((), y.dtype)
        start = jnp.int32(0), inputs, zero, zero, jnp.array(False)
        _, (change, error, mode), *rest = while_loop(goes_on, solve_next, start)
        blur = jnp.maximum(finite_or_zero(jnp.abs(error)), last.blur / 2) + system.eps * jnp.abs(y)
        return Findings(Point(y, tangent + change, blur, mode), norm(A.image), *rest)
