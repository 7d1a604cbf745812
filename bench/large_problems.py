"""Problems with many rows and many unknowns, each as `(F, x0)`.

The two scans are test data of TomoPy and of Tike, both from Argonne National Laboratory, and are
read from a folder. The others are made here.
"""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax.flatten_util import ravel_pytree

import jaxkacz as jk

SMOOTHING = 0.02


def thickness(image, ray):
    """The mean of as many bilinear samples along the ray as the image has pixels across."""
    along = jnp.linspace(-1, 1, len(image), dtype=image.dtype)
    cosine, sine, offset = jnp.cos(ray["angle"]), jnp.sin(ray["angle"]), ray["offset"]
    points = offset * cosine - along * sine, offset * sine + along * cosine
    pixels = [(point + 1) * (len(image) - 1) / 2 for point in points]
    return jax.scipy.ndimage.map_coordinates(image, pixels, order=1).mean()


def ray_residual(image, ray):
    return (jnp.exp(-thickness(image, ray)) - ray["seen"]) / jnp.sqrt(ray["seen"])


def smoothness(image):
    return SMOOTHING * jnp.diff(image, axis=0), SMOOTHING * jnp.diff(image, axis=1)


def _rays(angles, offsets, dtype):
    grids = np.meshgrid(angles, offsets, indexing="ij")
    return {
        "angle": jnp.asarray(grids[0].ravel(), dtype),
        "offset": jnp.asarray(grids[1].ravel(), dtype),
    }


def tooth(folder, dtype="float32"):
    """One slice of an X-ray CT scan: pixels binned in pairs, within 240 of the axis."""
    scan = np.load(Path(folder) / "tooth.npz")
    seen = (scan["counts"] - scan["dark"]) / (scan["white"] - scan["dark"])
    offsets = (2 * np.arange(320) + 0.5 - 295.5) / 240
    seen = seen.reshape(len(seen), -1, 2).mean(axis=2)[:, abs(offsets) < 1]
    rays = _rays(np.radians(scan["degrees"]), offsets[abs(offsets) < 1], dtype)
    rays["seen"] = jnp.asarray(seen.ravel(), dtype)
    return jk.rows(ray_residual, rays), jnp.zeros((160, 160), dtype)


def phantom(size, angles, dtype="float32", seed=0):
    """A CT scan of random ellipses, with 0.5% of noise."""
    random = np.random.default_rng(seed)
    down, across = np.meshgrid(*2 * [np.linspace(-1, 1, size)], indexing="ij")
    ellipses = random.uniform([0.3, -0.4, -0.4, 0.05, 0.05], [1.5, 0.4, 0.4, 0.4, 0.4], (10, 5))
    image = sum(
        density * (np.hypot((down - row) / height, (across - column) / width) < 1)
        for density, row, column, height, width in ellipses
    )
    rays = _rays(np.arange(angles) * np.pi / angles, np.linspace(-1, 1, size), dtype)
    depths = jax.lax.map(
        lambda ray: thickness(jnp.asarray(image, dtype), ray), rays, batch_size=999
    )
    rays["seen"] = jnp.exp(jnp.asarray(random.normal(0, 0.005, len(depths)), dtype) - depths)
    return jk.rows(ray_residual, rays), jnp.zeros((size, size), dtype)


def far_field(x, corner):
    window = jax.lax.dynamic_slice(x["object"], corner, x["probe"].shape)
    return jnp.fft.fft2(x["probe"] * window, norm="ortho")


def pattern_residual(x, pattern):
    return jnp.abs(far_field(x, pattern["corner"])) - pattern["amplitude"]


def _ptychography(corners, counts, probe, dtype):
    """The object starts at ones, and the probe with the patterns' mean energy."""
    probe = probe * np.sqrt(counts.sum(axis=(1, 2)).mean() / np.sum(abs(probe) ** 2))
    patterns = {"corner": corners.astype(np.int32), "amplitude": np.sqrt(counts).astype(dtype)}
    kind = np.result_type(dtype, np.complex64)
    x0 = {
        "object": jnp.ones(corners.max(axis=0) + len(probe), kind),
        "probe": jnp.asarray(probe, kind),
    }
    return jk.rows(pattern_residual, patterns), x0


def star(folder):
    """A ptychography scan of a Siemens star: 516 patterns of 128 × 128."""
    scan = np.load(Path(folder) / "siemens-star.npz")
    corners = np.round(scan["scan"] - scan["scan"].min(axis=0))
    return _ptychography(
        corners.astype(int), scan["counts"].astype(float), scan["probe"], "float32"
    )


def speckle(size, window, patterns, dtype="float32", seed=0):
    """A ptychography scan of a random object, with Poisson noise and a probe known only roughly."""
    random = np.random.default_rng(seed)
    fields = scipy.ndimage.gaussian_filter(random.normal(size=(2, size, size)), (0, 2, 2))
    fields /= fields.std()
    radii = np.sum(np.square(np.meshgrid(*2 * [np.linspace(-1, 1, window)])), axis=0)
    true = {
        "object": (0.8 + 0.1 * fields[0]) * np.exp(0.6j * fields[1]),
        "probe": 20 * np.exp((6j - 4) * radii),
    }
    corners = random.integers(size - window + 1, size=(patterns, 2))
    counts = random.poisson(abs(jax.vmap(far_field, (None, 0))(true, corners)) ** 2)
    return _ptychography(corners, counts, np.exp((5j - 3.3) * radii), dtype)


def network(weights, point):
    for matrix, bias in weights[:-1]:
        point = jnp.tanh(point @ matrix + bias)
    return (point @ weights[-1][0] + weights[-1][1])[0]


def interior_residual(weights, point):
    source = 3 * np.pi**2 * jnp.prod(jnp.sin(np.pi * point))
    return jnp.trace(jax.hessian(network, 1)(weights, point)) + source


def boundary_residual(weights, point):
    return 10 * network(weights, point)


def poisson_network(width=32, points=4000, dtype="float64", seed=0):
    """A tanh network for Poisson's equation on a cube. A fifth of the points are on its faces."""
    random, sizes = np.random.default_rng(seed), [3, width, width, 1]
    weights = [
        (jnp.asarray(random.normal(size=(a, b)) / a**0.5, dtype), jnp.zeros(b, dtype))
        for a, b in itertools.pairwise(sizes)
    ]
    faces, inside = np.split(random.uniform(size=(points, 3)).astype(dtype), [points // 5])
    faces[np.arange(len(faces)), random.integers(3, size=len(faces))] = random.integers(
        2, size=len(faces)
    )
    return jk.stack(jk.rows(interior_residual, inside), jk.rows(boundary_residual, faces)), weights


def intensity_residual(x, row):
    return (row[0] @ x) ** 2 - row[1]


def phase_retrieval(m, n, spread=1.0, dtype="float64", seed=0):
    """Exact data, from 40% away, with the unknowns' units spread over the factor `spread`."""
    random = np.random.default_rng(seed)
    root, offset = (v / np.linalg.norm(v) for v in random.normal(size=(2, n)))
    vectors, units = random.normal(size=(m, n)), spread ** random.uniform(-0.5, 0.5, n)
    data = (vectors * units).astype(dtype), ((vectors @ root) ** 2).astype(dtype)
    return jk.rows(intensity_residual, data), jnp.asarray((root + 0.4 * offset) / units, dtype)


def _real_vector(x0):
    leaves, structure = jax.tree.flatten(x0)
    is_complex = list(map(jnp.iscomplexobj, leaves))
    start, unravel = ravel_pytree(
        [(a.real, a.imag) if both else a for a, both in zip(leaves, is_complex, strict=True)]
    )

    def to_tree(vector):
        pairs = zip(unravel(vector), is_complex, strict=True)
        return jax.tree.unflatten(
            structure, [jax.lax.complex(*a) if both else a for a, both in pairs]
        )

    return to_tree, start


def in_real_vector(F, x0):
    """`residuals(F, vector)`, flat, and the start as such a vector, for a general optimiser."""
    unravel, start = _real_vector(x0)
    return lambda F, vector: ravel_pytree(F(unravel(vector)))[0], start


@jax.jit
def cost(F, x):
    return jnp.sum(jnp.square(ravel_pytree(F(x))[0]))


def cost_of_vector(F, x0, loss=None, f_scale=None):
    """`cost(F, vector)` and the start. A stack's parts may each be "linear" or "soft_l1"."""
    unravel, start = _real_vector(x0)

    def of_part(part, x, name, scale):
        leaves = jax.tree.leaves(part(x))
        squares = [jnp.real(leaf * jnp.conj(leaf)) for leaf in leaves]
        if name == "soft_l1":
            squares = [2 * own / (1 + jnp.sqrt(1 + own / scale**2)) for own in squares]
        return sum(map(jnp.sum, squares))

    def total(F, vector):
        parts = zip(F.parts, loss, f_scale, strict=True) if loss else [(F, "linear", 1)]
        x = unravel(vector)
        return sum(of_part(part, x, name, scale) for part, name, scale in parts)

    return total, start
