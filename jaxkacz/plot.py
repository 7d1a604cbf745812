"""Pictures of convergence. Needs Matplotlib: install the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxkacz._driver.solution import Solution

__all__ = ["history"]


def history(
    solutions: "Solution | Sequence[Solution] | Mapping[str, Solution]", ax: "Axes | None" = None
) -> "Axes":
    """Draw the residual norm against steps, and return the axes.

    Args:
        solutions: One solution, a list, or a dict from label to solution, each solved with
            `history=N`. A batch from `vmap` is drawn as its median, in a band from the 10th to
            the 90th percentile; a member that has ended keeps its last value.
        ax: Where to draw. None makes a new figure.
    """
    labelled: list[tuple[str | None, Solution]]
    if isinstance(solutions, Mapping):
        labelled = list(solutions.items())
    else:
        labelled = [
            (None, one) for one in (solutions if isinstance(solutions, Sequence) else [solutions])
        ]
    curves = [(label, _curves(solution)) for label, solution in labelled]
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need Matplotlib: install the `plot` extra.") from error
        ax = pyplot.subplots(layout="constrained")[1]

    for label, norms in curves:
        low, median, high = np.percentile(norms, [10, 50, 90], axis=0)
        (line,) = ax.semilogy(median, label=label)
        if len(norms) > 1:
            steps = np.arange(len(median))
            ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="steps", ylabel="‖F(x)‖")
    if isinstance(solutions, Mapping):
        ax.legend()
    return ax


def _curves(solution: "Solution") -> np.ndarray:
    """One line of norms for each member, up to the last step of any."""
    kept = np.shape(getattr(solution, "history", ()))[-1]
    if kept == 0:
        raise ValueError("There is no history to draw: pass solutions made with `history=N`.")
    last = np.minimum(np.ravel(solution.steps), kept - 1)
    entries = np.minimum(np.arange(last.max() + 1), last[:, None])
    norms = np.take_along_axis(
        np.reshape(np.asarray(solution.history), (-1, kept)), entries, axis=1
    )
    return np.where(np.isfinite(norms), norms, np.nan)
