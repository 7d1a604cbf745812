"""Overdetermined problems from imaging, given by rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxkacz as jk
from jaxkacz.problems._problem import Problem, check_sizes


def _intensity(x: Array, vector: Array) -> Array:
    amplitude = vector @ x
    return (amplitude * amplitude.conj()).real


def _intensity_error(x: Array, row: tuple[Array, Array]) -> Array:
    vector, measured = row
    return _intensity(x, vector) - measured


def phase_retrieval(
    m: int, n: int, *, complex: bool = False, start_error: float = 0.4, seed: int = 0
) -> Problem:
    """Recover a unit vector of n entries from m intensities |aᵢ·x|², with Gaussian aᵢ.

    The start is `start_error` away from the root, which is unique up to a sign or a phase.
    """
    check_sizes(m=m, n=n)
    dtype = jnp.result_type(1j if complex else 1.0)
    vector_key, key = jax.random.split(jax.random.key(seed))
    root, offset = (v / jnp.linalg.norm(v) for v in jax.random.normal(key, (2, n), dtype))
    vectors = jax.random.normal(vector_key, (m, n), dtype)
    F = jk.rows(_intensity_error, (vectors, _intensity(root, vectors)))
    return Problem(F, root + start_error * offset, root=root)


# A made-up spectrum of three energies, and the attenuation at each relative to the middle one.
_SPECTRUM = np.array([0.3, 0.5, 0.2])
_ATTENUATION = np.array([1.8, 1.0, 0.6])


def _absorption(image: Array, ray: Array) -> Array:
    """Minus the log of the share of the beam that gets through along `ray`: (angle, offset)."""
    size = len(image)
    along = jnp.linspace(-1, 1, 2 * size, dtype=image.dtype) * 2**0.5
    cosine, sine = jnp.cos(ray[0]), jnp.sin(ray[0])
    points = (ray[1] * cosine - along * sine, ray[1] * sine + along * cosine)
    pixels = [(coordinate + 1) * size / 2 - 0.5 for coordinate in points]
    thickness = jax.scipy.ndimage.map_coordinates(image, pixels, order=1).sum() * (
        along[1] - along[0]
    )
    spectrum, attenuation = _SPECTRUM.astype(image.dtype), _ATTENUATION.astype(image.dtype)
    return -jax.nn.logsumexp(-attenuation * thickness, b=spectrum)


def _absorption_error(image: Array, row: tuple[Array, Array]) -> Array:
    ray, measured = row
    return _absorption(image, ray) - measured


def _phantom(size: int) -> Array:
    down, across = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")

    def ellipse(row: float, column: float, height: float, width: float) -> np.ndarray:
        return ((down - row) / height) ** 2 + ((across - column) / width) ** 2 <= 1

    shell = 1.0 * ellipse(0, 0, 0.92, 0.72) - 0.6 * ellipse(0, 0, 0.82, 0.62)
    spots = 0.4 * ellipse(-0.4, 0, 0.2, 0.25) + 0.6 * ellipse(0.5, 0.1, 0.1, 0.1)
    return jnp.asarray(shell + spots - 0.3 * ellipse(0.1, -0.28, 0.3, 0.13))


def polychromatic_ct(m: int, image: int | ArrayLike = 32, *, seed: int = 0) -> Problem:
    """Recover a square image from m random X-rays, starting from a blank one.

    The beam has three energies and hardens on its way, which makes the system nonlinear. A row's
    data is three numbers: its ray is traced when it is needed.

    Args:
        m: The number of rays.
        image: A square array of attenuations near 1, or the side of a built-in phantom.
        seed: For the rays.
    """
    check_sizes(m=m, **({} if np.ndim(image) else {"image": image}))
    root = jnp.asarray(image, float) if np.ndim(image) else _phantom(np.asarray(image).item())
    if root.ndim != 2 or root.shape[0] != root.shape[1]:
        raise ValueError(f"`image` takes a side or a square array; got shape {root.shape}.")
    angles, offsets = jax.random.uniform(jax.random.key(seed), (2, m), minval=-1)
    # Offsets span the square's shadow, so that every ray meets the image.
    shadow = jnp.abs(jnp.cos(jnp.pi * angles)) + jnp.abs(jnp.sin(jnp.pi * angles))
    rays = jnp.column_stack([jnp.pi * angles, shadow * offsets])
    measured = jax.lax.map(lambda ray: _absorption(root, ray), rays, batch_size=min(m, 4096))
    return Problem(jk.rows(_absorption_error, (rays, measured)), jnp.zeros_like(root), root=root)
