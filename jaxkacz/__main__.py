"""Solve a test problem in float64: `python -m jaxkacz --help`."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

import jaxkacz as jk

_PROBLEMS: dict[str, Callable[[int], jk.problems.Problem]] = {
    "h-equation": jk.problems.h_equation,
    "h-equation-fft": lambda m: jk.problems.h_equation(m, form="fft"),
    "h-equation-rows": lambda m: jk.problems.h_equation(m, form="rows"),
    "broyden": jk.problems.broyden,
    "phase-retrieval": lambda m: jk.problems.phase_retrieval(m, min(128, max(1, m // 16))),
    "ct": lambda m: jk.problems.polychromatic_ct(m, min(32, max(2, round((m / 32) ** 0.5)))),
}
_METHODS = "default rgfbk accelerated rbwnk rb_cnk mr_bsnk md_bsnk mrnabk nk nurk nrk mrnk".split()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxkacz",
        description="Solve a test problem in float64. Exits with 1 if the solve fails.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--problem", choices=_PROBLEMS, default="h-equation", help="the system")
    parser.add_argument("--size", type=int, default=2000, help="m, the number of equations")
    parser.add_argument("--method", choices=_METHODS, default="default", help="the solver")
    parser.add_argument("--seed", type=int, default=0, help="for the sampler")
    parser.add_argument("--max-steps", type=int, default=100_000, help="the most steps to take")
    return parser


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.size < 1 or options.max_steps < 0:
        parser.error("--size takes an integer of at least 1, and --max-steps one of at least 0")
    method = None if options.method == "default" else getattr(jk, options.method)()

    with jax.enable_x64():
        problem = _PROBLEMS[options.problem](options.size)
        # Arrays go in as arguments, so that they are not compiled into the program.
        F = (
            problem.F
            if jax.tree.leaves(problem.F) != [problem.F]
            else jax.tree_util.Partial(problem.F)
        )
        inputs = jax.block_until_ready((F, problem.x0, problem.args))

        def solve(F: Any, x0: Any, args: Any) -> jk.Solution:
            return jk.solve(F, x0, method, args=args, key=options.seed, max_steps=options.max_steps)

        began = time.perf_counter()
        program = jax.jit(solve).lower(*inputs).compile()
        compiled = time.perf_counter()
        solution = jax.block_until_ready(program(*inputs))
        ended = time.perf_counter()

        platform = solution.status.device.platform
        print(f"problem   {options.problem}, m = {options.size}")
        print(f"method    {options.method}, seed {options.seed}, on {platform}")
        print(f"status    {jk.Status(int(solution.status)).name}")
        print(f"steps     {int(solution.steps)}")
        print(f"residual  {float(solution.residual_norm):.3e}")
        print(f"compile   {compiled - began:.2f} s")
        print(f"run       {ended - compiled:.3f} s")
        if not solution.success:
            print(solution.message, file=sys.stderr)
        return 0 if solution.success else 1


if __name__ == "__main__":
    sys.exit(_main())
