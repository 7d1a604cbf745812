"""`jk.newton` against textbook sparse Newton and SciPy's `newton_krylov`; gradients; patterns."""

import re
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import LinearOperator, splu

import jaxkacz as jk
from bench import sparse_systems as systems
from bench.harness import best_times, compiled, seconds, start, table
from bench.scipy_peers import one_blas_thread
from jaxkacz._linear import superlu
from jaxkacz._linear.pattern import Pattern

CASES = {
    "power flow, 100 buses": lambda: systems.power_flow(100),
    "power flow, 200 buses": lambda: systems.power_flow(200),
    "power flow, 1000 buses": lambda: systems.power_flow(1000),
    "power flow, 10⁴ buses": lambda: systems.power_flow(10**4),
    "pipe network, 10⁴ nodes": lambda: systems.pipe_network(10**4),
    "cavity 64², Re = 100": lambda: systems.cavity(64, 100),
    "cavity 64², Re = 1000": lambda: systems.cavity(64, 1000),
    "Bratu 256²": lambda: systems.bratu(256),
    "Brusselator 128²": lambda: systems.brusselator(128),
    "Troesch, 10⁵ points": lambda: systems.troesch(10**5),
}


def textbook_newton(F, x0, args, pattern, tolerance):
    """A coloured Jacobian from JAX, SuperLU at every step, and backtracking."""
    pattern = Pattern(pattern)
    colours, _, places = pattern.compression
    seeds = jnp.asarray(colours == np.arange(colours.max() + 1)[:, None], float)
    residual = jax.jit(F)

    @jax.jit
    def entries(x, args, seeds, places):
        return jax.vmap(jax.linearize(lambda x: F(x, args), x)[1])(seeds).ravel()[places]

    def run(places=jnp.asarray(places)):  # noqa: B008
        x, r = np.asarray(x0), np.asarray(residual(x0, args))
        for _ in range(60):
            size = np.einsum("i,i", r, r) ** 0.5
            if size <= tolerance:
                return x
            values = np.asarray(entries(x, args, seeds, places))
            step = splu(pattern.filled(values)).solve(-r)
            for length in 0.5 ** np.arange(14):
                r = np.asarray(residual(x + length * step, args))
                if np.einsum("i,i", r, r) ** 0.5 < (1 - 1e-4 * length) * size:
                    break
            else:
                return None
            x = x + length * step
        return None

    return run


def afresh(function, x0):
    """A run that has no factors left from the last."""
    program, _ = compiled(function, x0)

    def run():
        superlu._cache.clear()
        return jax.block_until_ready(program())

    return run


def measure(name, problem):
    x0, restore = ravel_pytree(problem.x0)

    def F(x, args, push=0.0):
        return ravel_pytree(problem.F(restore(x), *args))[0] - push

    args, pattern = problem.args, jk.sparsity(F, x0, args=(problem.args,))
    tolerance, method = (
        1e-6 + 1e-8 * float(jnp.linalg.norm(F(x0, args))),
        jk.newton(sparsity=pattern),
    )

    def solve(x, push=0.0):
        return jk.solve(F, x, method, args=(args, push), atol=tolerance)

    runs = {
        "ours": afresh(solve, x0),
        "gradient": afresh(lambda x: jax.grad(lambda push: solve(x, push).x.mean())(0 * x), x0),
        "textbook": textbook_newton(F, x0, args, pattern, tolerance),
    }
    solution = runs["ours"]()
    assert solution.success
    assert np.isfinite(runs["gradient"]()).all()
    if runs["textbook"]() is None:
        del runs["textbook"]
    times = best_times(runs, 30 if x0.size < 5000 else 8)
    theirs = times.get("textbook", np.nan)
    return [
        name,
        f"{x0.size:,}",
        int(solution.steps),
        1e3 * times["ours"],
        theirs / times["ours"],
        times["gradient"] / times["ours"],
    ]


def by_default(name, problem):
    inputs = problem.x0, problem.args
    solve, _ = compiled(lambda x, args: jk.solve(problem.F, x, args=args), *inputs)
    evaluate, _ = compiled(lambda x, args: problem.F(x, *args), *inputs)
    before = best_times({"F": evaluate}, 50)["F"]
    spent, solution = seconds(solve)
    each = (before + best_times({"F": evaluate}, 50)["F"]) / 2
    return [name, jk.Status(int(solution.status)).name, int(solution.steps), spent, spent / each]


def finding(side):
    problem = systems.bratu(side)
    begun = time.perf_counter()
    pattern = Pattern(jk.sparsity(problem.F, problem.x0, args=problem.args))
    colours = pattern.compression.colours.max() + 1
    return [f"{side**2:,}", f"{pattern.size:,}", int(colours), time.perf_counter() - begun]


def preconditioned(side):
    problem, inverse = systems.bratu(side), systems.fast_poisson(side)
    tolerance = 1e-6 + 1e-8 * 6 * side
    method = jk.newton(preconditioner=inverse)
    run, _ = compiled(
        lambda x: jk.solve(problem.F, x, method, args=problem.args, atol=tolerance), problem.x0
    )
    F = jax.jit(lambda x: problem.F(x.reshape(side, side), *problem.args).ravel())
    M = jax.jit(lambda r: inverse(None, r.reshape(side, side)).ravel())
    operator = LinearOperator((side**2, side**2), lambda r: np.array(M(r)), dtype=float)
    options = {"inner_M": operator, "f_tol": tolerance, "tol_norm": np.linalg.norm}

    def newton_krylov(inner):
        with one_blas_thread():
            return scipy.optimize.newton_krylov(
                lambda x: np.array(F(x)), np.zeros(side**2), method=inner, **options
            )

    runs = {"ours": run} | {inner: partial(newton_krylov, inner) for inner in ("lgmres", "gmres")}
    assert run().success
    times = best_times(runs, 2)
    theirs = min(times["lgmres"], times["gmres"])
    return [f"{side}²", times["ours"], theirs, theirs / times["ours"]]


def main():
    options = start(__doc__, only={"default": "", "help": "run the cases whose name matches this"})
    names = [name for name in CASES if re.search(options.only, name)][
        : 1 if options.quick else None
    ]
    rows = (measure(name, CASES[name]()) for name in names)
    heads = ["system", "n", "steps", "time (ms)", "speed-up", "gradient, in solves"]
    table("Against textbook sparse Newton (nan: it failed)", heads, rows)
    if not options.only:
        heads = ["system", "status", "steps", "time (s)", "in evaluations of F"]
        table("The default method", heads, (by_default(name, CASES[name]()) for name in names[2:]))
        sides = [30] if options.quick else [316, 1000]
        table(
            "Finding and colouring Bratu's pattern",
            ["n", "entries", "colours", "time (s)"],
            [finding(side) for side in sides],
        )
        heads = ["grid", "ours (s)", "`newton_krylov` (s)", "speed-up"]
        table(
            "Bratu with a fast Poisson preconditioner",
            heads,
            [preconditioned(32 if options.quick else 1024)],
        )


if __name__ == "__main__":
    main()
