"""`least_squares` and `covariance`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._checks import read_count
from jaxkacz._driver.plan import make_plan
from jaxkacz._driver.solution import Solution
from jaxkacz._goals.minimum import Minimum
from jaxkacz._linear import dense
from jaxkacz._linear.lapack import solve_triangular
from jaxkacz._linear.operator import reciprocal
from jaxkacz._methods.ladders import fitting_attempts
from jaxkacz._numerics.vectors import column_norms, norm
from jaxkacz._options import read_settings, read_tolerance
from jaxkacz._running import reported, run_plan
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import CapturedF, read_function
from jaxkacz._systems.losses import read_loss
from jaxkacz._systems.mesh import in_auto_mode
from jaxkacz._systems.unknowns import read_start
from jaxkacz._tracing.capture import compiled, is_eager

_DEFAULT_TOLERANCE = 1e-3


def least_squares(
    F: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    key: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    max_steps: ArrayLike = 100_000,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """Find the x that minimises ‖F(x, *args)‖², or a robust cost. Use `solve` if F should be 0.

    Given by `jk.rows`, a million noisy rows take a few passes over the data. The fit is
    differentiable in `args`, in the data and in what F closes over.

    Args:
        F: The residuals, whole or as `jk.rows(...)`.
        x0: The start. This and the arguments not listed are as in `solve`.
        tol: Success means that the Gauss-Newton step δ that remains is at most `tol` standard
            errors, ‖Jδ‖ ≤ tol·‖F‖/√(m - n); or that x is a root; or that a minimum is reached to
            rounding level. None is 1e-3, and goes on to rounding level where steps are cheap.
        loss: `"linear"`, `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`, as in SciPy.
        f_scale: The size of a residual from which the loss takes it for an outlier.

    Returns:
        A `Solution`. Its `residual_norm` is the plain ‖F‖, whatever the loss.
    """
    start, tol, robust = read_start(x0), read_tolerance("tol", tol), read_loss(loss, f_scale)
    settings = read_settings(start, key, None, None, max_steps, bounds)
    captured = read_function(F, start, args, bool(has_aux), (settings, tol, robust))
    system = build_system(replace(captured, loss=robust), settings.bounds)
    freedom = max(system.equations - system.unknowns, 1)
    precision = (_DEFAULT_TOLERANCE if tol is None else tol) / freedom**0.5
    if isinstance(precision, jax.Array):
        precision = precision.astype(system.dtype)
    # Where steps are cheap, no `tol` means all the digits that the comparison of costs can give.
    exhaustive = tol is None and system.entries <= 4 * dense.SMALL_ENTRIES
    goal = Minimum(precision, min(precision, system.eps ** (2 / 3)) if exhaustive else precision)
    plan = make_plan(
        system, fitting_attempts(system, precision, None), goal, settings.key, settings.max_steps
    )
    history = read_count("history", history, 0)
    return reported(
        run_plan(system.F, start, settings.bounds, plan, history, bool(progress)), system.F
    )


def covariance(
    F: Callable[..., Any], x: Any, *, args: Any = (), absolute_sigma: bool = False
) -> Array:
    """The covariance of a least-squares fit, from J at x over all rows.

    Args:
        F: The residuals, as for `least_squares`.
        x: The fit.
        args: Further arguments of F.
        absolute_sigma: Whether each residual has been divided by its true standard deviation.
            If not, (JᵀJ)⁻¹ is scaled by ‖F‖²/(m - n), as in SciPy's `curve_fit`.

    Returns:
        An n × n array in the order of `ravel_pytree(x)`, where a complex unknown is its real part
        and then its imaginary part. It is infinite if the data does not determine x.
    """
    start = read_start(x)
    captured = read_function(F, start, args, False)
    return _covariance(
        captured.first_order if is_eager() else captured, start, absolute=bool(absolute_sigma)
    )


@compiled
def _covariance(F: CapturedF, x: Any, *, absolute: bool) -> Array:
    def compute(F: CapturedF, x: Any) -> Array:
        system = build_system(F)
        whole, freedom = system.triangle(system.flatten(x)), system.equations - system.unknowns
        columns = reciprocal(column_norms(whole[:-1, :-1]))
        R = whole[:-1, :-1] * columns[None]
        determined = jnp.min(jnp.abs(jnp.diagonal(R))) > 32 * system.eps
        determined &= freedom > 0 or (absolute and freedom == 0)
        identity = jnp.eye(len(R), dtype=R.dtype)
        sigma = 1 if absolute else norm(whole[:, -1]) / max(freedom, 1) ** 0.5
        root = (sigma * columns)[:, None] * solve_triangular(
            jnp.where(determined, R, identity), identity
        )
        return jnp.where(determined, root @ root.T, jnp.inf)

    return in_auto_mode(compute, F.form.mesh)(F, x)
