"""Timing and reporting that all benchmarks share."""

import argparse
import os
import platform
import time
from itertools import chain
from pathlib import Path

import jax


def start(description, float64=True, **extra):
    """Read the command line, set the precision, and name the machine."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", float64)
    device = jax.devices()[0]
    print(
        f"Device: {device.platform} ({device.device_kind}); {os.cpu_count()} {platform.machine()} "
        f"cores; JAX {jax.__version__}; float{64 if float64 else 32}.\n"
    )
    return options


def picture_folder(options):
    """A quick run must not overwrite the manual's pictures."""
    root = Path(__file__).parent.parent
    folder = root / "build" / "pictures" if options.quick else root / "docs" / "pictures"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def seconds(run):
    begin = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - begin, result


def compiled(function, *arguments):
    """A call of `function` that is compiled already, and the seconds that compiling took."""
    begin = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return (lambda: program(*arguments)), time.perf_counter() - begin


def best_times(runs, rounds=7, rest=0.0):
    """The least warm time of each run. They take turns, so drift in the machine hits all alike.

    A `rest` before each turn lets the last library's idle threads stop spinning. The run is then
    made twice, to be warm again.
    """
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(rest)
            for _ in range(2 if rest else 1):
                best[name] = min(best[name], seconds(run)[0])
    return best


def table(title, heads, rows):
    """Each row is printed as it comes, so a run that is cut short keeps what it has measured."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
        return str(value)

    print(f"**{title}**\n")
    for line in chain([heads, ["---"] * len(heads)], rows):
        print("| " + " | ".join(map(cell, line)) + " |", flush=True)
    print(flush=True)
