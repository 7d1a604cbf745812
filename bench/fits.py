"""Fits by rows: against one evaluation of F, against peers, as m grows, and under `vmap`."""

import itertools
import logging
import re
import sys
import time
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import lax

import jaxkacz as jk
from bench import fit_systems
from bench.harness import best_times, compiled, seconds, start, table
from bench.peers import optimistix_stepper

TOL = 1e-2
CASES = {
    "saturating, exact": (fit_systems.saturating, 0),
    "curve, exact": (fit_systems.curve, 0),
    "saturating, noisy": (fit_systems.saturating, 0.1),
    "curve, noisy": (fit_systems.curve, 0.1),
    "phase retrieval, noisy": (fit_systems.phase_retrieval, 0.1),
    "categories, noisy": (fit_systems.categories, 0.1),
}


@jax.jit
def normal_equations(F, x):
    def add(totals, data):
        rows, jacobian = jax.vmap(jax.value_and_grad(F.f), (None, 0))(x, data)
        return (totals[0] + jacobian.T @ jacobian, totals[1] + rows @ jacobian), None

    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, 2000, *leaf.shape[1:]), F.data)
    return lax.scan(add, (jnp.zeros((len(x), len(x))), jnp.zeros_like(x)), chunks)[0]


@jax.jit
def gauss_newton_step(F, x):
    return x - jnp.linalg.solve(*normal_equations(F, x))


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


def peers(F, x0):
    """Each is `run(visit)`, and calls `visit` at every x that it reaches."""
    residual = jax.jit(lambda F, x: F(x))
    jacobian = jax.jit(lambda F, x: jax.vmap(jax.grad(F.f), (None, 0))(x, F.data))
    slope = jax.jit(jax.value_and_grad(lambda x, F: jnp.sum(F(x) ** 2) / 2))

    def gauss_newton(visit):
        x = x0
        while True:
            x = visit(gauss_newton_step(F, x))

    def trust_region(visit):
        scipy.optimize.least_squares(
            lambda x: np.asarray(residual(F, visit(x))),
            x0,
            lambda x: np.asarray(jacobian(F, x)),
            x_scale="jac",
            ftol=None,
            xtol=None,
            gtol=1e-15,
        )

    def lbfgs(visit):
        options = {"maxcor": 30, "ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            lambda x: jax.device_get(slope(visit(x), F)),
            x0,
            jac=True,
            method="L-BFGS-B",
            options=options,
        )

    begin, advance = optimistix_stepper(optimistix.LevenbergMarquardt(0, 0), lambda x, F: F(x))

    def marquardt(visit):
        x, state = x0, begin(x0, F)
        while True:
            x, state = advance(x, state, F)
            visit(x)

    found = {
        "Gauss-Newton in chunks": gauss_newton,
        "SciPy L-BFGS-B": lbfgs,
        "SciPy `least_squares`": trust_region,
    }
    # Its dense QR of all rows takes minutes a step at the larger n.
    return found | ({"Optimistix LM": marquardt} if len(x0) <= 64 else {})


def time_to_arrive(run, is_near, limit):
    visits = itertools.count()

    def visit(x):
        if is_near(x):
            raise StopIteration(time.perf_counter() - begun)
        if next(visits) and time.perf_counter() > begun + limit:
            raise StopIteration(np.inf)
        return x

    begun = time.perf_counter()
    try:
        run(visit)
    except StopIteration as stop:
        return stop.value
    return np.inf


def nlsq_timer(F, x0, is_near):
    """It cannot be interrupted, so it is run with more and more evaluations until it arrives."""
    import nlsq

    logging.disable(logging.WARNING)  # it reports every step
    solver = nlsq.LeastSquares()

    def residual(x, inputs, values):
        return jk.rows(F.f, (inputs, values))(x)

    def run(most):
        options = {"ftol": 0, "xtol": 0, "gtol": 1e-15, "x_scale": "jac", "max_nfev": most}
        return solver.least_squares(residual, np.asarray(x0), args=F.data, **options).x

    def timer(limit):
        for most in range(2, 30):
            spent, x = seconds(partial(run, most))
            if is_near(x) or spent > limit:
                break
        return spent if is_near(x) else np.inf

    return timer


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


def small_fits(count):
    random, times = np.random.default_rng(0), np.linspace(-3, 3, 100)

    def F(x, values):
        return x[0] * jnp.exp(-(((times - x[1]) / x[2]) ** 2)) + x[3] - values

    true = random.uniform([1, -0.5, 0.7, 0], [3, 0.5, 1.5, 1], (count, 4))
    values, x0 = (
        jax.vmap(F, (0, None))(true, 0) + 0.05 * random.normal(size=(count, 100)),
        jnp.array([2, 0, 1, 0.5]),
    )
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    fits = {
        "ours": lambda v: jk.least_squares(F, x0, args=v).x,
        "theirs": lambda v: optimistix.least_squares(F, solver, x0, v, throw=False).value,
    }
    runs = {name: compiled(jax.vmap(fit), values)[0] for name, fit in fits.items()}
    np.testing.assert_allclose(runs["ours"](), runs["theirs"](), atol=1e-6)
    best = best_times(runs)
    return [count, 1e3 * best["ours"], 1e3 * best["theirs"], best["theirs"] / best["ours"]]


WHOLE = {
    "peak": (
        lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
        [3, 5, 1, 1],
        [2, 4.5, 1.5, 0],
    ),
    "two sines": (
        lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]) + p[3] * jnp.sin(p[4] * t + p[5]),
        [1.5, 1.1, 0.3, 1.2, 2.7, 0.4],
        [1, 1.15, 0, 1, 2.65, 0],
    ),
}


def whole_fit(name, m):
    """F as one function, and not by rows."""
    (model, true, x0), times = WHOLE[name], jnp.linspace(0, 10, m)
    data = times, model(np.array(true), times) + 0.1 * np.random.default_rng(0).normal(size=m)

    def F(x, data):
        return model(x, data[0]) - data[1]

    solver = optimistix.LevenbergMarquardt(1e-5, 1e-5)
    fits = {
        "ours": lambda x, data: jk.least_squares(F, x, args=(data,), tol=1e-3).x,
        "theirs": lambda x, data: optimistix.least_squares(F, solver, x, data).value,
    }
    runs = {side: compiled(fit, jnp.array(x0, float), data)[0] for side, fit in fits.items()}
    np.testing.assert_allclose(runs["ours"](), runs["theirs"](), atol=1e-4)
    best = best_times(runs, 9)
    return [name, f"{m:,}", 1e3 * best["ours"], best["theirs"] / best["ours"]]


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
        [measure(name, m, not options.alone) for name in CASES if re.search(options.only, name)],
    )
    if not options.only:
        table(
            "The noisy curve",
            ["m", "time (ms)", "over the first", "work memory (MB)"],
            growth([m, 10 * m]),
        )
        sizes = [300] if options.quick else [300, 10**4, 300_000]
        table(
            "F given whole, against Optimistix's LM",
            ["curve", "m", "time (ms)", "speed-up"],
            [whole_fit(name, m) for name in WHOLE for m in sizes],
        )
        heads = ["fits", "ours (ms)", "Optimistix LM (ms)", "speed-up"]
        table(
            "100 points and 4 parameters, under `vmap`",
            heads,
            [small_fits(8 if options.quick else 1024)],
        )


if __name__ == "__main__":
    main()
