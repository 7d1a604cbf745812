"""A linear map known by its products, and the scales of its rows and columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkacz._backend.control import vary, varying_axes, when, while_loop
from jaxkacz._backend.fusion import in_turn
from jaxkacz._numerics.permutation import as_key, random_signs
from jaxkacz._numerics.vectors import column_norms, maximum, totals

Linear = Callable[[Array], Array]

PROBES = 8
PROBE_KEY = np.array([1, 2], np.uint32)
# Scales within this factor of one another are taken to be in the same units.
_TAME = 1e3


def probe_vector(number: ArrayLike, like: Array) -> Array:
    """Random numbers of either sign, with sizes in [0.5, 1). They are the same at every call, so an
    estimate changes only as A does."""
    key = as_key(jnp.asarray(PROBE_KEY))
    return vary(random_signs(key, number, like), varying_axes(like))


def each(linear: Linear, vectors: Array) -> Array:
    """`linear` of each line of `vectors`: all at once, unless a host callback forbids that."""
    try:
        return jax.vmap(linear)(vectors)
    except NotImplementedError:
        return lax.map(linear, vectors)


class Operator(NamedTuple):
    """A matrix A. `source` and `image` are vectors of the types that it takes and gives."""

    apply: Linear
    transpose: Linear
    source: Array
    image: Array
    entries: Array | None = None  # A itself, if that is at hand
    blocks: Any = None  # the same, as a small block for each row

    @classmethod
    def of(cls, matrix: Array, source: Array, image: Array) -> "Operator":
        # XLA fuses few short sums, and calls a library for a product. Many it does very slowly.
        if matrix.shape[1] <= 12 and matrix.size < 2**12:
            return cls(
                lambda v: (matrix * v[None]).sum(1), lambda w: w @ matrix, source, image, matrix
            )
        return cls(lambda v: matrix @ v, lambda w: w @ matrix, source, image, matrix)

    @property
    def T(self) -> "Operator":
        entries = None if self.entries is None else self.entries.T
        return Operator(self.transpose, self.apply, self.image, self.source, entries)

    def scaled(self, rows: Array | int, columns: Array | int) -> "Operator":
        """diag(rows) · A · diag(columns)."""
        return Operator(
            lambda v: rows * self.apply(columns * v),
            lambda w: columns * self.transpose(rows * w),
            self.source,
            self.image,
        )

    def matrix(self) -> Array:
        """A, at one product for each row or column, whichever is fewer."""
        if self.entries is not None:
            return self.entries
        if self.image.size < self.source.size:
            return self.T.matrix().T
        units = jnp.eye(self.source.size, dtype=self.source.dtype)
        return each(self.apply, vary(units, varying_axes(self.source))).T

    def row_norms(self, columns: Array, probes: ArrayLike = PROBES) -> Array:
        """The norm of each row of A · diag(columns), or an estimate from random products."""
        if self.entries is not None:
            return column_norms(self.entries.T * columns[:, None])

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            probe, total = carry
            image = self.apply(columns * probe_vector(probe, self.source))
            return probe + 1, total + jnp.abs(image) * jnp.asarray(1.5 / probes, total.dtype)

        zero = vary(jnp.zeros_like(self.image), varying_axes((self.image, columns)))
        return while_loop(lambda carry: carry[0] < probes, add, (jnp.int32(0), zero))[1]


class Scales(NamedTuple):
    """diag(rows) · A · diag(columns) has rows and columns of about unit norm."""

    rows: Array
    columns: Array

    @property
    def T(self) -> "Scales":
        return Scales(self.columns, self.rows)


def positive(norms: Array) -> Array:
    """The norms, with the largest in the place of any that is 0 or not finite."""
    usable = (norms > jnp.finfo(norms.dtype).tiny) & jnp.isfinite(norms)
    most = maximum(jnp.where(usable, norms, 0))
    return jnp.where(usable, norms, jnp.where(most > 0, most, 1))


def reciprocal(norms: Array) -> Array:
    """Weights that bring each norm to 1."""
    return 1 / positive(norms)


def extent(scales: Array) -> tuple[Array, Array]:
    """The largest, and that over the least."""
    most, inverse = totals((), [scales, 1 / scales])
    return most, most * inverse


def row_weights(A: Operator, balanced: Array) -> Array:
    """Those of `equilibrate` if they are wanted, and else 1."""
    return when(balanced, lambda _: equilibrate(A).rows, jnp.ones_like(A.image))


def equilibrate(A: Operator, with_rows: Array | bool = True, probes: int = PROBES) -> Scales:
    """Scale the rows of a Jacobian, and its columns too if they differ widely.

    Alternating between the two is slow to undo mixed units. The point and the residual there,
    `A.source` and `A.image`, show the units, so a second round starts from those. Without rows, the
    columns may differ more and still get one scale.
    """

    def balance(carry: tuple[Array, Array, Scales]) -> tuple[Array, Array, Scales]:
        turn, _, (_, columns) = carry
        x, image, both = in_turn(turn, (A.source, A.image, jnp.asarray(with_rows)))
        norms = A.row_norms(jnp.where(turn == 1, jnp.abs(x), columns), jnp.where(both, probes, 0))
        rows = reciprocal(norms + jnp.where(turn == 1, jnp.abs(image), 0))
        found = reciprocal(A.T.row_norms(rows, probes))
        # In a small matrix, each column may happen to dominate some row and so look tame.
        most, spread = extent(found)
        tame = (turn == 0) & (spread <= jnp.where(both, _TAME, _TAME**2))
        tame &= A.entries is None or extent(rows)[1] <= _TAME
        found = jnp.where(tame, jnp.where(both, 1, most / spread), found)
        return turn + 1, tame | ~both, Scales(rows, found)

    ones = vary(Scales(jnp.ones_like(A.image), jnp.ones_like(A.source)), varying_axes(A.image))
    start = jnp.int32(0), jnp.array(False), ones
    return while_loop(lambda carry: (carry[0] < 3) & ~carry[1], balance, start)[2]
