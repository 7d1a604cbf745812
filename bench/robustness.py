"""Who solves the Moré-Garbow-Hillstrom systems, to ‖F‖ ≤ 1e-6, and how fast."""

import re
from functools import partial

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

    def solves(run):
        x = run()
        return x is not None and jnp.linalg.norm(problem.F(x)) <= TOLERANCE

    def measure(entries):
        """The best of each solver's configurations. The quick ones are timed for longer."""
        runs = {entry: run for entry, run in entries.items() if solves(run)}
        times = best_times(runs, 3)
        times |= best_times({entry: runs[entry] for entry in runs if times[entry] < 2e-3}, 50)
        best = dict.fromkeys((name for name, _ in entries), np.inf)
        for (name, _), time in times.items():
            best[name] = min(best[name], time)
        return best

    starts, false = [scale * problem.x0 for scale in scales], 0
    entries = [{} for _ in starts]
    for name, method in OURS.items():
        solve = partial(jk.solve, problem.F, method=method, atol=TOLERANCE)
        whole, root = jax.jit(solve), jax.jit(lambda x, solve=solve: solve(x).x)  # as peers give
        for x, own in zip(starts, entries, strict=True):
            own[name, 0] = partial(root, x)
            false += bool(whole(x).success) and not solves(own[name, 0])
    for name, configurations in peers(problem.x0.size, problem.x0.size).items():
        if name in RIVALS or re.search(wanted, name):
            for index, prepare in enumerate(configure(F) for configure in configurations):
                for x, own in zip(starts, entries, strict=True):
                    own[name, index] = prepare(x, (), TOLERANCE, limit)
    times = [measure(own) for own in entries]
    jax.clear_caches()
    return {name: [own[name] for own in times] for name in times[0]}, false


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
