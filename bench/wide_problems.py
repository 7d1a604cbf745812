"""Wide fits by rows, each as `(F, x0)`: pose graphs, bundle adjustment and group effects."""

import lzma

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import jaxkacz as jk


def _text(path):
    return (lzma.open if path.suffix == ".xz" else open)(path, "rt").read()


def planar_error(poses, edge):
    """Of a measured move between two poses (x, y, heading), in the first one's frame."""
    start, end = poses[edge["start"]], poses[edge["end"]]
    (across, up, turn), c, s = end - start, jnp.cos(start[2]), jnp.sin(start[2])
    error = jnp.stack([c * across + s * up, c * up - s * across, turn]) - edge["move"]
    c, s = jnp.cos(edge["move"][2]), jnp.sin(edge["move"][2])
    turn = (error[2] + np.pi) % (2 * np.pi) - np.pi
    error = jnp.stack([c * error[0] + s * error[1], c * error[1] - s * error[0], turn])
    return edge["weight"] @ error


def rotation(vector):
    """Rodrigues's formula."""
    angle = jnp.sqrt(vector @ vector + 1e-30)
    cross = jnp.cross(jnp.eye(3), vector / angle)
    return jnp.eye(3) + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * cross @ cross


def spatial_error(poses, edge):
    """A pose is a place, and a turn away from its first orientation."""
    start, end = poses[edge["start"]], poses[edge["end"]]
    frame, seen = edge["first"][0] @ rotation(start[3:]), edge["first"][1] @ rotation(end[3:])
    shift = edge["turn"].T @ (frame.T @ (end[:3] - start[:3]) - edge["move"])
    error = edge["turn"].T @ frame.T @ seen
    twist = jnp.stack(
        [error[2, 1] - error[1, 2], error[0, 2] - error[2, 0], error[1, 0] - error[0, 1]]
    )
    return edge["weight"] @ jnp.concatenate([shift, twist / 4])


def pose_graph(path):
    """From a g2o file. No pose is held, so J has a null space."""
    lines = [line.split() for line in _text(path).splitlines() if line.strip()]
    poses, edges = (
        np.array([line[1:] for line in lines if line[0].startswith(kind)], float)
        for kind in ("VERTEX", "EDGE")
    )
    size, measured = (3, 3) if poses.shape[1] == 4 else (6, 7)
    information = np.zeros((len(edges), size, size))
    information[:, *np.triu_indices(size)] = edges[:, 2 + measured :]
    start, end = edges[:, :2].astype(np.int32).T
    weight = np.linalg.cholesky(information + np.triu(information, 1).mT).mT
    data = {"start": start, "end": end, "move": edges[:, 2:5], "weight": weight}
    if size == 3:
        return jk.rows(planar_error, data), jnp.asarray(poses[:, 1:])
    first = Rotation.from_quat(poses[:, 4:]).as_matrix()
    data["first"] = np.stack([first[start], first[end]], axis=1)
    data["turn"] = Rotation.from_quat(edges[:, 5:9]).as_matrix()
    return jk.rows(spatial_error, data), jnp.pad(poses[:, 1:4], ((0, 0), (0, 3)))


def reprojection(x, row):
    """Snavely's camera: a turn, a shift, a focal length and two terms of radial distortion."""
    camera, point = x["cameras"][row["camera"]], x["points"][row["point"]]
    angle = jnp.sqrt(jnp.sum(camera[:3] ** 2))
    axis, c = camera[:3] / angle, jnp.cos(angle)
    turned = (
        c * point + jnp.sin(angle) * jnp.cross(axis, point) + (1 - c) * jnp.sum(axis * point) * axis
    )
    seen = turned + camera[3:6]
    image = -seen[:2] / seen[2]
    radius = jnp.sum(image**2)
    return camera[6] * (1 + radius * (camera[7] + camera[8] * radius)) * image - row["pixel"]


def bundle(path):
    """From a file of Bundle Adjustment in the Large."""
    numbers = np.array(_text(path).split(), float)
    cameras, _, count = numbers[:3].astype(int)
    seen, start = numbers[3 : 3 + 4 * count].reshape(-1, 4), numbers[3 + 4 * count :]
    data = {"camera": seen[:, 0].astype(np.int32), "point": seen[:, 1].astype(np.int32)}
    x0 = {
        "cameras": start[: 9 * cameras].reshape(-1, 9),
        "points": start[9 * cameras :].reshape(-1, 3),
    }
    return jk.rows(reprojection, data | {"pixel": seen[:, 2:]}), jax.device_put(x0)


def fluxes(m):
    """Each of m/50 stars on 50 nights, each night with its own transparency."""
    random, stars = np.random.default_rng(0), m // 50
    star, night = random.permutation(np.indices((stars, 50)).reshape(2, -1).T).T
    seen = random.lognormal(3, 1, stars)[star] * random.uniform(0.5, 1, 50)[night]

    def f(x, row):
        return x["flux"][row[0]] * x["clear"][row[1]] - row[2]

    x0 = {"flux": jnp.full(stars, 20.0), "clear": jnp.ones(50)}
    return jk.rows(f, (star, night, seen + random.normal(size=len(seen)))), x0


def ranges(m, stations=None):
    """Distances from each station to its 20 nearest. By default there are m/200 stations."""
    random, count = np.random.default_rng(0), stations or m // 200
    places = random.uniform(0, count**0.5, (count, 2))
    start = random.integers(count, size=m)
    end = cKDTree(places).query(places, 21)[1][start, random.integers(1, 21, m)]
    seen = np.linalg.norm(places[start] - places[end], axis=1) + 0.01 * random.normal(size=m)

    def f(x, row):
        return jnp.linalg.norm(x[row[0]] - x[row[1]]) - row[2]

    return jk.rows(f, (start, end, seen)), jnp.asarray(
        places + 0.01 * random.normal(size=places.shape)
    )


def rare_levels(m):
    """A slope, and 1000 effects with Zipf frequencies, of which most are in a few rows."""
    random, chances = np.random.default_rng(0), np.arange(1, 1001) ** -2.0
    level, dose = random.choice(1000, m, p=chances / chances.sum()), random.normal(size=m)
    seen = random.normal(size=1000)[level] + 0.5 * dose + 0.1 * random.normal(size=m)

    def f(x, row):
        return x["effect"][row[0]] + x["slope"] * row[1] - row[2]

    return jk.rows(f, (level, dose, seen)), {"effect": jnp.zeros(1000), "slope": jnp.zeros(())}
