"""Scales for the unknowns, from the norms of J's columns.

A column may be small because of its unknown's unit, or because the data says little about it, as at
the edge of an image. Scaling the second kind up would throw it far from x0. So a fit begins with
one scale for each array of x, and its unknowns get scales of their own only later.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkacz._backend.control import vary
from jaxkacz._linear.operator import positive
from jaxkacz._numerics.permutation import random_signs, subkey
from jaxkacz._numerics.vectors import norm, ratio, typical
from jaxkacz._sampled.epochs import Position
from jaxkacz._systems.system import System

# A probe is one product Jᵀw with random signs, on a group of rows or on all of a whole part.
_FEWEST_PROBES, _MOST_PROBES = 3, 128
# A column's estimate can be trusted if this share of the probes saw it.
_OFTEN = 0.75
# A column is weak if it is this many times smaller than its array's scale.
_WEAK = 10
# A gain is significant if it is this many times what noise would give.
_SIGNIFICANT = 4


class Columns(NamedTuple):
    norms: Array
    is_dense: Array  # whether most probes of some part saw it
    doubt: float  # the factor by which the estimate for a dense column may be too small


def _probes(part: System, share: float) -> tuple[int, int]:
    """How many probes it takes to see this share of a part's rows, and the rows in each."""
    if not part.separable:
        return _FEWEST_PROBES, part.rows
    count = min(max(round(share * part.shard_rows), _FEWEST_PROBES), _MOST_PROBES)
    return count, part.in_equal_shares(min(share * part.rows / count, part.part_size))


def _is_data(system: System, part: System) -> bool:
    """Beside rows, a whole part is taken for a prior."""
    return part.separable or not system.separable


def probing_passes(system: System, share: float) -> float:
    counted = [part for part in system.parts if _is_data(system, part)]
    probed = sum(np.prod(_probes(part, share)).item() for part in counted)
    return probed / sum(part.rows for part in counted) * (1 + (not system.modes.reverse))


def _probe(part: System, x: Array, key: Array, share: float, repeats: Array | int) -> Columns:
    count, rows = _probes(part, share)

    def add(number: Array, carry: tuple[Array, Array, Position]) -> tuple[Array, Array, Position]:
        norms, seen, position = carry
        group = part.subset(position.rows(part, key, rows)) if part.separable else part
        at = group.linearize(x)
        entries = at.pullback(jnp.sign(random_signs(key, number, at.residual)))
        entries = jnp.where(jnp.isfinite(entries), entries, 0)
        found = jnp.hypot(norms, entries), seen + jnp.sign(abs(entries)), position.after(part, rows)
        return vary(found, part.form.varying)

    start = vary((jnp.zeros_like(x), jnp.zeros_like(x), Position.start()), part.form.varying)
    norms, seen, _ = lax.fori_loop(0, count * repeats, add, start)
    probes = jnp.asarray(count * repeats).astype(x.dtype)
    norms *= jnp.sqrt(part.rows / rows / probes)
    return Columns(norms, seen >= _OFTEN * probes, 1 + 5 / count**0.5)


def probe_columns(
    system: System, x: Array, key: Array, share: float, repeats: Array | int = 1
) -> Columns:
    """An estimate from this share of the rows, so many times over."""
    found = [_probe(part, x, subkey(key, i), share, repeats) for i, part in enumerate(system.parts)]
    data = [own for own, part in zip(found, system.parts, strict=True) if _is_data(system, part)]
    norms = reduce(jnp.hypot, [own.norms for own in found])
    is_dense = reduce(jnp.logical_or, [own.is_dense for own in data])
    return Columns(norms, is_dense, max(own.doubt for own in data))


def has_one_scale(system: System) -> bool:
    """Only steps in the user's own units lead to the nearest of a wide system's many roots."""
    return system.is_wide or len(system.form.unknowns.shapes) == 1


def _arrays(system: System, vector: Array) -> list[Array]:
    return jnp.split(vector, np.cumsum(system.form.unknowns.real_sizes)[:-1].tolist())


def pooled(system: System, norms: Array) -> Array:
    """For each unknown, a mean of the `norms` in its array, in which the large ones count most."""

    def mean(norms: Array) -> Array:
        top = jnp.max(norms, initial=0)
        squares = jnp.square(ratio(norms, top))
        square = ratio(jnp.sum(jnp.square(squares)), jnp.sum(squares))
        return jnp.broadcast_to(top * jnp.sqrt(square), norms.shape)

    if has_one_scale(system):
        return positive(mean(norms))
    return positive(jnp.concatenate(list(map(mean, _arrays(system, norms)))))


def differ(system: System, is_root: bool) -> bool:
    """Whether `first_scales` are worth probing for."""
    return not system.is_wide and (is_root or not has_one_scale(system))


def first_scales(system: System, columns: Columns, is_root: bool) -> Array:
    """Exact data determines every unknown in the end, so a root's need not stay near x0."""
    shared = pooled(system, columns.norms)
    is_own = is_root and columns.doubt < 2
    return jnp.where(columns.is_dense, columns.norms, shared) if is_own else shared


def cautious(system: System, x: Array, size: Array) -> Array:
    """The least scales for a first step: in them, no array moves much further than its length.

    At x0 a column may be small only because another unknown is 0, or an image is flat.
    """
    lengths = [jnp.full_like(own, norm(typical(own))) for own in _arrays(system, x)]
    return size / jnp.concatenate(lengths)


def has_mixed_units(system: System, columns: Columns, shared: Array, gradient: Array) -> Array:
    """Whether the `shared` scales hold back unknowns that the data asks to move.

    `gradient` is that of ‖F‖. Moving one unknown alone would remove the square of its entry over
    its column's norm, as a share of the cost. Noise would make that 1/m on average. A few
    columns that are weak only at this x, as in a shadow, hold little of what all would remove.
    """
    is_weak = columns.is_dense & (_WEAK * columns.norms < shared)
    gains = jnp.square(jnp.where(columns.is_dense, ratio(gradient, columns.norms), 0))
    gain = jnp.sum(jnp.where(is_weak, gains, 0))
    noise = jnp.sum(is_weak, dtype=gain.dtype) / float(system.equations)
    return (gain > jnp.minimum(_SIGNIFICANT * noise, 0.5)) & (2 * gain > jnp.sum(gains))


def is_power_of_four(number: Array) -> Array:
    """Or 0. Scales are renewed at such times, since J changes most at first."""
    return (number & (number - 1) == 0) & (number & 0x2AAAAAAA == 0)


def centred(scales: Array) -> Array:
    """Over their geometric mean, so that their squares stay in range whatever the units."""
    return scales / jnp.exp(jnp.mean(jnp.log(scales)))
