"""One fit whose F is a single function, against Optimistix's Levenberg-Marquardt."""

import jax.numpy as jnp
import numpy as np
import optimistix

import jaxkacz as jk
from bench.harness import best_times, compiled, start, table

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
    sizes = [300] if start(__doc__).quick else [300, 10**4, 300_000]
    rows = [whole_fit(name, m) for name in WHOLE for m in sizes]
    table("F given whole", ["curve", "m", "time (ms)", "speed-up"], rows)


if __name__ == "__main__":
    main()
