"""`jit(vmap(...))` of small fits and roots, against Optimistix at the same accuracy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxkacz as jk
from bench import family_problems
from bench.harness import best_times, compiled, start, table

ACROSS, DOWN = (axis.ravel() for axis in np.meshgrid(np.arange(7.0), np.arange(7.0)))
ECHOES = np.linspace(0.05, 3, 16)


def spot(p):
    return p[0] * jnp.exp(-((ACROSS - p[1]) ** 2 + (DOWN - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def voxel(p):
    return p[0] * jnp.exp(-p[1] * ECHOES) + p[2] * jnp.exp(-p[3] * ECHOES)


def fits(model, low, high, guess, noise):
    def draw(random, count):
        exact = np.asarray(jax.vmap(model)(random.uniform(low, high, (count, len(low)))))
        return np.tile(guess, (count, 1)), exact + noise * random.normal(size=exact.shape)

    return (lambda p, values: model(p) - values), draw


def draw_kinetics(random, count):
    before = random.uniform([0.5, 0, 0], [1, 3e-5, 0.5], (count, 3))
    return before, (before, 10 ** random.uniform(-3, 0, count))


def draw_orbits(random, count):
    mean = random.uniform(0, 2 * np.pi, count)
    return mean, (mean, random.uniform(0, 0.8, count))


def draw_arms(random, count):
    true = random.uniform(0.3, 1.3, (count, 6))
    return true + random.uniform(-0.2, 0.2, true.shape), jax.vmap(family_problems.hand)(true)


SPOTS = fits(spot, [50, 2.5, 2.5, 0.9, 5], [150, 3.5, 3.5, 1.5, 15], [80.0, 3, 3, 1.2, 8], 3.0)
VOXELS = fits(voxel, [0.3, 2, 0.3, 0.2], [1, 6, 1, 0.8], [0.5, 4, 0.5, 0.4], 0.02)
# F, how to draw members, how many, and the options of a fit.
BATCHES = {
    "spots, `tol=1e-3`": (*SPOTS, 20_000, {"tol": 1e-3}),
    "spots": (*SPOTS, 20_000, {}),
    "voxels, `tol=1e-3`": (*VOXELS, 10_000, {"tol": 1e-3}),
    "voxels": (*VOXELS, 10_000, {}),
    "kinetics": (family_problems.kinetics, draw_kinetics, 100_000, None),
    "Kepler": (lambda E, a: E - a[1] * jnp.sin(E) - a[0], draw_orbits, 100_000, None),
    "arms": (family_problems.arm, draw_arms, 10_000, None),
}


def measure(name, shrink, rounds):
    F, draw, count, options = BATCHES[name]
    inputs, more = (
        jax.device_put(draw(np.random.default_rng(0), k * count // shrink)) for k in (1, 10)
    )

    def ours(x0, args):
        call = jk.solve if options is None else jk.least_squares
        return call(F, x0, args=(args,), **options or {})

    def theirs(x0, args):
        if options is None:
            return optimistix.root_find(
                F, optimistix.Newton(1e-7, 1e-7), x0, args, throw=False
            ).value
        solver = optimistix.LevenbergMarquardt(1e-5, 1e-5)  # about 1e-3 standard errors
        return optimistix.least_squares(F, solver, x0, args, throw=False).value

    def total(x0, args):
        solution = jax.vmap(ours)(x0, args)
        return jnp.sum(jnp.where(solution.success, solution.x.T, 0))

    def from_nothing(function, arguments):
        """The one would find the other's traces in JAX's caches."""
        jax.clear_caches()
        return compiled(function, *arguments)

    one, together, alone = jax.tree.map(lambda a: a[0], inputs), np.inf, np.inf
    for _ in range(rounds):
        batch, spent = from_nothing(jax.vmap(ours), inputs)
        together, alone = min(together, spent), min(alone, from_nothing(ours, one)[1])
    runs = {
        "ours": batch,
        "theirs": compiled(jax.vmap(theirs), *inputs)[0],
        "gradient": compiled(jax.value_and_grad(total, 1), *inputs)[0],
        "tenfold": compiled(jax.vmap(ours), *more)[0],
    }
    times, solution = best_times(runs, 2 * rounds), batch()
    left = jax.vmap(lambda x, args: jnp.linalg.norm(jnp.ravel(F(x, args))))(
        runs["theirs"](), inputs[1]
    )
    return [
        name,
        f"{len(inputs[0]):,}",
        1e3 * times["ours"],
        times["theirs"] / times["ours"],
        f"{np.mean(solution.success):.2%}",
        f"{np.mean(~(solution.residual_norm > left * (1 + 1e-6) + 1e-6)):.2%}",
        times["gradient"] / times["ours"],
        times["tenfold"] / times["ours"],
        together,
        together / alone,
    ]


def main():
    options = start(__doc__, only={"default": "", "help": "run the batches that match this"})
    names = [name for name in BATCHES if re.search(options.only, name)]
    sizes = (100, 1) if options.quick else (1, 3)
    heads = ["batch", "members", "time (ms)", "speed over Optimistix", "successes", "no worse"]
    heads += ["gradient, in solves", "ten times the batch", "compile (s)", "over one member"]
    table(
        "Batches", heads, [measure(name, *sizes) for name in names[: 1 if options.quick else None]]
    )


if __name__ == "__main__":
    main()
