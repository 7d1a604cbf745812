"""What a solve returns."""

import enum
from dataclasses import dataclass, field
from typing import Any

import jax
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


_MESSAGES = {
    Status.CONVERGED: "The residual met the tolerance, or a fit is at its minimum.",
    Status.MAX_STEPS: (
        "The step limit or the budget came first. Raise `max_steps` or `max_passes`, go on from "
        "`x`, or try jk.accelerated()."
    ),
    Status.STALLED: (
        "Progress stopped short of the tolerance. If the residual is at rounding level, loosen "
        "the tolerance or use float64. If the data is noisy, there is no root: use "
        "jk.least_squares, whose success means a least-squares point. If the system is sparse or "
        "a PDE, use jk.newton(). Otherwise x is near a local minimum of ‖F‖ or held by a bound: "
        "try another start."
    ),
    Status.NONFINITE: (
        "x, F or its derivative was NaN or infinite. Check `x0` and F(x0), keep x in F's domain "
        "with `bounds`, or use jk.accelerated(), which shortens such steps."
    ),
}
_FIT_MESSAGES = _MESSAGES | {
    Status.MAX_STEPS: (
        "The step limit or the budget came first. Raise `max_steps` or `max_passes`, or go on from "
        "`x`."
    ),
    Status.STALLED: (
        "The fit found no minimum. The cost may fall for ever as unknowns run off, or J may be "
        "wrong or too ill-conditioned. Try another start, `bounds`, or a larger `tol`."
    ),
    Status.NONFINITE: (
        "x or F was NaN or infinite. Check the data, `x0` and F(x0), and keep x in F's domain with "
        "`bounds`."
    ),
}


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
    """

    x: Any
    residual_norm: Array
    steps: Array
    status: Array
    success: Array
    aux: Any
    history: Array
    _purpose: Purpose = field(default=Purpose(), metadata={"static": True})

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
        return f"Solution(batch of {self.status.shape}: {counts})"


# So that `jax.export` can serialize a function that returns one.
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxkacz.Solution",
    serialize_auxdata=lambda static: b"" if static[0].is_root else b"fit",
    deserialize_auxdata=lambda stored: (Purpose(not stored),),
    from_children=lambda static, children: Solution(*children, *static),
)
