"""What an RGFBK step costs beyond its one F and one vjp, and how a solve grows with m."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

import jaxkacz as jk
from bench.harness import best_times, compiled, seconds, start, table
from jaxkacz import problems


def hand_written_loop(F, steps, weigh):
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


def broyden_steps(m, rounds):
    """Solves of 100 steps, so setting up and stopping are charged too."""
    problem, steps = problems.broyden(m), {"bare": 100, "plain": 2, True: 100, False: 100}
    programs = {
        "bare": hand_written_loop(problem.F, steps["bare"], lambda residual, _: residual),
        "plain": hand_written_loop(problem.F, steps["plain"], plain_selection),
    }
    for exact in (True, False):
        method = jk.rgfbk(exact=exact)
        programs[exact] = partial(jk.solve, problem.F, method=method, max_steps=steps[exact])
    runs = {name: compiled(program, problem.x0)[0] for name, program in programs.items()}
    assert runs[True]().steps == runs[False]().steps == 100
    cost = {name: time / steps[name] for name, time in best_times(runs, rounds).items()}
    ratios = [cost[name] / cost["bare"] for name in (True, False, "plain")]
    return [f"{m:,}", 1e3 * cost["bare"], *ratios]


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
    quick = start(__doc__).quick
    rounds = 1 if quick else 5
    # First, since a child process inherits its parent's peak memory.
    table(
        "Broyden, default method",
        ["m", "steps", "compile (s)", "solve (s)", "peak host memory (GB)", "time over the first"],
        growth([1000] if quick else [10**6, 10**7]),
    )
    table(
        "Broyden: one step, in bare steps",
        ["m", "bare step (ms)", "exact", "`exact=False`", "`choice` + `top_k`"],
        [broyden_steps(m, rounds) for m in ([1000] if quick else [10**4, 10**6])],
    )
    table(
        "Broyden, `rgfbk` alone, over seeds",
        ["m", "solved", "fewest steps", "most steps"],
        [reliability(m, 20) for m in ([1000] if quick else [10**4, 10**5, 10**6])],
    )
    table(
        "Dense H-equation",
        ["m", "steps", "kernel product (ms)", "products a step"],
        [kernel_products(200 if quick else 10**4, min(rounds, 3))],
    )


if __name__ == "__main__":
    main()
