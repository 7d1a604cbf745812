"""Other libraries' solvers, each given a jitted F and stopped at the same true residual.

Their own stopping rules differ, so none is used. A SciPy solver is interrupted at its first
evaluation within the tolerance. A JAX solver is first stepped to count the iterations that it
needs, and then timed on just those and one evaluation of F at the end.

A peer is `configure(F) -> prepare(x0, args, tolerance, seconds) -> run() -> x or None`.
"""

import contextlib
import time
import warnings
from functools import partial

import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize
from jax import lax

from bench.harness import seconds
from bench.scipy_peers import lbfgsb, one_blas_thread

with warnings.catch_warnings(action="ignore"):  # it announces that it is no longer maintained
    import jaxopt


class _Stop(Exception):
    """Carries the x that met the tolerance, or None when time is up."""


def _check(x, square, tolerance, deadline):
    if square <= tolerance**2:
        raise _Stop(np.array(x))
    if time.perf_counter() > deadline:
        raise _Stop(None)


def _interrupted(solve):
    with warnings.catch_warnings(action="ignore"), one_blas_thread():
        try:
            with contextlib.suppress(ValueError, ArithmeticError, np.linalg.LinAlgError):
                solve()
        except _Stop as stop:
            return stop.args[0]
    return None


def scipy_root(method, dense=False, **options):
    def configure(F):
        function, jacobian = jax.jit(F), jax.jit(jax.jacfwd(F))

        def run(x0, args, tolerance, limit):
            deadline = time.perf_counter() + limit

            def residual(x):
                values = np.asarray(function(x, args))
                _check(x, values @ values, tolerance, deadline)
                return np.array(values) if dense else values

            extra = {"jac": lambda x: np.array(jacobian(x, args))} if dense else {}
            solve = partial(scipy.optimize.root, residual, np.array(x0), method=method, **extra)
            return _interrupted(lambda: solve(options=options))

        return lambda *case: partial(run, *case)

    return configure


def scipy_lbfgs(memory):
    def configure(F):
        function = jax.jit(jax.value_and_grad(lambda x, a: jnp.sum(F(x, a) ** 2) / 2))

        def run(x0, args, tolerance, limit):
            deadline = time.perf_counter() + limit

            def objective(x):
                value, gradient = function(x, args)
                _check(x, 2 * float(value), tolerance, deadline)
                return float(value), np.asarray(gradient)

            return _interrupted(partial(lbfgsb, objective, np.array(x0), memory))

        return lambda *case: partial(run, *case)

    return configure


def _stepped(make):
    """A peer from `make(F, args) -> (init, step)`."""

    def configure(F):
        def size(x, args):
            return jnp.linalg.norm(F(x, args))

        def iterate(x, args, proceed):
            init, step = make(F, args)
            arrays, rest = equinox.partition((x, init(x)), equinox.is_array)

            def advance(carry):
                stepped = step(*equinox.combine(carry[1], rest))
                return carry[0] + 1, equinox.filter(stepped, equinox.is_array)

            return lax.while_loop(lambda c: proceed(c[0], c[1][0]), advance, (0, arrays))

        def count(x, args, tolerance, most):
            steps, (x, _) = iterate(x, args, lambda k, x: (k < most) & (size(x, args) > tolerance))
            return steps, size(x, args)

        def solve(x, args, steps):
            _, (x, _) = iterate(x, args, lambda k, _: k < steps)
            return x, size(x, args)

        count, solve = jax.jit(count), jax.jit(solve)

        def prepare(x0, args, tolerance, limit):
            jax.block_until_ready(count(x0, args, tolerance, 0))
            for most in (2**power for power in range(20)):
                spent, (steps, sizes) = seconds(partial(count, x0, args, tolerance, most))
                if np.all(sizes <= tolerance):
                    return lambda steps=steps: solve(x0, args, steps)[0]
                if spent > limit or not np.isfinite(sizes).all():
                    break
            return lambda: None

        return prepare

    return configure


def _optimistix_parts(solver, F, args):
    def function(x, args):
        return F(x, args), None

    def init(x):
        shape = jax.eval_shape(F, x, args)
        return solver.init(convert(x), x, args, {}, shape, None, frozenset())

    def convert(x):
        return equinox.filter_closure_convert(function, x, args)

    return init, lambda x, state: solver.step(convert(x), x, args, {}, state, frozenset())[:2]


def optimistix_solver(solver):
    return _stepped(partial(_optimistix_parts, solver))


def optimistix_stepper(solver, F):
    """Jitted `begin(x, args) -> state` and `advance(x, state, args) -> (x, state)`."""
    return (
        equinox.filter_jit(lambda x, args: _optimistix_parts(solver, F, args)[0](x)),
        equinox.filter_jit(lambda x, state, args: _optimistix_parts(solver, F, args)[1](x, state)),
    )


def jaxopt_solver(build):
    def make(F, args):
        solver = build(F)
        return lambda x: solver.init_state(x, args), lambda x, state: tuple(
            solver.update(x, state, args)
        )

    return _stepped(make)


def _jaxopt_anderson(memory):
    def build(F):
        # Its ridge is absolute, and the default stops the acceleration long before 1e-6.
        return jaxopt.AndersonAcceleration(
            lambda x, a: x - F(x, a), history_size=memory, ridge=1e-18
        )

    return jaxopt_solver(build)


def _scipy_anderson(**settings):
    return scipy_root("anderson", fatol=1e-30, line_search=None, jac_options=settings)


def peers(m, n):
    """For each solver that applies, the configurations to try. The fastest one counts."""
    dense = m * n <= 10**7
    normal_cg = lineax.Normal(lineax.CG(rtol=1e-2, atol=0, max_steps=100))
    found = {
        "Optimistix Gauss-Newton, CG": [
            optimistix_solver(optimistix.GaussNewton(0, 0, linear_solver=normal_cg))
        ],
        "JAXopt L-BFGS": [
            jaxopt_solver(lambda F: jaxopt.LBFGS(lambda x, a: jnp.sum(F(x, a) ** 2) / 2))
        ],
        "SciPy L-BFGS-B": [scipy_lbfgs(5), scipy_lbfgs(10)],
    }
    if dense:
        found["Optimistix LM"] = [optimistix_solver(optimistix.LevenbergMarquardt(0, 0))]
    if dense and m >= n:
        found["SciPy lm"] = [scipy_root("lm", dense=True, xtol=0, ftol=0)]
    if dense and m == n:
        found["SciPy hybr"] = [scipy_root("hybr", dense=True, xtol=0)]
        found["Optimistix Newton, LU"] = [optimistix_solver(optimistix.Newton(0, 0))]
    if m == n:
        gmres = [lineax.GMRES(1e-2, 0, restart=min(k, n), max_steps=10) for k in (4, 20)]
        found |= {
            "SciPy df-sane": [scipy_root("df-sane", ftol=0, fatol=0, maxfev=10**6)],
            "SciPy krylov": [scipy_root("krylov", fatol=1e-30)],
            "SciPy anderson": [
                scipy_root("anderson", fatol=1e-30),
                _scipy_anderson(alpha=-1, M=2, w0=1e-4),
                _scipy_anderson(alpha=-1, M=5, w0=1e-4),
            ],
            "Optimistix Newton, GMRES": [
                optimistix_solver(optimistix.Newton(0, 0, linear_solver=solver)) for solver in gmres
            ],
            "JAXopt Anderson": [_jaxopt_anderson(3), _jaxopt_anderson(5)],
            "JAXopt Broyden": [jaxopt_solver(lambda F: jaxopt.Broyden(F, history_size=10))],
        }
    return dict(sorted(found.items()))
