"""Factorisations and triangular solves that are safe under `vmap`.

On the CPU, jaxlib 0.10 deals a large batch out to the thread pool and waits for it on a thread of
that pool. As many such calls at once as there are threads wait for ever. It does not deal out a
batch of little work, so we hand it those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxkacz._backend.control import vary, varying_axes
from jaxkacz._backend.device import by_device
from jaxkacz._backend.fusion import offsets

# jaxlib's limit is 200,000 operations, and it counts at most two for each of our units of work.
_LITTLE_WORK = 100_000
# JAX calls a derivative rule outside our context of precision.
_product = partial(jnp.matmul, precision="highest")


def _in_groups(
    function: Callable[..., Any], work: int, stacked: bool = False
) -> Callable[..., Any]:
    """`function`, which under `vmap` takes only as many members at a time as make little work."""
    grouped = jax.custom_batching.custom_vmap(function)

    @grouped.def_vmap
    def over_batch(size: int, batched: list[bool], *operands: Array) -> Any:
        axes, group = [0 if own else None for own in batched], max(_LITTLE_WORK // work, 1)
        several = stacked or batched[0]
        # One matrix is never dealt out, and a symbolic size may be any.
        is_few = not jax.export.is_symbolic_dim(size) and size <= group
        if is_few or not several:
            results = _in_groups(jax.vmap(function, axes), work * size, several)(*operands)
            return results, jax.tree.map(lambda _: True, results)

        def member(mine: dict[int, Array]) -> Any:
            return grouped(*(mine.get(*pair) for pair in enumerate(operands)))

        own = {index: operand for index, operand in enumerate(operands) if batched[index]}
        sharding = jax.typeof(own[min(own)]).sharding
        if split := sharding.spec[0]:  # a loop cannot walk along it
            place = partial(jax.NamedSharding, sharding.mesh)
            results = lax.map(member, jax.reshard(own, place(jax.P())), batch_size=group)
            results = jax.reshard(results, place(jax.P(split)))
        else:
            at_once = None if jax.export.is_symbolic_dim(size) else group
            results = lax.map(member, own, batch_size=at_once)
        return results, jax.tree.map(lambda _: True, results)

    return grouped


def _safely(function: Callable[..., Any], work: int, *operands: Array) -> Any:
    return by_device(*operands, cpu=_in_groups(function, work), accelerator=function)


def _cubic(matrix: Array) -> int:
    return matrix.size * min(matrix.shape)


def _change_of_triangle(R: Array, change: Array) -> Array:
    """How R changes, if RᵀR does by Rᵀ · change · R. JAX's own rules call LAPACK unguarded."""
    return _product(jnp.triu(change) - jnp.diag(jnp.diagonal(change)) / 2, R)


@jax.custom_jvp
def qr(matrix: Array) -> Array:
    """The R alone. Its derivative needs independent columns."""
    reflected, _ = _safely(partial(jnp.linalg.qr, mode="raw"), _cubic(matrix), matrix)
    top = reflected.T[: min(matrix.shape)]
    return jnp.where(offsets(top) >= 0, top, 0)


@qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R = qr(*primals)
    basis, moved = (solve_triangular(R, A.T, transposed=True) for A in (*primals, *tangents))
    half = _product(basis, moved.T)
    return R, _change_of_triangle(R, half + half.T)


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The upper triangle R with RᵀR = A, or NaN."""
    return _safely(partial(jnp.linalg.cholesky, upper=True), _cubic(matrix), matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R = cholesky(*primals)
    halfway = solve_triangular(R, tangents[0], transposed=True)
    return R, _change_of_triangle(R, solve_triangular(R, halfway.T, transposed=True))


@partial(jax.jit, static_argnames=("lower", "unit_diagonal", "transposed"))
def solve_triangular(
    matrix: Array,
    target: Array,
    lower: bool = False,
    unit_diagonal: bool = False,
    transposed: bool = False,
) -> Array:
    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        solve = partial(
            linalg.solve_triangular, lower=lower, unit_diagonal=unit_diagonal, trans=int(transposed)
        )
        return lambda _, b: _safely(solve, len(matrix) * b.size, matrix, b)

    def apply(found: Array) -> Array:
        part = jnp.tril(matrix, -unit_diagonal) if lower else jnp.triu(matrix, +unit_diagonal)
        return _product(part.T if transposed else part, found) + (found if unit_diagonal else 0)

    target = vary(target, varying_axes(matrix))
    return lax.custom_linear_solve(apply, target, solver(transposed), solver(not transposed))


@jax.jit
def lu(matrix: Array) -> tuple[Array, Array]:
    """Both triangles in one array, and the order of the rows. It has no derivative."""
    both, _, order = _safely(lax.linalg.lu, _cubic(matrix), lax.stop_gradient(matrix))
    return both, order


def solve_lu(factors: tuple[Array, Array], target: Array, transposed: bool = False) -> Array:
    both, order = factors
    lower = partial(solve_triangular, both, lower=True, unit_diagonal=True)
    if not transposed:
        return solve_triangular(both, lower(target[order]))
    found = lower(solve_triangular(both, target, transposed=True), transposed=True)
    return jnp.zeros_like(found).at[order].set(found)
