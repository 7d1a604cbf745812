"""SciPy's iterative solvers, set up to run well beside a jitted F."""

import scipy.optimize
from threadpoolctl import ThreadpoolController

_POOLS = ThreadpoolController()


def one_blas_thread():
    """A context. Idle BLAS threads spin against those of XLA, and slow every call of F."""
    return _POOLS.limit(limits=1, user_api="blas")


def lbfgsb(value_and_gradient, x0, memory):
    """L-BFGS-B with no stopping rule of its own: the objective raises to end it."""
    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    with one_blas_thread():
        scipy.optimize.minimize(
            value_and_gradient, x0, jac=True, method="L-BFGS-B", options=options
        )
