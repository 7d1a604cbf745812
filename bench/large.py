"""Large fits: the default call with `max_passes`, against SciPy's L-BFGS-B, to the same cost.

`--folder` holds `tooth.npz` and `siemens-star.npz`, made from the test data of TomoPy and of Tike
(Argonne National Laboratory). Without it, simulated scans stand in. The reconstructions go to
`build/pictures`.
"""

import bisect
import contextlib
import re
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from matplotlib import pyplot

import jaxkacz as jk
from bench import large_fits as fits
from bench import large_peers as peers
from bench import large_problems as problems
from bench.harness import best_times, compiled, seconds, start, table
from bench.scipy_peers import one_blas_thread

PICTURES = Path(__file__).parent.parent / "build" / "pictures"
BUDGETS = [round(2 ** (k / 4), 1) for k in range(41)]
# A target is no nearer than this to the least cost that L-BFGS-B reaches, nor below the last.
EARLY_MARGIN, LATE_MARGIN, LEAST_COST = 1.01, 1.001, 1e-12


class Case(NamedTuple):
    build: Callable  # it gives F and x0, and perhaps options
    gradients: tuple = (20, 60)  # of L-BFGS-B, for the early and the late cost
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
    exact, networks = {"gradients": (10, 40), "solve": jk.solve}, (10, 30) if quick else (100, 1000)

    def sized(build, *small, **options):
        return partial(build, *(small if quick else ()), **options)

    return {
        "CT": Case(scan, rivals=by_subsets, image=np.asarray),
        "CT with a prior": Case(lambda: with_prior(*scan()), rivals=by_subsets),
        "ptychography": Case(
            partial(problems.star, folder) if folder else patterns,
            rivals=(("ePIE", peers.epie, [(1.0,), (0.1,), (0.03,)]),),
            image=lambda x: np.angle(x["object"]),
        ),
        "Poisson's network": Case(
            sized(problems.poisson_network, 24, 800),
            networks,
            rivals=(
                ("Adam", peers.adam, [(1e-2,), (3e-2,)]),
                ("Levenberg-Marquardt", peers.levenberg_marquardt, [(1e-2,), (1.0,)]),
            ),
        ),
        "phase retrieval": Case(partial(problems.phase_retrieval, m, n), **exact),
        "the same, units over 10³": Case(partial(problems.phase_retrieval, m, n, 1e3), **exact),
        "MRI by 8 coils": Case(sized(fits.mri, 40)),
        "MRI, whole": Case(sized(fits.mri, 40, whole=True)),
        "waveforms": Case(sized(fits.waveforms, 24, 8)),
        "ratings": Case(sized(fits.ratings, 40)),
        "Burgers' network": Case(sized(fits.burgers_network, 24, 2, 512), networks),
        "emission tomography": Case(sized(fits.emission, 32, 30)),
    }


def built(case):
    F, x0, *options = case.build()
    return F, x0, dict(*options)


def by_lbfgsb(F, x0, gradients, target=0.0, bounds=None, **losses):
    """The cost at each gradient of SciPy's L-BFGS-B, and the seconds until then."""
    cost, vector = problems.cost_of_vector(F, x0, **losses)
    slope = jax.jit(jax.value_and_grad(cost, 1))
    jax.block_until_ready(slope(F, vector))
    costs, times, begun = [], [], time.perf_counter()

    def evaluate(point):
        value, gradient = jax.device_get(slope(F, point.astype(vector.dtype)))
        costs.append(float(value))
        times.append(time.perf_counter() - begun)
        if len(costs) == gradients or value <= target:
            raise StopIteration
        return float(value), gradient.astype(float)

    box = bounds and scipy.optimize.Bounds(*(np.inf if end is None else end for end in bounds))
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    with contextlib.suppress(StopIteration), one_blas_thread():
        start = np.asarray(vector, float)
        scipy.optimize.minimize(
            evaluate, start, jac=True, method="L-BFGS-B", bounds=box, options=options
        )
    return costs, times


def targets(case, F, x0, options):
    """The early and the late cost, each with the seconds that L-BFGS-B takes to reach it."""
    costs, times = by_lbfgsb(F, x0, case.gradients[1], LEAST_COST, **options)
    found = []
    for count, margin in zip(case.gradients, (EARLY_MARGIN, LATE_MARGIN), strict=True):
        target = max(np.nanmin(costs[:count]), margin * np.nanmin(costs), LEAST_COST)
        found.append((target, times[np.argmax(np.array(costs) <= target)]))
    return found


def least_budget(ours, target, most):
    """The passes that reach the target, and their seconds; or None and infinity."""
    budgets = [passes for passes in BUDGETS if passes <= most]

    @cache
    def run(passes):
        taken, solution = seconds(partial(ours, passes))
        return bool(solution.cost <= target), taken

    high = next((i for i in range(0, len(budgets), 4) if run(budgets[i])[0]), len(budgets))
    index = bisect.bisect_left(budgets, True, max(high - 3, 0), high, key=lambda p: run(p)[0])
    if index == len(budgets):
        return None, np.inf
    passes = budgets[index]
    rounds = min(int(3 / run(passes)[1]), 5)  # a long run is timed well enough at once
    return passes, min(run(passes)[1], best_times({0: partial(ours, passes)}, rounds)[0])


def compare(name, case):
    """The first call's time is what it takes beyond a later one, with a budget of 30 passes."""
    F, x0, options = built(case)

    def ours(passes):
        return case.solve(F, x0, max_passes=passes, **options)

    row, first = [name], seconds(partial(ours, 30.0))[0] - seconds(partial(ours, 30.0))[0]
    for target, theirs in targets(case, F, x0, options):
        passes, own = least_budget(ours, target, 2 * case.gradients[1])
        row += [float(target), passes, theirs / own]
    if case.image:
        PICTURES.mkdir(parents=True, exist_ok=True)
        pyplot.imsave(PICTURES / f"{name}.png", case.image(ours(10.0).x), cmap="gray")
    cost, vector = problems.cost_of_vector(F, x0, options.get("loss"), options.get("f_scale"))
    return [*row, first, compiled(jax.grad(cost, 1), F, vector)[1]]


def with_means(rows):
    speed_ups = []
    for row in rows:
        speed_ups.append([row[3], row[6]])
        yield row
    with np.errstate(divide="ignore"):
        early, late = np.exp(np.mean(np.log(speed_ups), axis=0))
    yield ["geometric mean", "", "", early, "", "", late, "", ""]


def time_to_reach(target, F, points, limit):
    """Only the peer's own work is timed, and not the look at its cost."""
    spent = 0.0
    while spent < limit:
        taken, x = seconds(partial(next, points))
        spent += taken
        if problems.cost(F, x) <= target:
            return spent
    return np.inf


def against_rivals(name, case):
    """At the early cost of a scan, and the late one of a network, as each field would stop."""
    F, x0, options = built(case)
    is_network = "network" in name
    case = case._replace(gradients=case.gradients if is_network else 2 * case.gradients[:1])
    target, limit = targets(case, F, x0, options)[1]  # a slower rival is not the strongest peer
    _, own = least_budget(lambda passes: case.solve(F, x0, max_passes=passes), target, 100)
    rivals = []
    for rival, peer, settings in case.rivals:
        best = limit
        for setting in settings:
            next(peer(F, x0, *setting))  # it compiles
            best = min(best, time_to_reach(target, F, peer(F, x0, *setting), best))
        rivals.append(f"{rival} {'' if best < limit else 'over '}{best / own:.2g}")
    return [name, float(target), own, "; ".join(rivals)]


def to_success(build):
    F, x0 = with_prior(*build(dtype="float64"))
    # The first call compiles every stage at a tolerance that is soon met.
    jk.least_squares(F, x0, tol=1e3)
    own, fit = seconds(lambda: jk.least_squares(F, x0, tol=0.1))
    assert fit.success
    costs, times = by_lbfgsb(F, x0, 2000, float(fit.residual_norm) ** 2)
    return [f"{fit.residual_norm**2:.7g}", own, len(costs), times[-1], own / times[-1]]


def growth(name, F, x0, *_):
    """Per pass, as the difference of two budgets; and XLA's work memory."""
    program = jax.jit(lambda F, p: jk.least_squares(F, x0, max_passes=p)).lower(F, 1.0).compile()
    times = best_times({p: partial(program, F, p) for p in (1.0, 3.0)}, 2)
    memory = program.memory_analysis().temp_size_in_bytes / 1e6
    rows = len(jax.tree.leaves(F)[0])
    return [name, f"{rows:,}", (times[3] - times[1]) / 2, memory]


def main():
    options = start(
        __doc__,
        folder={"help": "where the two scans are"},
        only={"default": "", "help": "run the cases whose names match this"},
        table={"default": "speed", "choices": ["speed", "rivals", "success", "growth"]},
    )
    warnings.simplefilter("ignore", jk.ConvergenceWarning)
    every = cases(options.folder, options.quick).items()
    wanted = [(name, case) for name, case in every if re.search(options.only, name)]
    if options.table == "speed":
        heads = ["problem", "early cost", "passes", "speed-up", "late cost", "passes", "speed-up"]
        heads += ["first call (s)", "compiling the gradient (s)"]
        table("Speed-ups over L-BFGS-B", heads, with_means(compare(*case) for case in wanted))
    if options.table == "rivals":
        rows = (against_rivals(name, case) for name, case in wanted if case.rivals)
        table("Each field's own method", ["problem", "cost", "time (s)", "speed-up"], rows)
    if options.table == "success":
        heads = ["Σr²", "time (s)", "L-BFGS-B's gradients", "its time (s)", "ours over its"]
        row = to_success(scan_builder(options.folder, options.quick)[0])
        table("CT with a prior, in float64, to success at tol=0.1", heads, [row])
    if options.table == "growth":
        size, angles, items = (40, 30, 0) if options.quick else (160, 270, 1000)
        builders = [("simulated CT", partial(problems.phantom, size), angles)]
        builders += [("ratings", fits.ratings, items)] if items else []
        rows = (growth(name, *build(k * count)) for name, build, count in builders for k in (1, 10))
        table("Ten times the rows", ["problem", "rows", "one pass (s)", "work memory (MB)"], rows)


if __name__ == "__main__":
    main()
