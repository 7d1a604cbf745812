"""Fits by rows: against one evaluation of F, against peers, and as m grows."""

import re
import sys
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench import fit_systems
from bench.fit_peers import gauss_newton_step, nlsq_timer, normal_equations, peers, time_to_arrive
from bench.harness import best_times, compiled, start, table

TOL = 1e-2
CASES = {
    "saturating, exact": (fit_systems.saturating, 0),
    "curve, exact": (fit_systems.curve, 0),
    "saturating, noisy": (fit_systems.saturating, 0.1),
    "curve, noisy": (fit_systems.curve, 0.1),
    "phase retrieval, noisy": (fit_systems.phase_retrieval, 0.1),
    "categories, noisy": (fit_systems.categories, 0.1),
}


def nearness(F, x0, noise):
    """A test of whether x is within `TOL` standard errors of the minimum or, on exact data, meets
    the paper's tolerance by the linearisation there."""
    best = jk.least_squares(F, x0).x
    for _ in range(2):
        best = gauss_newton_step(F, best)
    gram, m = np.asarray(normal_equations(F, best)[0]), len(F.data[1])
    limit = TOL * jnp.linalg.norm(F(best)) / (m - len(x0)) ** 0.5
    limit, best = float(limit if noise else 1e-6 + 1e-8 * jnp.linalg.norm(F(x0))), np.asarray(best)
    return lambda x: (
        np.einsum("i,ij,j", np.asarray(x) - best, gram, np.asarray(x) - best) <= limit**2
    )


def ours(F, x0, noise):
    solve = (lambda F, x: jk.least_squares(F, x, tol=TOL)) if noise else jk.solve
    program = jax.jit(solve).lower(F, x0).compile()
    return lambda: program(F, x0), program.memory_analysis()


def measure(name, m, with_peers):
    build, noise = CASES[name]
    F, x0 = build(m, noise)
    (run, memory), is_near = ours(F, x0, noise), nearness(F, x0, noise)
    assert run().success
    assert is_near(run().x)
    times = best_times({"ours": run, "F": compiled(lambda F, x: F(x), F, x0)[0]}, 9)
    row = [
        name,
        int(run().steps),
        1e3 * times["ours"],
        times["ours"] / times["F"],
        memory.temp_size_in_bytes / 1e6,
    ]
    if not with_peers:
        return row
    timers = {peer: partial(time_to_arrive, rival, is_near) for peer, rival in peers(F, x0).items()}
    if find_spec("nlsq") and len(x0) <= 64:
        timers["NLSQ"] = nlsq_timer(F, x0, is_near)
    rivals = {}
    for peer, timer in timers.items():
        # The first run compiles. A peer that takes longer than the best so far is cut off.
        limit = min([10, *rivals.values()])
        timer(0)
        rivals[peer] = timer(limit)
        print(name, peer, rivals[peer], file=sys.stderr)
    best = min(rivals, key=rivals.get)
    rounds = range(9 if rivals[best] < 0.5 else 2)
    turns = [(timers[best](20), best_times({"ours": run}, 1, 0.15)["ours"]) for _ in rounds]
    theirs, own = np.min(turns, axis=0)
    return [*row, best, theirs / own]


def growth(sizes):
    runs, memory = {}, {}
    for m in sizes:
        runs[m], memory[m] = ours(*fit_systems.curve(m, 0.1), 0.1)
        assert runs[m]().success
    times = best_times(runs, 5)
    return [
        [f"{m:,}", 1e3 * times[m], times[m] / times[sizes[0]], memory[m].temp_size_in_bytes / 1e6]
        for m in sizes
    ]


def main():
    options = start(
        __doc__,
        only={"default": "", "help": "run the cases whose name matches this"},
        alone={"action": "store_true", "help": "leave out the peers"},
    )
    m = 40_000 if options.quick else 10**6
    table(
        f"m = {m:,}",
        [
            "data",
            "steps",
            "time (ms)",
            "in evaluations of F",
            "work memory (MB)",
            "fastest peer",
            "speed-up",
        ],
        (measure(name, m, not options.alone) for name in CASES if re.search(options.only, name)),
    )
    if not options.only:
        table(
            "The noisy curve",
            ["m", "time (ms)", "over the first", "work memory (MB)"],
            growth([m, 10 * m]),
        )


if __name__ == "__main__":
    main()
