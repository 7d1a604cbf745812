"""The host side, the data that comes in, and JAX's own modes."""

import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxkacz as jk
from tests.support import assert_close

PRELUDE = """
import os, threading
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, jax.numpy as jnp, numpy as np
import jaxkacz as jk

def heat(u, load):
    framed = jnp.pad(u, 1)
    around = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
    return 4 * u - around + u**3 - load
"""
CHILDREN = {
    "one core, many threads, a scoped float64": """
        def work(load):
            with jax.enable_x64(True):
                found = jk.solve(heat, np.zeros((150, 150)), jk.newton(), args=load)
                results.append(found.success and found.x.dtype == "float64")

        results = []
        work(1.0)
        threads = [threading.Thread(target=work, args=(2.0 + k,)) for k in range(4)]
        [thread.start() for thread in threads], [thread.join() for thread in threads]
        assert results == [True] * 5
    """,
    "devices": """
        jax.config.update("jax_num_cpu_devices", 4)
        u0 = np.zeros((150, 150))
        method = jk.newton(sparsity=jk.sparsity(heat, u0, args=1.0))
        solve = jax.pmap(lambda load: jk.solve(heat, u0, method, args=load).success)
        assert solve(jnp.arange(1.0, 5)).all()
    """,
    "Ctrl-C": """
        import signal
        from jaxkacz._linear import superlu

        signal.signal(signal.SIGINT, signal.default_int_handler)
        calls, solve, press_at = [], superlu.solve, None

        def counted(*arguments):
            calls.append(None)
            if len(calls) == press_at:
                os.kill(os.getpid(), signal.SIGINT)
            return solve(*arguments)

        def run():
            calls.clear()
            return jk.solve(heat, np.zeros((100, 100)), jk.newton(), args=50.0).success

        superlu.solve = counted
        assert run() and len(calls) > 8
        for press_at in (1, 4):
            try:
                run()
            except KeyboardInterrupt:
                assert len(calls) <= press_at + 1
            else:
                raise AssertionError
        assert signal.set_wakeup_fd(-1) == -1
        signal.signal(signal.SIGINT, lambda *_: None)
        assert run()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        press_at = None
        assert run()
    """,
    "singular by its pattern": """
        jax.config.update("jax_enable_x64", True)
        random = np.random.default_rng(152)
        A = sum(np.eye(300, k=k) for k in (-7, -1, 0, 1, 7)) * random.normal(size=(300, 300))
        A *= random.random(A.shape) < 0.4
        for start in np.linspace(3, 9, 40):
            F = lambda x: A @ (x + x**3 - 2)
            assert jk.solve(F, np.full(300, start), jk.newton(sparsity=A), atol=1e-8).success
    """,
    "derivatives of batches of factors": """
        random = np.random.default_rng(0)
        A, points = random.normal(size=(80, 40)), random.uniform(-1, 1, (256, 40))
        spread = jax.vmap(lambda x: jnp.trace(jk.covariance(lambda x: A @ jnp.tanh(x) - 1, x)))
        gradient = jax.jit(jax.grad(lambda x: spread(x).sum() + spread(x / 2).sum()))
        assert all(np.isfinite(gradient(points)).all() for _ in range(10))
    """,
}


@pytest.mark.parametrize("name", CHILDREN)
@pytest.mark.slow
def test_it_neither_crashes_nor_hangs(name):
    code = PRELUDE.format(cores=1 if "one core" in name else 2) + textwrap.dedent(CHILDREN[name])
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=200)
    assert child.returncode == 0, child.stderr.decode()


@pytest.mark.smoke
@pytest.mark.slow
def test_a_pattern_that_no_longer_fits_is_found_again():
    def upwind(u, speed):
        framed = jnp.pad(u, 1)
        return speed * jnp.where(speed > 0, u - framed[:-2], framed[2:] - u) * len(u) + u**3 - 1

    there, back = (
        jk.solve(upwind, np.full(400, 0.5), jk.newton(), args=jnp.array(speed)).x
        for speed in (1.0, -1.0)
    )
    assert_close(back, there[::-1])


def test_a_graph_that_is_drawn_in_float32():
    def F(x):
        return x**3 + 3 * x[jax.random.randint(jax.random.key(0), x.shape, 0, len(x))]

    with jax.enable_x64(False):
        x0 = jnp.ones(300)
        assert (jk.sparsity(F, x0).toarray() == (jax.jacfwd(F)(x0) != 0)).all()


VALUES = np.array([1.0, -999, 3])
GAPS = {
    "mask": (np.ma.masked_equal(VALUES, -999), "mask"),
    "nullable": (pandas.Series([1.0, None, 3], dtype="Float64"), "missing"),
    "nullable integers": (pandas.array([1, None, 3], dtype="Int64"), "missing"),
}


@pytest.mark.parametrize("kind", GAPS)
def test_data_with_gaps_is_refused(kind):
    column, cause = GAPS[kind]
    for call in (
        lambda: jk.rows(lambda x, row: x - row, column),
        lambda: jk.least_squares(lambda x, y: x - np.asarray(y), 0.0, args=(column,)),
        lambda: jk.solve(lambda x: x - 1, column),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_nullable_columns_without_gaps_are_numbers():
    column = pandas.Series([1.0, 2, 6], dtype="Float64")
    assert_close(jk.least_squares(jk.rows(lambda x, row: x - row, column), 0.0).x, 3)


def cubic(x, p=10.0):
    return x**3 + x - p


@pytest.mark.parametrize("mode", [jax.debug_nans, jax.debug_infs, jax.check_tracer_leaks])
def test_debugging_modes_raise_no_false_alarm(mode):
    def total(p):
        return jk.solve(cubic, np.ones(100), jk.rgfbk(), args=p, history=200).x.mean()

    with mode(True):
        assert_close(jax.value_and_grad(total)(10.0), (2, 1 / 13))
        assert_close(jk.least_squares(cubic, 1.0, history=50).x, 2)


def test_debugging_modes_do_see_f():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jk.solve(lambda x: jnp.log(x) - 1, -1.0)


@pytest.mark.parametrize("method", [None, jk.rgfbk()], ids=["default", "rgfbk"])
@pytest.mark.slow_except("rgfbk")
def test_a_state_can_be_donated(method):
    advance = jax.jit(lambda state: jk.step(cubic, state, steps=100), donate_argnums=0)
    assert_close(advance(advance(jk.init(cubic, np.ones(3), method))).x, np.full(3, 2))
