"""Matrix-free block Kaczmarz solvers for large nonlinear systems F(x) = 0, in JAX."""

from jaxkacz import plot, problems, selections, theory, updates
from jaxkacz._driver.solution import ConvergenceWarning, Solution, Status
from jaxkacz._methods.accelerated import accelerated
from jaxkacz._methods.kaczmarz import kaczmarz
from jaxkacz._methods.method import Method, fallback
from jaxkacz._methods.presets import (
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
from jaxkacz._optax import kaczmarz_step
from jaxkacz._solve import solve
from jaxkacz._stepping import State, finish, init, step
from jaxkacz._systems.rows import rows

__all__ = [
    "ConvergenceWarning",
    "Method",
    "Solution",
    "State",
    "Status",
    "accelerated",
    "fallback",
    "finish",
    "init",
    "kaczmarz",
    "kaczmarz_step",
    "md_bsnk",
    "mr_bsnk",
    "mrnabk",
    "mrnk",
    "nk",
    "nrk",
    "nurk",
    "plot",
    "problems",
    "rb_cnk",
    "rbwnk",
    "rgfbk",
    "rows",
    "selections",
    "solve",
    "step",
    "theory",
    "updates",
]
