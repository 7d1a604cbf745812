"""`covariance`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.lapack import solve_triangular
from jaxkacz._backend.tiles import by_tiles
from jaxkacz._blocks.solver import ByBlocks
from jaxkacz._driver.batches import slots_for
from jaxkacz._linear import dense, small
from jaxkacz._linear.conjugate_gradients import to_all_digits
from jaxkacz._linear.operator import Linear, reciprocal
from jaxkacz._numerics.vectors import column_norms, norm, ratio
from jaxkacz._systems import derivatives
from jaxkacz._systems.build import build_system
from jaxkacz._systems.calling import capture_call
from jaxkacz._systems.function import CapturedF, abstract, read_function
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_start
from jaxkacz._tracing.capture import compiled, is_eager
from jaxkacz._tracing.program import Captured

# Values are undetermined if more than this share of their variance comes from the ridge.
_RIDGE_SHARE = 0.05
_MOST_ITERATIONS = 50_000


def covariance(
    F: Callable[..., Any],
    x: Any,
    *,
    of: Callable[[Any], Any] | None = None,
    args: Any = (),
    absolute_sigma: bool = False,
) -> Array:
    """The covariance of a least-squares fit, from J at x over all rows.

    Args:
        F: The residuals, as for `least_squares`.
        x: The fit.
        of: A function of x that gives k numbers, such as one camera or a prediction. The result is
            then their k × k covariance by the delta method, at the cost of k linear solves.
        args: Further arguments of F.
        absolute_sigma: Whether each residual has been divided by its true standard deviation.
            If not, (JᵀJ)⁻¹ is scaled by ‖F‖²/(m - n), as in SciPy's `curve_fit`.

    Returns:
        A square array in the order of `ravel_pytree`, where a complex number is its real part and
        then its imaginary part. Without `of` it is infinite unless the data determines all of x.
        With `of`, only the rows and columns of values that the data does not determine are.
    """
    start = read_start(x)
    captured, chosen = read_function(F, start, args, False), None
    if of is not None:
        if not callable(of):
            raise TypeError(f"`of` takes a function of x, such as lambda x: x[0]; got {of!r}.")
        types = jax.tree.map(lambda leaf: abstract(leaf, captured.form.varying), start)
        chosen, result = capture_call(
            "`of`", lambda of, x: of(x), of, types, mesh=captured.form.mesh
        )
        if not Layout.of(result).size:
            raise ValueError("`of` returned no numbers; it must return at least one.")
    eager, absolute = is_eager(), bool(absolute_sigma)
    return _covariance(
        captured.first_order if eager else captured, start, chosen, absolute=absolute, eager=eager
    )


@partial(compiled, differentiable=True)
def _covariance(F: CapturedF, x: Any, of: Captured | None, *, absolute: bool, eager: bool) -> Array:
    def compute(F: CapturedF, x: Any, of: Captured | None) -> Array:
        system = build_system(F)
        x, freedom = system.flatten(x), system.equations - system.unknowns
        if of is None:
            found, determined, size = _of_all(system, x)
            determined &= freedom >= 0
        else:
            found, determined, size = _of_some(system, x, of, eager)
        determined &= absolute or freedom > 0
        sigma = 1 if absolute else size / max(freedom, 1) ** 0.5
        return jnp.where(determined, found(sigma), jnp.inf)

    slots = slots_for(build_system(F)) if of is None else 0
    return by_tiles(partial(in_auto_mode(compute, F.form.mesh), F, x, of), slots)


# The covariance as a function of σ, which keeps products in range; where it is finite; and ‖F‖.
Found = tuple[Callable[[Any], Array], Array, Array]


def _of_all(system: System, x: Array) -> Found:
    tiny = system.unknowns <= small.TINY and not (system.is_tall or system.sharded)
    J = system.model(x, "matrix" if tiny else "triangle")
    columns = reciprocal(column_norms(J.matrix()))
    R = J.matrix() * columns[None]
    if tiny:
        inverse, pivots = small.by_gram_schmidt(R, len(x))
        determined = jnp.min(pivots) > 32 * system.eps
        inverse /= jnp.where(determined, pivots, 1)[None]
    else:
        determined = jnp.min(jnp.abs(jnp.diagonal(R))) > 32 * system.eps
        identity = jnp.eye(len(x), dtype=R.dtype)
        inverse = solve_triangular(jnp.where(determined, R[:-1], identity), identity)

    def found(sigma: Any) -> Array:
        root = (sigma * columns)[:, None] * inverse
        return root @ root.T

    return found, determined, norm(J.image)


def _of_some(system: System, x: Array, of: Captured, eager: bool) -> Found:
    """A small ridge makes JᵀJ regular. It shows only in values that move with the null space."""

    def values(x: Array) -> Array:
        result = of(system.unflatten(x))
        return Layout.of(result).flatten(result, x.dtype)

    reverse = derivatives.modes_of(values, x).reverse
    slopes = (jax.jacrev if reverse else jax.jacfwd)(values)(x)
    columns, ridge, solve, size = _normal_solver(system, x, eager)
    sizes = column_norms((slopes * columns[None]).T)
    units = slopes * columns[None] * ratio(1, sizes)[:, None]
    solved = solve(units)
    plain, lost = units @ solved.T, ridge * solved @ solved.T
    determined = jnp.diagonal(lost) <= _RIDGE_SHARE * jnp.diagonal(plain)

    def found(sigma: Any) -> Array:
        return jnp.outer(sigma * sizes, sigma * sizes) * ((plain + plain.T) / 2 + lost)

    return found, determined[:, None] & determined[None], size


def _normal_solver(system: System, x: Array, eager: bool) -> tuple[Array, float, Linear, Array]:
    """Scales for J's columns, a ridge, a solver of the normal equations with those; and ‖F‖."""
    by_blocks = system.reads_few and not system.is_small
    if (
        not by_blocks
        and system.unknowns <= 512
        and (system.separable or dense.fits(system.equations, system.unknowns))
    ):
        J, ridge = system.model(x, "triangle"), system.eps**1.5
        columns = reciprocal(column_norms(J.matrix()))
        below = ridge**0.5 * jnp.eye(len(x), dtype=x.dtype)
        R = dense.triangle(jnp.concatenate([J.matrix() * columns[None], below]))

        def directly(targets: Array) -> Array:
            return solve_triangular(R, solve_triangular(R, targets.T, transposed=True)).T

        return columns, ridge, directly, norm(J.image)

    solver = ByBlocks(may_call_host=eager)
    J, ridge = (
        system.model(x, "blocks" if by_blocks else "products"),
        solver.least_damping(system.eps),
    )
    norms = J.blocks.column_norms() if by_blocks else J.T.row_norms(jnp.ones_like(J.image))
    columns = lax.stop_gradient(reciprocal(norms))
    A = J.scaled(1, columns)
    iterate = partial(to_all_digits, max_iterations=min(20 * len(x), _MOST_ITERATIONS))

    def normal(u: Array) -> Array:
        return A.transpose(A.apply(u)) + ridge * u

    def solve(_: Any, targets: Array) -> Array:
        if by_blocks:
            blocks, ridges = J.blocks.scaled(columns), jnp.full_like(x, ridge)
            found, _, finished = solver.solve_normal(blocks, ridges, targets, iterate)
            # The solvers leave out an unknown that no row reads.
            found = jnp.where((norms > 0)[None], found, targets / ridge)
        else:
            found, _, finished = lax.map(
                lambda target: iterate(normal, target, lambda g: g), targets
            )
        return jnp.where(finished[:, None], found, jnp.nan)

    checked = partial(
        lax.custom_linear_solve, partial(lax.map, normal), solve=solve, symmetric=True
    )
    return columns, ridge, checked, norm(J.image)
