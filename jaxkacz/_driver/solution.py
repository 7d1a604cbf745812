"""What a solve returns."""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a solve ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3


class ConvergenceWarning(RuntimeWarning):
    """A solve outside any JAX transformation ended without success."""


_EXPLAIN = "jk.explain(F, solution), with the same `args` and `bounds`, names the cause."
_MESSAGES = {
    Status.CONVERGED: "The residual met the test of a root, or a fit is at its minimum.",
    Status.MAX_STEPS: (
        "The step limit or the budget came first. Raise `max_steps` or `max_passes`, or go on from "
        "`x`. jk.explain(F, solution) tells if something else holds x back."
    ),
    Status.STALLED: (
        f"Progress stopped short of a root. {_EXPLAIN} A tolerance cannot go below rounding level, "
        "and noisy data has no root but a least-squares point, which jk.least_squares finds."
    ),
    Status.NONFINITE: f"x, F or its derivative was NaN or infinite. {_EXPLAIN}",
}
_FIT_MESSAGES = _MESSAGES | {Status.STALLED: f"The fit found no minimum. {_EXPLAIN}"}


@dataclass(frozen=True)
class Purpose:
    """It only words the message, so roots and fits keep one pytree structure."""

    is_root: bool = field(default=True, compare=False)


def is_readable(tree: Any) -> bool:
    """Whether the leaves are arrays with values, and not stand-ins inside a transformation."""
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(tree)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve` or `least_squares`: a pytree of arrays.

    Attributes:
        x: The root or the fit, with the structure and dtypes of `x0`. After a failure, the best
            point kept.
        residual_norm: ‖F(x)‖₂ over all rows.
        steps: The number of steps taken.
        status: A `Status` value, as an integer array.
        success: Whether the status is `CONVERGED`.
        aux: F's second output at `x` if `has_aux`, else None.
        history: `history[k]` is the norm after k steps, and NaN past the end.

    A batch from `vmap` has a length, and is indexed as an array's leading axes are.
    """

    x: Any
    residual_norm: Array
    steps: Array
    status: Array
    success: Array
    aux: Any
    history: Array
    _purpose: Purpose = field(default=Purpose(), metadata={"static": True})
    # The square root of the cost, which is in range where the cost is not.
    _cost_norm: Any = None
    # After a success, about how far each entry of the flat x is from the true root or minimum.
    _error: Any = None
    # For `explain`: the losses, by `as_table`; and whether the method had a factored or
    # preconditioned J.
    _losses: Any = None
    _had_newton: Any = None

    @property
    def cost(self) -> Array:
        """The sum that a fit minimises, with its loss; for a root, ‖F(x)‖²."""
        return jnp.square(self.residual_norm if self._cost_norm is None else self._cost_norm)

    def _flattened(self) -> "Solution":
        """As a batch with one axis."""
        axes, size = np.ndim(self.status), math.prod(np.shape(self.status))
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[axes:]), self)

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("This is one solution, and not a batch: it has no members.")
        return len(self.status)

    def __getitem__(self, index: Any) -> "Solution":
        # NumPy refuses an index that is out of range, where JAX would take the last member.
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(index))
        shape = len(self), *np.shape(self.status)[1:]
        members = (jnp if is_traced else np).arange(math.prod(shape)).reshape(shape)[index]
        return jax.tree.map(lambda leaf: leaf[members], self._flattened())

    def __iter__(self) -> Iterator["Solution"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True  # and not by its length

    def _counts(self) -> dict[Status, int]:
        values, counts = np.unique(np.asarray(self.status), return_counts=True)
        return {Status(value): count for value, count in zip(values, counts, strict=True)}

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line for each status in it."""
        if not is_readable(self.status):
            return "The outcome is not known here. Read `message` outside jit or vmap."
        messages = _MESSAGES if self._purpose.is_root else _FIT_MESSAGES
        if np.ndim(self.status) == 0:
            return messages[Status(int(self.status))]
        lines = (f"{n} of {self.status.size}: {messages[s]}" for s, n in self._counts().items())
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not is_readable(self.status) or np.asarray(self.status).dtype.kind != "i":
            return f"Solution(status={self.status!r})"
        if np.ndim(self.status) == 0:
            return (
                f"Solution({Status(int(self.status)).name}, steps={int(self.steps)}, "
                f"residual_norm={float(self.residual_norm):.3g})"
            )
        counts = ", ".join(f"{count} {status.name}" for status, count in self._counts().items())
        return f"Solution(batch of {self.status.shape}: {counts or 'empty'})"


# So that `jax.export` can serialize a function that returns one.
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxkacz.Solution",
    serialize_auxdata=lambda static: b"" if static[0].is_root else b"fit",
    deserialize_auxdata=lambda stored: (Purpose(not stored),),
    from_children=lambda static, children: Solution(*children[:7], *static, *children[7:]),
)
