"""Large fits of every shape: their routes, and their progress in passes against L-BFGS-B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxkacz as jk
from bench import large_fits as fits
from bench import large_problems as problems
from bench.large import by_lbfgsb
from jaxkacz._blocks import cholesky
from jaxkacz._methods.routes import Route, route
from jaxkacz._sampled import scaling, weighted_blocks
from jaxkacz._sampled.lbfgs import _Pairs
from tests.support import assert_close, linear_row, noisy_line, quiet_fit, slow
from tests.test_wide import pose_graph, system_of


def line(m, n):
    return jk.rows(linear_row, noisy_line(m, n)), np.zeros(n)


def in_groups(count):
    """600 unknowns, with this many rows of 300 equations."""
    return jk.rows(lambda x, row: row * jnp.cumsum(x)[::2], np.ones((count, 300))), np.zeros(600)


ROUTES = {
    "narrow": (lambda: line(600, 40), Route.DIRECT),
    "tall": (lambda: line(20_000, 20), Route.MANY_ROWS),
    "pose graph": (lambda: pose_graph(count=300), Route.BLOCKS),
    "ratings": (lambda: fits.ratings(40)[:2], Route.LARGE_ROWS),
    "scan": (lambda: problems.phantom(24, 30), Route.LARGE_ROWS),
    "dense rows": (lambda: line(700, 600), Route.LARGE_DENSE_ROWS),
    "four rows": (lambda: in_groups(4), Route.LARGE_ROWS),
    "three rows": (lambda: in_groups(3), Route.LARGE_WHOLE),
    "whole": (lambda: (jnp.diff, np.zeros(600)), Route.LARGE_WHOLE),
}


@pytest.mark.parametrize("shape", ROUTES)
@pytest.mark.slow_except("narrow", "dense rows", "four rows", "three rows", "whole")
def test_the_route_of_a_fit(shape):
    build, expected = ROUTES[shape]
    assert route(system_of(*build()), is_root=False) is expected


def test_the_pairs_give_the_inverse_hessian_of_bfgs():
    random = np.random.default_rng(0)
    root, diagonal = random.normal(size=(30, 30)), random.uniform(1, 2, 30)
    pairs, kept, add = _Pairs.empty(jnp.zeros(30)), [], jax.jit(_Pairs.adding)
    for number, step in enumerate(random.normal(size=(40, 30))):
        change, is_wanted = root.T @ root @ step + random.normal(size=30), number % 5 != 3
        pairs = add(pairs, step, change, is_wanted)
        kept = [*kept, *is_wanted * [(step, change)]][-len(pairs.steps) :]
        inverse = np.diag(diagonal)
        for s, y in kept:
            away = np.eye(30) - np.outer(s, y) / (s @ y)
            inverse = away @ inverse @ away.T + np.outer(s, s) / (s @ y)
        assert_close(jax.jit(_Pairs.solve)(pairs, root[0], diagonal), inverse @ root[0], 1e-9)


def test_a_greedy_block_has_the_cost_of_all_rows_on_average():
    matrix, target = noisy_line(3000, 520)
    target[:20] *= 30
    F, x = jk.stack(jk.rows(linear_row, (matrix, target)), lambda x: 9 * x - 9), jnp.zeros(520)
    system, total = system_of(F, x), target @ target + 81 * 520

    @jax.jit
    def costs(chunks, numbers):
        chances = weighted_blocks.chances(system, weighted_blocks.row_sizes(system, x), chunks)

        def cost(key, number):
            rows = weighted_blocks.draw(system, chances, key, number)
            return jnp.sum(weighted_blocks.residual(rows, x) ** 2)

        return jax.vmap(cost)(jax.random.split(jax.random.key(0), len(numbers)), numbers)

    single = costs(1, np.zeros(100, int))
    assert np.mean(single) == pytest.approx(total, rel=0.02)
    assert np.std(single) < 0.15 * total  # a uniform block would have the whole of it
    every = weighted_blocks.chunks_in_all(system)
    assert costs(every, np.arange(100))[:every].sum() == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize("form", [slow("rows"), slow("whole")])
def test_an_array_that_nothing_depends_on_at_the_start(form):
    """Frames of a signal at unknown shifts. While the signal is flat, the shifts do nothing."""
    random, waves = np.random.default_rng(0), 2j * np.pi * np.fft.rfftfreq(600)

    def frame(x, number):
        return jnp.fft.irfft(jnp.fft.rfft(x["signal"]) * jnp.exp(waves * x["shifts"][number]))

    signal = 100 + np.convolve(random.normal(0, 9, 604), np.ones(5), "valid")
    true, numbers = {"signal": signal, "shifts": random.uniform(-1, 1, 24)}, np.arange(24)
    seen = jk.rows(frame, numbers)(true) + random.normal(size=(24, 600))
    by_rows = jk.rows(lambda x, row: frame(x, row[0]) - row[1], (numbers, seen))
    x0 = {"signal": random.normal(100, 1e-5, 600), "shifts": np.zeros(24)}
    fit = quiet_fit(by_rows if form == "rows" else lambda x: by_rows(x), x0, max_passes=30)
    assert fit.cost < problems.cost(by_rows, true)


def test_a_random_graph_is_not_factored_and_a_grid_is():
    def is_factored(first, second):
        links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (1600, 1600))
        graph = scipy.sparse.kron(links + links.T + scipy.sparse.eye_array(1600), np.ones((4, 4)))
        return cholesky._is_affordable(scipy.sparse.csc_matrix(scipy.sparse.triu(graph)))

    nodes = np.arange(1560)
    assert is_factored(np.r_[nodes, nodes], np.r_[nodes + 1, nodes + 40])
    assert not is_factored(*np.random.default_rng(0).integers(1600, size=(2, 5000)))


# Our passes, and the gradients that L-BFGS-B gets for a higher cost.
FITS = {
    "MRI": (lambda seed: fits.mri(48, seed=seed), {3: 3, 30: 22}),
    "whole MRI": (lambda seed: fits.mri(48, seed=seed, whole=True), {3: 3, 30: 25}),
    "waveforms": (lambda seed: fits.waveforms(32, 32, seed), {3: 4, 20: 14}),
    "ratings": (lambda seed: fits.ratings(100, seed=seed), {4: 12, 30: 25}),
    "emission": (lambda seed: fits.emission(48, 60, seed), {2: 4, 20: 14}),
    "Burgers": (lambda seed: fits.burgers_network(20, 3, 2048, seed), {10: 50, 60: 500}),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_passes_against_gradients(name):
    build, pairs = FITS[name]
    F, x0, options = build(1)
    theirs, _ = by_lbfgsb(F, x0, max(pairs.values()), **options)
    for passes, gradients in pairs.items():
        fit = quiet_fit(F, x0, max_passes=passes, history=100, **options)
        assert fit.cost < min(theirs[:gradients])
        assert (np.diff(fit.history[: fit.steps + 1]) <= 0).all()
    if name == "Burgers":  # its cost jumps from block to block
        costs = [quiet_fit(F, x0, max_passes=passes).cost for passes in range(8, 16)]
        assert (np.diff(costs) <= 0).all()
    if name == "ratings":  # the budget must not decide when L-BFGS takes over
        costs = np.array([quiet_fit(F, x0, max_passes=passes).cost for passes in range(2, 16)])
        assert (costs <= 1.05 * np.minimum.accumulate(costs)).all()
    if name == "waveforms":  # the pixels that no wave reaches stay where they were
        true = fits.true_speed(32)
        assert np.linalg.norm(fit.x - true) < 0.15 * np.linalg.norm(x0 - true)


@pytest.mark.parametrize("form", [slow("rows"), slow("whole")])
def test_mixed_units_in_one_array_converge(form):
    matrix, target = noisy_line(3000, 520)
    units = 10 ** np.random.default_rng(1).uniform(-3, 3, 520)
    by_rows = jk.rows(linear_row, (matrix * units, target))
    F = by_rows if form == "rows" else lambda x: by_rows(x)
    fit = jk.least_squares(F, np.zeros(520), max_passes=400)
    assert_close(fit.x * units, np.linalg.lstsq(matrix, target)[0], 1e-4)


def test_weak_columns_show_mixed_units_only_if_they_hold_most_of_the_gain():
    system, norms = system_of(*in_groups(4)), np.r_[np.full(6, 0.01), np.ones(594)]
    columns = scaling.Columns(norms, np.ones(600, bool), 1.0)
    for others, expected in [(0.03, False), (0.003, True)]:
        gradient = norms * np.where(norms < 1, 0.15, others)
        assert scaling.has_mixed_units(system, columns, np.ones(600), gradient) == expected


@pytest.mark.slow
def test_blocks_grow_to_all_rows_on_an_ill_conditioned_fit():
    """L-BFGS would take thousands of passes."""
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(520, 520)))[0] / np.arange(1, 521)[:, None] ** 2
    matrix = random.normal(size=(4000, 520)) @ mixing
    target = matrix @ random.normal(size=520) + 1e-6 * random.normal(size=4000)
    fit = quiet_fit(jk.rows(linear_row, (matrix, target)), np.zeros(520), max_passes=80)
    assert fit.cost < 1.01 * np.linalg.lstsq(matrix, target)[1][0]


@pytest.mark.parametrize("solve", [slow(jk.least_squares), slow(jk.solve)])
def test_every_stage_traces_under_shard_map(solve):
    matrix, target = jax.tree.map(np.float32, noisy_line(1200, 520))
    x0 = {"slopes": np.zeros(520, "f"), "offset": np.zeros((), "f")}

    def cost(targets):
        data = jk.rows(
            lambda x, row: linear_row(x["slopes"], row) + x["offset"], (matrix, targets[0])
        )
        return solve(jk.stack(data, lambda x: x["slopes"]), x0, max_passes=9).cost[None]

    mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(cost, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(mapped, np.stack([target, target])).dtype == "float32"


@pytest.mark.slow
def test_a_large_fit_that_starts_at_a_root_has_nothing_to_do():
    F = jk.rows(lambda x, row: row @ x, np.random.default_rng(0).normal(size=(700, 520)))
    fit = jk.least_squares(F, np.zeros(520))
    assert (fit.success, fit.steps) == (True, 0)
