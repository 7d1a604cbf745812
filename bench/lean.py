"""`local` and `anderson` inside `value_and_grad` of a `scan` in float32, against Optimistix."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

import jaxkacz as jk
from bench.harness import best_times, compiled, start, table

STEPS = 20


def implicit_euler(n):
    """The Allen-Cahn equation on a ring. F takes the last state and the parameters."""

    def F(u, args):
        before, rate = args
        return u - before - 0.1 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1) + rate * (u - u**3))

    first = np.random.default_rng(0).uniform(-1, 1, n).astype("f")
    return F, first, np.float32(1), lambda before: before


def equilibrium_layer(n):
    def F(z, args):
        before, weights = args
        return jnp.tanh(weights @ z + before) - z

    random = np.random.default_rng(0)
    weights = (0.5 * random.normal(size=(n, n)) / n**0.5).astype("f")
    return F, random.normal(size=n).astype("f"), weights, jnp.zeros_like


def by_newton(F, x0, args, atol):
    solver = optimistix.Newton(0, atol, norm=optimistix.two_norm, cauchy_termination=True)
    return optimistix.root_find(F, solver, x0, args, throw=False).value


def by_iteration(F, x0, args, atol):
    solver = optimistix.FixedPointIteration(0, atol, norm=optimistix.two_norm)
    return optimistix.fixed_point(lambda x, a: x + F(x, a), solver, x0, args, throw=False).value


CASES = {
    "implicit Euler, `local`": (implicit_euler, jk.local(), by_newton),
    "equilibrium layer, `anderson`": (equilibrium_layer, jk.anderson(), by_iteration),
}


def measure(make, method, peer, n):
    F, first, parameters, guess = make(n)
    atol = 1e-5 * n**0.5

    def ours(F, x0, args, atol):
        return jk.solve(F, x0, method, args=(args,), atol=atol).x

    def program(solve):
        def loss(parameters):
            def advance(before, _):
                return solve(F, guess(before), (before, parameters), atol), None

            return jnp.sum(lax.scan(advance, first, length=STEPS)[0] ** 2)

        jax.clear_caches()
        return compiled(jax.value_and_grad(loss), parameters)

    (own, own_compile), (other, other_compile) = program(ours), program(peer)
    for found, expected in zip(own(), other(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-2 * np.abs(expected).max())
    times = best_times({"ours": own, "theirs": other}, 30 if n < 500 else 3)
    warm = 1e3 * times["ours"], times["ours"] / times["theirs"]
    return [n, own_compile, own_compile / other_compile, *warm]


def main():
    options = start(__doc__, float64=False, only={"default": "", "help": "run the matching cases"})
    measure(*next(iter(CASES.values())), 3)  # the first program of a process pays for imports
    rows = [
        [name, *measure(*case, n)]
        for name, case in CASES.items()
        for n in ((4,) if options.quick else (6, 32, 128, 1000))
        if re.search(options.only, f"{name} {n}")
    ]
    table(
        f"{STEPS} solves and their gradient",
        ["solve", "n", "compile (s)", "over Optimistix's", "warm (ms)", "over Optimistix's"],
        rows,
    )


if __name__ == "__main__":
    main()
