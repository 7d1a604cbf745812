"""The paper's table and figures. Pictures go to docs/pictures."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from tqdm import tqdm

import jaxkacz as jk
from bench.harness import compiled, picture_folder, seconds, start, table
from jaxkacz import problems

PAPER_SIZES = (2000, 4000, 6000, 8000, 10000)
PAPER_STEPS = {
    "rgfbk": (74, 75, 75, 76, 76),
    "rbwnk": (140, 141, 141, 142, 147),
    "rb_cnk": (147, 150, 158, 160, 158),
    "mr_bsnk": (183, 166, 172, 162, 182),
    "md_bsnk": (159, 158, 158, 195, 197),
}
NAMES = [*PAPER_STEPS, "mrnabk", "accelerated"]
RANDOM = {"rgfbk", "mr_bsnk", "md_bsnk"}
COLOURS = {name: f"C{index}" for index, name in enumerate(NAMES)}


def solve_seeds(problem, method, seeds, max_steps):
    """The warm seconds and the solution of each seed."""

    def solve(args, seed):
        limits = {"max_steps": max_steps, "history": max_steps + 1}
        return jk.solve(problem.F, problem.x0, method, args=args, key=seed, **limits)

    program = jax.jit(solve).lower(problem.args, 0).compile()
    jax.block_until_ready(program(problem.args, 0))
    return [seconds(lambda seed=seed: program(problem.args, seed)) for seed in range(seeds)]


def h_equation(m):
    """The problem, and its squared row norms ‖∇Fᵢ‖² in closed form."""
    problem, nodes = problems.h_equation(m, form="fft"), (np.arange(m) + 0.5) / m
    squares = np.array([np.sum((node / (node + nodes)) ** 2) for node in nodes])

    def row_squares(sample):  # J = I - diag(d) K, with Kᵢⱼ = μᵢ/(μᵢ + μⱼ)
        d = problem.args[0] / (2 * m) * (sample.x - sample.residual) ** 2
        return 1 - d + d**2 * squares

    return problem, row_squares


def broyden(m):
    beside = np.r_[4, np.full(m - 2, 5), 1]
    return problems.broyden(m), lambda sample: (sample.x - 3) ** 2 + beside


def md_bsnk(row_squares):
    """`jk.md_bsnk()` with the row norms given: on a whole F they would cost m products a step."""

    def select(sample, key):
        scores = sample.magnitudes**2 / row_squares(sample)
        return scores >= jnp.max(jnp.where(sample.order < 6, scores, 0))

    return jk.kaczmarz(select, jk.updates.pseudoinverse)


def check_md_bsnk(build):
    problem, row_squares = build(40)
    own, preset = (
        solve_seeds(problem, method, 1, 10)[0][1] for method in (md_bsnk(row_squares), jk.md_bsnk())
    )
    np.testing.assert_allclose(own.history, preset.history, rtol=1e-8)


def sweep(build, sizes, seeds, max_steps):
    check_md_bsnk(build)
    results = {}
    for m, name in tqdm([(m, name) for m in sizes for name in NAMES], desc=build.__name__):
        problem, row_squares = build(m)
        method = md_bsnk(row_squares) if name == "md_bsnk" else getattr(jk, name)()
        results[name, m] = solve_seeds(problem, method, seeds if name in RANDOM else 1, max_steps)
    return results


def steps_of(runs):
    return np.array([int(s.steps) if s.success else np.inf for _, s in runs])


def describe(runs):
    steps = steps_of(runs)
    solved = steps[np.isfinite(steps)]
    if len(solved) == 0:
        return "–"
    spread = f" ({solved.min():.0f}–{solved.max():.0f})" if np.ptp(solved) else ""
    failures = (
        f", {len(steps) - len(solved)} of {len(steps)} failed" if len(solved) < len(steps) else ""
    )
    return f"{np.median(solved):.0f}{spread}{failures}"


def report_steps(title, results, sizes, published):
    rows = []
    for name in NAMES:
        if name in published:
            rows.append([f"`{name}`, paper", *published[name]])
        rows.append([f"`{name}`", *(describe(results[name, m]) for m in sizes)])
    table(f"{title}: steps, as median (range) over seeds", ["m", *sizes], rows)


def draw_convergence(results, m, title, path):
    figure, (by_steps, by_time) = pyplot.subplots(
        1, 2, figsize=(9, 3.4), sharey=True, layout="constrained"
    )
    jk.plot.history({name: results[name, m][0][1] for name in NAMES}, by_steps)
    for name in NAMES:
        time, solution = results[name, m][0]
        count = int(solution.steps) + 1
        by_time.loglog(
            np.linspace(time / count, time, count), solution.history[:count], COLOURS[name]
        )
    by_time.set(xlabel="seconds, at the mean time of a step")
    by_steps.legend(fontsize=8)
    figure.suptitle(f"{title}, m = {m}")
    figure.savefig(path, dpi=100)


def draw_growth(studies, path):
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 6), layout="constrained")
    for (title, (results, sizes)), (by_steps, by_time) in zip(studies.items(), grid, strict=True):
        for name in NAMES:
            steps = np.array([np.median(steps_of(results[name, m])) for m in sizes])
            times = [np.median([time for time, _ in results[name, m]]) for m in sizes]
            solved = np.where(np.isfinite(steps), 1, np.nan)
            by_steps.semilogy(sizes, steps * solved, "o-", color=COLOURS[name], label=name)
            by_time.semilogy(sizes, times * solved, "o-", color=COLOURS[name])
        by_steps.set(title=title, xlabel="m", ylabel="steps")
        by_time.set(title=title, xlabel="m", ylabel="seconds")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=100)


def draw_sizes(m, alphas, shares, seeds, max_steps, path):
    figure, (by_steps, by_time) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    rows = []
    for alpha in tqdm(alphas, desc="α and β"):
        runs = [
            solve_seeds(problems.broyden(m), jk.rgfbk(alpha, s), seeds, max_steps) for s in shares
        ]
        steps = np.array([np.median(steps_of(own)) for own in runs])
        solved = np.where(np.isfinite(steps), 1, np.nan)
        times = [1e3 * np.median([time for time, _ in own]) for own in runs]
        by_steps.semilogy(shares, steps * solved, "o-", label=f"α = {alpha}")
        by_time.semilogy(shares, times * solved, "o-")
        rows.append([alpha, *(f"{count:.0f}" if np.isfinite(count) else "–" for count in steps)])
        jax.clear_caches()
    by_steps.set(xlabel="β/α", ylabel="steps")
    by_time.set(xlabel="β/α", ylabel="milliseconds")
    figure.legend(loc="outside right")
    figure.suptitle(f"RGFBK on Broyden, m = {m}")
    figure.savefig(path, dpi=100)
    table(f"Broyden, m = {m}: median steps by α and β/α", ["α", *shares], rows)


def draw_relaxation(studied, gammas, seeds, max_steps, path):
    figure, axes = pyplot.subplots(figsize=(6, 3.4), layout="constrained")
    rows = []
    for title, problem in tqdm(studied.items(), desc="γ"):

        def steps(gamma, seed, problem=problem):
            method = jk.rgfbk(relaxation=gamma)
            solution = jk.solve(
                problem.F, problem.x0, method, args=problem.args, key=seed, max_steps=max_steps
            )
            return jnp.where(solution.success, solution.steps, jnp.inf)

        run, _ = compiled(jax.vmap(jax.vmap(steps, (None, 0)), (0, None)), gammas, np.arange(seeds))
        medians = np.median(run(), axis=1)
        axes.semilogy(gammas, np.where(np.isfinite(medians), medians, np.nan), "o-", label=title)
        rows.append([title, float(gammas[medians.argmin()]), f"{medians.min():.0f}"])
    axes.axvline(1.2, color="grey", linestyle=":", label="the paper's γ")
    axes.set(xlabel="γ", ylabel="steps", xlim=(0, 2))
    axes.legend()
    figure.savefig(path, dpi=100)
    table("The best relaxation", ["problem", "γ", "median steps"], rows)


def main():
    options = start(__doc__)
    quick, folder = options.quick, picture_folder(options)
    seeds, limit = (1, 300) if quick else (5, 5000)

    sizes = (40,) if quick else PAPER_SIZES
    h_results = sweep(h_equation, sizes, seeds, 300)
    report_steps("H-equation", h_results, sizes, {} if quick else PAPER_STEPS)
    draw_convergence(h_results, sizes[-1], "H-equation", folder / "h-equation.png")
    jax.clear_caches()

    lengths = (40,) if quick else (250, 500, 1000, 2000)
    b_results = sweep(broyden, lengths, seeds, limit)
    report_steps(f"Broyden, at most {limit} steps", b_results, lengths, {})
    m = 40 if quick else 1000
    draw_convergence(b_results, m, "Broyden", folder / "broyden.png")
    draw_growth(
        {"H-equation": (h_results, sizes), "Broyden": (b_results, lengths)}, folder / "growth.png"
    )
    jax.clear_caches()

    alphas, shares = (
        ([30], [0.5]) if quick else ([200, 400, 600, 800, 1000], [0.2, 0.4, 0.6, 0.8, 1.0])
    )
    draw_sizes(m, alphas, shares, seeds, limit, folder / "sizes.png")
    studied = {
        f"H-equation, m = {sizes[0]}": h_equation(sizes[0])[0],
        f"Broyden, m = {m}": problems.broyden(m),
    }
    draw_relaxation(studied, np.arange(1, 20) / 10, seeds, limit, folder / "relaxation.png")


if __name__ == "__main__":
    main()
