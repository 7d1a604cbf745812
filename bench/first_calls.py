"""Small problems, as Optimistix and we solve them. As a script it times the first call of one."""

import sys
import time

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

import jaxkacz as jk


def root(n):
    """Ours, theirs, and their arguments."""
    problem = jk.problems.broyden(n)
    iterative = {"linear_solver": lineax.GMRES(1e-2, 0)} if n > 100 else {}
    solver = optimistix.Newton(1e-8, 1e-8, **iterative)

    def theirs(x0):
        return optimistix.root_find(lambda x, _: problem.F(x), solver, x0, throw=False).value

    return (lambda x0: jk.solve(problem.F, x0).x), theirs, (problem.x0,)


def _fits(ours, theirs, x0, y):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return (
        lambda x0, y: jk.least_squares(ours, x0, args=y).x,
        lambda x0, y: optimistix.least_squares(theirs, solver, x0, y, throw=False).value,
        (jnp.array(x0), jnp.array(y)),
    )


def fit(points):
    t = np.linspace(0, 5, points)
    y = 3 * np.exp(-1.2 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, points)

    def F(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    return _fits(F, F, np.ones(3), y)


def nested_fit(points):
    """A worm-like chain's force at each length is the root of its law."""

    def length(force, p):
        return p[1] * (1 - 0.5 * jnp.sqrt(4.11 / (force * p[0])) + force / p[2])

    forces = np.geomspace(0.2, 30, points)
    lengths = np.asarray(length(forces, [45, 16.5, 1200]))

    def misfit(find_root):
        def force_at(seen, p):
            return jnp.exp(find_root(lambda log, _=None: length(jnp.exp(log), p) - seen))

        return lambda p, y: jax.vmap(force_at, (0, None))(lengths, p) - y

    def by_bisection(f):
        solver, ends = optimistix.Bisection(1e-12, 1e-12), {"lower": -9.0, "upper": 9.0}
        return optimistix.root_find(f, solver, 0.0, options=ends, throw=False).value

    y = forces + np.random.default_rng(0).normal(0, 0.1, points)
    ours = misfit(lambda f: jk.solve(f, 0.0).x)
    return _fits(ours, misfit(by_bisection), np.array([40.0, 16, 1500]), y)


FIRST_CALLS = {
    "`solve`, Broyden, n = 10": (root, 10),
    "`least_squares`, 3 unknowns, 30 points": (fit, 30),
    "the same with a root at each of 200 points": (nested_fit, 200),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    make, size = list(FIRST_CALLS.values())[int(sys.argv[1])]
    *calls, arguments = make(size)
    began = time.perf_counter()
    found = np.asarray(calls[int(sys.argv[2])](*arguments))
    print(time.perf_counter() - began, *found)
