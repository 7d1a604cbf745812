"""Up to which size factoring J is faster than iterating, for a solve with its gradient."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench.harness import best_times, start, table
from bench.systems import bent
from jaxkacz._linear import dense
from jaxkacz._methods import ladders


def ratios(n, conditions):
    def total(matrix, target):
        return jk.solve(bent, jnp.zeros(n), jk.accelerated(), args=((matrix, target),)).x.sum()

    def system(condition):
        random = np.random.default_rng(0)
        left, _, right = np.linalg.svd(random.normal(size=(n, n)))
        matrix = jnp.asarray(left * np.geomspace(1, 1 / condition, n) @ right)
        return matrix, bent(random.uniform(1, 2, n), (matrix, 0))

    programs = {}
    for name, limit in {"dense": n, "iterative": 0}.items():
        with (
            mock.patch.object(dense, "SMALL", limit),
            mock.patch.object(ladders, "_MODERATE", limit),
        ):
            programs[name] = jax.jit(jax.grad(total, 1)).lower(*system(1)).compile()
        jax.clear_caches()
    row = [n]
    for inputs in map(system, conditions):
        times = best_times(
            {name: lambda p=p, inputs=inputs: p(*inputs) for name, p in programs.items()}
        )
        row.append(times["iterative"] / times["dense"])
    return row


def main():
    quick, conditions = start(__doc__).quick, (2, 30, 1000)
    table(
        "Q(x + 0.3 tanh x) = b: the iterative ladder's time over the dense one's, by cond(Q)",
        ["n", *conditions],
        [ratios(n, conditions) for n in ([8] if quick else [32, 64, 128])],
    )


if __name__ == "__main__":
    main()
