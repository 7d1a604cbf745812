"""The library on a GPU: each main path's result against the CPU's, and then timings.

It needs no data files. Without a GPU it runs small sizes on the CPU. A failed check exits with 1.
"""

import argparse
import sys
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkacz as jk
from bench import large_problems as problems
from bench.harness import best_times, compiled, table

# Compiling takes most of the time, so a part that would begin after so many seconds is left out.
CHECKS_END, TIMINGS_END = 240, 420
PARTS = ["float32", "float64", "timings"]


def broyden(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def peak(x, row):
    return x[0] * jnp.exp(-jnp.square((row[0] - x[1]) / x[2])) + x[3] - row[1]


def peaks(count, points, dtype):
    random, times = np.random.default_rng(0), np.linspace(-3, 3, points)
    true = random.uniform([1, -0.5, 0.7, 0], [3, 0.5, 1.5, 1], (count, 4))
    values = jax.vmap(peak, (0, None))(true, (times, 0)) + random.normal(0, 0.05, (count, points))
    return times.astype(dtype), np.asarray(values, dtype), np.array([2, 0, 1, 0.5], dtype)


def fit_peaks(times, values, x0):
    return jax.vmap(lambda y: jk.least_squares(peak, x0, args=((times, y),), tol=1e-3))(values)


def paths(dtype):
    """For each: a function of some arrays, those arrays, and the relative difference allowed.

    Blocks have other sizes on a GPU, so runs under a budget agree only in their rough cost.
    """
    close = 2e-3 if dtype == "float32" else 1e-4
    start, (times, values, x0) = -np.ones(5000, dtype), peaks(1, 100_000, dtype)
    stars, nights = np.indices((200, 10)).reshape(2, -1)
    seen = (1 + stars / 50) * (1 + nights / 9) + np.random.default_rng(0).normal(0, 0.1, 2000)

    def solved(solution):
        return jnp.where(solution.success[..., None], solution.x, jnp.nan)

    def tall_fit(times, values):
        def fit(weight):
            F = jk.stack(jk.rows(peak, (times, values)), lambda x: weight * x)
            return solved(jk.least_squares(F, x0))

        return jnp.stack(jax.jvp(fit, (jnp.full((), 10, dtype),), (jnp.full((), 100, dtype),)))

    def wide_fit(*data):
        F = jk.rows(lambda x, row: x[0][row[0]] * x[1][row[1]] - row[2], data)
        fit = jk.least_squares(F, (jnp.ones(200, dtype), jnp.ones(10, dtype)), tol=0.1)
        return jnp.where(fit.success, fit.residual_norm, jnp.nan)

    def fall(F, x0):
        fit = jk.least_squares(F, x0, max_passes=8)
        return jnp.log(problems.cost(F, x0) / problems.cost(F, fit.x))

    return {
        "RGFBK": (lambda x: solved(jk.solve(broyden, x, jk.rgfbk())), [start[:500]], close),
        "a batch of fits": (lambda *a: solved(fit_peaks(*a)), peaks(64, 50, dtype), 10 * close),
        "CT": (fall, problems.phantom(40, 60, dtype), 0.25),
        "a large root": (lambda x: solved(jk.solve(broyden, x)), [start], close),
        "a tall stack, and its derivative": (tall_fit, [times, values[0]], 10 * close),
        "a wide fit": (wide_fit, [stars, nights, seen.astype(dtype)], close),
        "a network": (fall, problems.poisson_network(24, 2000, dtype), 0.5),
    }


def check(function, inputs, allowed):
    """Without a GPU, both sides are the CPU's, and only a failed solve can show."""
    cpu, program = jax.devices("cpu")[0], jax.jit(function)
    found, expected = (program(*jax.device_put(inputs, side)) for side in (jax.devices()[0], cpu))
    difference = float(
        np.max(abs(np.asarray(found) - np.asarray(expected))) / np.max(abs(expected))
    )
    return [difference, "ok" if difference <= allowed else "FAILED"]


def step_cost(m, seeds, steps=20):
    """RGFBK's step in float32, beside one F, one vjp and one update."""

    def bare(x, seed, count):
        def step(_, x):
            residual, pullback = jax.vjp(broyden, x)
            return x - 1e-3 * pullback(residual)[0]

        return jax.lax.fori_loop(0, count, step, x + 1e-9 * seed.astype(x.dtype))  # each its own

    def ours(x, seed, count):
        return jk.solve(broyden, x, jk.rgfbk(), key=seed, atol=0, max_steps=count).x

    inputs, runs = (-jnp.ones(m, "float32"), jnp.arange(seeds) if seeds > 1 else jnp.int32(0)), {}
    for name, run in (("bare", bare), ("ours", ours)):
        run = jax.vmap(run, (None, 0, None)) if seeds > 1 else run
        program = jax.jit(run).lower(*inputs, steps).compile()
        runs |= {(name, count): partial(program, *inputs, count) for count in (steps, 2 * steps)}
    times = best_times(runs, 3)
    each = {
        name: (times[name, 2 * steps] - times[name, steps]) / steps for name in ("bare", "ours")
    }
    return [f"{m:,}", seeds, 1e3 * each["bare"], 1e3 * each["ours"], each["ours"] / each["bare"]]


def batch_of_fits(count):
    run, _ = compiled(fit_peaks, *jax.device_put(peaks(count, 100, "float32")))
    return [f"{count:,}", int(run().success.sum()), 1e3 * best_times({0: run}, 3)[0]]


def against_lbfgs(name, build, iterations):
    """The time to the cost that Optax's L-BFGS has after so many iterations."""
    F, x0 = build()
    residuals, start = problems.in_real_vector(F, x0)

    def lbfgs(F, start):
        def cost(vector):
            return jnp.sum(jnp.square(residuals(F, vector)))

        def step(_, carry):
            value, gradient = optax.value_and_grad_from_state(cost)(carry[0], state=carry[1])
            move, state = optax.lbfgs().update(
                gradient, carry[1], carry[0], value=value, grad=gradient, value_fn=cost
            )
            return carry[0] + move, state

        return cost(jax.lax.fori_loop(0, iterations, step, (start, optax.lbfgs().init(start)))[0])

    def ours(passes):
        return jk.least_squares(F, x0, max_passes=passes).residual_norm ** 2

    with jax.default_matmul_precision("highest"):
        peer, _ = compiled(lbfgs, F, start)
    target = float(peer())
    passes = next((p for p in (1, 2, 3, 4, 6, 8, 12, 20) if ours(p) <= target), None)
    times = best_times({"peer": peer, "ours": partial(ours, passes or 20)}, 2)
    return [
        name,
        target,
        passes or "over 20",
        1e3 * times["ours"],
        times["peer"] / times["ours"] if passes else "–",
    ]


def large_cases(has_gpu):
    sizes = [(256, 360), (512, 128, 1000), (32, 20_000), (200_000, 1000)]
    if not has_gpu:
        sizes = [(40, 60), (48, 16, 100), (24, 800), (12_000, 600)]
    return [
        ("CT", partial(problems.phantom, *sizes[0]), 20),
        ("ptychography", partial(problems.speckle, *sizes[1]), 20),
        ("network", partial(problems.poisson_network, *sizes[2]), 1000 if has_gpu else 30),
        ("phase retrieval", partial(problems.phase_retrieval, *sizes[3]), 15),
    ]


def table_until(deadline, title, heads, jobs):
    """Each job gives a row. One that would begin after the deadline is left out."""
    rows = [job() for job in jobs if time.perf_counter() < deadline]
    left_out = len(jobs) - len(rows)
    table(title + (f" ({left_out} left out for time)" if left_out else ""), heads, rows)
    return rows


def checks_pass(dtypes, deadline):
    def checked(name, dtype):
        return [name, dtype, *check(*by_dtype[dtype][name])]

    by_dtype = {dtype: paths(dtype) for dtype in dtypes}
    jobs = [partial(checked, name, dtype) for name in by_dtype[dtypes[0]] for dtype in dtypes]
    heads = ["path", "dtype", "difference", "verdict"]
    return all(row[-1] == "ok" for row in table_until(deadline, "Against the CPU", heads, jobs))


def print_timings(has_gpu, deadline):
    sizes = (
        [(10**6, 1), (10**7, 1), (10**8, 1), (1000, 1024)] if has_gpu else [(10**4, 1), (100, 64)]
    )
    heads = ["m", "seeds", "bare step (ms)", "RGFBK step (ms)", "in bare steps"]
    table_until(deadline, "RGFBK, float32", heads, [partial(step_cost, *size) for size in sizes])
    jobs = [partial(batch_of_fits, 100_000 if has_gpu else 1000)]
    table_until(deadline, "A batch of fits, float32", ["fits", "successes", "time (ms)"], jobs)
    heads = ["problem", "Σr²", "passes", "time (ms)", "speed-up"]
    jobs = [partial(against_lbfgs, *case) for case in large_cases(has_gpu)]
    table_until(deadline, "Against Optax's L-BFGS", heads, jobs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--no-limit", action="store_true", help="leave nothing out for lack of time"
    )
    parser.add_argument("--only", choices=PARTS, help="the checks in one precision, or the timings")
    options, begun = parser.parse_args(), time.perf_counter()
    parts = [options.only] if options.only else PARTS
    origin = np.inf if options.no_limit else begun
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.ConvergenceWarning)
    device = jax.devices()[0]
    has_gpu = device.platform == "gpu"
    print(f"Device: {device.platform} ({device.device_kind}); JAX {jax.__version__}.")
    print("" if has_gpu else "There is no GPU here, so these are small sizes on the CPU.\n")

    dtypes = [part for part in parts if part != "timings"]
    passed = not dtypes or checks_pass(dtypes, origin + CHECKS_END)
    if "timings" in parts:
        print_timings(has_gpu, origin + TIMINGS_END)
    print(f"It took {time.perf_counter() - begun:.0f} s.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
