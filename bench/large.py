"""Many rows and many unknowns: the default call with `max_passes`, against L-BFGS-B and each
field's own method, to the same Σr².

`--folder` holds `tooth.npz` and `siemens-star.npz`, made from the test data of TomoPy and of Tike
(Argonne National Laboratory). Without it, simulated scans stand in. The reconstructions go to
`build/pictures`.
"""

import contextlib
import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxkacz as jk
from bench import large_peers as peers
from bench import large_problems as problems
from bench.harness import best_times, seconds, start, table
from bench.scipy_peers import lbfgsb

PICTURES = Path(__file__).parent.parent / "build" / "pictures"
BUDGETS = [1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30, 50]


class Case(NamedTuple):
    build: Callable
    gradients: int  # for L-BFGS-B
    target: Callable = min  # of the costs that it has reached
    rivals: tuple = ()  # a name, a peer, and the settings of which the fastest counts
    solve: Callable = jk.least_squares
    image: Callable | None = None  # of x, to save after ten passes


def with_prior(F, x0):
    return jk.stack(F, problems.smoothness), x0


def scan_builder(folder, quick):
    if folder:
        return partial(problems.tooth, folder), 181
    size, angles = (40, 30) if quick else (160, 181)
    return partial(problems.phantom, size, angles), angles


def cases(folder, quick):
    scan, angles = scan_builder(folder, quick)
    patterns = partial(problems.speckle, *((48, 16, 100) if quick else (256, 64, 600)))
    subsets = partial(peers.ordered_subsets, angles=angles)
    by_subsets = (("ordered subsets", subsets, [(1, 2), (4, 2), (4, 8), (12, 8)]),)
    m, n = (12_000, 600) if quick else (40_000, 1000)
    exact = {"gradients": 60, "target": lambda costs: 1e-12, "solve": jk.solve}
    return {
        "CT": Case(scan, 20, rivals=by_subsets, image=np.asarray),
        "CT with a prior": Case(
            lambda: with_prior(*scan()), 150, lambda c: 1.01 * min(c), by_subsets
        ),
        "ptychography": Case(
            partial(problems.star, folder) if folder else patterns,
            20,
            rivals=(("ePIE", peers.epie, [(1.0,), (0.1,), (0.03,)]),),
            image=lambda x: np.angle(x["object"]),
        ),
        "network": Case(
            partial(problems.poisson_network, *((24, 800) if quick else ())),
            30 if quick else 1000,
            rivals=(
                ("Adam", peers.adam, [(1e-2,), (3e-2,)]),
                ("Levenberg-Marquardt", peers.levenberg_marquardt, [(1e-2,), (1.0,)]),
            ),
        ),
        "phase retrieval": Case(partial(problems.phase_retrieval, m, n), **exact),
        "the same, units over 10³": Case(partial(problems.phase_retrieval, m, n, 1e3), **exact),
    }


def by_lbfgsb(F, x0, gradients, target=0.0):
    """The cost at each gradient of SciPy's L-BFGS-B, and the seconds until then."""
    residuals, vector = problems.in_real_vector(F, x0)
    slope = jax.jit(jax.value_and_grad(lambda v, F: jnp.sum(jnp.square(residuals(F, v)))))
    jax.block_until_ready(slope(vector, F))
    costs, times, begun = [], [], time.perf_counter()

    def evaluate(point):
        value, gradient = jax.device_get(slope(point.astype(vector.dtype), F))
        costs.append(float(value))
        times.append(time.perf_counter() - begun)
        if len(costs) == gradients or value <= target:
            raise StopIteration
        return float(value), gradient.astype(float)

    with contextlib.suppress(StopIteration):
        lbfgsb(evaluate, np.asarray(vector, float), memory=10)
    return costs, times


def time_to_reach(target, F, points, limit):
    """Only the peer's own work is timed, and not the look at its cost."""
    spent = 0.0
    while spent < limit:
        taken, x = seconds(partial(next, points))
        spent += taken
        if problems.cost(F, x) <= target:
            return spent
    return np.inf


def compare(name, case):
    F, x0 = case.build()
    costs, times = by_lbfgsb(F, x0, case.gradients)
    target = case.target(costs)
    theirs = next((t for cost, t in zip(costs, times, strict=True) if cost <= target), np.inf)

    def ours(passes):
        return case.solve(F, x0, max_passes=passes)

    compiling, _ = seconds(partial(ours, 1))
    passes = next((p for p in BUDGETS if ours(p).residual_norm ** 2 <= target), None)
    own = best_times({name: partial(ours, passes)}, 3, 0.2)[name] if passes else np.inf
    if np.isfinite(theirs):  # once more, after ours, so that drift does not count against it
        theirs = min(theirs, by_lbfgsb(F, x0, case.gradients, target)[1][-1])
    if case.image:
        PICTURES.mkdir(parents=True, exist_ok=True)
        pyplot.imsave(PICTURES / f"{name}.png", case.image(ours(10).x), cmap="gray")
    rivals, limit = [], theirs  # a slower rival is not the strongest peer
    for rival, peer, settings in case.rivals:
        best = limit
        for setting in settings:
            next(peer(F, x0, *setting))  # it compiles
            best = min(best, time_to_reach(target, F, peer(F, x0, *setting), best))
        rivals.append(f"{rival} {'' if best < limit else 'over '}{best / own:.2g}")
    return [name, target, passes, own, theirs / own, "; ".join(rivals), compiling]


def to_success(build):
    F, x0 = with_prior(*build(dtype="float64"))
    # The first call compiles every stage at a tolerance that is soon met.
    jk.least_squares(F, x0, tol=1e3)
    own, fit = seconds(lambda: jk.least_squares(F, x0, tol=0.1))
    assert fit.success
    costs, times = by_lbfgsb(F, x0, 2000, float(fit.residual_norm) ** 2)
    return [f"{fit.residual_norm**2:.7g}", own, len(costs), times[-1], own / times[-1]]


def growth(size, angles):
    """Per pass, as the difference of two budgets; and XLA's work memory."""
    F, x0 = problems.phantom(size, angles)
    program = jax.jit(lambda F, p: jk.least_squares(F, x0, max_passes=p)).lower(F, 1.0).compile()
    times = best_times({p: partial(program, F, p) for p in (1.0, 3.0)}, 2)
    memory = program.memory_analysis().temp_size_in_bytes / 1e6
    return [f"{size * angles:,}", (times[3] - times[1]) / 2, memory]


def main():
    options = start(
        __doc__,
        folder={"help": "where the two scans are"},
        only={"default": "", "help": "run the cases that match this; also: success, growth"},
    )
    warnings.simplefilter("ignore", jk.ConvergenceWarning)
    chosen = partial(re.search, options.only)
    wanted = [case for case in cases(options.folder, options.quick).items() if chosen(case[0])]
    heads = ["problem", "Σr²", "passes", "time (s)", "over L-BFGS-B", "over others", "compile (s)"]
    if wanted:
        table("Speed-ups; the scans are in float32", heads, (compare(*case) for case in wanted))
    if chosen("success"):
        heads = ["Σr²", "time (s)", "L-BFGS-B's gradients", "its time (s)", "ours over its"]
        row = to_success(scan_builder(options.folder, options.quick)[0])
        table("CT with a prior, in float64, to success at tol=0.1", heads, [row])
    if chosen("growth"):
        size, angles = (40, 30) if options.quick else (160, 270)
        rows = [growth(size, count) for count in (angles, 10 * angles)]
        table("A simulated CT scan", ["rays", "one pass (s)", "work memory (MB)"], rows)


if __name__ == "__main__":
    main()
