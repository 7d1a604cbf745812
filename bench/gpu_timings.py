"""For `bench.gpu`: warm times, which are of small sizes if there is no GPU."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkacz as jk
from bench import large_problems as problems
from bench.gpu_checks import broyden, fit_peaks, fit_sightings, peak, peaks, ring_roots, sightings
from bench.harness import best_times, compiled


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
    return [1e3 * each["bare"], 1e3 * each["ours"], each["ours"] / each["bare"]]


def whole_call(function, build):
    """It must succeed, in every member."""
    run, compiling = compiled(function, *jax.device_put(build()))
    result = run()
    if not np.all(result.success if isinstance(result, jk.Solution) else np.isfinite(result)):
        return ["FAILED: no success"]
    return [1e3 * best_times({0: run}, 3)[0], compiling]


def whole_calls(has_gpu):
    def large_root(x0):
        return jk.solve(broyden, x0)

    def tall_fit(times, values, x0):
        return jk.least_squares(jk.rows(peak, (times, values[0])), x0, tol=0.1)

    def loads():
        return [np.random.default_rng(0).normal(size=(members, 16)).astype("f")]

    members, m = (10**5, 10**7) if has_gpu else (1000, 10**5)
    calls = {
        f"{members:,} fits of a peak to 100 points": (fit_peaks, partial(peaks, members, 100, "f")),
        f"{members:,} roots of 16 unknowns": (ring_roots, loads),
        f"Broyden's function, m = {m:,}": (large_root, lambda: [-np.ones(m, "f")]),
        f"a peak fitted to {m:,} rows": (tall_fit, partial(peaks, 1, m, "f")),
        f"{members:,} points seen by 200 cameras": (
            fit_sightings,
            partial(sightings, members, 200, "f"),
        ),
    }
    return {name: partial(whole_call, *call) for name, call in calls.items()}


def against_lbfgs(build, iterations):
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
        target,
        passes or "over 20",
        1e3 * times["ours"],
        times["peer"] / times["ours"] if passes else "–",
    ]


def large_fits(has_gpu):
    sizes = [(256, 360), (512, 128, 1000), (32, 20_000), (200_000, 1000)]
    if not has_gpu:
        sizes = [(40, 60), (48, 16, 100), (24, 800), (12_000, 600)]
    cases = {
        "CT": (partial(problems.phantom, *sizes[0]), 20),
        "ptychography": (partial(problems.speckle, *sizes[1]), 20),
        "network": (partial(problems.poisson_network, *sizes[2]), 1000 if has_gpu else 30),
        "phase retrieval": (partial(problems.phase_retrieval, *sizes[3]), 15),
    }
    return {name: partial(against_lbfgs, *case) for name, case in cases.items()}


def tables(has_gpu):
    """For each, its title, its heads, and the job for each row."""
    sizes = [(10**6, 1), (10**8, 1), (1000, 1024)] if has_gpu else [(10**4, 1), (100, 64)]
    steps = {f"m = {m:,}, seeds = {seeds}": partial(step_cost, m, seeds) for m, seeds in sizes}
    return [
        ("RGFBK, float32", ["size", "bare step (ms)", "RGFBK step (ms)", "in bare steps"], steps),
        ("The default, float32", ["call", "time (ms)", "compile (s)"], whole_calls(has_gpu)),
        (
            "Against Optax's L-BFGS",
            ["problem", "Σr²", "passes", "time (ms)", "speed-up"],
            large_fits(has_gpu),
        ),
    ]
