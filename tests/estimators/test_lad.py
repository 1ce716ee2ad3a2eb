"""The LAD loss, its first stages and its estimator."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from samples import (
    AGENTS,
    KEY,
    N,
    arrays,
    counts_by_input_agent,
    dataset,
    logit_probabilities,
    take,
)

import bundlejax as bj
from bundlejax._tracing import on_host
from bundlejax.estimators.lad import refits
from bundlejax.estimators.lad.fitting import predict_choices
from bundlejax.estimators.lad.loss import first_stage_rows, lad_plan

pytestmark = pytest.mark.slow

TRUTH = np.array([-1, 0.7, 1, 0.7, 0.5, 0.5])


def true_probabilities(drawn):
    w = drawn["w"] if isinstance(drawn["w"], dict) else {(0, 1): drawn["w"]}
    rho = [[0.5]] * drawn["y"].shape[-1]
    return logit_probabilities(
        drawn["x"], w, drawn["s"], TRUTH[:2], dict.fromkeys(w, TRUTH[2:4]), rho
    )


def first_stage(data, method):
    """Its prediction, and the input row of each of its rows."""
    data, plan = on_host(data), lad_plan(data, None, None)
    prediction = predict_choices(data, method, np.zeros(2, np.uint32), None, plan=plan)
    rows, _, real = map(np.asarray, first_stage_rows(data))
    prediction = prediction._replace(probabilities=prediction.probabilities[real])
    return prediction, np.asarray(data.origin)[rows[real], 0]


@pytest.mark.parametrize(("goods", "panel"), [(2, False), (2, True), (3, False)])
@pytest.mark.parametrize("kind", ["smooth", "repeated", "integers"])
def test_loss_equals_the_literal_formula(goods, panel, kind):
    drawn, rng = arrays(1, panel=panel, kind=kind, goods=goods), np.random.default_rng(0)
    weights = rng.uniform(0.5, 3, len(drawn["y"]))
    data, sample = bj.from_arrays(**drawn, weights=weights), oracle.sample(**drawn, weights=weights)
    chances = rng.dirichlet(np.ones(2**goods), drawn["y"].shape[:-1])
    # Halves make exact ties among integer regressors.
    beta, gammas = np.array([-1, 0.5]), {bundle: rng.integers(1, 4, 2) / 2 for bundle in sample.w}
    rho = {(1,): np.array([0.5]), (0, 1): np.array([-1.5])}
    coef = np.concatenate([beta, *gammas.values(), *rho.values()])
    loss = bj.criteria.lad_loss(coef, data, chances, s_enters=["2", (0, 1)])
    assert loss == pytest.approx(oracle.lad_loss(sample, chances, beta, gammas, rho), rel=1e-5)


@pytest.mark.parametrize("goods", [2, 3])
def test_true_probabilities_give_no_loss_at_the_truth(goods):
    drawn = arrays(2, goods=goods)
    data, chances = bj.from_arrays(**drawn), true_probabilities(drawn)
    truth = np.r_[TRUTH[:2], np.tile(TRUTH[2:4], len(data.layout.bundles)), [0.5] * goods]
    assert bj.criteria.lad_loss(truth, data, chances) == 0
    assert bj.criteria.lad_loss(-truth, data, chances) > 10


@pytest.mark.parametrize("panel", [False, True])
def test_search_finds_no_loss_near_the_truth(panel):
    drawn = arrays(3, panel=panel)
    fit = bj.lad(bj.from_arrays(**drawn), first_stage=true_probabilities(drawn))
    assert fit.criterion[0] == 0 and not fit.certified
    np.testing.assert_allclose(fit.coef, TRUTH, atol=0.5 if panel else 0.2)
    assert fit.rho.shape == (2, 1) and fit.names[4:] == ("s1[1]", "s1[2]")
    assert 0.5 < fit.informative_share < 1


def test_smoothed_optimizer_works_on_lad():
    drawn = arrays(3)
    fit = bj.lad(
        bj.from_arrays(**drawn), first_stage=true_probabilities(drawn), optimizer="smoothed"
    )
    np.testing.assert_allclose(fit.coef, TRUTH, atol=0.35)


@pytest.mark.parametrize(("order", "bandwidth"), [(4, "rule"), (2, 0.8)])
def test_kernel_regression_equals_the_literal_one(order, bandwidth):
    drawn = arrays(4)
    data, method = bj.from_arrays(**drawn), bj.KernelRegression(order, bandwidth)
    prediction, rows = first_stage(data, method)
    z = np.hstack([drawn["x"].reshape(N, -1), drawn["w"], drawn["s"]])
    chosen = np.eye(4)[drawn["y"] @ [1, 2]]
    width = 1.06 * N ** (-1 / 13) if order == 4 else bandwidth
    options = ([False, True, False, True, False, False, False], order, width, 1 / N)
    expected, denominators = oracle.nadaraya_watson(z, chosen, *options)
    safe = denominators[rows] > 0.1
    assert safe.mean() > 0.9
    np.testing.assert_allclose(prediction.probabilities[safe], expected[rows][safe], atol=1e-4)


def test_kernel_regression_counts_a_weight_as_so_many_rows():
    drawn, counts = arrays(4), np.arange(N) % 3 + 1
    method, copies = bj.KernelRegression(2, 0.8, mismatch=0.01), np.repeat(np.arange(N), counts)
    weighted, repeated = (
        bj.lad(data, first_stage=method).probabilities
        for data in (bj.from_arrays(**drawn, weights=counts), bj.from_arrays(**take(drawn, copies)))
    )
    np.testing.assert_allclose(weighted[copies], repeated, atol=2e-3)


def test_kernel_regression_is_safe_and_scored_out_of_sample():
    data = dataset(4)
    narrow, tuned = (first_stage(data, bj.KernelRegression(6, h))[0] for h in (0.05, "cv"))
    # The narrow fit reproduces every choice, and predicts none.
    assert np.isin(np.round(narrow.probabilities, 3), (0, 1)).all()
    assert narrow.score < 0.02 < tuned.score
    assert ((tuned.probabilities >= 0) & (tuned.probabilities <= 1)).all()


@pytest.mark.parametrize("panel", [False, True])
def test_mlp_learns_the_probabilities(panel):
    drawn = arrays(5, panel=panel, n=None if panel else 2000)
    prediction, rows = first_stage(bj.from_arrays(**drawn), bj.MLP())
    truth = true_probabilities(drawn).reshape(-1, 4)[rows]
    assert np.abs(prediction.probabilities - truth).mean() < (0.09 if panel else 0.03)
    assert 0.2 < prediction.score < 0.7


def test_mlp_is_scored_on_held_out_rows_with_few_clusters():
    drawn = arrays(5)
    drawn["y"] = np.random.default_rng(0).permutation(drawn["y"])
    assert first_stage(bj.from_arrays(**drawn, cluster=np.arange(N) % 2), bj.MLP())[0].score < 0.05


@pytest.mark.extended
def test_jit_and_vmap_agree_with_plain_calls_mlp_included():
    samples = [dataset(seed, panel=True) for seed in (0, 1)]
    stacked = jax.jit(jax.vmap(bj.lad))(jax.tree.map(lambda *a: jnp.stack(a), *samples))
    plain = [bj.lad(data) for data in samples]
    np.testing.assert_allclose(
        stacked.first_stage_score, [f.first_stage_score for f in plain], atol=1e-3
    )
    np.testing.assert_allclose(
        stacked.criterion, [f.criterion for f in plain], rtol=0.05, atol=0.01
    )
    assert stacked.rho.shape == (2, 2, 1) and samples[0].n_agents == AGENTS


def test_a_replicate_refits_the_first_stage_and_is_then_stretched(monkeypatch):
    spy = mock.Mock(wraps=refits.stretched)
    monkeypatch.setattr(refits, "stretched", spy)
    drawn = arrays(6)
    data, method = bj.from_arrays(**drawn), bj.KernelRegression(2, 0.8)
    fit = bj.lad(data, first_stage=method, bounds=(-5, 5))
    draws = bj.bootstrap(KEY, fit, data, 8)
    minimisers, factors = spy.call_args.args[2][:8], spy.call_args.args[3]
    assert (factors != 1).tolist() == [not is_sign for is_sign in fit.normalised]
    expected = np.clip(fit.coef + factors * (minimisers - fit.coef), -5, 5)
    np.testing.assert_allclose(draws.coef, expected, atol=1e-5)
    shortfalls = []
    for number, counts in enumerate(counts_by_input_agent(data, 8)):
        weighted = bj.from_arrays(**drawn, weights=counts)
        refit = bj.lad(weighted, first_stage=method, bounds=(-5, 5))
        prediction, rows = first_stage(weighted, method)
        chances = np.full((len(counts), 4), 0.25)
        chances[rows] = prediction.probabilities
        losses = [bj.criteria.lad_loss(coef, weighted, chances) for coef in (*minimisers, fit.coef)]
        assert np.argmin(losses) == number
        shortfalls.append(losses[number] / refit.criterion[0] - 1)
    # A short search can miss a distant minimum, which is why the draws are stretched.
    assert np.mean(np.abs(shortfalls)) < 0.1


@pytest.mark.extended
def test_s_in_every_index_does_not_escape_unflagged():
    drawn, options = arrays(7), {"s_enters": "all", "bounds": (-1e3, 1e3)}
    data, truth = bj.from_arrays(**drawn), true_probabilities(drawn)
    noise = np.random.default_rng(0).dirichlet(np.ones(4), N)
    for share in (0, 0.05):
        chances = (1 - share) * truth + share * noise
        fit = bj.lad(data, first_stage=chances, **options)
        runaway = np.r_[fit.coef[:4], 1e3, 1e3, -1e3]
        assert bj.criteria.lad_loss(runaway, data, chances, s_enters="all") <= fit.criterion[0]
        assert fit.status == 0 and fit.informative_share > 0.6
        np.testing.assert_allclose(fit.coef, [*TRUTH, 0], atol=0.5)

    # On so few rows a rough first stage lets even the loss per prediction escape.
    escaped = []
    noisy = [(1 - share) * truth + share * noise for share in (0.2, 0.4, 0.7, 1)]
    for stage in (*noisy, bj.KernelRegression(2, 0.8)):
        fit = bj.lad(data, first_stage=stage, **options)
        escaped.append(bool(fit.status & bj.Status.ESCAPED))
        assert escaped[-1] == (abs(fit.rho).max() > 3), fit
    assert any(escaped) and not all(escaped)

    bounds = ([-5] * 4 + [20, 20, -25], [5] * 4 + [25, 25, -20])
    with pytest.warns(bj.BundleWarning, match="escaped"):
        forced = bj.lad(data, first_stage=chances, s_enters="all", bounds=bounds)
    assert forced.status & bj.Status.ESCAPED and forced.informative_share < 0.2


def test_the_loss_takes_a_kernels_probabilities_that_were_cut_off_at_zero():
    data = dataset(6)
    fit = bj.lad(data, first_stage=bj.KernelRegression(6, 0.8), bounds=(-5, 5))
    assert fit.probabilities.sum(-1).max() > 1.05
    loss = bj.criteria.lad_loss(fit.coef, data, fit.probabilities)
    assert loss == pytest.approx(float(fit.criterion[0]), rel=1e-3)


def test_row_order_changes_nothing():
    drawn, method = arrays(8), bj.KernelRegression(2, 0.8)
    fits = [
        bj.lad(bj.from_arrays(**take(drawn, rows)), first_stage=method)
        for rows in (np.arange(N), np.arange(N)[::-1])
    ]
    np.testing.assert_array_equal(fits[0].coef, fits[1].coef)
    assert bj.interaction_test(KEY, fits[0], bj.from_arrays(**drawn), 99).pvalue < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_stage": np.full((N, 3), 1 / 3)}, "Give 4 for each"),
        ({"first_stage": np.full((N, 4), 0.5)}, "sum to 1"),
        ({"first_stage": "forest"}, "unknown"),
        ({"s_enters": ["3"]}, "names the good '3'"),
        ({"s_enters": [0, "1"]}, "twice"),
        ({"tuning": bj.Tuning(bandwidth=1.0)}, "first_stage="),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        bj.lad(dataset(), **options)
