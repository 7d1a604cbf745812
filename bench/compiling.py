"""The default call inside the user's `jit`, against Optimistix; and a warm call outside `jit`."""

from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

import jaxkacz as jk
from bench.harness import best_times, seconds, start, table


def root(n):
    """Ours, theirs, and their arguments."""
    problem = jk.problems.broyden(n)
    iterative = {"linear_solver": lineax.GMRES(1e-2, 0)} if n > 100 else {}
    solver = optimistix.Newton(1e-8, 1e-8, **iterative)

    def theirs(x0):
        return optimistix.root_find(lambda x, _: problem.F(x), solver, x0, throw=False).value

    return (lambda x0: jk.solve(problem.F, x0).x), theirs, (problem.x0,)


def fit(points):
    t, solver = np.linspace(0, 5, points), optimistix.LevenbergMarquardt(1e-8, 1e-8)
    y = 3 * np.exp(-1.2 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, points)

    def F(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    def theirs(x0, y):
        return optimistix.least_squares(F, solver, x0, y, throw=False).value

    return (lambda x0, y: jk.least_squares(F, x0, args=y).x), theirs, (jnp.ones(3), jnp.array(y))


CASES = {
    "`solve`, Broyden, n = 10": (root, 10),
    "`least_squares`, 3 unknowns, 30 points": (fit, 30),
    "`solve`, Broyden, n = 10⁴": (root, 10**4),
}


def inside_jit(make, size, rounds):
    """Each round has a new size, so that no cache has seen its program. The given one is last."""
    compiling = []
    for extra in reversed(range(rounds)):
        *calls, arguments = make(size + extra)
        times, programs = zip(
            *(seconds(lambda c=c, a=arguments: jax.jit(c).lower(*a).compile()) for c in calls),
            strict=True,
        )
        compiling.append(times)
    np.testing.assert_allclose(*(program(*arguments) for program in programs), rtol=1e-5)
    runs = {side: partial(program, *arguments) for side, program in enumerate(programs)}
    (ours, theirs), warm = np.min(compiling, axis=0), best_times(runs, 50 * rounds)
    kernels = [program.as_text().count(" fusion(") for program in programs]
    return [*kernels, ours, ours / theirs, 1e3 * warm[0], warm[0] / warm[1]]


def warm_call(n):
    problem = jk.problems.h_equation(n)
    F, x0, args = problem.F, problem.x0, problem.args
    inside = jax.jit(lambda x, args: jk.solve(F, x, args=args))
    runs = {
        "outside": lambda: jk.solve(F, x0, args=args),
        "inside": lambda: inside(x0, args),
        "trace": lambda: jax.make_jaxpr(lambda x: F(x, *args))(x0) and None,
    }
    times = {name: 1e3 * time for name, time in best_times(runs, 300).items()}
    return [n, *times.values(), times["outside"] - times["inside"] - times["trace"]]


def main():
    rounds = 1 if start(__doc__).quick else 4
    table(
        "Inside `jit`",
        ["call", "kernels", "its kernels", "compile (s)", "over its", "warm (ms)", "over its"],
        [[name, *inside_jit(*case, rounds)] for name, case in CASES.items()],
    )
    table(
        "H-equation, default method: a warm call (ms)",
        ["n", "outside `jit`", "inside `jit`", "one trace of F", "the rest"],
        [warm_call(20)],
    )


if __name__ == "__main__":
    main()
