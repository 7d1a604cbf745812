"""`jit(vmap(...))` of small fits and roots, against Optimistix at the same accuracy."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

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


def dense_system(x, args):
    return args[0] @ x + 0.3 * jnp.tanh(x) + 0.1 * x**3 - args[1]


def draw_systems(random, count, n=10):
    matrices = np.eye(n) + 0.5 * random.normal(size=(count, n, n)) / n**0.5
    return np.zeros((count, n)), (matrices, random.normal(size=(count, n)))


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
    "dense systems": (dense_system, draw_systems, 1024, None),
}


def by_optimistix(F, is_fit, max_steps, x0, args):
    """Its x and its steps. The tolerance of its fit is about 1e-3 standard errors."""
    call = optimistix.least_squares if is_fit else optimistix.root_find
    solver = optimistix.LevenbergMarquardt(1e-5, 1e-5) if is_fit else optimistix.Newton(1e-7, 1e-7)
    found = call(F, solver, x0, args, max_steps=max_steps, throw=False)
    return found.value, found.stats["num_steps"]


def peer_runs(F, is_fit, inputs):
    """Optimistix as it comes, and tuned; and the x that it finds as it comes.

    Its batch waits for the slowest member. So it is tuned by a step limit at which 99% of the
    members have ended, and by chunks of 256.
    """

    def whole(limit):
        return jax.vmap(partial(by_optimistix, F, is_fit, limit))

    def in_chunks(limit):
        solve = partial(by_optimistix, F, is_fit, limit)
        return lambda *inputs: lax.map(lambda pair: solve(*pair), inputs, batch_size=256)

    plain, _ = compiled(whole(256), *inputs)
    x, steps = plain()
    limit = int(np.quantile(steps, 0.99, method="higher"))
    runs = {
        "as it comes": plain,
        "limited": compiled(whole(limit), *inputs)[0],
        "limited, in chunks": compiled(in_chunks(limit), *inputs)[0],
    }
    return runs, limit, x


def measure(name, shrink, rounds):
    F, draw, count, options = BATCHES[name]
    inputs = jax.device_put(draw(np.random.default_rng(0), count // shrink))

    def ours(x0, args):
        call = jk.solve if options is None else jk.least_squares
        return call(F, x0, args=(args,), **options or {})

    def total(x0, args):
        solution = jax.vmap(ours)(x0, args)
        return jnp.sum(jnp.where(solution.success, solution.x.T, 0))

    jax.clear_caches()
    batch, compile_time = compiled(jax.vmap(ours), *inputs)
    runs, limit, theirs = peer_runs(F, options is not None, inputs)
    runs |= {"ours": batch, "gradient": compiled(jax.value_and_grad(total, 1), *inputs)[0]}
    times, solution = best_times(runs, rounds), batch()
    tuned = min("limited", "limited, in chunks", key=times.get)
    left = jax.vmap(lambda x, args: jnp.linalg.norm(jnp.ravel(F(x, args))))(theirs, inputs[1])
    return [
        name,
        f"{len(inputs[0]):,}",
        1e3 * times["ours"],
        times[tuned] / times["ours"],
        f"{limit} steps{tuned.removeprefix('limited')}",
        times["as it comes"] / times["ours"],
        f"{np.mean(solution.success):.2%}",
        f"{np.mean(~(solution.residual_norm > left * (1 + 1e-6) + 1e-6)):.2%}",
        times["gradient"] / times["ours"],
        compile_time,
    ]


def main():
    options = start(__doc__, only={"default": "", "help": "run the batches that match this"})
    names = [name for name in BATCHES if re.search(options.only, name)]
    sizes = (100, 1) if options.quick else (1, 3)
    heads = ["batch", "members", "time (ms)", "speed-up", "the peer's tuning", "over it untuned"]
    heads += ["successes", "no worse", "gradient, in solves", "compile (s)"]
    rows = (measure(name, *sizes) for name in names[: 1 if options.quick else None])
    table("Batches", heads, rows)


if __name__ == "__main__":
    main()
