"""The fastest and most robust method: a ladder of stages, cheapest first."""

from dataclasses import dataclass

import jax

from jaxkacz._methods.anderson import Anderson
from jaxkacz._methods.kaczmarz import Kaczmarz
from jaxkacz._methods.method import Method, Stage
from jaxkacz._methods.quasi_newton import QuasiNewton
from jaxkacz._methods.trust_region import TrustRegion
from jaxkacz._parts import selections, updates
from jaxkacz._parts.sampling import Sampler
from jaxkacz._systems.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Accelerated(Method):
    def stages(self, system: System) -> tuple[Stage, ...]:
        general = (QuasiNewton(), TrustRegion())
        sampled = Kaczmarz(1.0, Sampler(None), selections.everything, updates.averaged())
        if 4 * (sampled.sample_size(system) or system.rows) <= system.rows:
            return (sampled, *general)
        if system.equations == system.unknowns:
            return (Anderson(), *general)
        return general


def accelerated() -> Method:
    """The fastest method here on most systems, and safeguarded. It needs no tuning.

    Up to three stages run, each taking over when the one before stops paying:

    1. On a square system, steps along the residual with Anderson acceleration. With `jk.rows` and
       m ≫ n, Kaczmarz steps on samples.
    2. The Kaczmarz step on all rows, with L-BFGS memory and backtracking.
    3. Gauss-Newton steps by CGLS in a trust region, first with the rows equilibrated.

    It ends at a least-squares point if there is no root. It holds about twenty vectors and never
    forms J. It is no substitute for a preconditioner on a discretised PDE.
    """
    return Accelerated()
