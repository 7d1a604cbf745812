"""`covariance`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxkacz._backend.lapack import solve_triangular
from jaxkacz._backend.tiles import by_tiles
from jaxkacz._blocks.solver import ByBlocks
from jaxkacz._driver.batches import slots_for
from jaxkacz._linear import dense, small
from jaxkacz._linear.conjugate_gradients import to_all_digits
from jaxkacz._linear.operator import Linear, Operator, reciprocal
from jaxkacz._linear.steps import JacobianForm
from jaxkacz._numerics.vectors import column_norms, norm, ratio
from jaxkacz._systems import derivatives
from jaxkacz._systems.build import build_system
from jaxkacz._systems.calling import capture_call
from jaxkacz._systems.function import CapturedF, abstract, read_function
from jaxkacz._systems.layout import Layout
from jaxkacz._systems.losses import read_losses
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.spread import robust_spread
from jaxkacz._systems.system import System
from jaxkacz._systems.unknowns import read_bounds, read_start
from jaxkacz._tracing.capture import compiled, is_eager
from jaxkacz._tracing.program import Captured

# Values are undetermined if more than this share of their variance comes from the ridge.
_RIDGE_SHARE = 0.05
_MOST_ITERATIONS = 50_000
# A bound holds an unknown that is within this share of its step downhill from it.
_SHORTFALL = 1e-3


def covariance(
    F: Callable[..., Any],
    x: Any,
    *,
    of: Callable[[Any], Any] | None = None,
    args: Any = (),
    absolute_sigma: bool = False,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    loss: str | tuple[Any, ...] = "linear",
    f_scale: ArrayLike | tuple[Any, ...] = 1.0,
) -> Array:
    """The covariance of a least-squares fit, from J at x over all rows.

    Args:
        F: The residuals. This, `args`, `has_aux` and `f_scale` are as the fit took them.
        x: The fit.
        of: A function of x that gives k numbers, such as one camera or a prediction. The result is
            then their k × k covariance by the delta method, at the cost of k linear solves.
        absolute_sigma: Whether each residual has been divided by its true standard deviation.
            If not, (JᵀJ)⁻¹ is scaled by ‖F‖²/(m - n), as in SciPy's `curve_fit`.
        bounds: An unknown that a bound holds has a zero row and column, and does not count in n.
        loss: A robust fit gets Huber's estimate for independent errors of one distribution, with
            each row of J weighted as the loss weighs it. With `absolute_sigma`, that distribution
            is taken to be the standard normal one.

    Returns:
        A square array in the order of `ravel_pytree`, where a complex number is its real part and
        then its imaginary part. Without `of` it is infinite unless the data determines all of x.
        With `of`, only the rows and columns of values that the data does not determine are.
    """
    start, losses, chosen = read_start(x), read_losses(F, loss, f_scale), None
    bounds = read_bounds(bounds, start)
    captured = read_function(F, start, args, bool(has_aux), (bounds, losses)).with_losses(losses)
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
    captured = captured.first_order if eager else captured
    return _covariance(captured, start, bounds, chosen, absolute=absolute, eager=eager)


@partial(compiled, differentiable=True)
def _covariance(
    F: CapturedF, x: Any, bounds: Any, of: Captured | None, *, absolute: bool, eager: bool
) -> Array:
    slots = slots_for(build_system(F)) if of is None else 0

    def compute(F: CapturedF, x: Any, bounds: Any, of: Captured | None) -> Array:
        system = build_system(F, bounds)
        x = system.flatten(x)
        found, determined, size, free = (
            _of_all(system, x) if of is None else _of_some(system, x, of, eager)
        )
        freedom = float(system.equations) - (system.unknowns if free is None else free.sum())
        determined &= (freedom >= 0) | (of is not None) if absolute else freedom > 0
        if F.has_loss:
            size = robust_spread(system, x, absolute)
            determined &= jnp.isfinite(size)
        elif absolute:
            size = jnp.ones_like(size)
        sigma = size if absolute else size * jnp.maximum(freedom, 1).astype(x.dtype) ** -0.5
        result = jnp.where(determined, found(sigma), jnp.inf)
        if free is None or of is not None:
            return result
        return jnp.where(free[:, None] & free[None], result, 0)

    def in_tiles(inputs: Any) -> Array:
        return by_tiles(partial(in_auto_mode(compute, F.form.mesh), *inputs), slots)

    return _at_full_precision(in_tiles, (F, x, bounds, of))


def _at_full_precision(function: Callable[[Any], Array], inputs: Any) -> Array:
    """JAX traces F's custom rules when it differentiates, which is after our context has ended."""
    leaves, structure = jax.tree.flatten(inputs)

    def on_leaves(leaves: list[Any]) -> Array:
        with jax.default_matmul_precision("highest"):
            return function(jax.tree.unflatten(structure, leaves))

    def rule(primals: Any, tangents: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

        def moved(own: dict[int, Any]) -> Array:
            return on_leaves([own.get(*pair) for pair in enumerate(primals[0])])

        return jax.jvp(moved, ({index: primals[0][index] for index in moving},), (moving,))

    call = jax.custom_jvp(on_leaves)
    call.defjvp(rule, symbolic_zeros=True)
    return call(leaves)


class _Found(NamedTuple):
    covariance: Callable[[Array], Array]  # as a function of σ, which keeps products in range
    determined: Array  # where it is finite
    norm: Array  # ‖F‖
    free: Array | None  # the unknowns that no bound holds; None without bounds


def _column_scales(system: System, J: Operator, norms: Array) -> tuple[Array, Array | None]:
    """They bring J's columns to unit norm, and those that a bound holds to 0; and which are free.

    A fit may stop a little short of its bound, by far less than the step that the bound prevents.
    """
    columns = reciprocal(norms)
    if system.bounds is None:
        return columns, None
    size = norm(J.image)
    step = -columns * J.transpose(ratio(J.image, size)) * (columns * size)
    free = system.box.unblocked(system.box.move(J.source, _SHORTFALL * step), step)
    return jnp.where(free, columns, 0), free


def _of_all(system: System, x: Array) -> _Found:
    tiny = system.unknowns <= small.TINY and not (system.is_tall or system.sharded)
    J = system.model(x, JacobianForm.MATRIX if tiny else JacobianForm.TRIANGLE)
    columns, free = _column_scales(system, J, column_norms(J.matrix()))
    R = J.matrix() * columns[None]
    if free is not None:  # each unknown that is held gets an equation of its own
        R = jnp.concatenate([R, jnp.diag(~free).astype(R.dtype)])
        R = R if tiny else dense.triangle(R)
    if tiny:
        inverse, pivots = small.by_gram_schmidt(R, len(x))
        determined = jnp.min(pivots) > 32 * system.eps
        inverse /= jnp.where(determined, pivots, 1)[None]
    else:
        determined = jnp.min(jnp.abs(jnp.diagonal(R))) > 32 * system.eps
        identity = jnp.eye(len(x), dtype=R.dtype)
        inverse = solve_triangular(jnp.where(determined, R[: len(x)], identity), identity)

    def found(sigma: Array) -> Array:
        root = (sigma * columns)[:, None] * inverse
        return root @ root.T

    return _Found(found, determined, norm(J.image), free)


def _of_some(system: System, x: Array, of: Captured, eager: bool) -> _Found:
    """A small ridge makes JᵀJ regular. It shows only in values that move with the null space."""

    def values(x: Array) -> Array:
        result = of(system.unflatten(x))
        return Layout.of(result).flatten(result, x.dtype)

    reverse = derivatives.modes_of(values, x).reverse
    slopes = (jax.jacrev if reverse else jax.jacfwd)(values)(x)
    (columns, free), ridge, solve, size = _normal_solver(system, x, eager)
    sizes = column_norms((slopes * columns[None]).T)
    units = slopes * columns[None] * ratio(1, sizes)[:, None]
    solved = solve(units)
    plain, lost = units @ solved.T, ridge * solved @ solved.T
    determined = jnp.diagonal(lost) <= _RIDGE_SHARE * jnp.diagonal(plain)

    def found(sigma: Array) -> Array:
        return jnp.outer(sigma * sizes, sigma * sizes) * ((plain + plain.T) / 2 + lost)

    return _Found(found, determined[:, None] & determined[None], size, free)


def _normal_solver(system: System, x: Array, eager: bool) -> tuple[Any, float, Linear, Array]:
    """`_column_scales`, a ridge, a solver of the normal equations with those; and ‖F‖."""
    by_blocks = system.reads_few and not system.is_small
    if (
        not by_blocks
        and system.unknowns <= 512
        and (system.separable or dense.fits(system.equations, system.unknowns))
    ):
        J, ridge = system.model(x, JacobianForm.TRIANGLE), system.eps**1.5
        columns, free = _column_scales(system, J, column_norms(J.matrix()))
        below = ridge**0.5 * jnp.eye(len(x), dtype=x.dtype)
        R = dense.triangle(jnp.concatenate([J.matrix() * columns[None], below]))

        def directly(targets: Array) -> Array:
            return solve_triangular(R, solve_triangular(R, targets.T, transposed=True)).T

        return (columns, free), ridge, directly, norm(J.image)

    solver = ByBlocks(may_call_host=eager)
    J, ridge = (
        system.model(x, JacobianForm.BLOCKS if by_blocks else JacobianForm.PRODUCTS),
        solver.least_damping(system.eps),
    )
    norms = J.blocks.column_norms() if by_blocks else J.T.row_norms(jnp.ones_like(J.image))
    columns, free = lax.stop_gradient(_column_scales(system, J, norms))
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
    return (columns, free), ridge, checked, norm(J.image)
