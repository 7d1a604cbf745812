"""Each row's block of J, for a few evaluations of F."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxkacz._backend.batch_last import batch_last
from jaxkacz._backend.control import cond
from jaxkacz._backend.fusion import fusion_barrier, in_turn
from jaxkacz._blocks.matrix import Blocks, Part
from jaxkacz._blocks.reads import Reads
from jaxkacz._linear.operator import Operator
from jaxkacz._numerics.vectors import finite_or, typical


def _numbers(part: Part) -> tuple[Array, Array, Array]:
    return part.values, part.scales, part.squares


def _sources_and_slopes(reads: Reads, x: Array, eps: float) -> tuple[list[Array], list[Array]]:
    """Each entry's slope in its one unknown."""
    sources, slopes = jax.jvp(reads.sources, (x,), (jnp.ones_like(x),))

    def differences() -> list[Array]:
        steps = eps**0.5 * typical(x)
        each = zip(sources, reads.sources(x + steps), reads.labels(x), strict=True)
        return [(new - old) / steps[labels].astype(old.dtype) for old, new, labels in each]

    return sources, finite_or(slopes, differences)


def block_operator(
    reads: Reads, x: Array, data: list[Array], forward: bool, eps: float
) -> Operator:
    """J at x. Its equations are ordered by their place in the row first, and by row second."""
    data = list(map(jnp.asarray, data))
    sources, scales = _sources_and_slopes(reads, x, eps)
    numbered = [jnp.arange(1, s.size + 1, dtype=s.dtype).reshape(s.shape) for s in sources]
    differentiate = jax.jacfwd if forward else jax.jacrev

    def places_of(*row: Array) -> list[Array]:
        """An index out of range may have read a filler, which has no tangent, and gets -1."""
        take = reads.of_one_row(list(row))[0]
        return [p.astype(jnp.int32) - 1 for p in jax.jvp(take, (sources,), (numbered,))[1]]

    def exactly(*row: Array) -> tuple[list[Array], Array]:
        take, rest = reads.of_one_row(list(row))
        blocks, residual = differentiate(lambda read: (rest(read),) * 2, has_aux=True)(
            take(sources)
        )
        return [block.T for block in blocks], residual

    def by_differences(*row: Array) -> list[Array]:
        take, rest = reads.of_one_row(list(row))
        read = take(sources)

        def block(index: int) -> Array:
            steps = eps**0.5 * typical(read[index])
            moved = jax.vmap(
                lambda move: rest([*read[:index], read[index] + move, *read[index + 1 :]])
            )
            return ((moved(jnp.diag(steps)) - rest(read)[None]) / steps[:, None]).astype(x.dtype)

        return list(map(block, range(len(read))))

    places = jax.vmap(places_of, out_axes=-1)(*data)
    # A block that is constant costs less to compute at each step than to keep and copy.
    rows = [jnp.moveaxis(leaf, 0, -1) for leaf in in_turn(x, data)]
    blocks, residual = batch_last(exactly, len(data[0]), True, *rows)
    blocks = [jnp.where(p[:, None] < 0, 0, b) for b, p in zip(blocks, places, strict=True)]
    blocks, residual = fusion_barrier((blocks, residual))
    parts = [
        Part(
            block.astype(x.dtype),
            jnp.maximum(place, 0) if lookups else None,
            jnp.maximum(labels, 0),
            jnp.where(labels < 0, 0, scale).ravel().astype(x.dtype),
        ).measured()
        for block, place, lookups, labels, scale in zip(
            blocks, places, reads.lookups.values(), reads.labels(x), scales, strict=True
        )
    ]

    def repaired() -> list[tuple[Array, Array, Array]]:
        differences = partial(jax.vmap(by_differences, out_axes=-1), *data)
        pairs = zip(parts, finite_or([part.values for part in parts], differences), strict=True)
        return [_numbers(part._replace(values=values).normalised()) for part, values in pairs]

    # Products of blocks must stay in range, whatever the units.
    sums, limit = jnp.stack([part.squares.sum() for part in parts]), jnp.finfo(x.dtype).max ** 0.5
    broken = ~jnp.all((sums < limit) & (sums > 1 / limit))
    sound = cond(broken, repaired, lambda: list(map(_numbers, parts)))
    parts = [
        part._replace(values=values, scales=scales, squares=squares)
        for part, (values, scales, squares) in zip(parts, sound, strict=True)
    ]
    matrix = Blocks(parts, len(x))
    return Operator(matrix.apply, matrix.transpose, x, residual.ravel(), blocks=matrix)


def stacked_operator(operators: list[Operator]) -> Operator:
    """J for several kinds of rows, the most numerous first."""
    first, *others = operators
    matrix = first.blocks._replace(others=tuple(other.blocks for other in others))
    residual = jnp.concatenate([operator.image for operator in operators])
    return Operator(matrix.apply, matrix.transpose, first.source, residual, blocks=matrix)
