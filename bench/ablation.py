"""What each strategy and safeguard of the Newton stage adds, measured by taking it out.

Fits: each family from usual and careless starts; a member counts if it reaches the true minimum.
Roots: the families, the Moré-Garbow-Hillstrom systems from three starts, and with `--cutest` the
small systems of equations in CUTEst, which needs the package sif2jax.
"""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxkacz as jk
from bench import family_problems
from bench.harness import start, table
from jaxkacz._driver.method import Origin
from jaxkacz._goals import poll
from jaxkacz._methods import newton_attempts
from jaxkacz._newton import stage, strategies, trust_region


def edited_attempts(edit):
    """`edit` gives an attempt's replacement, or None to drop it."""
    build = newton_attempts.newton_attempts
    return mock.patch.object(
        newton_attempts,
        "newton_attempts",
        lambda solver, *attempts: build(solver, *filter(None, map(edit, attempts))),
    )


def without(is_dropped):
    return edited_attempts(lambda attempt: None if is_dropped(attempt) else attempt)


def only_first_candidate():
    every = poll.candidates
    return mock.patch.object(
        poll, "candidates", lambda *given: poll.Candidate(*(part[:1] for part in every(*given)))
    )


FIT_VARIANTS = {
    "nothing": contextlib.nullcontext(),
    "typical sizes": without(lambda attempt: attempt.strategy.relative),
    "the second opinion": edited_attempts(lambda attempt: attempt._replace(second_opinion=False)),
    "random restarts": without(lambda attempt: attempt.origin == Origin.RANDOM),
    "corrector steps": mock.patch.object(newton_attempts, "corrected", lambda strategy: strategy),
    "the poll": only_first_candidate(),
    "over-relaxation": mock.patch.object(stage, "_MOST_OVER_RELAXATION", 1),
    "the decay of scales": mock.patch.object(trust_region, "_SCALE_DECAY", 1),
    "damping of unknowns that overshoot": mock.patch.object(
        trust_region, "raised", lambda own, _: own
    ),
}
ROOT_VARIANTS = {
    "nothing": contextlib.nullcontext(),
    "the line search": without(lambda attempt: attempt.strategy == strategies.LINE_SEARCH),
    "limited steps": without(lambda attempt: attempt.strategy == strategies.LIMITED_STEPS),
    "Levenberg-Marquardt": without(lambda own: own.strategy.damped and own.strategy.rise == 1),
    "uphill steps from random starts": without(lambda own: own.strategy == strategies.UPHILL_STEPS),
}


def fit_cases(seeds):
    """Each is a call of `(x0, data)`, and its members: a start, data and the cost to reach."""
    for name, usual in family_problems.FITS.items():
        model, bounds, members = jax.jit(usual.model), usual.bounds, []
        for seed in seeds:
            family = family_problems.CARELESS_FITS[name] if seed % 2 else usual
            true, x0, values = family.member(seed)
            least = scipy.optimize.least_squares(
                lambda p, f=model, y=values: f(p) - y, true, bounds=bounds or (-np.inf, np.inf)
            )
            members.append((x0, values, 2 * least.cost * (1 + 1e-5)))

        def fit(x0, values, model=model, bounds=bounds):
            return jk.least_squares(lambda p: model(p) - values, x0, bounds=bounds)

        yield fit, members


def root_case(F, members):
    def solve(x0, args):
        return jk.solve(F, x0, args=(args,), atol=1e-6)

    return solve, [(*member, np.inf) for member in members]


def root_cases(seeds):
    for family in (family_problems.ROOTS | family_problems.TRAPS).values():
        yield root_case(family.F, [family.draw(np.random.default_rng(seed)) for seed in seeds])
    for problem in jk.problems.more_garbow_hillstrom().values():
        starts = [(scale * problem.x0, ()) for scale in (1, 10, 100)]
        yield root_case(lambda x, _, F=problem.F: F(x), starts)


def cutest_cases():
    """The square systems of up to 32 unknowns."""
    import sif2jax

    for problem in sif2jax.nonlinear_equations_problems:

        def F(x, _, problem=problem):
            return jnp.ravel(problem.constraint(x)[0])

        x0 = jnp.asarray(problem.y0, float)
        if x0.size <= 32 and problem.bounds is None and jax.eval_shape(F, x0, ()).size == x0.size:
            yield root_case(F, [(x0, ())])


def count(cases, variant):
    """The members solved, and all the steps taken."""
    solved = steps = 0
    for call, members in cases:
        jax.clear_caches()  # a patch is no part of a compiled program's key
        with variant:
            program = jax.jit(call)
            for x0, data, cost in members:
                solution = program(x0, data)
                solved += bool(solution.success and solution.cost <= cost)
                steps += int(solution.steps)
    return solved, steps


def main():
    options = start(
        __doc__,
        cutest={"action": "store_true"},
        only={"default": "", "help": "run the tables that match this"},
    )
    seeds = range(2 if options.quick else 40)
    groups = {
        "Fits": (lambda: fit_cases(seeds), FIT_VARIANTS),
        "Roots": (lambda: root_cases(seeds), ROOT_VARIANTS),
    } | ({"CUTEst": (cutest_cases, ROOT_VARIANTS)} if options.cutest else {})
    for title, (make, variants) in groups.items():
        if re.search(options.only, title):
            with np.errstate(all="ignore"):
                cases = list(make())[: 1 if options.quick else None]
            rows = ([name, *count(cases, variant)] for name, variant in variants.items())
            total = sum(len(members) for _, members in cases)
            table(f"{title}: {total} members", ["taken out", "solved", "steps"], rows)


if __name__ == "__main__":
    main()
