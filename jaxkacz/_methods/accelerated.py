"""The fastest and most robust method: a ladder of stages, cheapest first."""

from dataclasses import dataclass

import jax

from jaxkacz._methods.anderson import Anderson
from jaxkacz._methods.kaczmarz import Kaczmarz
from jaxkacz._methods.method import Method, Stage
from jaxkacz._methods.newton import Newton
from jaxkacz._methods.quasi_newton import QuasiNewton
from jaxkacz._methods.trust_region import TrustRegion
from jaxkacz._parts import selections, updates
from jaxkacz._parts.sampling import Sampler
from jaxkacz._systems.system import System

# Up to this many unknowns CGLS ends soon however ill-conditioned J is, so Newton's stage would
# only add compile time.
_FEW_UNKNOWNS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Accelerated(Method):
    def stages(self, system: System) -> tuple[Stage, ...]:
        sampled = Kaczmarz(1.0, Sampler(None), selections.everything, updates.averaged())
        square = system.equations == system.unknowns
        ladder = (
            (sampled, 4 * (sampled.sample_size(system) or system.rows) <= system.rows),
            (Anderson(), square),
            (QuasiNewton(), True),
            (Newton(), square and system.unknowns > _FEW_UNKNOWNS),
            (TrustRegion(), True),
        )
        return tuple(stage for stage, applies in ladder if applies)


def accelerated() -> Method:
    """The fastest method here on most systems, and safeguarded. It needs no tuning.

    Up to four stages run, each taking over when the one before stops paying:

    1. On a square system, steps along the residual with Anderson acceleration. With `jk.rows` and
       m ≫ n, Kaczmarz steps on samples.
    2. The Kaczmarz step on all rows, with L-BFGS memory and backtracking.
    3. On a square system with over 64 unknowns, damped Newton steps by BiCG.
    4. Gauss-Newton steps by CGLS in a trust region, first with the rows equilibrated.

    It ends at a least-squares point if there is no root. It holds about twenty vectors and never
    forms J.
    """
    return Accelerated()
