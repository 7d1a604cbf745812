"""A matrix-free solve of a square linear system that checks its own result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._numerics.biconjugate import biconjugate_gradients
from jaxkacz._numerics.control import select, when, while_loop
from jaxkacz._numerics.krylov import Linear, balance, least_squares
from jaxkacz._numerics.vectors import inner, norm, ratio

_MAX_TURNS = 20_000


class _Basis(NamedTuple):
    turn: Array
    solution: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal


def _basis_size(target: Array) -> int:
    return min(target.size, max(8, min(40, 2**22 // target.size)))


def _conjugate_residuals(apply: Linear, target: Array, weights: Array, goal: Array) -> Array:
    """One cycle of GCR, which takes GMRES's steps, until ‖weights · residual‖ ≤ goal."""
    depth = _basis_size(target)

    def advance(at: _Basis) -> _Basis:
        direction = ratio(at.residual, norm(at.residual))
        image = apply(direction)
        for _ in range(2):  # once leaves too much behind in floating point
            overlaps = at.images @ image
            direction, image = direction - overlaps @ at.directions, image - overlaps @ at.images
        direction, image = ratio(direction, norm(image)), ratio(image, norm(image))
        length = inner(image, at.residual)
        return _Basis(
            at.turn + 1,
            at.solution + length * direction,
            at.residual - length * image,
            at.directions.at[at.turn].set(direction),
            at.images.at[at.turn].set(image),
        )

    def proceed(at: _Basis) -> Array:
        return (at.turn < depth) & (norm(weights * at.residual) > goal)

    empty = jnp.zeros((depth, target.size), target.dtype)
    start = _Basis(jnp.zeros((), jnp.int32), jnp.zeros_like(target), target, empty, empty)
    return while_loop(proceed, advance, start).solution


class _Estimate(NamedTuple):
    solution: Array
    residual: Array
    error: Array
    improving: Array


def checked_solve(apply: Linear, transpose: Linear | None, target: Array, eps: float) -> Array:
    """The u with Au = target, or NaN if the true residual does not fall by a factor of √eps.

    The residual is measured with A's rows equilibrated, so a tiny row counts like any other.
    Without a `transpose`, A is taken to be symmetric and positive semidefinite.
    """

    weights = balance(apply, target, probes=2)
    size = norm(weights * target)
    aim, limit = eps ** (2 / 3) * size, eps**0.5 * size
    turns = min(20 * target.size + 50, _MAX_TURNS)

    def refine(correct: Linear, estimate: _Estimate) -> _Estimate:
        """Solve for the residual again and again, as long as that halves it."""

        def advance(old: _Estimate) -> _Estimate:
            solution = old.solution + correct(old.residual)
            residual = target - apply(solution)
            error = norm(weights * residual)
            new = _Estimate(solution, residual, error, error < old.error / 2)
            kept = old._replace(improving=new.improving)
            return select(error < old.error, new, kept)

        start = estimate._replace(improving=jnp.array(True))
        return while_loop(lambda at: at.improving & (at.error > aim), advance, start)

    def by_gradients(residual: Array) -> Array:
        diagonal = balance(apply, target)
        return jax.scipy.sparse.linalg.cg(
            apply, residual, tol=eps ** (2 / 3), maxiter=turns, M=lambda v: diagonal * v
        )[0]

    def by_biconjugate_gradients(residual: Array) -> Array:
        assert transpose is not None
        solution, found = biconjugate_gradients(apply, transpose, residual, eps ** (2 / 3))
        return jnp.where(found, solution, 0)

    def by_normal_equations(residual: Array, rows: Array | int, columns: Array | int) -> Array:
        assert transpose is not None
        scaled, _ = least_squares(
            lambda v: rows * apply(columns * v),
            lambda w: columns * transpose(rows * w),
            rows * residual,
            tolerance=eps ** (2 / 3),
            max_turns=turns,
        )
        return columns * scaled

    def with_scaled_rows(residual: Array) -> Array:
        return by_normal_equations(residual, balance(apply, target), 1)

    def with_scaled_columns(residual: Array) -> Array:
        assert transpose is not None
        return by_normal_equations(residual, 1, balance(transpose, target))

    estimate = _Estimate(jnp.zeros_like(target), target, size, jnp.array(True))
    estimate = refine(lambda r: _conjugate_residuals(apply, r, weights, aim / 2), estimate)
    # The normal equations are slow, but converge whatever the spectrum.
    general = [with_scaled_rows, with_scaled_columns]
    if _basis_size(target) < target.size:  # GCR had to restart, so it may have stagnated
        general.insert(0, by_biconjugate_gradients)
    for slower in general if transpose else [by_gradients]:
        estimate = when(estimate.error > limit, lambda at, f=slower: refine(f, at), estimate)  # type: ignore[misc]
    solved = (estimate.error <= limit) & jnp.isfinite(size)
    return jnp.where(jnp.all(target == 0), 0, jnp.where(solved, estimate.solution, jnp.nan))
