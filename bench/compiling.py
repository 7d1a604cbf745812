"""Easy solves against Optimistix's: first calls, compiling and running under `jit`, and batches."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxkacz as jk
from bench.first_calls import FIRST_CALLS, fit, root
from bench.harness import best_times, seconds, start, table


def loaded_roots(F, method=None):
    """Ours and theirs, as functions of the start and a load."""
    solver = optimistix.Newton(1e-8, 1e-8)
    return (
        lambda x0, load: jk.solve(F, x0, method, args=(load,)).x,
        lambda x0, load: optimistix.root_find(F, solver, x0, load, throw=False).value,
    )


def local_gradient(n):
    problem = jk.problems.broyden(n)
    calls = loaded_roots(lambda x, load: problem.F(x) - load, jk.local())
    gradients = (jax.grad(lambda load, f=f: f(problem.x0, load).sum()) for f in calls)
    return *gradients, (jnp.linspace(-0.1, 0.1, n),)


def kepler(members):
    random = np.random.default_rng(0)
    mean, eccentricity = jnp.array(random.uniform((0, 0), (2 * np.pi, 0.9), (members, 2)).T)
    calls = loaded_roots(lambda angle, load: angle - load[1] * jnp.sin(angle) - load[0])
    return *map(jax.vmap, calls), (mean, (mean, eccentricity))


def dense_systems(members, n=10):
    random = np.random.default_rng(0)
    matrices = jnp.array(np.eye(n) + random.normal(0, 0.3 / n**0.5, (members, n, n)))
    calls = loaded_roots(lambda x, load: load[0] @ x + 0.5 * jnp.tanh(x) - load[1])
    loads = matrices, jnp.array(random.normal(size=(members, n)))
    return *map(jax.vmap, calls), (jnp.zeros((members, n)), loads)


CASES = {
    "`solve`, Broyden, n = 10": (root, 10),
    "the gradient of `jk.local()` on that": (local_gradient, 10),
    "`least_squares`, 3 unknowns, 30 points": (fit, 30),
    "`solve`, Broyden, n = 10⁴": (root, 10**4),
    "Kepler's equation, 10⁵ times": (kepler, 10**5),
    "5000 dense systems of 10": (dense_systems, 5000),
}


def first_call(case, rounds):
    """Each side in a new process."""

    def run(side):
        command = [sys.executable, "-m", "bench.first_calls", str(case), str(side)]
        return np.array(subprocess.check_output(command).split(), float)

    ours, theirs = np.min([[run(side) for side in (0, 1)] for _ in range(rounds)], axis=0)
    np.testing.assert_allclose(ours[1:], theirs[1:], rtol=1e-5)
    return [ours[0], ours[0] / theirs[0]]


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
    np.testing.assert_allclose(*(program(*arguments) for program in programs), rtol=1e-5, atol=1e-8)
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
    rounds = 1 if start(__doc__).quick else 2
    table(
        "The first call outside `jit`",
        ["call", "time (s)", "over its"],
        [[name, *first_call(case, rounds)] for case, name in enumerate(FIRST_CALLS)],
    )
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
