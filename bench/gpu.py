"""The library on a GPU: each main path's result against the CPU's, and then timings.

It needs no data files. Without a GPU it runs small sizes on the CPU. It exits with 1 if any row
fails, raises, or is left out for lack of time.
"""

import argparse
import re
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np

import jaxkacz as jk
from bench import gpu_timings
from bench.gpu_checks import paths
from bench.harness import table

PARTS = ["float32", "float64", "timings"]


def check(function, inputs, allowed):
    """The CPU's side also shows that work placed there runs as on a machine without a GPU."""
    sides = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    results = [np.asarray(function(*jax.device_put(inputs, side))) for side in sides]
    # With one side, a failed solve still shows, as NaN.
    difference = float(np.max(abs(results[0] - results[-1])) / np.max(abs(results[-1])))
    return [difference, "ok" if difference <= allowed else "FAILED"]


def table_until(deadline, title, heads, jobs):
    """Each job gives the rest of the row that its name begins. Whether all went well."""
    verdicts = []

    def row(name, job):
        try:
            cells = job() if time.perf_counter() < deadline else ["FAILED: left out for time"]
        except Exception as error:
            cells = [f"FAILED: {error!r:.200}"]
        verdicts.append(not str(cells[-1]).startswith("FAILED"))
        return [name, *[""] * (len(heads) - 1 - len(cells)), *cells]

    table(title, heads, map(row, jobs, jobs.values()))
    return all(verdicts)


def checks_pass(dtypes, deadline, chosen=""):
    jobs = {
        f"{name}, {dtype}": partial(check, *path)
        for dtype in dtypes
        for name, path in paths(dtype).items()
        if re.search(chosen, name)
    }
    heads = ["path", "difference", "verdict"]
    return table_until(deadline, "Against the CPU", heads, jobs) and bool(jobs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=np.inf, help="begin no row after this")
    parser.add_argument("--only", choices=PARTS, help="the checks in one precision, or the timings")
    parser.add_argument("--matching", default="", help="a pattern for the rows' names")
    options, begun = parser.parse_args(), time.perf_counter()
    parts, deadline = [options.only] if options.only else PARTS, begun + 60 * options.minutes
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.ConvergenceWarning)
    device = jax.devices()[0]
    has_gpu = device.platform == "gpu"
    print(f"Device: {device.platform} ({device.device_kind}); JAX {jax.__version__}.")
    print("" if has_gpu else "There is no GPU here, so these are small sizes on the CPU.\n")

    dtypes = [part for part in parts if part != "timings"]
    passed = not dtypes or checks_pass(dtypes, deadline, options.matching)
    for title, heads, jobs in gpu_timings.tables(has_gpu) if "timings" in parts else ():
        if jobs := {name: job for name, job in jobs.items() if re.search(options.matching, name)}:
            passed &= table_until(deadline, title, heads, jobs)
    print(f"{'All went well' if passed else 'FAILED'}, in {time.perf_counter() - begun:.0f} s.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
