"""Derivatives of a root or a fit, by the implicit function theorem. Free unless taken."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxkacz._backend.tiles import by_tiles
from jaxkacz._blocks.solver import ByBlocks
from jaxkacz._driver.batches import slots_for
from jaxkacz._linear import dense
from jaxkacz._linear.checked import Factored, SquareSolve
from jaxkacz._linear.operator import Linear, Operator, reciprocal
from jaxkacz._linear.saddle import Saddle, checked_saddle_solve, normal_inverse
from jaxkacz._linear.steps import JacobianForm
from jaxkacz._numerics.vectors import finite_or, norm, ratio, typical
from jaxkacz._systems import derivatives
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF
from jaxkacz._systems.layout import Layout, to_real
from jaxkacz._systems.system import System

# Masking an array that a batch shares makes a copy for each member, so larger ones go unmasked.
_MASK_UP_TO = 2**16

SystemAt = Callable[[Any], System]


def differentiable(
    F: CapturedF,
    bounds: Any,
    x: Array,
    success: Array,
    is_root: bool,
    square_solve: SquareSolve,
    known: Factored | None,
) -> Array:
    """x, with the derivative of a root or a minimum in every array that F depends on."""
    leaves, structure = jax.tree.flatten(F)

    @jax.custom_jvp
    def solution(x: Array, success: Array, leaves: list[Any], bounds: Any, known: Any) -> Array:
        return x

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        x, (_, success, leaves, bounds, known) = solution(*primals), primals
        moving = {
            index: tangent
            for index, tangent in enumerate(tangents[2])
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        if not moving:
            return x, jnp.zeros_like(x)

        def system_at(moved: dict[int, Array]) -> System:
            filled = [moved.get(index, leaf) for index, leaf in enumerate(leaves)]
            return build_system(jax.tree.unflatten(structure, filled), bounds)

        def masked(tangent: Array) -> Array:
            """Keeps a failed member's NaN out of the gradient of what it shares with the others."""
            small = tangent.size <= max(_MASK_UP_TO, system.equations + system.unknowns)
            return jnp.where(success, tangent, 0) if small else tangent

        point = {index: jnp.asarray(leaves[index]) for index in moving}
        system = system_at(point)
        with jax.default_matmul_precision("highest"):
            change = jax.tree.map(masked, moving)
            tangent = _tangent(system_at, x, success, point, change, is_root, square_solve, known)
        return x, tangent + _failure_mark(x, success, moving)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(x, success, leaves, bounds, known)


def _jacobian(
    function: Callable[[Any], Array], point: Any
) -> tuple[Callable[[Any], Array], Linear]:
    """The products Jv and Jᵀw, in forms that JAX can transpose and differentiate again."""
    modes = derivatives.modes_of(function, point)
    value, vjp = (jax.vjp if modes.reverse else derivatives.vjp_by_columns)(function, point)

    def pullback(weights: Array) -> Any:
        return vjp(weights)[0]

    def pushforward(change: Any) -> Array:
        layout = Layout.of(point)
        affordable = value.size * max(value.size, layout.size) <= derivatives.DENSE_LIMIT
        if (modes.reverse or affordable) and (
            product := derivatives.transpose(pullback, value, point)
        ):
            return product(change)
        if modes.forward or not affordable:  # one of the two modes of the result still works
            return jax.jvp(function, (point,), (change,))[1]
        # Only Jᵀw is to be had, so J is built row by row.
        rows = derivatives.over_units(pullback, value, max(value.size, layout.size))
        pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(change), strict=True)
        terms = [(a.reshape(len(a), -1) @ b.ravel()).real for a, b in pairs]
        return jnp.stack(terms).sum(axis=0).astype(value.dtype)

    return pushforward, pullback


def _tangent(
    system_at: SystemAt,
    x: Array,
    success: Array,
    point: Any,
    change: Any,
    is_root: bool,
    square_solve: SquareSolve,
    known: Factored | None,
) -> Array:
    """How the solution moves: solve the linearised condition that defines it."""
    system, blocks = system_at(point), ByBlocks(may_call_host=False)
    if known is not None and isinstance(known.solver, ByBlocks):
        blocks, known = known.solver, None

    def residual(x: Array, point: Any) -> Array:
        return system_at(point).residual(x).ravel()

    def wanted(target: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(success, leaf, 0), target)

    # A dense J is quicker where it is small, and is finite wherever F is.
    is_dense = system.is_small and not system.sharded and known is None
    slots = slots_for(system) if is_dense else 0
    if is_dense:
        image, matrix, felt = by_tiles(partial(_felt_jacobian, system, x), slots)
        J = Operator.of(matrix, x, image)
    else:
        J = Operator(*_jacobian(lambda x: residual(x, point), x), x, residual(x, point))

    def in_a_tile() -> Operator:
        """A tile's own J stays in cache, and XLA then drops that of the whole batch."""
        return system.model(x, JacobianForm.MATRIX) if slots else J

    target = -_jacobian(lambda point: residual(x, point), point)[0](change)
    if system.equations == system.unknowns and is_root:

        def inverted(transposed: bool, _: Any, b: Array) -> Array:
            def work() -> Array:
                return square_solve(in_a_tile(), wanted(b), system.eps, transposed, known)

            return by_tiles(work, slots)

        solvers = (partial(inverted, transposed) for transposed in (False, True))
        return lax.custom_linear_solve(J.apply, target, *solvers)

    def solve(
        problem: Callable[[Operator], Saddle], curvature: Linear, b: Array, c: Array
    ) -> tuple[Array, Array]:
        def apply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            A = problem(J).A
            return pair[0] + A.apply(pair[1]), A.transpose(pair[0]) - curvature(pair[1])

        # JAX can transpose the solve only if both halves depend on the change.
        given = tuple(jnp.where(False, target.sum(), half) for half in (b, c))

        def inverted(_: Any, given: Any) -> Any:
            def work() -> tuple[Array, Array]:
                return checked_saddle_solve(problem(in_a_tile()), wanted(given), system.eps)

            return by_tiles(work, slots)

        return lax.custom_linear_solve(apply, given, inverted, symmetric=True)

    inverse = None if known is None else normal_inverse(J, known, system.is_wide)
    fits = dense.fits(*sorted((system.equations, system.unknowns), reverse=True))
    if system.is_wide:  # the shortest move that keeps F at zero
        triangle = (lambda: dense.triangle(J.T.matrix(), system.sharded)) if fits else None
        shortest = partial(Saddle, curvature=None, triangle=triangle, known=inverse)
        return solve(lambda J: shortest(J.T), jnp.zeros_like, jnp.zeros_like(x), target)[0]

    # The condition is JᵀF = 0. At a root its terms in F's second derivatives vanish, though their
    # own derivatives do not, so they are left out of the solve alone.
    weights = J.image - lax.stop_gradient(J.image) if is_root else J.image
    downhill = -lax.stop_gradient(J.transpose(ratio(J.image, norm(J.image))))
    free = jnp.broadcast_to(is_root or system.box.unblocked(x, downhill), x.shape).astype(x.dtype)

    def pulled(x: Array, point: Any) -> Array:
        return free * system_at(point).operator(x).transpose(weights)

    try:
        bend, _ = _jacobian(lambda x: pulled(x, point), x)
        drift = _jacobian(lambda point: pulled(x, point), point)[0](change)
    except TypeError as error:
        if not is_root:
            raise TypeError(
                "The derivative of a fit needs F's second derivatives, which JAX cannot take here. "
                "With Diffrax, use adjoint=diffrax.ForwardMode() or diffrax.DirectAdjoint()."
            ) from error.__cause__ or error
        bend, drift = jnp.zeros_like, jnp.zeros_like(x)

    if is_dense and not is_root:
        hessian = partial(_finite_curvature, system, x, weights, lambda x: pulled(x, point))
        S = by_tiles(hessian, slots) * free[None] * free[:, None]
        bend = partial(jnp.matmul, S)
        used = jnp.any(S != 0, axis=0) | felt
    else:
        used = jnp.asarray(is_root or J.T.row_norms(jnp.ones_like(J.image), probes=1) != 0)
    free = free * used  # an unknown that F does not feel stays where it is

    def curvature(direction: Array) -> Array:
        return free * bend(free * direction) + (1 - free) * direction

    fits |= system.separable and dense.fits(system.unknowns, system.unknowns)
    triangle = (lambda: system.triangle(x)[:-1, :-1] * free[None]) if fits else None
    rough = _by_blocks(blocks, system, x, free) if system.reads_few and not is_dense else None

    def problem(J: Operator) -> Saddle:
        A = Operator.of(J.matrix() * free[None], x, J.image) if is_dense else J.scaled(1, free)
        return Saddle(A, None if is_root else curvature, triangle, inverse, rough)

    return free * solve(problem, curvature, target, free * drift)[1]


def _felt_jacobian(system: System, x: Array) -> tuple[Array, Array, Array]:
    """F, J, and which unknowns F feels."""
    image, matrix = system.jacobian(x)
    return image, matrix, jnp.any(matrix != 0, axis=0)


def _finite_curvature(system: System, x: Array, weights: Array, slope: Linear) -> Array:
    """Σ weightsᵢ ∇²Fᵢ."""

    def differences() -> Array:
        steps = system.eps**0.25 * jnp.abs(typical(x))

        def column(unit: Array) -> Array:
            ends = jnp.stack([system.box.move(x, way * unit * steps) for way in (1, -1)])
            slopes = lax.map(lambda end: weights @ system.jacobian(end)[1], ends)
            return ratio(slopes[0] - slopes[1], unit @ (ends[0] - ends[1]))

        rough = derivatives.over_units(column, x, system.entries)
        return (rough + rough.T) / 2

    exact = derivatives.over_units(_jacobian(slope, x)[0], x, system.equations)
    return finite_or(exact, differences)


def _by_blocks(solver: ByBlocks, system: System, x: Array, free: Array) -> Linear:
    """About (JᵀJ)⁻¹."""
    blocks = system.model(lax.stop_gradient(x), JacobianForm.BLOCKS).blocks.constant()
    columns = free * reciprocal(blocks.column_norms())
    inverse = solver.rough_inverse(blocks.scaled(columns), system.eps)
    return lambda gradient: columns * inverse(columns * gradient) + (1 - free) * gradient


def _failure_mark(x: Array, success: Array, change: Any) -> Array:
    """0 after a success. Otherwise NaN, except in reverse mode when nothing depends on x.

    Multiplying by NaN would spoil a masked-out member too. A linear solve is the one linear
    operation whose transpose may look at the cotangent.
    """

    def mark(fine: Array) -> Array:
        return jnp.where(fine, jnp.zeros_like(x), jnp.nan)

    touch = sum(to_real(leaf).sum().astype(x.dtype) for leaf in jax.tree.leaves(change))
    return lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(touch, x.shape),
        solve=lambda _, b: mark(success),
        transpose_solve=lambda _, cotangent: mark(success | jnp.all(cotangent == 0)),
    )
