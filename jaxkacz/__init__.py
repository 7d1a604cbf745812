"""Block Kaczmarz solvers for large nonlinear systems F(x) = 0, and for fits, in JAX."""

from jaxkacz import plot, problems, selections, theory, updates
from jaxkacz._continuation.branch import Branch
from jaxkacz._continuation.follow import follow
from jaxkacz._covariance import covariance
from jaxkacz._driver.method import Method, fallback
from jaxkacz._driver.solution import ConvergenceWarning, Solution, Status
from jaxkacz._explain.explain import explain
from jaxkacz._fitting import least_squares
from jaxkacz._kaczmarz.presets import (
    md_bsnk,
    mr_bsnk,
    mrnabk,
    mrnk,
    nk,
    nrk,
    nurk,
    rb_cnk,
    rbwnk,
    rgfbk,
)
from jaxkacz._kaczmarz.stage import kaczmarz
from jaxkacz._methods.lean import anderson, local
from jaxkacz._methods.newton_method import newton
from jaxkacz._methods.polyalgorithms import accelerated
from jaxkacz._optax import kaczmarz_step
from jaxkacz._solve import solve
from jaxkacz._sparsity.remembered import sparsity
from jaxkacz._starts.best import best
from jaxkacz._starts.distinct import distinct
from jaxkacz._starts.race import race
from jaxkacz._state import State
from jaxkacz._stepping import finish, init, init_least_squares, step
from jaxkacz._systems.poisson import poisson_residual
from jaxkacz._systems.rows import rows
from jaxkacz._systems.stack import stack

__all__ = [
    "Branch",
    "ConvergenceWarning",
    "Method",
    "Solution",
    "State",
    "Status",
    "accelerated",
    "anderson",
    "best",
    "covariance",
    "distinct",
    "explain",
    "fallback",
    "finish",
    "follow",
    "init",
    "init_least_squares",
    "kaczmarz",
    "kaczmarz_step",
    "least_squares",
    "local",
    "md_bsnk",
    "mr_bsnk",
    "mrnabk",
    "mrnk",
    "newton",
    "nk",
    "nrk",
    "nurk",
    "plot",
    "poisson_residual",
    "problems",
    "race",
    "rb_cnk",
    "rbwnk",
    "rgfbk",
    "rows",
    "selections",
    "solve",
    "sparsity",
    "stack",
    "step",
    "theory",
    "updates",
]
