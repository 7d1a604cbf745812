"""Sparse square systems of the kinds that people bring, each as a `Problem`."""

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from jaxkacz.problems import Problem


def _network(nodes, links_per_node, random):
    """A connected planar graph on random points: a spanning tree, and some short links more."""
    points = random.random((nodes, 2)) * nodes**0.5
    corners = Delaunay(points).simplices
    pairs = np.unique(np.sort([corners.ravel(), np.roll(corners, 1, 1).ravel()], axis=0), axis=1)
    lengths = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    tree = minimum_spanning_tree(scipy.sparse.coo_array((lengths, pairs), (nodes, nodes)))
    priority = lengths * random.uniform(0.2, 1, len(lengths)) * (tree[pairs[0], pairs[1]] == 0)
    kept = np.argsort(np.ravel(priority))[: int(links_per_node * nodes)]
    return pairs[0, kept], pairs[1, kept], lengths[kept], points


def _injections(angle, voltage, start, end, conductance, susceptance):
    """The active and reactive power that each bus sends into its lines."""
    active, reactive = jnp.zeros_like(angle), jnp.zeros_like(angle)
    for here, there in ((start, end), (end, start)):
        lead, both = angle[here] - angle[there], voltage[here] * voltage[there]
        along, across = voltage[here] ** 2 - both * jnp.cos(lead), both * jnp.sin(lead)
        active = active.at[here].add(conductance * along - susceptance * across)
        reactive = reactive.at[here].add(-susceptance * along - conductance * across)
    return active, reactive


def _mismatch(x, lines, loads, active, reactive, setpoints):
    angle = jnp.concatenate([jnp.zeros(1), x["angle"]])
    sent = _injections(angle, setpoints.at[loads].set(x["voltage"]), *lines)
    return {"angle": (sent[0] - active)[1:], "voltage": (sent[1] - reactive)[loads]}


def power_flow(buses, seed=0):
    """AC power flow from a flat start. Bus 0 is the slack, and a fifth hold their voltage."""
    random = np.random.default_rng(seed)
    start, end, lengths, points = _network(buses, 1.4, random)
    admittance = 1 / ((0.01 + 0.05 * lengths) * (random.uniform(0.1, 0.4, len(start)) + 1j))
    lines = tuple(map(jnp.asarray, (start, end, admittance.real, admittance.imag)))
    loads = np.flatnonzero((random.random(buses) > 0.2) & (np.arange(buses) > 0))
    # The injections are those of a known operating point, so that there is a solution.
    waves = np.sin(points @ random.normal(size=(2, 8)) * 0.2 + random.uniform(0, 6, 8))
    angle = 0.04 * waves.sum(axis=1) + 0.008 * random.normal(size=buses)
    voltage = 1 + 0.015 * waves[:, 0] + 0.002 * random.normal(size=buses)
    angle, voltage = jnp.asarray(angle - angle[0]), jnp.asarray(voltage)
    flat = {"angle": jnp.zeros(buses - 1), "voltage": jnp.ones(len(loads))}
    args = lines, jnp.asarray(loads), *_injections(angle, voltage, *lines), voltage
    return Problem(_mismatch, flat, args, {"angle": angle[1:], "voltage": voltage[loads]})


def _continuity(head, start, end, capacity, demand, reservoir):
    drop = head[start] - head[end]
    flow = capacity * drop * (drop**2 + 1e-4) ** -0.23  # Hazen-Williams, laminar near no flow
    return jnp.where(reservoir, head - 100, demand.at[start].add(flow).at[end].add(-flow))


def pipe_network(nodes, seed=0):
    """The heads in a water network with one reservoir for 200 junctions."""
    random = np.random.default_rng(seed)
    start, end, lengths, _ = _network(nodes, 1.3, random)
    capacity = random.choice([0.5, 1, 2, 5], len(start)) / (0.1 + lengths) ** 0.54
    demand, reservoir = random.exponential(0.02, nodes), np.arange(nodes) % 200 == 0
    args = tuple(map(jnp.asarray, (start, end, capacity, demand, reservoir)))
    return Problem(_continuity, jnp.full(nodes, 100.0), args)


def _stencil(framed):
    """h² times the Laplacian, and 2h times the two slopes."""
    east, west, north, south = (
        framed[2:, 1:-1],
        framed[:-2, 1:-1],
        framed[1:-1, 2:],
        framed[1:-1, :-2],
    )
    return east + west + north + south - 4 * framed[1:-1, 1:-1], east - west, north - south


def _cavity(x, reynolds):
    stream, vorticity = x
    spacing, walls = 1 / (len(stream) + 1), jnp.pad(vorticity, 1)
    thom = -2 * stream / spacing**2
    walls = walls.at[0, 1:-1].set(thom[0]).at[-1, 1:-1].set(thom[-1])
    walls = walls.at[1:-1, 0].set(thom[:, 0]).at[1:-1, -1].set(thom[:, -1] - 2 / spacing)
    (bend, stream_x, stream_y), (spread, slope_x, slope_y) = map(
        _stencil, (jnp.pad(stream, 1), walls)
    )
    carried = reynolds / 4 * (stream_y * slope_x - stream_x * slope_y)
    return jnp.stack([-bend - spacing**2 * vorticity, carried - spread])


def cavity(side, reynolds):
    """The lid-driven cavity in stream function and vorticity, from rest."""
    return Problem(_cavity, jnp.zeros((2, side, side)), (float(reynolds),))


def _bratu(u, strength):
    return -_stencil(jnp.pad(u, 1))[0] * (len(u) + 1) ** 2 - strength * jnp.exp(u)


def bratu(side):
    """-Δu = 6 exp(u) on the unit square."""
    return Problem(_bratu, jnp.zeros((side, side)), (6.0,))


def fast_poisson(side):
    """A preconditioner for `bratu`: the inverse of -Δ, by sine transforms."""
    sines = jnp.asarray(scipy.fft.dst(np.eye(side), 1, norm="ortho"))
    line = (2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))) * (side + 1) ** 2
    eigenvalues = jnp.asarray(line[:, None] + line)
    return lambda u, r, *args: sines @ (sines @ r @ sines / eigenvalues) @ sines


def _brusselator(x, feed):
    (u, v), scale = x, 0.02 * len(feed) ** 2
    spread = [_stencil(jnp.pad(field, 1, "edge"))[0] * scale for field in x]
    return jnp.stack([4.4 * u - feed - u**2 * v - spread[0], u**2 * v - 3.4 * u - spread[1]])


def brusselator(side):
    """The steady state of a reaction-diffusion pair with an uneven feed."""
    axis = (np.arange(side) + 0.5) / side
    feed = 1 + 5 * np.exp(-((axis[:, None] - 0.3) ** 2 + (axis - 0.6) ** 2) / 0.02)
    x0 = jnp.stack([jnp.ones((side, side)), jnp.full((side, side), 3.0)])
    return Problem(_brusselator, x0, (jnp.asarray(feed),))


def _troesch(u, stiffness):
    framed = jnp.concatenate([jnp.zeros(1), u, jnp.ones(1)])
    return stiffness * jnp.sinh(stiffness * u) - jnp.diff(framed, 2) * (len(u) + 1) ** 2


def troesch(points):
    """Troesch's stiff u″ = 10 sinh 10u, with u(0) = 0 and u(1) = 1, from a straight line."""
    return Problem(_troesch, jnp.arange(1, points + 1) / (points + 1), (10.0,))
