"""Fits of an ODE that Diffrax integrates, against Optimistix's LM on the same F."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxkacz as jk
from bench.harness import best_times, compiled, start, table


def predators(t, y, p):
    return jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])])


def epidemic(t, y, p):
    infected, onset = p[0] * y[0] * y[2], p[1] * y[1]
    return jnp.stack([-infected, infected - onset, onset - p[2] * y[2]])


# The field, its start, its true parameters, the last time, and the noise.
MODELS = {
    "Lotka-Volterra": (predators, [2.0, 1.0], [1.1, 0.4, 0.3, 0.9], 12, 0.1),
    "SEIR": (epidemic, [0.99, 0.0, 0.01], [0.6, 0.25, 0.15], 60, 0.005),
}
# Diffrax's default has reverse mode alone, and Optimistix must be told so.
ADJOINTS = {
    "default": (diffrax.RecursiveCheckpointAdjoint(), "bwd"),
    "`ForwardMode`": (diffrax.ForwardMode(), "fwd"),
}


def measure(name, adjoint_name, rounds):
    field, y0, true, end, noise = MODELS[name]
    (adjoint, mode), random = ADJOINTS[adjoint_name], np.random.default_rng(0)

    def F(p, seen):
        return (
            diffrax.diffeqsolve(
                diffrax.ODETerm(field),
                diffrax.Tsit5(),
                *(0, end, 0.1, jnp.array(y0), p),
                saveat=diffrax.SaveAt(ts=np.linspace(0, end, 40)),
                stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
                adjoint=adjoint,
                throw=False,
            ).ys
            - seen
        )

    exact = F(jnp.array(true), 0.0)
    seen = exact + noise * random.normal(size=exact.shape)
    inputs = jnp.array(true * random.uniform(0.8, 1.2, len(true))), seen

    @jax.jit
    def theirs(x0, y, tolerance):
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
        return optimistix.least_squares(F, solver, x0, y, options={"jac": mode}).value

    def race(tol, excess):
        """The peer gets its loosest tolerance that leaves no more than this share of the cost."""
        ours = compiled(lambda x0, y: jk.least_squares(F, x0, args=y, tol=tol), *inputs)[0]
        fit = ours()
        assert fit.success
        limit = fit.residual_norm**2 * (1 + excess)
        peers = (partial(theirs, *inputs, tolerance) for tolerance in 10.0 ** -np.arange(2, 12))
        peer = next(run for run in peers if jnp.sum(F(run(), seen) ** 2) <= limit)
        times = best_times({"ours": ours, "theirs": peer}, rounds)
        return 1e3 * times["ours"], times["theirs"] / times["ours"]

    return [name, adjoint_name, *race(1e-3, 1e-6 / exact.size), *race(None, 1e-13)]


def main():
    quick = start(__doc__).quick
    cases = [(name, adjoint) for name in MODELS for adjoint in ADJOINTS][: 1 if quick else None]
    table(
        "ODE fits",
        ["model", "adjoint", "`tol=1e-3` (ms)", "speed-up", "no `tol` (ms)", "speed-up"],
        [measure(*case, 1 if quick else 20) for case in cases],
    )


if __name__ == "__main__":
    main()
