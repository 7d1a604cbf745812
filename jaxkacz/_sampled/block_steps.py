"""The two updates of the self-tuning stage, each on the next block of a pass over the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkacz._backend.control import select
from jaxkacz._kaczmarz import updates
from jaxkacz._kaczmarz.damping import Projector, dense_projector
from jaxkacz._kaczmarz.sampling import Sampler
from jaxkacz._linear.dense import unit_columns
from jaxkacz._linear.operator import reciprocal
from jaxkacz._numerics.vectors import norm, ratio
from jaxkacz._sampled import epochs, scaling
from jaxkacz._sampled.epochs import Position
from jaxkacz._systems.system import System

# The running mean of the averaged step's length is over about this many blocks.
_REMEMBERED_BLOCKS = 16
# A projection is tested on held-out rows, a quarter as many as its own. Their cost may rise by this
# factor, since a step that helps on average often harms so few.
_HELD_OUT_SHARE, _TOLERATED_RISE = 0.25, 1.3
_USUAL_DAMPING, _MOST_DAMPING = 1e-2, 1e3
# A projection is cut to this share of x, since a longer one can saturate a network for good. The
# cut is limited, or x could never leave 0.
_LONGEST_STEP, _DEEPEST_CUT = 0.15, 0.02
# The projection replaces the averaged step if it leaves at most this share of what that leaves.
_DECISIVE_SHARE, _TRIAL_DAMPINGS = 0.7, (1e-1, 1e-3, 1e-5)


class Iterate(NamedTuple):
    """What changes at every block."""

    x: Array
    position: Position
    inverse_length: Array  # a running mean for the averaged step; 0 before the first
    damping: Array  # of the projection

    @classmethod
    def start(cls, x: Array) -> "Iterate":
        zero = jnp.zeros((), x.dtype)
        return cls(x, Position.start(), zero, zero + _USUAL_DAMPING)


class BlockStep(NamedTuple):
    # It takes the relaxation, and also gives the block's residual norm before the step.
    take: Callable[[Iterate, Array], tuple[Iterate, Array]]
    rows: int
    passes: float


def averaged(system: System, key: Array, scales: Array) -> BlockStep:
    """The paper's step, on a whole block and in scaled unknowns."""
    count = epochs.averaged_block(system)
    # Their squares might overflow. A geometric mean keeps the steps independent of the units.
    scales = scales / jnp.exp(jnp.mean(jnp.log(scales)))

    def take(old: Iterate, relaxation: Array) -> tuple[Iterate, Array]:
        block = system.subset(old.position.rows(system, key, count))
        sample, size, _ = Sampler(1.0).draw(block, old.x, key, old.position.epoch, None)
        length, direction = updates.project(sample, sample.drawn, scales=scales)
        # A block's own length is short where its rows are steep, which would bias the fit against
        # them. So as the steps shorten, the mean over recent blocks takes its place.
        own, mean = ratio(-1, length), old.inverse_length
        mean = jnp.where(mean > 0, mean + (own - mean) / _REMEMBERED_BLOCKS, own)
        length = ratio(-relaxation, relaxation * own + (1 - relaxation) * mean)
        x = system.box.move(old.x, length * direction)
        return Iterate(x, old.position.after(system, count), mean, old.damping), size

    return BlockStep(take, count, averaged_passes(system))


def averaged_passes(system: System) -> float:
    count = epochs.averaged_block(system)
    return system.passes_for(count) * (1 + system.recomputes_for(count))


class _Model(NamedTuple):
    """A block's linearisation, with one scale for each array of unknowns. With a scale of its own,
    a network's weight that has ceased to matter would be thrown far."""

    size: Array  # of the residual
    downhill: Array  # the direction of the averaged step
    project: Projector
    least_damping: Array
    scales: Array


def _model(system: System, block: System, x: Array) -> _Model:
    residual, jacobian = block.jacobian(x)
    size, norms = norm(residual), unit_columns(jacobian)[1]
    downhill = ratio(-residual, size) @ jacobian
    inverse_scales = reciprocal(scaling.pooled(system, norms))
    free = jnp.where(system.box.unblocked(x, downhill), inverse_scales, 0)
    row_norm = norm(norms * free) / len(residual) ** 0.5
    free *= ratio(1, row_norm)  # which gives JJᵀ a mean diagonal of 1
    project = dense_projector(jacobian * free[None], residual)
    scales = row_norm / inverse_scales
    # A damping in proportion to ‖r‖² vanishes at a root, and noise holds it up.
    least = 3 * jnp.square(size / norm(scales * x))
    least = jnp.fmax(jnp.fmin(least, _USUAL_DAMPING), system.eps)
    downhill = free * (free * downhill)
    return _Model(size, downhill, lambda damping: free * project(damping), least, scales)


def _held_out_rows(system: System) -> int:
    return system.in_equal_shares(_HELD_OUT_SHARE * epochs.projected_block(system))


def _block_and_held_out(system: System, key: Array, position: Position) -> tuple[System, System]:
    count = epochs.projected_block(system)
    following = position.after(system, count).rows(system, key, _held_out_rows(system))
    return system.thin_subset(position.rows(system, key, count)), system.subset(following)


def projected(system: System, key: Array) -> BlockStep:
    """The damped projection. A step that harms held-out rows is refused, and the damping grows."""
    count = epochs.projected_block(system)

    def take(old: Iterate, relaxation: Array) -> tuple[Iterate, Array]:
        block, held_out = _block_and_held_out(system, key, old.position)
        model = _model(system, block, old.x)
        damping = jnp.clip(old.damping, model.least_damping, _MOST_DAMPING)
        step = relaxation * model.project(damping)
        share = ratio(_LONGEST_STEP * norm(model.scales * old.x), norm(model.scales * step))
        x = system.box.move(old.x, jnp.clip(share, _DEEPEST_CUT, 1) * step)
        before, after = (norm(held_out.residual(point)) for point in (old.x, x))
        accepted = after <= _TOLERATED_RISE**0.5 * before
        x, damping = select(accepted, (x, damping / 3), (old.x, 10 * damping))
        return Iterate(
            x, old.position.after(system, count), old.inverse_length, damping
        ), model.size

    return BlockStep(take, count, projected_passes(system))


def projected_passes(system: System) -> float:
    own = system.passes_for(epochs.projected_block(system)) * system.jacobian_passes
    return own + 2 * system.passes_for(_held_out_rows(system))


def projection_pays(system: System, key: Array, iterate: Iterate) -> Array:
    """By the linear model of held-out rows: each kind of step at its best."""
    block, held_out = _block_and_held_out(system, key, iterate.position)
    model, J = _model(system, block, iterate.x), held_out.operator(iterate.x)
    along = J.apply(model.downhill)
    along = ratio(along, norm(along))
    after_averaged = norm(J.image - (J.image @ along) * along)
    dampings = jnp.array(_TRIAL_DAMPINGS, system.dtype)
    after_projection = lax.map(lambda d: norm(J.image + J.apply(model.project(d))), dampings)
    return jnp.any(after_projection < _DECISIVE_SHARE**0.5 * after_averaged)
