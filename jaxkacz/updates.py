"""Rules that move x from a block of rows, for `jk.kaczmarz`.

A rule is a function `update(sample, block, key)` that gives the step to add to `sample.x`.
"""

from jaxkacz._parts.updates import averaged, powered, pseudoinverse

__all__ = ["averaged", "powered", "pseudoinverse"]
