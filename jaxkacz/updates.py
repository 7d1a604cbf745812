"""Rules that move x from a block of rows, for `jk.kaczmarz`.

A rule is a function `update(sample, block, key)` that gives `(length, direction)`, a scalar and a
vector shaped like `sample.x`. Their product is the step.
"""

from jaxkacz._kaczmarz.damping import damped
from jaxkacz._kaczmarz.updates import averaged, powered, pseudoinverse

__all__ = ["averaged", "damped", "powered", "pseudoinverse"]
