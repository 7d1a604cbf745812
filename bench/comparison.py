"""Time jaxkacz's methods and the peers on one system, to the paper's tolerance."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench.harness import best_times, compiled, seconds
from bench.peers import peers


def compare(F, x0, args, methods, *, limit, rounds=5):
    """Seconds for each method and peer, None where it missed the tolerance, and compile times.

    F is `F(x, args)`. A peer gets `limit` seconds. Those within a factor of two of the fastest
    peer are timed in turns with ours; the others keep the time of one warm run.
    """
    size = jax.jit(lambda x, args: jnp.linalg.norm(F(x, args)))
    tolerance = 1e-6 + 1e-8 * np.asarray(size(x0, args))

    def warm_time(run):
        for _ in range(2):
            time, x = seconds(run)
            if x is None or not np.all(size(x, args) <= tolerance):
                return None
        return time

    runs, compile_times = {}, {}
    for name, solve in methods.items():
        runs[name], compile_times[name] = compiled(solve, x0, args, jnp.asarray(tolerance))
    times = {name: warm_time(run) for name, run in runs.items()}

    shape = jax.eval_shape(F, x0, args).shape
    for name, configurations in peers(shape[-1], x0.shape[-1]).items():
        times[name] = None
        for configure in configurations:
            run = configure(F)(x0, args, tolerance, limit)
            time = warm_time(run)
            if time is not None and time < (times[name] or np.inf):
                times[name], runs[name] = time, run
        print(f"  {name}: {times[name]}", file=sys.stderr, flush=True)

    rivals = [time for name, time in times.items() if time and name not in methods]
    close = {
        name: runs[name]
        for name, time in times.items()
        if time and (name in methods or time < 2 * min(rivals))
    }
    return times | best_times(close, rounds, rest=0.15), compile_times


def solver(F, method, **options):
    """A method in the form that `compare` takes."""
    return lambda x0, args, tolerance: (
        jk.solve(F, x0, method, args=(args,), atol=tolerance, **options).x
    )


def fastest_peer(times, ours):
    rivals = {name: time for name, time in times.items() if time and name not in ours}
    return min(rivals.items(), key=lambda item: item[1], default=("none converged", np.nan))
