"""What an RGFBK step costs beyond its one F and one vjp, and how a solve grows with m."""

import multiprocessing
import re
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxkacz as jk
from bench.harness import best_times, compiled, seconds, start, table
from jaxkacz import problems


def bare_loop(F, steps, weigh=lambda residual, count: residual):
    def step(carry):
        count, x = carry
        residual, pullback = jax.vjp(F, x)
        weights = weigh(residual, count)
        (gradient,) = pullback(weights)
        return count + 1, x - 1.2 * (weights @ residual) / (gradient @ gradient) * gradient

    return lambda x0: lax.while_loop(lambda carry: carry[0] < steps, step, (0, x0))[1]


def plain_selection(residual, count):
    """The obvious sampler, `choice` and then `top_k`."""
    rows = len(residual)
    drawn = jax.random.choice(jax.random.key(count), rows, (3 * rows // 4,), replace=False)
    block = drawn[lax.top_k(jnp.abs(residual[drawn]), len(drawn) // 2)[1]]
    return jnp.zeros_like(residual).at[block].set(residual[block])


def broyden_steps(m, seeds, rounds):
    """Solves of 100 steps, so setting up and stopping are charged too."""
    problem = problems.broyden(m)
    programs = {"bare": lambda x, seed: bare_loop(problem.F, 100)(x)}
    for exact in (True, False):
        solve = partial(jk.solve, problem.F, method=jk.rgfbk(exact=exact), max_steps=100)
        programs[exact] = lambda x, seed, solve=solve: solve(x, key=seed)
    if seeds:
        programs = {name: jax.vmap(program) for name, program in programs.items()}
        inputs = jnp.tile(problem.x0, (seeds, 1)), jnp.arange(seeds)
    else:
        programs["plain"] = lambda x, seed: bare_loop(problem.F, 2, plain_selection)(x)
        inputs = problem.x0, 0
    runs = {name: compiled(program, *inputs)[0] for name, program in programs.items()}
    assert np.all(runs[True]().steps == 100)
    times = best_times(runs, rounds)
    ratios = [times[exact] / times["bare"] for exact in (True, False)]
    plain = "" if seeds else 50 * times["plain"] / times["bare"]
    return [f"{m:,}", seeds or "", 10 * times["bare"], *ratios, plain]


def recurrent_layer():
    random = np.random.default_rng(0)
    weights, inputs = 0.9 * random.normal(size=(512, 512)) / 512**0.5, random.normal(size=(64, 512))
    args = jax.device_put((weights, inputs))
    return problems.Problem(lambda z, W, u: z - jnp.tanh(z @ W + u), jnp.zeros((64, 512)), args)


def handing_over(name, problem, rounds):
    def solve(method):
        return compiled(
            lambda x, a: jk.solve(problem.F, x, method, args=a), problem.x0, problem.args
        )[0]

    runs = {"default": solve(None), "accelerated": solve(jk.accelerated())}
    assert all(run().success for run in runs.values())
    times = best_times(runs, rounds)
    return [
        name,
        *(int(run().steps) for run in runs.values()),
        times["default"] / times["accelerated"],
    ]


def reliability(m, seeds):
    problem = problems.broyden(m)
    solve = jax.jit(lambda x, seed: jk.solve(problem.F, x, jk.rgfbk(), key=seed))
    solutions = (solve(problem.x0, seed) for seed in range(seeds))
    steps = [int(solution.steps) for solution in solutions if solution.success]
    return [f"{m:,}", f"{len(steps)} of {seeds}", min(steps), max(steps)]


def kernel_products(m, rounds):
    problem = problems.h_equation(m)
    solve, _ = compiled(
        lambda x, a: jk.solve(problem.F, x, jk.rgfbk(), args=a), problem.x0, problem.args
    )
    products, _ = compiled(
        lambda kernel, x: lax.fori_loop(0, 20, lambda _, x: kernel @ x, x),
        problem.args[1],
        problem.x0 + 1,
    )
    steps = int(solve().steps)
    times = best_times({"solve": solve, "products": products}, rounds)
    product = times["products"] / 20
    return [f"{m:,}", steps, 1e3 * product, times["solve"] / steps / product]


def solve_alone(m):
    """Runs in a process of its own, so that the peak memory is this solve's."""
    jax.config.update("jax_enable_x64", True)
    problem = problems.broyden(m)
    run, compile_time = compiled(lambda x: jk.solve(problem.F, x), problem.x0)
    time, solution = seconds(run)
    assert solution.success
    steps = int(solution.steps)
    del solution
    time = min(time, seconds(run)[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        steps,
        compile_time,
        time,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
    )


def growth(sizes):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        results = list(pool.map(solve_alone, sizes))
    return [[f"{m:,}", *row, row[2] / results[0][2]] for m, row in zip(sizes, results, strict=True)]


def main():
    options = start(
        __doc__, only={"default": "", "help": "make the tables whose title matches this"}
    )
    quick, rounds = options.quick, 1 if options.quick else 9

    def show(title, heads, rows):
        if re.search(options.only, title):
            table(title, heads, rows())

    # First, since a child process inherits its parent's peak memory.
    show(
        "Broyden, default method",
        ["m", "steps", "compile (s)", "solve (s)", "peak host memory (GB)", "time over the first"],
        lambda: growth([1000] if quick else [10**6, 10**7]),
    )
    sizes = [(1000, 0), (10**4, 0), (10**6, 0), (100, 1024), (1000, 256)][: 1 if quick else None]
    show(
        "Broyden: one step, in bare steps",
        [
            "m",
            "seeds under `vmap`",
            "bare step (ms)",
            "exact",
            "`exact=False`",
            "`choice` + `top_k`",
        ],
        lambda: [
            broyden_steps(m, seeds, rounds if m * seeds or m > 10**4 else 9 * rounds)
            for m, seeds in sizes
        ],
    )
    slow = {"Broyden, m = 10⁴": partial(problems.broyden, 10**4)}
    if not quick:
        slow |= {
            "Broyden, m = 10⁶": partial(problems.broyden, 10**6),
            "z − tanh(zW + u), 64 × 512": recurrent_layer,
        }
    show(
        "The default against `accelerated`",
        ["system", "its steps", "`accelerated`'s steps", "time over `accelerated`'s"],
        lambda: [handing_over(name, build(), rounds) for name, build in slow.items()],
    )
    show(
        "Broyden, `rgfbk` alone, over seeds",
        ["m", "solved", "fewest steps", "most steps"],
        lambda: [reliability(m, 20) for m in ([1000] if quick else [10**4, 10**5, 10**6])],
    )
    show(
        "Dense H-equation",
        ["m", "steps", "kernel product (ms)", "products a step"],
        lambda: [kernel_products(200 if quick else 10**4, min(rounds, 3))],
    )


if __name__ == "__main__":
    main()
