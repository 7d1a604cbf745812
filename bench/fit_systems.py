"""Large fits by rows, each as `(F, x0)`. A `noise` of 0 gives exact data."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkacz as jk


def _measured(model, inputs, true, noise):
    exact = jax.jit(jax.vmap(model, (None, 0)))(true, inputs)
    values = exact + noise * jax.random.normal(jax.random.key(1), exact.shape)
    return jk.rows(lambda x, row: model(x, row[0]) - row[1], (inputs, values))


def saturating(m, noise):
    """tanh of 64 correlated features, whose principal scales span 1e3."""
    random = np.random.default_rng(0)
    mixing = np.geomspace(1, 1e-3, 64)[:, None] * np.linalg.qr(random.normal(size=(64, 64)))[0]
    features = jax.random.normal(jax.random.key(0), (m, 64)) @ mixing
    true = 0.5 * random.normal(size=64)
    return _measured(lambda x, a: jnp.tanh(a @ x), features, true, noise), jnp.zeros(64)


def curve(m, noise):
    """Two peaks on a decaying background, along a sorted axis."""

    def model(x, t):
        first, second = jnp.exp(-(((t - x[3]) / x[4]) ** 2)), jnp.exp(-(((t - x[6]) / x[7]) ** 2))
        return x[0] * jnp.exp(-x[1] * t) + x[2] * first + x[5] * second

    true = jnp.array([3, 0.3, 2, 3, 0.6, 1.5, 6, 1.0])
    x0 = jnp.array([2, 0.5, 1.5, 3.3, 0.8, 1, 5.6, 1.4])
    return _measured(model, jnp.linspace(0, 10, m), true, noise), x0


def phase_retrieval(m, noise):
    problem = jk.problems.phase_retrieval(m, 128)
    vectors = jax.tree.leaves(problem.F)[0]
    return _measured(lambda x, a: (a @ x) ** 2, vectors, problem.root, noise), problem.x0


def categories(m, noise):
    """200 effects with Zipf frequencies; the rarest is in 3 rows."""
    random, ranks = np.random.default_rng(0), np.arange(1, 201)
    weights = ranks ** -(np.log(m / 4) / np.log(200))
    counts = np.maximum(3, m * weights / weights.sum()).astype(int)
    counts[0] += m - counts.sum()
    levels = jnp.asarray(random.permutation(np.repeat(ranks - 1, counts)))
    true = jnp.asarray(random.normal(size=200))
    return _measured(lambda x, level: x[level], levels, true, noise), jnp.zeros(200)
