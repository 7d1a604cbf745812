"""Diffrax's Kvaerno5 with our root finder, and with its own."""

from functools import partial
from operator import itemgetter

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench import harness
from jaxkacz.optimistix import root_finder


def robertson(t, y, args):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


def allen_cahn(t, u, args):
    framed = jnp.pad(u, 1, "edge")
    around = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
    return 0.01 * (around - 4 * u) * len(u) ** 2 + u - u**3


def compare(name, field, y0, end, tolerances, method, rounds):
    def integrate(solver, y0):
        controller = diffrax.PIDController(*tolerances)
        term = diffrax.ODETerm(field)
        found = diffrax.diffeqsolve(
            term, solver, 0.0, end, None, y0, stepsize_controller=controller
        )
        return found.ys[-1], found.stats["num_steps"]

    solvers = diffrax.Kvaerno5(root_finder=root_finder(method)), diffrax.Kvaerno5()
    runs, compiling = zip(
        *(harness.compiled(partial(integrate, s), y0) for s in solvers),
        strict=True,
    )
    timed = [min((harness.seconds(run) for _ in range(rounds)), key=itemgetter(0)) for run in runs]
    times, ((ours, our_steps), (theirs, their_steps)) = zip(*timed, strict=True)
    gap = float(jnp.abs(ours - theirs).max())
    steps, seconds = f"{our_steps}; {their_steps}", f"{compiling[0]:.0f}; {compiling[1]:.0f}"
    return name, 1e3 * times[0], 1e3 * times[1], times[1] / times[0], steps, seconds, gap


def main():
    options = harness.start(__doc__)
    side = 12 if options.quick else 64
    axis = (np.arange(side) + 0.5) / side
    u0 = jnp.asarray(0.5 * np.cos(2 * np.pi * axis)[:, None] * np.cos(3 * np.pi * axis) + 0.1)
    sparse = jk.newton(sparsity=jk.sparsity(lambda u: allen_cahn(0, u, None), u0))
    cases = [
        ("Robertson", robertson, jnp.array([1.0, 0, 0]), 1e4, (1e-6, 1e-10), None, 9),
        (f"Allen-Cahn, {side}²", allen_cahn, u0, 0.1, (1e-5, 1e-7), sparse, 1),
    ]
    heads = ["Problem", "Ours, ms", "Diffrax's, ms", "Speed-up", "Steps", "Compiling, s", "Gap"]
    harness.table("Kvaerno5, warm", heads, (compare(*case) for case in cases))


if __name__ == "__main__":
    main()
