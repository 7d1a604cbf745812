"""Real phase retrieval by rows: against a pass over the data, against peers, and as m grows."""

import jax
import jax.numpy as jnp

import jaxkacz as jk
from bench import systems
from bench.comparison import compare, solver
from bench.harness import best_times, compiled, start, table
from jaxkacz import problems


def against_peers(m, n, limit):
    F, x0, rows = systems.phase_retrieval(m, n)
    ours = {
        "jaxkacz, default": lambda x, rows, tolerance: jk.solve(rows, x, atol=tolerance).x,
        "jaxkacz, `accelerated`": lambda x, rows, tolerance: (
            jk.solve(rows, x, jk.accelerated(), atol=tolerance).x
        ),
        "jaxkacz, `accelerated` on the whole F": solver(F, jk.accelerated()),
    }
    times, _ = compare(F, x0, rows, ours, limit=limit, rounds=3)
    ranked = sorted(times.items(), key=lambda item: item[1] or float("inf"))
    own = times["jaxkacz, default"]
    return [[name, *((1e3 * time, time / own) if time else "––")] for name, time in ranked]


def costs(m, n, rounds):
    problem = problems.phase_retrieval(m, n)
    inputs = problem.F, problem.x0
    program = jax.jit(jk.solve).lower(*inputs).compile()
    assert program(*inputs).success
    runs = {"solve": lambda: program(*inputs), "F": compiled(lambda F, x: F(x), *inputs)[0]}

    # Steps alone, between the first full pass and the last.
    steps, state = int(program(*inputs).steps) * 2 // 3, jk.init(*inputs, jk.rgfbk())
    for count in (0, steps):
        runs[count], _ = compiled(lambda F, s, k: jk.step(F, s, steps=k), problem.F, state, count)
    assert not runs[steps]().done
    times = best_times(runs, rounds)
    memory = program.memory_analysis()
    return [
        f"{m:,}",
        int(program(*inputs).steps),
        1e3 * times["solve"],
        times["solve"] / times["F"],
        1e3 * (times[steps] - times[0]) / steps,
        f"{memory.temp_size_in_bytes / memory.argument_size_in_bytes:.1%}",
    ]


def batch_of_seeds(m, n, count):
    problem = problems.phase_retrieval(m, n)

    def solve(F, seed):
        return jk.solve(F, problem.x0, key=seed)

    one, seeds = jax.jit(solve), list(jnp.arange(count))
    together, _ = compiled(jax.vmap(solve, (None, 0)), problem.F, jnp.arange(count))
    assert together().success.all()
    times = best_times({"vmap": together, "calls": lambda: [one(problem.F, s) for s in seeds]}, 2)
    return [f"{m:,}", count, times["calls"], times["vmap"], times["calls"] / times["vmap"]]


def main():
    quick = start(__doc__).quick
    sizes, n = ([2000], 4) if quick else ([10**5, 10**6], 128)
    table(
        f"Default method and stopping, n = {n}",
        [
            "m",
            "steps",
            "solve (ms)",
            "in evaluations of F",
            "one step (ms)",
            "work memory over data",
        ],
        [costs(m, n, 1 if quick else 15) for m in sizes],
    )
    table(
        "Many seeds",
        ["m", "seeds", "calls (s)", "`vmap` (s)", "gain"],
        [batch_of_seeds(sizes[-1], n, 2 if quick else 64)],
    )
    table(
        f"Against peers, m = {sizes[-1]:,}",
        ["solver", "time (ms)", "over the default's"],
        against_peers(sizes[-1], n, 0.2 if quick else 6),
    )


if __name__ == "__main__":
    main()
