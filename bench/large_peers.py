"""Each field's own method for the large problems. A peer yields x after each pass or step."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxkacz as jk
from bench import large_problems as problems


def _at(data, indices):
    return jax.tree.map(lambda column: column[indices], data)


@partial(jax.jit, static_argnums=0)
def _curvatures(shape, rays):
    """Erdoğan and Fessler's separable surrogate, with the curvature at the data."""

    def add(total, rays):
        ones = jnp.ones(shape, total.dtype)
        lengths, pullback = jax.vjp(
            lambda x: jax.vmap(problems.thickness, (None, 0))(x, rays), ones
        )
        return total + pullback(rays["seen"] * lengths)[0], None

    return jax.lax.scan(add, jnp.zeros(shape, rays["seen"].dtype), rays)[0]


@partial(jax.jit, static_argnums=0)
def _subsets_pass(has_prior, image, subsets, curvatures, relaxation):
    def update(image, rays):
        def cost(image):
            total = len(subsets["seen"]) * problems.cost(
                jk.rows(problems.ray_residual, rays), image
            )
            return total + has_prior * optax.tree.norm(problems.smoothness(image), squared=True)

        return image - relaxation * jax.grad(cost)(image) / (2 * curvatures), None

    return jax.lax.scan(update, image, subsets)[0]


def ordered_subsets(F, image, views, halving, angles=181):
    """Subsets of a few evenly spread views, in a shuffled order, with a relaxation that falls."""
    has_prior = hasattr(F, "parts")
    rays, count = (F.parts[0] if has_prior else F).data, -(-angles // views)
    order = np.random.default_rng(0).permutation(count)[:, None] + count * np.arange(views)
    by_view = jax.tree.map(lambda column: column.reshape(angles, -1), rays)
    subsets = jax.tree.map(lambda a: a.reshape(count, -1), _at(by_view, order % angles))
    curvatures = _curvatures(image.shape, subsets) + has_prior * 8 * problems.SMOOTHING**2
    for passes in itertools.count():
        yield (
            image := _subsets_pass(
                has_prior, image, subsets, curvatures, 1 / (1 + passes / halving)
            )
        )


@jax.jit
def _epie_pass(x, patterns, order, probe_step):
    def update(x, index):
        pattern, probe = _at(patterns, index), x["probe"]
        window = jax.lax.dynamic_slice(x["object"], pattern["corner"], probe.shape)
        field = jnp.fft.fft2(probe * window, norm="ortho")
        change = jnp.fft.ifft2(pattern["amplitude"] * jnp.sign(field) - field, norm="ortho")
        moved = window + probe.conj() / jnp.max(abs(probe) ** 2) * change
        probe += probe_step * window.conj() / jnp.max(abs(window) ** 2) * change
        whole = jax.lax.dynamic_update_slice(x["object"], moved, pattern["corner"])
        return {"object": whole, "probe": probe}, None

    return jax.lax.scan(update, x, order)[0]


def epie(F, x, probe_step):
    """Maiden and Rodenburg's extended ptychographical iterative engine."""
    random = np.random.default_rng(0)
    while True:
        yield (x := _epie_pass(x, F.data, random.permutation(len(F.data["corner"])), probe_step))


@jax.jit
def _adam_passes(F, x, state, orders, rate):
    def update(carry, indices):
        parts = (
            jk.rows(part.f, part.data[own]) for part, own in zip(F.parts, indices, strict=True)
        )
        gradient = jax.grad(problems.cost, 1)(jk.stack(*parts), carry[0])
        step, state = optax.adam(rate).update(gradient, carry[1])
        return (optax.apply_updates(carry[0], step), state), None

    return jax.lax.scan(update, (x, state), orders)[0]


def adam(F, x, rate, batches=16):
    """On minibatches, with a rate that falls."""
    random, state = np.random.default_rng(0), optax.adam(rate).init(x)
    for passes in itertools.count():
        orders = [random.permutation(len(part.data)).reshape(batches, -1) for part in F.parts]
        x, state = _adam_passes(F, x, state, orders, rate / (1 + passes / 200))
        yield x


@jax.jit
def _normal_equations(F, x):
    def of_part(part):
        values, slopes = jax.vmap(jax.value_and_grad(part.f), (None, 0))(x, part.data)
        jacobian = jax.vmap(lambda row: ravel_pytree(row)[0])(slopes)
        return jacobian.T @ jacobian, values @ jacobian

    return jax.tree.map(lambda *terms: sum(terms), *map(of_part, F.parts))


@jax.jit
def _damped_trial(x, gram, gradient, damping):
    flat, unravel = ravel_pytree(x)
    ridge = damping * jnp.trace(gram) / len(gram) * jnp.eye(len(gram))
    return unravel(flat - jax.scipy.linalg.solve(gram + ridge, gradient, assume_a="pos"))


def levenberg_marquardt(F, x, damping):
    """Dense, on the normal equations of all rows."""
    while True:
        equations, before = _normal_equations(F, x), problems.cost(F, x)
        while not problems.cost(F, trial := _damped_trial(x, *equations, damping)) < before:
            damping *= 4
        x, damping = trial, damping / 3
        yield x
