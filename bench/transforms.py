"""What a gradient costs, and what an unused fallback costs."""

import jax
import jax.numpy as jnp

import jaxkacz as jk
from bench.harness import best_times, compiled, start, table
from jaxkacz import problems


def gradient(m):
    problem = problems.h_equation(m)

    def mean(c, kernel):
        return jk.solve(problem.F, problem.x0, jk.accelerated(), args=(c, kernel)).x.mean()

    runs = {"solve": mean, "gradient": jax.grad(mean)}
    runs = {name: compiled(function, *problem.args)[0] for name, function in runs.items()}
    exact = jax.grad(lambda c: 2 / c * (1 - jnp.sqrt(1 - c)))(problem.args[0])
    error = float(abs(runs["gradient"]() / exact - 1))
    times = best_times(runs, 15)
    return [
        m,
        1e3 * times["solve"],
        1e3 * times["gradient"],
        times["gradient"] / times["solve"],
        error,
    ]


def unused_fallback(m, count):
    problem = problems.h_equation(m)
    runs, compile_times = {}, []
    for name, method in {"alone": jk.rgfbk(), "default": None}.items():

        def solve(seed, method=method):
            return jk.solve(problem.F, problem.x0, method, args=problem.args, key=seed)

        runs[name], compile_time = compiled(jax.vmap(solve), jnp.arange(count))
        compile_times.append(compile_time)
    times = best_times(runs, 15)
    return [m, count, 1e3 * times["alone"], times["default"] / times["alone"], *compile_times]


def main():
    quick = start(__doc__).quick
    table(
        "H-equation: the gradient in c of the root's mean, with its own solve included",
        ["m", "`accelerated` solve (ms)", "gradient (ms)", "in solves", "relative error"],
        [gradient(50 if quick else 4000)],
    )
    table(
        "H-equation under `vmap` over seeds: the default against `rgfbk` alone",
        [
            "m",
            "seeds",
            "`rgfbk` (ms)",
            "default over it",
            "compile `rgfbk` (s)",
            "compile default (s)",
        ],
        [unused_fallback(*((20, 2) if quick else (500, 64)))],
    )


if __name__ == "__main__":
    main()
