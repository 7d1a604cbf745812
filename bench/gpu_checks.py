"""For `bench.gpu`: each main path, as a function whose result on a GPU must be the CPU's."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench import large_problems as problems


def broyden(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def peak(x, row):
    return x[0] * jnp.exp(-jnp.square((row[0] - x[1]) / x[2])) + x[3] - row[1]


def peaks(count, points, dtype):
    random, times = np.random.default_rng(0), np.linspace(-3, 3, points)
    true = random.uniform([1, -0.5, 0.7, 0], [3, 0.5, 1.5, 1], (count, 4))
    values = jax.vmap(peak, (0, None))(true, (times, 0)) + random.normal(0, 0.05, (count, points))
    return times.astype(dtype), np.asarray(values, dtype), np.array([2, 0, 1, 0.5], dtype)


def fit_peaks(times, values, x0):
    return jax.vmap(lambda y: jk.least_squares(peak, x0, args=((times, y),), tol=1e-3))(values)


def ring_roots(loads):
    def F(x, load):
        return x**3 + 2 * x - 0.5 * jnp.roll(x, 1) - load

    return jax.vmap(lambda load: jk.solve(F, jnp.zeros_like(load), args=load))(loads)


def solved(solution):
    return jnp.where(solution.success[..., None], solution.x, jnp.nan)


def least_norm(fit):
    return jnp.where(fit.success, fit.residual_norm, jnp.nan)


def tall_stack(times, values, x0):
    def fit(weight):
        F = jk.stack(jk.rows(peak, (times, values[0])), lambda x: weight * x)
        return solved(jk.least_squares(F, x0))

    return jnp.stack(jax.jvp(fit, (jnp.full_like(x0[0], 10),), (jnp.full_like(x0[0], 100),)))


def fading_pulse(times, x0):
    """Far out, its float32 residuals are subnormal. A GPU keeps those, and a CPU does not."""

    def pulse(x, time):
        return x[:2] * jnp.exp(-jnp.square((time - x[2]) / x[3]))

    seen = jax.vmap(pulse, (None, 0))(1.2 * x0, times)
    F = jk.rows(lambda x, row: pulse(x, row[0]) - row[1], (times, seen))
    return solved(jk.least_squares(F, x0))


def covariance_gradient(matrix):
    """TF32 would leave it three digits."""

    def spread(matrix):
        return jnp.trace(jk.covariance(lambda x: jnp.tanh(matrix @ x) - 1, 0.1 * matrix[0]))

    return jax.grad(spread)(matrix)


def sparse_root(x0):
    return solved(jk.solve(broyden, x0, jk.newton()))


def graph(dtype):
    """A long chain with few loops, which float32 cannot factor."""
    random, first = np.random.default_rng(0), np.r_[0:2999, 0:2900:300]
    second = first + np.where(np.arange(len(first)) < 2999, 1, 50)
    places = random.normal(size=(3000, 2)).cumsum(axis=0)
    offsets = places[second] - places[first] + random.normal(0, 0.1, (len(first), 2))
    return first, second, offsets.astype(dtype)


def fit_graph(*data):
    F = jk.rows(lambda x, row: x[row[1]] - x[row[0]] - row[2], data)
    return least_norm(jk.least_squares(F, jnp.zeros((3000, 2), data[2].dtype), tol=0.1))


def sightings(points, cameras, dtype):
    """Each point is seen by four of the cameras, as in a bundle adjustment."""
    random, point = np.random.default_rng(0), np.repeat(np.arange(points), 4)
    camera = random.integers(cameras, size=len(point))
    true = random.uniform(1, 2, (points, 2)), random.uniform(1, 2, (cameras, 4))
    seen = true[0][point] * true[1][camera, :2] + true[1][camera, 2:]
    data = point, camera, (seen + random.normal(0, 0.01, seen.shape)).astype(dtype)
    return data, tuple((a + random.normal(0, 0.1, a.shape)).astype(dtype) for a in true)


def fit_sightings(data, x0):
    def misfit(x, row):
        camera = x[1][row[1]]
        return x[0][row[0]] * camera[:2] + camera[2:] - row[2]

    return least_norm(jk.least_squares(jk.rows(misfit, data), x0, tol=0.1))


def racing(starts):
    """Of x³ - x - 1, which has one real root, and no other start leads there."""
    return solved(jk.race(lambda x: x**3 - x - 1, starts, jk.local()))


def fall(F, x0, passes=8):
    fit = jk.least_squares(F, x0, max_passes=passes)
    return jnp.log(problems.cost(F, x0) / problems.cost(F, fit.x))


def fall_of_whole(F, x0):
    fit = jk.least_squares(lambda x: F(x), x0, max_passes=20)
    return jnp.log(problems.cost(F, x0) / fit.cost)


def paths(dtype):
    """For each: a function of some arrays, those arrays, and the relative difference allowed.

    Blocks have other sizes on a GPU, so runs under a budget agree only in their rough cost.
    """
    close, jit, random = 2e-3 if dtype == "float32" else 1e-4, jax.jit, np.random.default_rng(0)
    start, loads = -np.ones(5000, dtype), random.normal(size=(1000, 16)).astype(dtype)
    pulse = np.linspace(-15, 15, 100_000, dtype=dtype), np.array([1.5, 1, 0.3, 1], dtype)
    matrix = (random.normal(size=(60, 20)) / 4).astype(dtype)
    return {
        "RGFBK": (jit(lambda x: solved(jk.solve(broyden, x, jk.rgfbk()))), [start[:500]], close),
        "a large root": (jit(lambda x: solved(jk.solve(broyden, x))), [start], close),
        "an eager root": (lambda x: solved(jk.solve(broyden, x)), [start], close),
        "newton, on the host": (sparse_root, [start], close),
        "race": (jit(racing), [np.array([[-3], [-2], [-1.5], [2]], dtype)], close),
        "a batch of roots": (jit(lambda loads: solved(ring_roots(loads))), [loads], close),
        "a batch of fits": (jit(lambda *a: solved(fit_peaks(*a))), peaks(64, 50, dtype), 0.02),
        "a tall stack, and its derivative": (jit(tall_stack), peaks(1, 10**5, dtype), 10 * close),
        "rows that fade to subnormal numbers": (fading_pulse, pulse, close),
        "the gradient of a covariance": (jit(covariance_gradient), [matrix], 1e-4),
        "a graph, on the host": (fit_graph, graph(dtype), close),
        "a Schur complement": (jit(fit_sightings), sightings(20_000, 200, dtype), close),
        "CT under a budget": (fall, problems.phantom(64, 90, dtype), 0.25),
        "CT as a whole F": (fall_of_whole, problems.phantom(40, 60, dtype), 0.25),
        "ptychography": (fall, problems.speckle(48, 16, 100, dtype), 0.25),
        "a network": (fall, problems.poisson_network(24, 2000, dtype), 0.5),
    }
