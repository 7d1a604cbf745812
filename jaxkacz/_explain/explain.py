"""`explain`."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxkacz._driver.solution import Solution, Status, is_readable
from jaxkacz._explain.evaluation import describe_equation
from jaxkacz._explain.names import describe, listed
from jaxkacz._explain.neighbourhood import Neighbourhood, size_of
from jaxkacz._methods.routes import route
from jaxkacz._systems.build import build_system
from jaxkacz._systems.function import read_function
from jaxkacz._systems.losses import from_table
from jaxkacz._systems.unknowns import read_bounds, read_start

# At most this many equations can be blamed alone, if they have most of ‖F‖².
_FEW, _MOST = 3, 0.9
# On a plateau F ignores an unknown of any size, so only one beyond this counts as having run away.
_FAR = 1e4


def explain(
    F: Callable[..., Any],
    solution: Solution,
    *,
    args: Any = (),
    bounds: tuple[Any, Any] | None = None,
) -> str:
    """Why a solve or fit ended as it did, and what to try, as text.

    It names equations and unknowns by their paths in your pytrees. After a success it tells which
    bounds hold, and which unknowns F leaves open. On a large system it takes a few dozen products
    with J. It cannot be traced.

    Args:
        F: As in the call that gave the solution, and so are `args` and `bounds`. A fit's
            solution knows its loss.
        solution: One solution. Take a member of a batch by its index.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` takes what a solve or fit returned; got {solution!r}.")
    if not is_readable((solution.x, solution.status)):
        raise TypeError("jk.explain cannot be traced: call it outside jit, vmap and grad.")
    if np.ndim(solution.status):
        raise ValueError("`solution` is a batch: explain one member, such as solutions[0].")
    x = read_start(solution.x)
    bounds = read_bounds(bounds, x)
    captured = read_function(F, x, args, solution.aux is not None).first_order
    losses = from_table(solution._losses)[: len(build_system(captured).parts)]
    # The data goes to the device once, and not at each of the many calls.
    system = build_system(jax.device_put(captured.with_losses(losses)), bounds)
    flat = np.asarray(system.flatten(jax.device_get(x)))
    with np.errstate(all="ignore"):
        paragraphs = _Diagnosis(Neighbourhood(system, flat), solution).paragraphs()
    return "\n".join([repr(solution), *map(_wrapped, paragraphs)])


def _wrapped(paragraph: str) -> str:
    """Lines break between sentences only, so that no name is cut."""
    return textwrap.indent(paragraph.replace(". ", ".\n"), "  ").replace("  ", "- ", 1)


class _Diagnosis:
    """Each cause is a method, which gives a paragraph if it applies."""

    def __init__(self, at: Neighbourhood, solution: Solution) -> None:
        self.at, self.status = at, Status(int(solution.status))
        self.seeks_root, self.had_newton = solution._purpose.is_root, bool(solution._had_newton)
        self.measure = "the robust cost" if at.system.F.has_loss else "‖F‖"
        plain = build_system(at.system.F.with_losses(), at.system.bounds)
        self.unknowns = partial(listed, partial(describe, "x", at.system.unflatten, at.x))
        self.equations = partial(listed, partial(describe_equation, plain, at.x))

    def paragraphs(self) -> list[str]:
        if self.status == Status.CONVERGED:
            found = "a root" if self.seeks_root else "a minimum of the cost"
            notes = self.bounds(), self.runaways(), self.open_unknowns()
            return [f"It succeeded: x is {found}.", *filter(None, [*notes, self.route()])]
        if whole_cause := self.not_finite() or self.no_derivative() or self.zero():
            return [whole_cause]
        plateau = self.plateau()
        causes = [self.limit(), self.bounds(), plateau, self.runaways(_FAR if plateau else 0)]
        if not self.seeks_root and not plateau:
            causes.append(self.open_unknowns())
        causes = causes if any(causes) else [self.kink(), self.stall()]
        worst = self.equations(self.at.worst[0][:_FEW])
        return [*filter(None, [*causes, f"The largest residuals are {worst}.", self.route()])]

    def route(self) -> str | None:
        if self.at.system.is_tiny:  # there is nothing to choose from
            return None
        return f"The default solves it by {route(self.at.system, self.seeks_root).value}."

    def not_finite(self) -> str | None:
        if len(broken := np.flatnonzero(~np.isfinite(self.at.x))):
            return f"The start is not finite: {self.unknowns(broken)}. Check `x0`."
        if not np.isfinite(self.at.norm) and self.at.broken[1]:
            first, count = self.at.broken
            return (
                f"F is not finite in {count} of its {self.at.system.equations} equations: "
                f"{self.equations(first, count)}. Check the data that they read, and start where "
                "they are defined."
            )
        return None

    def no_derivative(self) -> str | None:
        if self.status != Status.NONFINITE and self.at.triangle is not None:
            return None  # the Newton stage takes differences there
        if len(broken := self.at.without_derivative):
            return (
                f"F is finite, but its derivative is not finite in {self.unknowns(broken)}. "
                "Start a little way from there, or guard the square root, power or `where` in F "
                "that causes it."
            )
        return None

    def zero(self) -> str | None:
        """Why an F that is as good as 0 was no success."""
        if self.seeks_root and self.status == Status.STALLED and self.at.norm == 0:
            return (
                "F is 0 here only because it has saturated: it fades as x goes on, and has no "
                "root. Check the model, or keep x in range with `bounds`."
            )
        is_final = self.status == Status.STALLED or self._is_at_rounding()
        if not (self.seeks_root and is_final and self.at.is_root):
            return None
        wider = "" if self.at.system.eps < 1e-12 else ", or use float64"
        return (
            "The tolerance is below rounding level: x is a root, and ‖F‖ cannot be brought much "
            f"under {self.at.norm:.2g}. Leave out `atol` and `rtol`, or loosen them{wider}."
        )

    def _is_at_rounding(self) -> bool:
        return self.at.norm <= 16 * self.at.system.eps * size_of(self.at.columns * self.at.x)

    def limit(self) -> str | None:
        if self.status != Status.MAX_STEPS:
            return None
        return (
            "The step limit or the budget came first. Raise `max_steps` or `max_passes`, or go on "
            "from x."
        )

    def bounds(self) -> str | None:
        if not len(held := np.flatnonzero(self.at.held)):
            return None
        advice = "" if self.status == Status.CONVERGED else " Widen it, if x may lie there."
        return f"A bound holds {self.unknowns(held)}: {self.measure} would fall beyond it.{advice}"

    def plateau(self) -> str | None:
        at = self.at
        if self.seeks_root or self.status != Status.STALLED:
            return None
        effects = at.columns * np.maximum(np.abs(at.x), 1)
        if not len(flat := np.flatnonzero((effects <= at.system.eps**0.5 * at.norm) & ~at.held)):
            return None
        or_loss = ", or the loss takes all of it for outliers" if at.system.F.has_loss else ""
        return (
            f"x is on a plateau: the model is flat over all the data{or_loss}. No step can use "
            f"{self.unknowns(flat)}. Start where the model varies over the data, as with a peak's "
            "centre and width in the data's own range."
        )

    def kink(self) -> str | None:
        if not self.seeks_root or self.status != Status.STALLED or not len(self.at.kinks):
            return None
        return (
            f"F has a kink near x, as min, max and abs make one, in {self.equations(self.at.kinks)}"
            ". Newton's steps stall on a kink, or on a flat piece beside it. Write min(a, b) = 0 "
            "in the Fischer-Burmeister form, jnp.hypot(a, b) - a - b = 0, which has the same roots."
        )

    def runaways(self, least: float = 0) -> str | None:
        at, sizes = self.at, np.abs(self.at.x)
        least_felt = np.argsort(np.where(sizes > 0, sizes * at.columns, np.inf))
        candidates = dict.fromkeys([*least_felt[:_FEW], *np.argsort(-sizes)[:_FEW]])
        free = (index for index in candidates if sizes[index] > least and not at.held[index])
        found = list(filter(self._has_run_away, free))
        if not found:
            return None
        return (
            f"{self.unknowns(found)} ran away: {self.measure} only levels off as it grows. "
            "Start elsewhere, or keep it in range with `bounds`."
        )

    def _has_run_away(self, index: int) -> bool:
        """Whether F has stopped feeling it on the way out; or it is huge, and would go on."""
        at, value = self.at, float(self.at.x[index])
        if self.status == Status.CONVERGED and self.seeks_root:
            return False
        if abs(value) > at.system.eps**-0.5 and self.status == Status.STALLED:
            growth = at.step[index] / value
            if 0.2 < growth < 5 and not at.is_root:
                return True
        if at.inside(2 * at.x)[index] != 2 * value:  # F would only seem to level off at the bound
            return False
        further, change_further = at.moved(index, 2 * value)
        if not further <= at.norm * (1 + 64 * at.system.eps) + at.rounding:
            return False
        back, change_back = at.moved(index, np.clip(value / 1000, -1, 1))
        has_risen = back > at.norm * (1 + at.system.eps**0.5) + at.rounding
        return has_risen and change_further < 0.01 * change_back + at.rounding

    def open_unknowns(self) -> str | None:
        if self.at.system.is_wide:
            return "There are fewer equations than unknowns, so x is one of many solutions."
        sentences = []
        if len(unfelt := np.flatnonzero(self.at.columns == 0)):
            sentences.append(f"F does not depend on {self.unknowns(unfelt)} here.")
        if len(together := self.at.undetermined):
            sentences.append(
                f"The data cannot tell apart {self.unknowns(together)}: they can change "
                "together and leave F as it is."
            )
        if not sentences or (self.seeks_root and not len(together)):
            return None  # at a multiple root, too, F does not feel x
        return " ".join([*sentences, "Fix what is not determined, or add data or a prior for it."])

    def stall(self) -> str:
        at, system = self.at, self.at.system
        if self.status == Status.NONFINITE:
            return (
                "A step from here led to a point where F is not finite. Keep x in F's domain with "
                "`bounds`, or use the default method, which shortens such steps."
            )
        unfelt = [i for i in np.flatnonzero(at.columns == 0)[:_FEW] if at.is_flat_in(i)]
        if unfelt and system.is_square:
            return (
                f"F does not depend on {self.unknowns(unfelt)} here, so no step can use it. "
                "Check that it appears in F, or start where F is not flat."
            )
        # Among few noisy equations some are bound to stand out, so those are not blamed.
        most = _FEW if system.equations <= system.unknowns else system.equations // 10
        worst, sizes = (own[: min(_FEW, most, (system.equations + 1) // 2)] for own in at.worst)
        shares = np.cumsum(np.square(sizes / at.norm))
        if self.seeks_root and (shares >= _MOST).any() and at.share_left > 0.9:
            blamed = self.equations(worst[: np.searchsorted(shares, _MOST) + 1])
            return (
                f"There is no root near x: no step brings {blamed} closer to 0. Check that this "
                "can be 0 at all. If it can, x is a local minimum of ‖F‖: try another start."
            )
        if at.share_left < 1 - max(1e-6, 64 * system.eps):
            return self.slow()
        if not self.seeks_root:
            return (
                "J promises a lower cost that F does not give, so F is not smooth here, or its "
                "derivative is wrong. Check that, or try another start or a larger `tol`."
            )
        if system.equations > system.unknowns:
            return (
                "The equations cannot all hold: x is a least-squares point, and no root. For noisy "
                "data that is the answer, and jk.least_squares reports it as a success."
            )
        return (
            "x is a local minimum of ‖F‖, and no root. Check that the equations do not contradict "
            "each other. If they do not, try other starts, as jk.race does."
        )

    def slow(self) -> str:
        if self.had_newton:
            return (
                f"Newton's method gave up because {self.measure} fell too slowly, as it does where "
                "F is far from linear over a step. A step from x still lowers it. Go on from x, "
                "start nearer, or approach the problem from an easier one in small changes."
            )
        way = "jk.newton(), with a preconditioner if J is not sparse"
        return (
            f"The method gave up because {self.measure} fell too slowly, as it does where J is "
            "ill-conditioned. A Newton step from x still lowers it. Go on from x with "
            f"{'the default method' if self.at.system.is_small else way}."
        )
