"""Large fits of other shapes than a scan's, each as `(F, x0, options)` for `least_squares`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench.large_problems import network, thickness


def _grid(size):
    return np.meshgrid(*2 * [np.linspace(-1, 1, size)], indexing="ij")


def _discs(size, random, count=10):
    """An oval of 1 with discs of other values in it."""
    down, across = _grid(size)
    image = 1.0 * (np.hypot(down / 0.9, across / 0.7) < 1)
    for _ in range(count):
        row, column = random.uniform(-0.45, 0.45, 2)
        is_inside = np.hypot(down - row, across - column) < random.uniform(0.05, 0.2)
        image = np.where(is_inside, random.uniform(0.3, 2), image)
    return image


def _differences(weight):
    return lambda image: (weight * jnp.diff(image, axis=0), weight * jnp.diff(image, axis=1))


def mri(size=128, coils=8, seed=0, whole=False):
    """A quarter of the lines of k-space, a row for each coil, and smoothed total variation."""
    random, (down, across) = np.random.default_rng(seed), _grid(size)
    true = 0.6 * _discs(size, random) * np.exp(1j * (across + down**2))
    places = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    offsets = across + 1j * down - places
    maps = np.exp(-(abs(offsets) ** 2) + 1j * (places * offsets).imag)
    maps = (maps / np.linalg.norm(maps, axis=0)).astype("complex64")
    centre = size // 20
    outer = random.choice(np.arange(centre, size - centre), size // 4 - 2 * centre, replace=False)
    lines = np.r_[:centre, size - centre : size, outer]

    def spectrum(image, sensitivity):
        return jnp.fft.fft2(sensitivity * image, norm="ortho")[lines]

    seen = np.stack([spectrum(true, own) for own in maps])
    seen = (seen + random.normal(0, 0.01, (*seen.shape, 2)) @ [1, 1j]).astype("complex64")
    by_coil = jk.rows(lambda image, row: spectrum(image, row[0]) - row[1], (maps, seen))
    F = jk.stack((lambda image: by_coil(image)) if whole else by_coil, _differences(0.5))
    options = {"loss": ("linear", "soft_l1"), "f_scale": (1.0, 0.01)}
    return F, jnp.zeros((size, size), "complex64"), options


def true_speed(size):
    down, across = _grid(size)
    fast = np.exp(-((across - 0.2) ** 2 + down**2) / 0.04)
    slow = np.exp(-((across + 0.25) ** 2 + (down - 0.2) ** 2) / 0.02)
    return (2 + 0.25 * fast - 0.2 * slow).astype("float32")


def waveforms(size=48, shots=64, seed=0):
    """The speed of sound inside a ring of sources and receivers, with a row for each shot."""
    depth = np.maximum(np.max(np.abs(_grid(size)), axis=0) - 0.75, 0)
    absorption = np.exp(-4 * depth**2).astype("float32")
    phase = np.square(np.pi * (np.arange(10 * size // 3) - 22) / 20)
    ricker = ((1 - 2 * phase) * np.exp(-phase)).astype("float32")

    def ring(count, radius):
        points = size * radius * np.exp(2j * np.pi * np.arange(count) / count)
        return np.rint(size / 2 + np.c_[points.real, points.imag]).astype("int32")

    def traces(speed, source):
        def advance(fields, push):
            before, now = fields
            wide = jnp.pad(now, 1)
            bend = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2] - 4 * now
            after = 2 * now - absorption * before + jnp.square(speed / 4) * bend
            after = absorption * after.at[source[0], source[1]].add(push)
            return (now, after), after[*ring(32, 0.33).T]

        return jax.lax.scan(advance, 2 * (jnp.zeros_like(speed),), ricker)[1]

    sources = ring(shots, 0.355)
    seen = jax.vmap(traces, (None, 0))(true_speed(size), sources)
    seen += np.random.default_rng(seed).normal(0, 0.002, seen.shape).astype("float32")
    F = jk.rows(lambda speed, row: traces(speed, row[0]) - row[1], (sources, seen))
    return F, jnp.full((size, size), 2, "float32"), {"bounds": (1.5, 2.6)}


def ratings(items=300, rank=8, seed=0):
    """A matrix of low rank from 50 entries for each user, with a long tail of items and a ridge."""
    random, counts = np.random.default_rng(seed), {"users": 3 * items, "items": items}
    true = {name: random.normal(0, rank**-0.25, (count, rank)) for name, count in counts.items()}
    popularity = 1 / np.arange(20, items + 20)
    user = random.integers(3 * items, size=150 * items, dtype="int32")
    item = random.choice(items, len(user), p=popularity / popularity.sum()).astype("int32")
    seen = random.normal(np.vecdot(true["users"][user], true["items"][item]), 0.3)

    def error(x, row):
        return jnp.sum(x["users"][row[0]] * x["items"][row[1]]) - row[2]

    x0 = {name: jnp.asarray(random.normal(0, 0.1, own.shape), "f") for name, own in true.items()}
    return jk.stack(jk.rows(error, (user, item, seen.astype("f"))), lambda x: x), x0, {}


def _burgers_residual(weights, point):
    def slope(function, axis):
        return lambda at: jax.jvp(function, (at,), (jnp.eye(2, dtype=at.dtype)[axis],))[1]

    def u(at):
        return network(weights, at)

    # The network's time runs from -1 to 1, twice as fast as the equation's.
    flow = 2 * slope(u, 0)(point) + u(point) * slope(u, 1)(point)
    return flow - 0.01 / np.pi * slope(slope(u, 1), 1)(point)


def burgers_network(width=20, depth=4, points=4096, seed=0):
    """A tanh network for Burgers' equation, whose residual gathers at the shock."""
    random, edge = np.random.default_rng(seed), points // 32
    weights = [
        tuple(jnp.asarray(random.uniform(-1, 1, s) / a**0.5, "f") for s in ((a, b), (b,)))
        for a, b in itertools.pairwise([2, *depth * [width], 1])
    ]
    places, times = random.uniform(-1, 1, (2, edge))
    known = np.r_[
        np.c_[-np.ones(edge), places, -np.sin(np.pi * places)],
        np.c_[times, random.choice([-1, 1], edge), np.zeros(edge)],
    ]
    inside = jk.rows(_burgers_residual, random.uniform(-1, 1, (points, 2)).astype("f"))
    given = jk.rows(lambda x, row: 4 * (network(x, row[:2]) - row[2]), known.astype("f"))
    return jk.stack(inside, given), weights, {}


def emission(size=96, angles=120, seed=0):
    """Emission tomography with some twenty counts a ray, a smoothness prior, and x ≥ 0."""
    random = np.random.default_rng(seed)
    grids = np.meshgrid(np.arange(angles) * np.pi / angles, np.linspace(-1, 1, size), indexing="ij")
    rays = {"angle": grids[0].ravel().astype("f"), "offset": grids[1].ravel().astype("f")}

    def expected(image, ray):
        return size * thickness(image, ray) + 0.2

    true = jnp.asarray(0.3 * _discs(size, random), "f")
    rays["counts"] = random.poisson(jax.vmap(expected, (None, 0))(true, rays)).astype("f")
    counted = jk.rows(lambda x, ray: jk.poisson_residual(expected(x, ray), ray["counts"]), rays)
    F = jk.stack(counted, _differences(3.0))
    return F, jnp.full((size, size), 0.2, "f"), {"bounds": (0, None)}
