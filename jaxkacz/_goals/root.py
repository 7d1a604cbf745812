"""The test of a root. With `atol` or `rtol` it is ‖F‖ alone. Otherwise x is a root if

1. Newton's method contracts there, or every equation holds to its rounding error;
2. and x is no pole, and no equation is 0 only because it has saturated;
3. and, if x is far from x0, rounding has not left ‖F‖ as large as it was there.

The first two depend on the units of neither x nor F, but for two allowances in `rounding.is_noise`:
for tails, and for constant equations. The third can refuse a root if those differ by about 1/ε.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkacz._backend.control import cond
from jaxkacz._goals import contraction, impostors, rounding
from jaxkacz._goals.goal import Goal, Hints, Point, Verdict
from jaxkacz._linear.operator import PROBE_KEY, Operator, probe_vector
from jaxkacz._linear.steps import JacobianForm
from jaxkacz._numerics.permutation import as_key, permute
from jaxkacz._numerics.vectors import all_of, any_of, finite_or_zero, largest, norm, ratio
from jaxkacz._systems.by_rows import RowSystem
from jaxkacz._systems.system import System

# An iteration of the test's solve costs up to this many steps of a stage. Below this size all are
# so quick that it may have a few in any case.
_STEPS_PER_ITERATION, _QUICK_SIZE, _FEW_ITERATIONS = 6, 2**12, 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmallResidual(Goal):
    """‖F(x)‖ ≤ atol + rtol·‖F(x0)‖."""

    atol: ArrayLike
    rtol: ArrayLike

    by_norm: ClassVar[bool] = True

    def target(self, system: System, first_norm: Array) -> Array:
        atol, rtol = (jnp.asarray(value).astype(system.dtype) for value in (self.atol, self.rtol))
        return atol + rtol * finite_or_zero(first_norm)

    def test(self, system: System, point: Point, hints: Hints) -> Verdict:
        is_small = point.norm <= self.target(system, hints.first_norm)
        return Verdict.of(is_small & jnp.isfinite(point.norm), point)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Root(Goal):
    """The default: every unknown is right beside its own size, or as right as rounding allows."""

    def target(self, system: System, first_norm: Array) -> Array:
        """The paper's atol + rtol·‖F(x0)‖ in float64, and otherwise just above rounding level.

        It assumes that F is of order 1. It only says when and where to test, and is never a reason
        for success, so other units cost only time.
        """
        atol, rtol = 1e-6, 1e-8
        if system.eps > 1e-12:
            rtol = min(100 * system.eps, system.eps**0.5)
            atol = rtol * system.rows**0.5
        # A warm start may be within atol already. It must gain what a Newton step would, about the
        # square of its error, or a time stepper with short steps would stand still.
        first_norm = finite_or_zero(first_norm)
        return jnp.minimum(atol, jnp.square(first_norm) / system.rows**0.5) + rtol * first_norm

    def passes(self, system: System) -> float:
        if _factors(system):
            return system.jacobian_passes + 2
        return 3 + (rounding.FEWEST_PROBES + 4) * system.recomputes

    def test(self, system: System, point: Point, hints: Hints) -> Verdict:
        if (
            hints.worst_rows
            and isinstance(system, RowSystem)
            and 2 * system.sample_size <= system.rows
        ):
            found = _examine_by_sample(system, point.x, hints)
        else:
            found = _examine(system, point.x, hints)
        # Noise from a constant inside F blurs a tiny x, which is still right.
        is_resolved = found.by_noise | _is_resolved(point, hints)
        success = found.is_root & is_resolved & jnp.isfinite(point.norm)
        rest = found.error, found.onward, found.fall, found.products
        return Verdict(success, found.by_noise, point, *rest)

    def quick_test(
        self, system: System, point: Point, J: Operator, delta: Array, hints: Hints
    ) -> Verdict:
        """The clear cases of `test`, for a dense J and its exact Newton step. A no is only a doubt.

        An equation that follows its tangent has no pole here, and has not saturated.
        """
        levels = rounding.level(system, J)
        holds = rounding.is_at_level(system, J, levels)
        holds |= contraction.solves(system, J, levels, delta)
        success = holds & impostors.follows_tangent(system, J) & _is_resolved(point, hints)
        error = jnp.abs(delta) + 4 * system.eps * system.magnitudes(point.x)
        return Verdict.of(success, point)._replace(error=error)


def _is_resolved(point: Point, hints: Hints) -> Array:
    """Whether ‖F‖ tells the point from a distant x0. If rounding leaves F as large here as it was
    there, J is too ill-conditioned for the dtype, and rounding level says nothing of x."""
    moved, *sizes = (largest(jnp.abs(vector)) for vector in (point.x - hints.x0, point.x, hints.x0))
    return moved * ratio(point.norm, hints.first_norm) <= jnp.maximum(*sizes) / 4


def _factors(system: System) -> bool:
    """A larger J costs more to factor here than it costs the stage to go on to rounding level."""
    return system.is_small and not system.sharded


class _Findings(NamedTuple):
    is_root: Array
    by_noise: Array  # whether J alone did not show that
    error: Array  # these four as in `Verdict`
    onward: Array
    fall: Array
    products: Array
    felt: Array  # the unknowns that some equation depends on


def _examine(system: System, x: Array, hints: Hints, is_chunk: bool = False) -> _Findings:
    """A chunk of the rows may not determine x, so it can pass only at rounding level."""
    factors, wanted = _factors(system) and not is_chunk, jnp.asarray(hints.is_wanted)
    J = system.model(x, JacobianForm.MATRIX) if factors else system.operator(x)
    levels, sizes = rounding.level(system, J), system.magnitudes(x)
    in_doubt = wanted & ~rounding.is_at_level(system, J, levels)

    if factors:
        step = contraction.by_factoring(system, J, levels)
        error = contraction.relative_error(system, x, step.delta)
        # The errors fall about as ‖F‖ does, so the next test waits until they should pass.
        fall = jnp.maximum(contraction.tolerance(system.eps) / (2 * error), 1e-3)
        # An unknown with no error must be moved too, or its equations would show no noise.
        profile = jnp.where(step.delta == 0, sizes, jnp.abs(step.delta) / error)
    else:
        # The solve may cost about what the run has. If it needs more, the run goes on instead.
        iterations = jnp.asarray(hints.steps / _STEPS_PER_ITERATION, x.dtype)
        is_worth_a_few = rounding.is_hidden(J, levels) | (system.unknowns < _QUICK_SIZE)
        iterations = jnp.maximum(iterations, jnp.where(is_worth_a_few, _FEW_ITERATIONS, 0))
        iterations = jnp.where(iterations >= _FEW_ITERATIONS / 2, iterations, 0)
        if hints.passes_left is not None:
            iterations = jnp.minimum(iterations, hints.passes_left / 2 - 1)
        iterations = jnp.where(in_doubt & (not is_chunk), iterations, 0)
        step = contraction.by_iterating(system, J, levels, iterations)
        fall, profile = norm(levels) / (2 * norm(J.image)), sizes

    contracts, helps = contraction.try_step(system, J, levels, step.delta, in_doubt)
    in_doubt &= ~contracts
    noisy = in_doubt & (jnp.abs(J.image) > levels)
    # F may round worse than its terms suggest. That takes evaluations to see, so it comes last.
    looks = in_doubt & (hints.has_stopped | factors | rounding.is_hidden(J, levels))
    in_doubt &= ~cond(
        looks, lambda: rounding.is_noise(system, J, levels, profile, looks), lambda: looks
    )

    growth = impostors.growth(system, J, wanted & ~in_doubt)
    is_root = wanted & ~in_doubt & ~growth.is_pole
    is_root &= ~impostors.has_saturated(system, J, hints.x0, is_root & (noisy | ~growth.follows))

    # Newton's step says little of the error where rounding blurs a multiple root.
    blur = jnp.where(any_of(growth.bends), impostors.probe_distance(system.eps), 4 * system.eps)
    felt = J.transpose(ratio(probe_vector(0, J.image), 1 + levels)) != 0
    error = jnp.abs(step.delta) + step.blur + blur * sizes
    # A stage goes by ‖F‖, and so cannot finish an equation that is hidden from that.
    onward = jnp.where(in_doubt & helps & rounding.is_hidden(J, levels), step.delta, 0)
    return _Findings(
        is_root, any_of(noisy), error, onward, jnp.fmin(fall, 0.25), step.products, felt
    )


def _examine_by_sample(system: RowSystem, x: Array, hints: Hints) -> _Findings:
    """The worst rows and a sample stand for all, if between them they involve every unknown."""
    assert hints.worst_rows is not None
    places = jnp.arange(-(-system.sample_size // system.shards), dtype=jnp.int32)
    draw = jax.vmap(
        lambda shard: permute(as_key(jnp.asarray(PROBE_KEY)), system.shard_rows, places, shard)
    )
    rows = jnp.concatenate([hints.worst_rows.indices, draw(jnp.arange(system.shards))], axis=1)
    share, left = system.passes_for(rows.size), hints.passes_left
    own = hints._replace(passes_left=None if left is None else left / share)
    few = _examine(system.subset(rows), x, own)

    def holds_in_all_rows() -> Array:
        def in_chunk(rows: System) -> Array:
            return _examine(rows, x, hints, is_chunk=True).is_root

        return system.fold(in_chunk, jnp.logical_and, jnp.array(True)).all()

    is_root = cond(few.is_root & ~all_of(few.felt), holds_in_all_rows, lambda: few.is_root)
    return few._replace(is_root=is_root, products=share * few.products)
