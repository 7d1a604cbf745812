"""Seeded families of ordinary fits and roots. Each gives its F, and a function that draws a member.

A fit draws `(true parameters, start, noise)`; a root draws `(start, args)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Fit(NamedTuple):
    model: Callable
    draw: Callable
    bounds: Any = None

    def member(self, seed):
        """The true parameters, a start and noisy data."""
        random = np.random.default_rng(seed)
        true, x0, noise = self.draw(random)
        exact = np.asarray(self.model(true))
        return true, x0, exact + noise * random.normal(size=exact.shape)


class Root(NamedTuple):
    F: Callable
    draw: Callable


def around(random, true, factor):
    """A start that is off by up to this factor in each unknown."""
    return true * factor ** random.uniform(-1, 1, len(true))


def fit(model, low, high, start, noise, bounds=None):
    """`start` is a factor for `around`, or a fixed guess."""

    def draw(random):
        true = random.uniform(low, high)
        x0 = around(random, true, start) if np.isscalar(start) else np.array(start, float)
        return true, x0 if bounds is None else np.clip(x0, *bounds), noise

    return Fit(model, draw, bounds)


T, SHORT = np.linspace(0, 10, 40), np.arange(1.0, 9)
DOSES = np.repeat([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10], 3)
B = np.array([0, 10, 20, 30, 50, 80, 120, 200, 400, 600, 800, 1000.0])
KELVIN, LOGS = np.linspace(280, 400, 15), np.geomspace(0.01, 100, 25)


def _peak(height, centre, width):
    return height * jnp.exp(-0.5 * ((T - centre) / width) ** 2)


def _voxel(p):
    return p[0] * (p[1] * jnp.exp(-B * p[2]) + (1 - p[1]) * jnp.exp(-B * p[3]))


FITS = {
    "decay, lower bounds": fit(
        lambda p: p[0] * jnp.exp(-SHORT / p[1]) + p[2],
        *([2, 0.4, 0.2], [6, 1.5, 1], [1, 1, 1], 0.03, (0, np.inf)),
    ),
    "two exponentials": fit(
        lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T),
        *([1, 1, 1, 0.1], [3, 3, 3, 0.4], 4, 0.02),
    ),
    "voxel in a box": fit(
        _voxel,
        *([0.8, 0, 0.01, 5e-4], [1.2, 0.3, 0.08, 2e-3], [1, 0.1, 0.02, 1e-3], 0.03),
        (0, [np.inf, 1, 1, 1]),
    ),
    "Hill curve with a dose of 0": fit(
        lambda p: p[1] + (p[0] - p[1]) / (1 + (DOSES / p[2]) ** p[3]),
        *([2, 80, 0.1, 0.6], [8, 100, 1, 2], 3, 2.0),
    ),
    "breakpoint": fit(
        lambda p: p[0] + p[1] * jnp.maximum(T - p[2], 0), [0, 0.5, 3], [1, 2, 7], [1, 1, 4.4], 0.3
    ),
    "peak on a slope": fit(
        lambda p: _peak(*p[:3]) + p[3] + p[4] * T,
        *([2, 4, 0.5, 0, -0.1], [5, 6, 1.2, 1, 0.1], [1, 5, 1, 0, 0], 0.1),
    ),
    "logistic growth": fit(
        lambda p: p[0] / (1 + jnp.exp(-p[1] * (T - p[2]))),
        [50, 0.7, 3],
        [500, 2, 7],
        [1, 1, 1],
        3.0,
    ),
    "Arrhenius": fit(lambda p: p[0] * jnp.exp(-p[1] / KELVIN), [1e5, 3e3], [1e6, 4e3], 3, 0.1),
    "damped wave": fit(
        lambda p: p[0] * jnp.exp(-p[1] * T) * jnp.cos(p[2] * T + p[3]),
        *([1, 0.1, 1, 0.1], [3, 0.4, 2, 1], 1.3, 0.05),
    ),
    "stretched exponential": fit(
        lambda p: p[0] * jnp.exp(-((p[1] * T) ** p[2])), [1, 0.2, 0.6], [4, 1, 1.8], 3, 0.03
    ),
    "Michaelis-Menten with inhibition": fit(
        lambda p: p[0] * T / (p[1] + T + T**2 / p[2]), [5, 0.5, 3], [20, 3, 20], [1, 1, 1], 0.1
    ),
    "Gompertz": fit(
        lambda p: p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * T)), [5, 2, 0.3], [50, 8, 1], 5, 0.2
    ),
    "two peaks, positive": fit(
        lambda p: _peak(*p[:3]) + _peak(*p[3:]),
        *([1, 3, 0.5, 1, 6, 0.5], [4, 4, 1, 4, 7, 1], [1, 3, 1, 1, 7, 1], 0.1, (0, np.inf)),
    ),
    "power law with an offset": fit(
        lambda p: p[0] * SHORT ** p[1] + p[2], [1, -2, 0], [10, -0.5, 2], [1, 1, 0], 0.02
    ),
    "plateau": fit(
        lambda p: p[0] * jnp.minimum(T, p[1]) + p[2], [0.5, 3, 0], [2, 8, 1], [1, 5.1, 0], 0.3
    ),
    "saturation": fit(lambda p: p[0] * LOGS / (p[1] + LOGS), [5, 0.05], [200, 20], [1, 1], 0.5),
    "Weibull": fit(
        lambda p: -p[0] * jnp.expm1(-((SHORT / p[1]) ** p[2])),
        *([10, 2, 1], [100, 6, 4], [1, 1, 1], 0.5),
    ),
    "a line far from 0": fit(
        lambda p: p[0] / (1 + ((651 + T - p[1]) / p[2]) ** 2) + p[3],
        *([5, 655, 0.4, 0], [50, 657, 1.2, 5], [1, 656, 1, 0], 0.3),
    ),
    "Hertz contact": fit(
        lambda p: p[0] * jnp.maximum(T - p[1], 0) ** 1.5 + p[2],
        *([0.5, 2, -1], [5, 6, 1], [1, 1, 1], 0.3),
    ),
    "Carreau fluid": fit(
        lambda p: p[0] * (1 + (p[1] * LOGS) ** 2) ** ((p[2] - 1) / 2),
        *([10, 0.3, 0.2], [300, 5, 0.7], [1, 1, 1], 0.5),
    ),
    "resonance": fit(
        lambda p: p[0] / jnp.hypot(p[1] ** 2 - T**2, p[2] * T),
        *([20, 3, 0.5], [100, 6, 2], [1, 4, 1], 0.1),
    ),
    "Planck's law": fit(
        lambda p: p[0] * SHORT**-5 / jnp.expm1(14388 / (p[1] * SHORT)),
        *([1e4, 800], [1e5, 1600], 3, 0.02),
    ),
    "Omori's law": fit(
        lambda p: p[0] / (p[1] + LOGS) ** p[2], [20, 0.05, 0.8], [200, 1, 1.4], [1, 1, 1], 0.5
    ),
    "melting curve": fit(
        lambda p: p[0] + p[1] / (1 + jnp.exp((p[2] - KELVIN) / p[3])),
        *([0, 5, 320, 4], [3, 30, 360, 12], [0, 1, 340, 5], 0.2),
    ),
    "correlation decay": fit(
        lambda p: p[0] / (1 + LOGS / p[1]) / jnp.sqrt(1 + LOGS / (25 * p[1])) + p[2],
        *([0.05, 0.1, 0.9], [0.5, 5, 1.1], [1, 1, 0], 0.003, (0, np.inf)),
    ),
    "ringing step": fit(
        lambda p: p[0] * (1 - jnp.exp(-p[1] * T) * jnp.cos(p[2] * T)),
        *([2, 0.2, 0.7], [20, 0.8, 1.6], [1, 1, 1], 0.1),
    ),
}


YEARS, WIDE = np.linspace(0, 60, 25), np.linspace(0, 30, 12)
GROWTH = {
    "growth": fit(lambda p: p[0] * jnp.exp(p[1] * YEARS), [50, 0.02], [200, 0.07], [1, 1], 20.0),
    "compound growth": fit(lambda p: p[0] * p[1] ** YEARS, [50, 1.02], [200, 1.07], [1, 3], 20.0),
    "growth with an offset": fit(
        lambda p: p[0] * jnp.exp(p[1] * WIDE) + p[2], [2, 0.08, 0], [9, 0.16, 40], [1, 1, 1], 4.0
    ),
    "steep power law": fit(lambda p: p[0] * KELVIN ** p[1], [1e-6, 2], [1e-4, 3], [1, 9], 0.5),
}


def started_at(family, start):
    """The family, from `start(random, true parameters)`."""

    def draw(random):
        true, _, noise = family.draw(random)
        x0 = start(random, true)
        return true, x0 if family.bounds is None else np.clip(x0, *family.bounds), noise

    return family._replace(draw=draw)


def _careless(random, true):
    return np.ones_like(true) if random.random() < 0.3 else around(random, true, 100)


# From ones, or from scales that are off by up to 100; and from near the answer.
FITS |= GROWTH
CARELESS_FITS = {name: started_at(own, _careless) for name, own in FITS.items()}
WARM_FITS = {
    name: started_at(own, lambda random, true: around(random, true, 1.001))
    for name, own in FITS.items()
}


def hand(angles):
    """The pose of a six-joint arm's hand, as a rotation and a place."""
    pose = jnp.eye(4)
    twists = np.array([1, 0, 1, -1, 1, 0]) * np.pi / 2
    links = zip(angles, twists, [0, 0.6, 0.1, 0, 0, 0], [0.4, 0, 0, 0.5, 0, 0.1], strict=True)
    for angle, twist, length, offset in links:
        c, s, along, across = jnp.cos(angle), jnp.sin(angle), np.cos(twist), np.sin(twist)
        rows = [c, -s * along, s * across, length * c], [s, c * along, -c * across, length * s]
        pose = pose @ jnp.array([*rows, [0, across, along, offset], [0, 0, 0, 1]])
    return pose


def arm(angles, wanted):
    pose = hand(angles)
    error = pose[:3, :3] @ wanted[:3, :3].T
    turn = (error - error.T)[np.array([2, 0, 1]), np.array([1, 2, 0])] / 2
    return jnp.concatenate([pose[:3, 3] - wanted[:3, 3], turn])


def _draw_arm(random):
    true = random.uniform(0.3, 1.3, 6)
    return true + random.uniform(-0.2, 0.2, 6), hand(true)


def diode_grid(side):
    index = np.arange(side**2).reshape(side, side)
    start = np.r_[index[:, :-1].ravel(), index[:-1].ravel()]
    end = np.r_[index[:, 1:].ravel(), index[1:].ravel()]

    def F(volts, args):
        conductance, way, supply = args
        drop = volts[start] - volts[end]
        current = conductance * drop + way * 1e-14 * jnp.expm1(way * drop / 0.02585)
        fed = jnp.zeros_like(volts).at[0].set(volts[0] - supply).at[-1].set(volts[-1])
        return (0.1 * fed).at[start].add(current).at[end].add(-current)

    def draw(random):
        way = random.choice([0, 1.0, -1], len(start), p=[0.6, 0.32, 0.08])
        conductance = np.where(way, 1e-12, 10 ** random.uniform(-5, -2, len(start)))
        return np.zeros(side**2), (conductance, way, random.uniform(5, 24))

    return Root(F, draw)


def kinetics(y, args):
    """An implicit Euler step of Robertson's reactions."""
    before, step = args
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return y - before - step * jnp.stack([back - slow, slow - back - fast, fast])


def draw_kinetics(random):
    before = np.array([random.uniform(0.5, 1), random.uniform(0, 3e-5), random.uniform(0, 0.5)])
    return before, (before, 10 ** random.uniform(-3, 1))


def _equilibrium(logs, args):
    """Mass balances of components that bind into complexes, in their logarithms."""
    shares, constants, totals = args
    return (jnp.exp(logs) + shares.T @ jnp.exp(constants + shares @ logs)) / totals - 1


def _draw_equilibrium(random):
    args = random.integers(0, 3, (8, 4)) * 1.0, random.uniform(0, 20, 8), random.uniform(0.01, 1, 4)
    return np.log(args[2]), args


def _draw_network(random, n=12):
    weights, true = random.normal(size=(n, n)) * 2 / n**0.5, random.normal(size=n)
    return 2 * random.normal(size=n), (weights, true + weights @ np.tanh(true))


def _draw_quadratics(random, n=5):
    forms, true = random.normal(size=(n, n, n)), random.normal(size=n)
    return true + 0.5 * random.normal(size=n), (forms, forms @ true @ true)


def _draw_flash(random):
    shares, ratios = random.dirichlet(np.ones(6)), 10 ** random.uniform(-2, 2, 6)
    return np.array([0.5]), (shares, ratios)


ROOTS = {
    "six-joint arm": Root(arm, _draw_arm),
    "resistors and diodes": diode_grid(5),
    "stiff kinetics": Root(kinetics, draw_kinetics),
    "chemical equilibrium": Root(_equilibrium, _draw_equilibrium),
    "recurrent network": Root(lambda x, a: x + a[0] @ jnp.tanh(x) - a[1], _draw_network),
    "quadratic forms": Root(lambda x, a: a[0] @ x @ x - a[1], _draw_quadratics),
    "Rachford-Rice": Root(
        lambda v, a: jnp.sum(a[0] * (a[1] - 1) / (1 + v * (a[1] - 1)), keepdims=True), _draw_flash
    ),
    "larger diode grid": diode_grid(9),
}


def _orbit(x, args):
    """Of the logistic map, which multiplies an error at every link."""
    first, rate = args
    return jnp.append(x[0] - first, x[1:] - rate * x[:-1] * (1 - x[:-1]))


# Systems with local minima of ‖F‖, or with more equations than unknowns.
TRAPS = {
    "chaotic orbit": Root(
        _orbit, lambda random: (random.random(12), random.uniform([0.1, 3.6], [0.9, 4]))
    ),
    "tall chain": Root(
        lambda x, stiffness: jnp.append(stiffness * (x[1:] - x[:-1] ** 2), x[:-1] - 1),
        lambda random: (random.uniform(-1.5, 1.5, 8), random.uniform(3, 30, 7)),
    ),
    "phase retrieval": Root(
        lambda x, both: (both[1:] @ x) ** 2 - (both[1:] @ both[0]) ** 2,
        lambda random: (random.normal(size=8), random.normal(size=(25, 8))),
    ),
}
