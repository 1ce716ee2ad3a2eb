"""Replicates against refits, and intervals against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from samples import KEY, KINDS, PAPER, N, arrays, counts_by_input_agent, dataset, rank_fit, take

import bundlejax as bj

pytestmark = pytest.mark.slow

REPLICATES = 16


@pytest.mark.parametrize("kind", KINDS)
def test_a_replicate_is_a_refit_on_the_resampled_rows(kind):
    drawn = arrays(1, kind=kind)
    data = bj.from_arrays(**drawn)
    fit = rank_fit(data)
    draws = bj.bootstrap(KEY, fit, data, REPLICATES)
    discrete = [n for n, d in zip(data.layout.column_names, data.discrete, strict=True) if d]
    for coef, status, counts in zip(
        draws.coef, draws.status, counts_by_input_agent(data), strict=True
    ):
        rows = np.repeat(np.arange(N), counts)
        refit = rank_fit(bj.from_arrays(**take(drawn, rows), discrete=discrete), tuning=fit.tuning)
        np.testing.assert_allclose(coef, refit.coef, atol=0.02)
        assert status == refit.status & (bj.Status.ON_BOUND | bj.Status.FLAT)
    assert len(np.unique(draws.coef[:, 3])) > 2


def test_numerical_replicates_maximise_the_perturbed_criterion():
    drawn = arrays(2, panel=True)
    data = bj.from_arrays(**drawn)
    fit = rank_fit(data)
    draws, n = bj.bootstrap(KEY, fit, data, REPLICATES), data.n_agents
    size = n * 2 * n ** (-5 / 7) * np.log(n) ** (-5 / 14)
    assert draws.scale == pytest.approx(size ** (-1 / 3), rel=1e-5)
    for coef, counts in zip(np.asarray(draws.coef), counts_by_input_agent(data), strict=True):
        sample = oracle.sample(**drawn, weights=1 + np.sqrt(size) * (counts - 1))
        steps = (oracle.goods_terms(sample), oracle.bundle_terms(sample, (0, 1), None))
        for terms, part in zip(steps, (coef[:2], coef[2:]), strict=True):
            assert oracle.score(terms, part) == pytest.approx(
                oracle.enumerate_best(terms), rel=1e-4
            )


def test_second_round_replicates_are_refits():
    drawn = arrays(3, panel=True)
    data = bj.from_arrays(**drawn)
    # At N epsilon = 1 the numerical bootstrap is the plain one.
    fit = bj.max_score(data, bounds=(-5, 5), tuning=bj.Tuning(epsilon=1 / data.n_agents, rounds=2))
    draws = bj.bootstrap(KEY, fit, data, REPLICATES)
    for coef, counts in zip(draws.coef[:6], counts_by_input_agent(data), strict=False):
        refit = bj.max_score(
            bj.from_arrays(**drawn, weights=counts), bounds=(-5, 5), tuning=fit.tuning
        )
        np.testing.assert_allclose(coef, refit.coef, atol=0.02)


def test_clusters_are_drawn_whole():
    drawn, cluster = arrays(4), np.array([f"week {i % 12}" for i in range(N)])
    data = bj.from_arrays(**drawn, cluster=cluster)
    counts = counts_by_input_agent(data)
    assert (counts.reshape(REPLICATES, -1, 12) == counts[:, None, :12]).all()
    assert (counts[:, :12].sum(1) == 12).all()
    fit = rank_fit(data)
    few = bj.from_arrays(**drawn, cluster=np.arange(N) % 6)
    with pytest.warns(bj.BundleWarning, match="only 6 groups"):
        bj.bootstrap(KEY, fit, few, REPLICATES)
    draws = bj.bootstrap(KEY, fit, data, REPLICATES)
    refit = rank_fit(bj.from_arrays(**drawn, weights=counts[0]), tuning=fit.tuning)
    np.testing.assert_allclose(draws.coef[0], refit.coef, atol=0.02)

    change, unit = pair_changes(drawn, fit, draws), np.arange(N) % 12
    by_clusters = np.zeros((12, 12))
    np.add.at(by_clusters, (unit[:, None], unit[None]), change)
    units, pairs = by_clusters.sum(1).var() * 12, (np.triu(by_clusters, 1) ** 2).sum()
    expected = np.clip((units - pairs) / (units + pairs), 1 / 3, 1)
    assert draws.variance_share[3] == pytest.approx(expected, rel=1e-3)


def pair_changes(drawn, fit, draws):
    """The symmetric matrix of each pair's change in the bundle score over the draws' spread."""
    sample, gamma = oracle.sample(**drawn), np.asarray(fit.gamma, float)
    weight, difference = oracle.bundle_terms(sample, (0, 1), np.array(fit.beta))
    move = np.array([0, np.abs(draws.coef[:, 3] - gamma[1]).mean()])
    change = np.zeros((N, N))
    signs = np.sign(difference @ (gamma + move)) - np.sign(difference @ (gamma - move))
    change[sample.first, sample.second] = weight * signs
    return change + change.T


def test_variance_share_removes_the_pairs_excess():
    drawn = arrays(5)
    data = bj.from_arrays(**drawn)
    fit = rank_fit(data)
    draws = bj.bootstrap(KEY, fit, data, REPLICATES)
    change = pair_changes(drawn, fit, draws)
    units, pairs = change.sum(1).var() * N, (change**2).sum() / 2
    assert 1 / 3 < draws.variance_share[3] < 1
    assert draws.variance_share[3] == pytest.approx((units - pairs) / (units + pairs), rel=1e-3)


def test_counts_are_multinomial():
    counts = counts_by_input_agent(dataset(), 400)
    assert (counts.sum(1) == N).all()
    assert counts.var() == pytest.approx(1 - 1 / N, abs=0.03)
    assert abs(counts.mean(0) - 1).max() < 0.25


@pytest.mark.parametrize("panel", [False, True])
def test_draws_ignore_row_order_and_follow_the_key(panel):
    drawn = arrays(6, panel=panel)
    data = bj.from_arrays(**drawn)
    shuffled = bj.from_arrays(**take(drawn, np.random.default_rng(0).permutation(data.n_agents)))
    draws = bj.bootstrap(KEY, rank_fit(data), data, REPLICATES).coef
    np.testing.assert_array_equal(
        bj.bootstrap(KEY, rank_fit(shuffled), shuffled, REPLICATES).coef, draws
    )
    np.testing.assert_array_equal(
        bj.bootstrap(jax.random.PRNGKey(7), rank_fit(data), data, REPLICATES).coef, draws
    )
    assert (bj.bootstrap(jax.random.key(8), rank_fit(data), data, REPLICATES).coef != draws).any()


@pytest.mark.extended
@pytest.mark.parametrize("panel", [False, True])
def test_inference_works_under_jit_and_vmap(panel):
    def infer(key, fit, data):
        draws = bj.bootstrap(key, fit, data, REPLICATES)
        return draws.coef, bj.confint(draws), bj.interaction_test(key, fit, data, 99).pvalue

    samples = [dataset(seed, panel=panel) for seed in (0, 1)]
    inputs = [(KEY, rank_fit(data), data) for data in samples]
    with jax.numpy_rank_promotion("raise"):
        mapped = jax.jit(jax.vmap(infer))(*jax.tree.map(lambda *a: jnp.stack(a), *inputs))
    for stacked, plain in zip(
        mapped, zip(*(infer(*one) for one in inputs), strict=True), strict=True
    ):
        np.testing.assert_allclose(stacked, plain, atol=2e-3)


def test_intervals_follow_their_definitions():
    moves = np.linspace(-1, 3, 401)
    signs = np.where(np.arange(401) < 30, -1.0, 1.0)
    draws = bj.Draws(
        coef=np.column_stack([signs, 2 + moves, np.ones(401)]),
        status=np.zeros(401, int),
        estimate=np.array([1.0, 2.0, 1.0]),
        scale=np.array(0.5),
        variance_share=np.array([1, 0.64, 1]),
        names=("a", "b", "c"),
        normalised=(True, False, True),
        method="max_score",
    )
    reach = 1.644854 * np.sqrt(np.pi / 2) * 0.5 * 0.64**0.25 * np.abs(moves).mean()
    expected = {"percentile": [1.6, 3.4], "basic": [0.6, 2.4], "calibrated": [2 - reach, 2 + reach]}
    for interval, ends in expected.items():
        np.testing.assert_allclose(bj.confint(draws, 0.9, interval), [[-1, 1], ends, [1, 1]], 1e-5)
    assert bj.confint(draws, 0.8)[0].tolist() == [1, 1]
    with pytest.raises(ValueError, match="level"):
        bj.confint(draws, 95)
    with pytest.raises(ValueError, match="interval"):
        bj.confint(draws, interval="bca")


def test_misuse_is_refused():
    data = dataset(0)
    fit = bj.mrc(data, **PAPER)
    with pytest.raises(bj.DataError, match="other data"):
        bj.bootstrap(KEY, fit, dataset(1))
    with pytest.raises(ValueError, match="replicates"):
        bj.bootstrap(KEY, fit, data, 0)
    with pytest.raises(TypeError, match=r"jax.random.key\(3\)"):
        bj.bootstrap(3, fit, data)


@pytest.mark.parametrize("panel", [False, True])
def test_both_test_rules_equal_their_literal_versions(panel):
    drawn = arrays(7, panel=panel)
    # Shuffling W removes its effect, which leaves p-values that are not at their floor.
    drawn["w"] = np.random.default_rng(0).permutation(drawn["w"])
    data, sample = bj.from_arrays(**drawn), oracle.sample(**drawn)
    fit, counts = rank_fit(data), counts_by_input_agent(data, 99)
    test = bj.interaction_test(KEY, fit, data, 99)
    weight, change = oracle.bundle_terms(sample, (0, 1), np.array(fit.beta))
    periods = data.n_periods or 1
    first, second = counts[:, sample.first // periods], counts[:, sample.second // periods]

    angles = np.pi * (np.arange(32) + 0.5) / 32
    rest = np.hstack([*sample.x, sample.s])
    rest = rest[sample.first] - rest[sample.second]
    own = change - rest @ np.linalg.lstsq(rest, change)[0]
    sizes = np.sqrt((change**2).mean(0))[:, None]
    terms = weight[:, None] * np.sign(own @ (np.array([np.cos(angles), np.sin(angles)]) / sizes))
    null = np.abs((first - 1 if panel else first + second - 2) @ terms).max(1)
    assert test.pvalue == pytest.approx(
        (1 + (null >= np.abs(terms.sum(0)).max()).sum()) / 100, abs=0.011
    )
    assert test.pvalue > 0.05

    resampled = (first if panel else first * second) @ (
        weight * np.sign(change @ np.array(fit.gamma))
    )
    paper = bj.interaction_test(KEY, fit, data, 99, rule="paper")
    assert paper.pvalue == pytest.approx((1 + (resampled <= 0).sum()) / 100, abs=0.011)


def test_the_test_finds_an_effect_and_needs_a_w():
    data = dataset(8)
    assert bj.interaction_test(KEY, rank_fit(data), data, 99).pvalue == pytest.approx(0.01)
    drawn = arrays(8, k=1)
    without = bj.from_arrays(drawn["y"], drawn["x"])
    with pytest.raises(bj.DataError, match="no w"):
        bj.interaction_test(KEY, bj.mrc(without), without)
