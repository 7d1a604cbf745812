"""Derivatives of a root, by the implicit function theorem. They cost nothing unless taken."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxkacz._numerics.checked_solve import checked_solve
from jaxkacz._numerics.krylov import Linear
from jaxkacz._systems import derivatives
from jaxkacz._systems.build import build_system
from jaxkacz._systems.layout import to_real
from jaxkacz._systems.system import System

# Masking an array that a batch shares makes a copy for each member, so larger ones go unmasked.
_MASK_UP_TO = 2**16


def differentiable_root(system: System, x: Array, success: Array, inputs: Any) -> Array:
    """x, with the derivative of a root with respect to `inputs`, which is `(parameters, data)`."""
    leaves, structure = jax.tree.flatten(inputs)
    template = dataclasses.replace(system.problem, parameters=[], data=None)
    placement = system.placement

    def system_at(leaves: list[Any]) -> System:
        parameters, data = jax.tree.unflatten(structure, leaves)
        problem = dataclasses.replace(template, parameters=parameters, data=data)
        return build_system(problem, placement)

    @jax.custom_jvp
    def root(x: Array, success: Array, leaves: list[Any]) -> Array:
        return x

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        x, (_, success, leaves) = root(*primals), primals
        moving = {
            index: tangent
            for index, tangent in enumerate(tangents[2])
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        if not moving:
            return x, jnp.zeros_like(x)

        def with_moved(moved: dict[int, Array]) -> System:
            return system_at([moved.get(index, leaf) for index, leaf in enumerate(leaves)])

        point = {index: jnp.asarray(leaves[index]) for index in moving}
        return x, _tangent(with_moved, x, success, point, moving) + _failure_mark(
            x, success, moving
        )

    root.defjvp(rule, symbolic_zeros=True)
    return root(x, success, leaves)


def _jacobian(
    function: Callable[[Any], Array], point: Any
) -> tuple[Callable[[Any], Array], Linear]:
    """The products Jv and Jᵀw, in forms that JAX can transpose and differentiate again."""
    reverse = jax.vjp if derivatives.has_vjp(function, point) else derivatives.dense_vjp
    value, vjp = reverse(function, point)

    def pullback(weights: Array) -> Any:
        return vjp(weights)[0]

    pushforward = derivatives.transpose(pullback, value, point)
    if pushforward is None:
        raise TypeError(
            "The derivative of a root needs both Jv and Jᵀw, but F's custom_vjp is opaque to JAX. "
            "Write its backward pass with JAX operations that are linear in the cotangent."
        )
    return pushforward, pullback


def _tangent(
    system_at: Callable[[Any], System], x: Array, success: Array, point: Any, change: Any
) -> Array:
    """How the root moves: solve the linearised condition that defines it."""
    system = system_at(point)
    tall, wide = system.equations > system.unknowns, system.equations < system.unknowns

    def condition(x: Array, point: Any) -> Array:
        if not tall:
            return system_at(point).residual(x).ravel()
        # The least-squares condition is square, and holds still when the change breaks the root.
        at = system_at(point).linearize(x)
        return at.pullback(at.residual)

    def masked(tangent: Array) -> Array:
        """Keeps a failed member's NaN out of the gradient of what it shares with the others."""
        small = tangent.size <= max(_MASK_UP_TO, system.equations + system.unknowns)
        return jnp.where(success, tangent, 0) if small else tangent

    push, pull = _jacobian(lambda x: condition(x, point), x)
    along, _ = _jacobian(lambda point: condition(x, point), point)
    target = -along(jax.tree.map(masked, change))

    def solver(apply: Linear, transpose: Linear | None) -> Callable[[Any, Array], Array]:
        return lambda _, b: checked_solve(apply, transpose, jnp.where(success, b, 0), system.eps)

    if not (tall or wide):
        return lax.custom_linear_solve(push, target, solver(push, pull), solver(pull, push))
    gram = (lambda w: push(pull(w))) if wide else push
    solution = lax.custom_linear_solve(gram, target, solver(gram, None), symmetric=True)
    return pull(solution) if wide else solution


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
