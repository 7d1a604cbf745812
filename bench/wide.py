"""Wide fits by rows, against Ceres where that is installed.

The public problems are pose graphs in g2o form, as the SE-Sync and jaxls projects pass them on, and
a Ladybug problem from Bundle Adjustment in the Large (Agarwal, Snavely, Seitz and Szeliski).
"""

import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxkacz as jk
from bench import wide_problems as problems
from bench.harness import best_times, compiled, start, table

PUBLIC = {
    "intel": (problems.pose_graph, "intel*"),
    "M3500": (problems.pose_graph, "*M3500*"),
    "city10000": (problems.pose_graph, "city10000*"),
    "Ladybug-49": (problems.bundle, "problem-49-7776*"),
    "parking-garage": (problems.pose_graph, "parking-garage*"),
    "sphere2500": (problems.pose_graph, "sphere2500*"),
}
# How to make it, its rows, and `tol`.
MADE = {
    "fluxes": (problems.fluxes, 10**6, 0.1),
    "ranges": (problems.ranges, 400_000, 0.1),
    "ranges, 2000 stations": (partial(problems.ranges, stations=2000), 400_000, 0.1),
    "rare levels": (problems.rare_levels, 10**6, 0.01),
}


def build_ceres(prefix, program):
    includes = [f"-I{prefix}/include", f"-I{prefix}/include/eigen3", "-DGLOG_USE_GLOG_EXPORT"]
    libraries = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lceres", "-lglog"]
    source = Path(__file__).with_name("ceres_peer.cc")
    command = ["c++", "-O3", "-std=c++17", "-DNDEBUG", *includes, source, "-o", program, *libraries]
    subprocess.run(command, check=True)


def by_ceres(program, F, x0):
    """Its seconds and Σr², or None for a problem that it has no residual for."""
    data, flat = jax.device_get(F.data), ravel_pytree(x0)[0]
    if F.f is problems.planar_error:
        rows = 3 * data["start"], 3 * data["end"], data["move"], data["weight"].reshape(-1, 9)
    elif F.f is problems.reprojection:
        rows = 9 * data["camera"], x0["cameras"].size + 3 * data["point"], data["pixel"]
    else:
        return None
    head = [F.f is problems.reprojection, len(flat), len(rows[0])]
    numbers = np.concatenate([head, flat, np.column_stack(rows).ravel()])
    answer = subprocess.run([program], input=numbers.tobytes(), capture_output=True, check=True)
    return tuple(map(float, answer.stdout.split()))


def measure(F, x0, tol, rounds):
    """The solution, its seconds, and those in evaluations of F."""
    runs = {
        "fit": lambda: jk.least_squares(F, x0, tol=tol),
        "F": compiled(lambda F, x: F(x), F, x0)[0],
    }
    solution, fit = runs["fit"](), best_times(runs, rounds)["fit"]
    return solution, fit, fit / best_times({"F": runs["F"]}, 20)["F"]


def public_row(name, folder, ceres, rounds):
    read, pattern = PUBLIC[name]
    F, x0 = read(next(folder.glob(pattern)))
    solution, seconds, evaluations = measure(F, x0, 0.1, rounds)
    peer = ceres and by_ceres(ceres, F, x0)
    ours = [len(ravel_pytree(x0)[0]), int(solution.steps), f"{solution.residual_norm**2:.6g}"]
    theirs = [f"{peer[1]:.6g}", seconds / peer[0]] if peer else ["", ""]
    return [name, *ours, 1e3 * seconds, evaluations, *theirs]


def work_memory(F, x0, tol):
    """XLA's, in bytes for each row. A factor on the host comes on top."""
    fit = jax.jit(lambda F, x0: jk.least_squares(F, x0, tol=tol, method=jk.newton()))
    return fit.lower(F, x0).compile().memory_analysis().temp_size_in_bytes / len(F.data[0])


def made_rows(name, shrink, rounds):
    make, rows, tol = MADE[name]
    for count, turns in ((rows // shrink, rounds), (10 * rows // shrink, min(rounds, 2))):
        F, x0 = make(count)
        solution, seconds, evaluations = measure(F, x0, tol, turns)
        assert solution.success
        memory = work_memory(F, x0, tol)
        yield [name, f"{count:,}", int(solution.steps), 1e3 * seconds, evaluations, memory]


def main():
    options = start(
        __doc__,
        folder={"type": Path, "help": "holds the public files, plain or as .xz"},
        ceres={"type": Path, "help": "the prefix of Ceres 2.2, such as a conda environment"},
        only={"default": "", "help": "run the problems that match this"},
    )
    shrink, rounds = (20, 1) if options.quick else (1, 4)
    public, made = ([n for n in names if re.search(options.only, n)] for names in (PUBLIC, MADE))
    if options.folder:
        with tempfile.TemporaryDirectory() as scratch:
            ceres = options.ceres and Path(scratch, "peer")
            if ceres:
                build_ceres(options.ceres, ceres)
            rows = [public_row(name, options.folder, ceres, rounds) for name in public]
        heads = ["problem", "n", "steps", "Σr²", "time (ms)", "in evaluations of F"]
        table("Public problems", [*heads, "Ceres's Σr²", "time over Ceres's"], rows)
    heads = ["problem", "rows", "steps", "time (ms)", "in evaluations of F", "bytes for each row"]
    table("Made here", heads, (row for name in made for row in made_rows(name, shrink, rounds)))


if __name__ == "__main__":
    main()
