"""Rules that pick a block of rows, for `jk.kaczmarz`.

A rule is a function `select(sample, key)` that gives one boolean for each row of the `Sample`.
"""

from jaxkacz._kaczmarz.sample import Sample
from jaxkacz._kaczmarz.selections import (
    above_pilot,
    capped,
    everything,
    largest,
    near_largest,
    proportional,
)

__all__ = [
    "Sample",
    "above_pilot",
    "capped",
    "everything",
    "largest",
    "near_largest",
    "proportional",
]
