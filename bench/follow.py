"""`jk.follow` round the fold of Bratu's problem, beside a hand-written loop on SuperLU."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

import jaxkacz as jk
from bench import harness, sparse_systems

# Each follows the branch from λ = 0 until the peak of u reaches this. At the fold it is 1.39.
PEAK = 2.0


def by_hand(side, length):
    """Keller's method with block elimination, at a fixed step, and secants for the fold.

    J is assembled from its formula and factored once for each Newton step, in the ordering that
    suits it best. It gives the fold, the points and the greatest ‖F‖.
    """
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = (scipy.sparse.kronsum(line, line) * (side + 1) ** 2).tocsc()
    weights = np.append(np.full(side**2, 50 / side**2), 1)  # u and λ then move alike

    def residual(y):
        return laplacian @ y[:-1] - y[-1] * np.exp(y[:-1])

    def correct(y, normal):
        while True:
            growth = np.exp(y[:-1])
            J = (laplacian - scipy.sparse.diags_array(y[-1] * growth)).tocsc()
            factors = splu(J, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            tangent = np.append(factors.solve(growth), 1)
            change = np.append(factors.solve(-residual(y)), 0)
            y = y + change - (normal @ change) / (normal @ tangent) * tangent
            if np.linalg.norm(residual(y)) < 1e-8:
                return y, tangent / (normal @ tangent)

    y, tangent = correct(np.zeros(side**2 + 1), np.eye(1, side**2 + 1, side**2)[0])
    points = [y]
    while y.max(where=weights < 1, initial=0) < PEAK:
        tangent /= np.sqrt(tangent @ (weights * tangent))
        normal = weights * tangent
        onward, following = correct(y + length * tangent, normal)
        if following[-1] < 0 < tangent[-1]:
            fold, slopes, places = onward, [tangent[-1], following[-1]], [0, length]
            direction = following
            while abs(slopes[-1]) > 1e-8:
                move = -slopes[-1] * (places[-1] - places[-2]) / (slopes[-1] - slopes[-2])
                fold, direction = correct(fold + move * direction, normal)
                slopes.append(direction[-1])
                places.append(places[-1] + move)
            points.append(fold)
        points.append(y := onward)
        tangent = following
    return fold[-1], len(points), max(np.linalg.norm(residual(y)) for y in points)


def by_follow(problem, method):
    with warnings.catch_warnings(action="ignore", category=jk.ConvergenceWarning):
        return jk.follow(problem.F, problem.x0, (0, 7), method, bounds=(None, PEAK))


def summary(problem, branch):
    count = int(branch.count)
    residuals = jax.vmap(problem.F)(branch.x[:count], branch.parameter[:count])
    (fold,) = branch.parameter[branch.is_fold]
    return float(fold), count, float(jnp.linalg.norm(residuals, axis=(1, 2)).max())


def main():
    options = harness.start(__doc__)
    side = 24 if options.quick else 128
    problem, poisson = sparse_systems.bratu(side), sparse_systems.fast_poisson(side)
    runs = {
        "By hand, steps of 0.5": lambda: by_hand(side, 0.5),
        "By hand, steps of 1": lambda: by_hand(side, 1.0),
        "`newton()`": lambda: by_follow(problem, jk.newton()),
        "`newton(preconditioner=...)`": lambda: by_follow(
            problem, jk.newton(preconditioner=poisson)
        ),
    }
    first = {name: harness.seconds(run) for name, run in runs.items()}
    times = harness.best_times(runs, 3)

    def row(name):
        cold, found = first[name]
        fold, points, norm = summary(problem, found) if isinstance(found, jk.Branch) else found
        speed_up = times["By hand, steps of 0.5"] / times[name]
        return name, times[name], speed_up, cold, points, f"{fold:.10f}", float(norm)

    heads = ["Method", "Warm, s", "Speed-up", "First call, s", "Points", "Fold", "Greatest ‖F‖"]
    harness.table(f"Bratu's problem, {side}²", heads, map(row, runs))


if __name__ == "__main__":
    main()
