"""Pictures of convergence and of branches. Needs Matplotlib: install the `plot` extra."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxkacz._continuation.branch import Branch
    from jaxkacz._driver.solution import Solution

__all__ = ["branch", "history"]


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
    ax = _new_axes() if ax is None else ax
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


def branch(
    branch: "Branch", of: Callable[[Any], Any] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a branch against its parameter, mark its folds, and return the axes.

    Args:
        branch: What `jk.follow` gave. A batch from `vmap` is drawn member by member.
        of: Takes one x, and gives a number, or several for a line each. None is x itself if that
            is one real number, and else its norm.
        ax: Where to draw. None makes a new figure.
    """
    if not hasattr(branch, "is_fold"):
        raise TypeError(f"`branch` takes what jk.follow returns; got {branch!r}.")
    ax = _new_axes() if ax is None else ax
    xs, parameters, is_fold, counts = jax.device_get(
        (branch.x, branch.parameter, branch.is_fold, branch.count)
    )
    label = "of(x)"
    if of is None:
        leaves = jax.tree.leaves(xs)
        is_number = sum(a.size for a in leaves) == parameters.size and np.isrealobj(leaves[0])
        of, label = (jax.tree.leaves, "x") if is_number else (_norm, "‖x‖")

    def value(index: tuple[int, ...]) -> np.ndarray:
        return np.ravel(of(jax.tree.map(lambda leaf: jax.numpy.asarray(leaf[index]), xs)))

    for member in filter(counts.__getitem__, np.ndindex(counts.shape)):
        used = slice(counts[member])
        values = np.array([value((*member, point)) for point in range(used.stop)])
        along, folds = parameters[member][used], is_fold[member][used]
        for column in values.T:
            (line,) = ax.plot(along, column)
            ax.plot(along[folds], column[folds], "o", color=line.get_color())
    ax.set(xlabel="parameter", ylabel=label)
    return ax


def _norm(x: Any) -> Any:
    return np.linalg.norm(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]))


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: install the `plot` extra.") from error
    return pyplot.subplots(layout="constrained")[1]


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
