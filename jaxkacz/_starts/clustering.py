"""Sort computed points into groups that stand for one true point each (divisive clustering).

A group is split at the widest gap in a coordinate, until it has one value in every coordinate.
Errors are judged beside each value's own size. That fails at a multiple root and at 0, where errors
are larger. There the evidence is in the values: true ones repeat, and errors scatter.
"""

import numpy as np

# So many values that never repeat are not a few different roots, found once each.
_MANY = 8
# The widest scatter around one root, as a share of the coordinate's size.
_WIDEST = 0.03
# Rounding leaves up to this many ε of the largest number in a value that should be 0.
_RESIDUE = 100


def clusters(values: np.ndarray, errors: np.ndarray, eps: float, widens: bool) -> list[np.ndarray]:
    """The indices in each group. `values` and their expected `errors` have a line for each point.

    Unless it `widens`, only a scatter around 0 may exceed those errors.
    """
    sizes, largest = np.abs(values).max(axis=0), np.abs(values).max()
    values = np.where(_is_residue(values, eps, largest), 0, values)
    waiting, groups = [np.arange(len(values))], []
    while waiting:
        group = waiting.pop()
        spreads = np.ptp(values[group], axis=0)
        for column in np.flatnonzero(spreads > np.median(errors[group], axis=0)):
            order = group[np.argsort(values[group, column])]
            own = values[order, column]
            may_scatter = widens or np.abs(own).min() <= spreads[column]
            if not (may_scatter and _is_scatter(own, eps, sizes[column], largest)):
                waiting += np.split(order, [np.argmax(np.diff(own)) + 1])
                break
        else:
            groups.append(group)
    return groups


def _is_residue(values: np.ndarray, eps: float, largest: float) -> np.ndarray:
    """Whether each is what rounding leaves of 0. Unlike other errors, such values do repeat.

    They are tiny beside the largest value. So may an unknown in other units be, so they must also
    have the few significant bits that cancellation leaves, or be too small for any unit in use.
    """
    has_few_bits = np.frexp(values)[0] * 2**8 % 1 == 0
    return (np.abs(values) <= _RESIDUE * eps * largest) & (has_few_bits | (np.abs(values) < 1e-14))


def _is_scatter(values: np.ndarray, eps: float, size: float, largest: float) -> bool:
    """Whether these sorted values of one coordinate are errors around a single one."""
    spread, nonzero = values[-1] - values[0], values[values != 0]
    if _repeat(nonzero, spread):
        return False
    if len(nonzero) < _MANY:  # allow for a double root, which has half the digits
        return bool(spread <= max(8 * eps**0.5 * np.abs(values).max(), _RESIDUE * eps * size))
    has_zero_within = values[0] <= 0 <= values[-1]
    around_zero = max(eps**0.5 * largest, _RESIDUE * eps) if has_zero_within else 0
    return bool(spread <= max(_WIDEST * size, around_zero))


def _repeat(values: np.ndarray, spread: float) -> bool:
    """Whether most of these sorted values have a neighbour far closer than chance would put one."""
    values = values[:: len(values) // 512 + 1]  # more would repeat for want of digits
    if len(values) < 2:
        return False
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    by_chance = np.minimum(spread, np.abs(values)) / len(values)
    return bool(np.mean(nearest < by_chance / 100) >= 0.5)
