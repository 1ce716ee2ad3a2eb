"""Matching on indices, against its sums written out pair by pair."""

import itertools

import jax
import numpy as np
import pytest
from samples import KEY, arrays, take

import bundlejax as bj
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.rank.indices.estimator import IndexMatching, indices_plan
from bundlejax.estimators.rank.indices.rounds import match
from bundlejax.estimators.rank.indices.sums import blank_weights, cell_sums
from bundlejax.execution.plan import Resources
from bundlejax.model.coefficients import model_of

pytestmark = pytest.mark.slow

TRUTH = [-1, 0.7, 1, 0.7, 0.5, 0.5]


def fitted(drawn, **options):
    return bj.mrc(bj.from_arrays(**drawn), match="indices", **options)


def test_the_gradient_is_a_sum_over_each_cells_pairs():
    rng = np.random.default_rng(0)
    data = bj.from_arrays(**arrays(n=200), weights=rng.uniform(0.5, 2, 200))
    data, model = jax.tree.map(np.asarray, with_padded_sizes(data)), model_of(data.layout, "goods")
    coef, weights = rng.normal(size=6).astype("f4"), rng.normal(size=blank_weights(model).shape) / 3
    matching = match(data, model, coef, weights.astype("f4"))
    x = (data.regressors - data.moments.tails.centre).astype(float)
    x /= np.r_[
        [*np.maximum(data.moments.size[:2], data.moments.size[2:4])] * 2, data.moments.size[4:]
    ]
    entries = [(0, 0), (1, 0), (2, 1), (3, 1), (4, 2), (5, 2), (6, 0), (6, 1)]
    v = np.zeros((len(x), 3))
    for (column, index), value in zip(entries, coef[[0, 1, 0, 1, 2, 3, 4, 5]], strict=True):
        v[:, index] += value * x[:, column]
    sets = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]])

    def utilities(v):
        t = 4 * np.arcsinh(v / 4)
        products = [
            t[:, i] * t[:, j] for i, j in itertools.combinations_with_replacement(range(3), 2)
        ]
        return np.c_[np.ones(len(t)), t, np.transpose(products)] @ weights.T

    odds = np.exp(utilities(v) @ sets)
    residuals = sets.T[data.choice] - odds / odds.sum(1, keepdims=True) @ sets.T
    slopes = np.stack([utilities(v + d) - utilities(v - d) for d in 1e-5 * np.eye(3)], -1) / 2e-5
    expected = np.zeros(len(entries))
    for cell in matching.order.reshape(-1, matching.order.shape[-1]):
        cell = cell[data.weight[cell] != 0]
        if not len(cell):
            continue
        w, line = data.weight[cell], np.c_[np.ones(len(cell)), v[cell]]
        both, root = np.c_[x[cell], residuals[cell]], np.sqrt(w)[:, None]
        left = both - line @ np.linalg.lstsq(root * line, root * both)[0]
        b = np.average(slopes[cell], 0, w)
        for i, j in itertools.combinations(range(len(cell)), 2):
            gap = left[i] - left[j]
            expected += [w[i] * w[j] / w.sum() * gap[c] * (gap[7:] @ b[:, k]) for c, k in entries]
    found = cell_sums(
        matching, indices_plan(data, IndexMatching().settings(data), Resources())
    ).gradient
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_it_recovers_the_truth_in_any_row_order_and_is_saved(tmp_path):
    drawn = arrays(n=8000)
    results = bj.estimate(bj.from_arrays(**drawn), "mrc", match="indices")
    table = results.tidy()
    assert results.fit.status == 0 and results.fit.method == "mrc" and results.test is None
    assert (np.abs(table.estimate - TRUTH) <= 3.5 * table.std_error.fillna(0)).all()
    assert table.std_error.max() < 0.08 and "assumes that S" in " ".join(results.summary().split())
    shuffled = take(drawn, np.random.default_rng(0).permutation(8000))
    np.testing.assert_array_equal(fitted(shuffled).coef, results.fit.coef)
    results.save(tmp_path / "fit")
    assert bj.load(tmp_path / "fit").summary() == results.summary()


def test_a_large_sample_settles_on_some_of_its_rows_first():
    table = bj.estimate(bj.from_arrays(**arrays(n=40_000)), "mrc", match="indices").tidy()
    assert (np.abs(table.estimate - TRUTH) <= 3.5 * table.std_error.fillna(0)).all()
    assert table.std_error.max() < 0.04


def test_local_refits_and_clusters_of_copies_give_the_linear_errors():
    drawn = arrays(n=4000)
    data = bj.from_arrays(**drawn)
    linear = bj.bootstrap(KEY, fitted(drawn), data).coef.std(0)
    local = bj.bootstrap(KEY, fitted(drawn), data, 96, refit="local").coef.std(0)
    np.testing.assert_allclose(local, linear, rtol=0.3)
    twice = bj.from_arrays(**take(drawn, np.arange(8000) // 2), cluster=np.arange(8000) // 2)
    copies = bj.bootstrap(KEY, bj.mrc(twice, match="indices"), twice).coef.std(0)
    np.testing.assert_allclose(copies, linear, rtol=0.2)


def test_a_start_with_a_wrong_sign_is_corrected(monkeypatch):
    drawn = arrays(n=8000)
    expected = fitted(drawn).coef
    start = np.array([0.2, 0.7, 1, -0.5, 0.5, 0.5], "f4")
    monkeypatch.setattr(
        "bundlejax.estimators.rank.indices.estimator.least_squares_start", lambda *_: start
    )
    np.testing.assert_allclose(fitted(drawn).coef, expected, atol=0.04)
    monkeypatch.setattr("bundlejax.estimators.rank.indices.rounds._MAX_ROUNDS", 1)
    assert fitted(drawn).status & bj.Status.NOT_CONVERGED


def test_five_goods_and_forty_controls():
    market = bj.simulate(KEY, "market", 12_000, goods=5)
    noise = np.random.default_rng(0).lognormal(0, 0.5, (12_000, 32))
    fit = fitted({"y": market.y, "x": market.x, "s": np.c_[market.s, noise]})
    truth = [[-1, 0.2 + 0.1 * good, 0.3 - 0.1 * good] for good in range(5)]
    np.testing.assert_allclose(fit.beta, np.ravel(truth), atol=0.08)
    assert fit.status == 0 and np.abs(fit.rho[:, 8:]).max() < 0.06


def test_options_of_the_search_are_refused():
    with pytest.raises(ValueError, match="leave out pairs"):
        fitted(arrays(), pairs=5000)


@pytest.mark.extended
def test_jit_vmap_and_a_mesh_agree_with_a_plain_call():
    samples = [bj.from_arrays(**arrays(seed, n=4000)) for seed in (0, 1)]

    def job(data, **options):
        return bj.confint(bj.bootstrap(KEY, bj.mrc(data, match="indices", **options), data, 64))

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *samples)
    for other in (
        jax.jit(jax.vmap(job))(stacked)[1],
        job(samples[1], mesh=jax.make_mesh((4,), ("rows",))),
    ):
        np.testing.assert_allclose(other, job(samples[1]), atol=0.03)
