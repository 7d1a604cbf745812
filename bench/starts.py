"""`race` against `vmap` and a loop by hand, on phase retrieval from many random starts."""

import jax
import numpy as np

import jaxkacz as jk
from bench.harness import best_times, start, table


def intensity_errors(x, vectors, measured):
    return (vectors @ x) ** 2 - measured


def measure(method, m, n, count):
    random = np.random.default_rng(0)
    vectors = random.normal(size=(m, n))
    args = jax.device_put((vectors, (vectors @ random.normal(size=n)) ** 2))
    starts, keys = random.normal(size=(count, n)), jax.random.split(jax.random.key(0), count)

    @jax.jit
    def one(x0, key, args):
        return jk.solve(intensity_errors, x0, method, args=args, key=key)

    def by_hand():
        solutions = (one(x0, key, args) for x0, key in zip(starts, keys, strict=True))
        return next(solution for solution in solutions if solution.success)

    batch = jax.jit(jax.vmap(one, (0, 0, None)))
    race = jax.jit(lambda starts, args: jk.race(intensity_errors, starts, method, args=args))
    assert race(starts, args).success
    times = best_times({"race": lambda: race(starts, args), "loop": by_hand}, 20)
    times |= best_times({"vmap": lambda: batch(starts, keys, args)}, 2)
    ratios = [times[other] / times["race"] for other in ("loop", "vmap")]
    return [f"{m} × {n}", 1e3 * times["race"], *ratios]


def main():
    count = 8 if start(__doc__).quick else 256
    cases = [("default", None, 60, 20), ("`local`", jk.local(), 60, 20)]
    cases += [("`rgfbk`", jk.rgfbk(), 400, 50)]
    table(
        f"The first success from {count} starts",
        ["method", "system", "`race` (ms)", "speed-up over the loop", "over `vmap`"],
        [[name, *measure(*case, count)] for name, *case in cases],
    )


if __name__ == "__main__":
    main()
