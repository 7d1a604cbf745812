"""Ordinary fits and roots with random data and starts, beside the textbook methods.

Those are SciPy's `least_squares`, and Newton's method with halving. Where the textbook succeeds, so
must we, and for a fit at no higher cost. A success is false if the textbook, started from our x,
goes on to a clearly lower cost nearby, or to another root.
"""

import re

import jax
import numpy as np
import scipy.optimize

import jaxkacz as jk
from bench import family_problems as problems
from bench.harness import start, table


def newton_with_halving(F, jacobian, x):
    """The root, or None; and the steps taken."""
    for steps in range(200):
        residual = np.asarray(F(x))
        try:
            step = np.linalg.solve(jacobian(x), -residual)
        except np.linalg.LinAlgError:
            break
        if np.linalg.norm(step) <= 1e-9 * np.linalg.norm(x) and np.linalg.norm(residual) < 1e-6:
            return x, steps
        for length in 0.5 ** np.arange(50):
            if np.linalg.norm(F(x + length * step)) < np.linalg.norm(residual):
                x = x + length * step
                break
        else:
            break
    return None, steps


def try_roots(family, seeds):
    """For each member: whether the textbook succeeds, whether we do, whether falsely; our steps."""
    F, jacobian = jax.jit(family.F), jax.jit(jax.jacfwd(family.F))
    solve = jax.jit(lambda x0, args: jk.solve(family.F, x0, args=(args,)))
    for seed in seeds:
        x0, args = family.draw(np.random.default_rng(seed))
        parts = (lambda x, args=args: F(x, args)), (lambda x, args=args: jacobian(x, args))
        ours, theirs = solve(x0, args), newton_with_halving(*parts, x0)[0]
        false = ours.success and not np.linalg.norm(
            F(ours.x, args)
        ) <= 1e-6 + 1e-8 * np.linalg.norm(F(x0, args))
        yield theirs is not None, bool(ours.success), bool(false), int(ours.steps)


def try_fits(family, seeds):
    model, bounds = jax.jit(family.model), family.bounds or (-np.inf, np.inf)
    fit = jax.jit(lambda x0, y: jk.least_squares(lambda p: model(p) - y, x0, bounds=family.bounds))
    for seed in seeds:
        true, x0, y = family.member(seed)

        def textbook(x, limits=bounds, y=y, **options):
            try:
                return scipy.optimize.least_squares(
                    lambda p: np.asarray(model(p)) - y, x, bounds=limits, **options
                )
            except ValueError:  # F or J is not finite
                return scipy.optimize.OptimizeResult(success=False, cost=np.inf)

        ours, theirs = fit(x0, y), textbook(x0)
        x, cost = np.asarray(ours.x), float(ours.residual_norm) ** 2 / 2
        reach = 1e-3 * abs(x) + 1e-9
        near = np.maximum(x - reach, bounds[0]), np.minimum(x + reach, bounds[1])
        false = ours.success and textbook(x, near, x_scale=reach).cost < cost * (1 - 1e-5)
        good = ours.success and (cost <= theirs.cost * (1 + 1e-5) or not theirs.success)
        least = textbook(true, x_scale="jac").cost * (1 + 1e-5)
        best = theirs.success and theirs.cost <= least, bool(ours.success and cost <= least)
        yield theirs.success, bool(good), bool(false), int(ours.steps), *best


def score(results):
    """The textbook's successes, ours among those, our false ones, and our mean steps. For fits,
    also how often each finds the true minimum."""
    textbook, ours, false, steps, *best = np.array(list(results)).T
    counts = [int(column.sum()) for column in (textbook, textbook & ours, false, *best)]
    return [*counts[:3], steps.mean(), *counts[3:]]


def main():
    options = start(__doc__, only={"default": "", "help": "run the families that match this"})
    seeds = range(3 if options.quick else 50)
    groups = [
        ("Fits", try_fits, problems.FITS),
        ("Fits from careless starts", try_fits, problems.CARELESS_FITS),
        ("Fits from warm starts", try_fits, problems.WARM_FITS),
        ("Roots", try_roots, problems.ROOTS),
    ]
    for title, attempt, families in groups:
        names = [name for name in families if re.search(options.only, f"{title}: {name}")]
        with np.errstate(all="ignore"):
            rows = [[name, *score(attempt(families[name], seeds))] for name in names]
        heads = ["family", "textbook", "ours, of those", "false successes", "mean steps"]
        heads += ["textbook at the true minimum", "ours there"] if attempt is try_fits else []
        if rows:
            sums = np.sum([row[1:] for row in rows], axis=0)
            totals = ["all", *map(int, sums[:3]), sums[3] / len(rows), *map(int, sums[4:])]
            table(f"{title}, {len(seeds)} of each", heads, [*rows, totals])


if __name__ == "__main__":
    main()
