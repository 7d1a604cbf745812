"""Who solves the Moré-Garbow-Hillstrom systems, to ‖F‖ ≤ 1e-6, and how fast."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from tqdm import tqdm

import jaxkacz as jk
from bench.harness import best_times, picture_folder, start, table
from bench.peers import peers
from jaxkacz import problems

TOLERANCE = 1e-6
RIVALS = "Optimistix LM", "Optimistix Newton, LU"
OURS = {
    "jaxkacz default": None,
    "jaxkacz accelerated": jk.accelerated(),
    "jaxkacz rgfbk": jk.rgfbk(),
}


def time_solvers(problem, scales, limit, wanted):
    """Each solver's warm seconds from each start, or infinity; and our false successes."""

    def F(x, _):
        return problem.F(x)

    def measure(run):
        x = run()
        solved = x is not None and jnp.linalg.norm(problem.F(x)) <= TOLERANCE
        return best_times({"run": run}, 3)["run"] if solved else np.inf

    starts, times, false = [scale * problem.x0 for scale in scales], {}, 0
    for name, method in OURS.items():
        solve = jax.jit(lambda x, method=method: jk.solve(problem.F, x, method, atol=TOLERANCE))
        times[name] = [measure(lambda x=x, solve=solve: solve(x).x) for x in starts]
        false += sum(
            bool(solve(x).success) and np.isinf(t) for x, t in zip(starts, times[name], strict=True)
        )
    for name, configurations in peers(problem.x0.size, problem.x0.size).items():
        if name not in RIVALS and not re.search(wanted, name):
            continue
        solvers = [configure(F, False) for configure in configurations]
        times[name] = [
            min(measure(prepare(x, (), TOLERANCE, limit)) for prepare in solvers) for x in starts
        ]
    jax.clear_caches()
    return times, false


def median_ratio(ours, theirs):
    both = np.isfinite(ours + theirs)
    return float(np.median(ours[both]) / np.median(theirs[both]))


def draw_profile(times, path):
    """Dolan and Moré's performance profile."""
    fastest = np.min(list(times.values()), axis=0)
    figure, axes = pyplot.subplots(figsize=(9, 4.5), layout="constrained")
    factors = np.geomspace(1, 1000, 300)
    for index, (name, own) in enumerate(times.items()):
        within = [np.mean(np.isfinite(own) & (own <= factor * fastest)) for factor in factors]
        style = "-" if name in OURS else "--" if "SciPy" in name else ":"
        axes.semilogx(
            factors, within, style, color=f"C{index}", lw=2.5 if name in OURS else 1.4, label=name
        )
    axes.set(
        xlabel="time over the fastest solver's", ylabel="share of cases solved", ylim=(0, 1.02)
    )
    figure.legend(loc="outside right", fontsize=9)
    figure.savefig(path, dpi=100)


def main():
    options = start(__doc__, peers={"default": "", "help": "run only the peers that match this"})
    suite = list(problems.more_garbow_hillstrom().values())[: 1 if options.quick else None]
    scales = (1,) if options.quick else (1, 10, 100)
    results = [
        time_solvers(problem, scales, 0.05 if options.quick else 0.4, options.peers)
        for problem in tqdm(suite)
    ]
    times = {name: np.concatenate([own[name] for own, _ in results]) for name in results[0][0]}
    solved = {name: own[np.isfinite(own)] for name, own in times.items()}
    table(
        f"Solved, of {len(suite) * len(scales)}; our false successes: {sum(n for _, n in results)}",
        ["solver", "solved", "median time when solved (ms)"],
        [
            [name, len(own), 1e3 * float(np.median(own)) if len(own) else "–"]
            for name, own in sorted(solved.items(), key=lambda item: -len(item[1]))
        ],
    )
    table(
        "`accelerated` over a peer: the ratio of median times, on the cases that both solve",
        ["peer", "ratio"],
        [[peer, median_ratio(times["jaxkacz accelerated"], times[peer])] for peer in RIVALS],
    )
    draw_profile(times, picture_folder(options) / "profile.png")


if __name__ == "__main__":
    main()
