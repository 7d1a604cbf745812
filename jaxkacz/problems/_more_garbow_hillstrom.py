"""The square systems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), in MINPACK's forms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkacz.problems._problem import Problem, check_sizes


def _index(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _neighbours(x: Array) -> tuple[Array, Array]:
    return jnp.pad(x[:-1], (1, 0)), jnp.pad(x[1:], (0, 1))


def _rosenbrock(x: Array) -> Array:
    return jnp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def _powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def _wood(x: Array) -> Array:
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return jnp.stack(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def _helical_valley(x: Array) -> Array:
    turn = jnp.arctan2(x[1], x[0]) / (2 * jnp.pi)
    turn = jnp.where(turn < -0.25, turn + 1, turn)  # the cut lies along the negative x₂ axis
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def _chebyquad(x: Array) -> Array:
    previous, current, residuals = jnp.ones_like(x), 2 * x - 1, []
    for degree in range(1, len(x) + 1):
        residuals.append(jnp.mean(current) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        previous, current = current, 2 * (2 * x - 1) * current - previous
    return jnp.stack(residuals)


def _brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + jnp.sum(x) - (len(x) + 1), jnp.prod(x) - 1)


def _boundary_value(x: Array) -> Array:
    spacing, (before, after) = 1 / (len(x) + 1), _neighbours(x)
    return 2 * x - before - after + spacing**2 * (x + spacing * _index(x) + 1) ** 3 / 2


def _integral_equation(x: Array) -> Array:
    spacing = 1 / (len(x) + 1)
    nodes = spacing * _index(x)
    cubes = (x + nodes + 1) ** 3
    left, right = jnp.cumsum(nodes * cubes), jnp.cumsum((1 - nodes) * cubes)
    return x + spacing / 2 * ((1 - nodes) * left + nodes * (right[-1] - right))


def _trigonometric(x: Array) -> Array:
    return len(x) - jnp.sum(jnp.cos(x)) + _index(x) * (1 - jnp.cos(x)) - jnp.sin(x)


def _variably_dimensioned(x: Array) -> Array:
    total = _index(x) @ (x - 1)
    return x - 1 + _index(x) * total * (1 + 2 * total**2)


def _broyden_tridiagonal(x: Array) -> Array:
    before, after = _neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


def _broyden_banded(x: Array) -> Array:
    terms = jnp.pad(x * (1 + x), (5, 1))
    band = sum(terms[shift : shift + len(x)] for shift in (0, 1, 2, 3, 4, 6))
    return x * (2 + 5 * x**2) + 1 - band


def more_garbow_hillstrom(n: int = 10, *, scale: float = 1.0) -> dict[str, Problem]:
    """Thirteen standard square systems by name, each from `scale` times its standard start.

    `n` sizes the seven that can have any size. Chebyquad has n = 5, and the rest have 2 to 4.
    """
    check_sizes(n=n)
    index = np.arange(1, n + 1)
    parabola = index / (n + 1) * (index / (n + 1) - 1)
    starts = {
        _rosenbrock: np.array([-1.2, 1]),
        _powell_singular: np.array([3, -1, 0, 1]),
        _powell_badly_scaled: np.array([0, 1]),
        _wood: np.array([-3, -1, -3, -1]),
        _helical_valley: np.array([-1, 0, 0]),
        _chebyquad: np.arange(1, 6) / 6,
        _brown_almost_linear: np.full(n, 0.5),
        _boundary_value: parabola,
        _integral_equation: parabola,
        _trigonometric: np.full(n, 1 / n),
        _variably_dimensioned: 1 - index / n,
        _broyden_tridiagonal: -np.ones(n),
        _broyden_banded: -np.ones(n),
    }
    return {F.__name__[1:]: Problem(F, jnp.asarray(scale * x0, float)) for F, x0 in starts.items()}
