"""Proved optima against every cell, and against a mixed integer program."""

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import PAPER, arrays, dataset

import bundlejax as bj
from benchmarks.support.mip import max_score_by_mip
from bundlejax.search import maximise
from bundlejax.search.constants import CERTIFIED_EFFORT

pytestmark = pytest.mark.slow
CERTIFIED = {"optimizer": "certified", "bounds": (-5, 5)}


def as_given(row):
    return row


def small_terms(seed, kind, count, size):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, size))
    if kind == "integers":
        x = rng.integers(-1, 2, (count, size)) * 1.0
    elif kind == "dummies":
        x = np.c_[x[:, 0].round(1), rng.integers(-1, 2, (count, size - 1))]
    return np.sign(x.sum(1) + rng.normal(size=count)) * rng.integers(1, 4, count), x


@settings(max_examples=4)
@pytest.mark.parametrize(("count", "size"), [(30, 3), (9, 4)])
@pytest.mark.parametrize("kind", ["smooth", "integers", "dummies"])
@given(seed=st.integers(0, 999))
def test_the_proved_optimum_is_the_best_cell(kind, count, size, seed):
    terms = small_terms(seed, kind, count, size)
    fit = bj.maximise(bj.sum_over_rows(as_given, terms), **CERTIFIED)
    assert fit.certified and fit.gap.tolist() == [0]
    assert oracle.score(terms, fit.coef) == fit.criterion[0] == oracle.best_over_cells(terms)


@pytest.mark.parametrize("seed", range(6))
def test_a_proof_among_many_terms_is_the_best_cell(seed):
    """The boxes get so small that most terms have one sign in all of them."""
    terms = small_terms(seed, "smooth", 1000, 3)
    fit = bj.maximise(bj.sum_over_rows(as_given, terms), **CERTIFIED)
    assert fit.certified and fit.criterion[0] == oracle.best_along_edges(terms, 5)


@pytest.mark.extended
def test_many_whole_numbers_with_three_free_coefficients():
    """Here planes meet along whole lines, where no halving closes a box."""
    terms = small_terms(1, "integers", 300, 4)
    fit = bj.maximise(bj.sum_over_rows(as_given, terms), **CERTIFIED)
    assert fit.certified and fit.criterion[0] == oracle.best_over_cells(terms)


@pytest.mark.parametrize("seed", range(3))
def test_a_mixed_integer_program_agrees(seed):
    terms = small_terms(seed, "smooth", 30, 5)
    found = max_score_by_mip(*terms, 5, 60)
    fit = bj.maximise(bj.sum_over_rows(as_given, terms), sign=1, **CERTIFIED)
    assert found.is_proved and fit.certified and fit.criterion[0] == pytest.approx(found.score)


@pytest.mark.parametrize("kind", ["ties", "integers"])
@pytest.mark.parametrize("panel", [False, True])
def test_both_steps_of_the_rank_estimators(kind, panel):
    drawn = arrays(2, panel=panel, kind=kind, k=3, n=20 if panel else 12)
    data, sample, kernel = bj.from_arrays(**drawn, discrete=[]), oracle.sample(**drawn), (2, 2.0)
    fit = (bj.max_score if panel else bj.mrc)(
        data, tuning=bj.Tuning(*kernel, rule="paper"), **CERTIFIED
    )
    steps = [
        oracle.goods_terms(sample, kernel),
        oracle.bundle_terms(sample, (0, 1), np.array(fit.beta), tuning=kernel),
    ]
    assert fit.certified and fit.gap.shape == (2,)
    for terms, coef in zip(steps, (fit.beta, fit.gamma), strict=True):
        assert oracle.score(terms, coef) == pytest.approx(oracle.best_over_cells(terms), rel=1e-5)


def test_a_panels_two_rounds_are_proved_by_default_whatever_the_key():
    data = dataset(1, panel=True, k=3)
    one, other = (bj.max_score(data, key=jax.random.key(seed)) for seed in (0, 1))
    assert one.certified and one.gap.tolist() == [0] * 4
    np.testing.assert_array_equal(one.coef, other.coef)
    assert not bj.max_score(data, optimizer="evolution").certified


def test_lad_is_proved_against_every_cell():
    drawn, rng = arrays(3, n=8, kind="ties"), np.random.default_rng(0)
    del drawn["s"]
    drawn["y"] = np.array([[0, 0], [1, 0], [0, 1], [1, 1]] * 2)
    chances, sample = rng.dirichlet(np.ones(4), 8), oracle.sample(**drawn)
    fit = bj.lad(bj.from_arrays(**drawn), first_stage=chances, **CERTIFIED)

    def candidates(tables):
        changes = np.vstack([table[sample.first] - table[sample.second] for table in tables])
        return [np.r_[s, b] for s in (1, -1) for b in oracle.cell_points(changes * [s, 1], (-5, 5))]

    losses = [
        oracle.lad_loss(sample, chances, beta, {(0, 1): gamma}, {})
        for beta in candidates(sample.x)
        for gamma in candidates(sample.w.values())
    ]
    assert fit.certified and fit.criterion[0] == pytest.approx(min(losses), rel=1e-5)


def test_a_search_that_runs_out_of_work_gives_a_true_gap(monkeypatch):
    score = bj.sum_over_rows(as_given, small_terms(0, "smooth", 300, 5))
    best = bj.maximise(score, **CERTIFIED)
    monkeypatch.setattr(maximise, "CERTIFIED_EFFORT", CERTIFIED_EFFORT._replace(allowed=2e7))
    monkeypatch.setattr(maximise, "_evolve", lambda problem, search, best: best)
    results = bj.estimate(score, replicates=0, **CERTIFIED)
    fit = results.fit
    assert best.certified and not fit.certified
    assert (
        fit.criterion[0]
        <= best.criterion[0]
        <= fit.criterion[0] + fit.gap[0]
        < 1.5 * best.criterion[0]
    )
    assert "of the best" in results.summary()


def test_a_proof_needs_room_for_the_terms():
    fit = bj.mrc(dataset(k=3), optimizer="certified", memory="300kB")
    assert not fit.certified and np.isnan(fit.gap).all()


def test_searches_that_disagree_are_flagged_unless_proved():
    # The last coefficient does equally well from 2 to 4, and from -4 to -2.
    x = [[0, 1, 0], [1, -1, 0], [-2, 0, 1], [-2, 0, -1], [4, 0, 1], [4, 0, -1]]
    score = bj.sum_over_rows(as_given, (np.ones(300), np.repeat(x, 50, 0)))
    for key in map(jax.random.key, range(4)):
        with pytest.warns(bj.BundleWarning, match="Independent searches"):
            unproved = bj.maximise(score, sign=1, optimizer="evolution", key=key)
        assert unproved.status & bj.Status.SEARCHES_DISAGREE
    assert not bj.maximise(score, sign=1).status & bj.Status.SEARCHES_DISAGREE
    assert not bj.mrc(dataset(n=500, k=3), optimizer="evolution").status


def whole_number_prices(promotions, n):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.integers(5, 17, (n, 2, 1)), rng.random((n, 2, promotions)) < 0.4], -1)
    index = 10.5 + x @ [-1, 1.4, 2.3][: 1 + promotions]
    return bj.from_arrays(3 * index + rng.logistic(size=(n, 2)) > 0, x.astype(float))


@pytest.mark.parametrize(("promotions", "region"), [(1, [[1, 2]]), (2, [[1, 2], [2, 2.5]])])
def test_the_interval_holds_a_region_of_maximisers(promotions, region, tmp_path):
    with pytest.warns(bj.BundleWarning, match="few values"):
        results = bj.estimate(whole_number_prices(promotions, 2000), replicates=16)
    results.save(tmp_path / "fit.bjx")
    for one in (results, bj.load(tmp_path / "fit.bjx")):
        np.testing.assert_allclose(one.fit._region.T[1:], region, atol=0.03)
        for interval in ("calibrated", "percentile"):
            low, high = bj.confint(one, interval=interval)[1:].T
            assert (low <= np.array(region)[:, 0] + 0.03).all() and (
                high >= np.array(region)[:, 1] - 0.03
            ).all()
        assert (abs(one.fit.coef[1:] - np.mean(region, 1)) < 0.3 * np.diff(region)[:, 0]).all()
        assert "The maximum is a whole region" in one.summary()


def test_a_continuous_sample_has_no_region_to_speak_of():
    assert "whole region" not in bj.estimate(dataset(), replicates=16).summary()


@pytest.mark.parametrize(
    ("method", "refit"),
    [("mrc", "linear"), ("mrc", "local"), pytest.param("lad", "local", marks=pytest.mark.extended)],
)
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**55])
def test_a_regressors_units_change_nothing(method, refit, unit):
    def fitted(unit):
        drawn = arrays(4, k=3)
        drawn["x"][..., 2] *= unit
        options = {"first_stage": bj.KernelRegression(2, 0.8)} if method == "lad" else {}
        results = bj.estimate(
            bj.from_arrays(**drawn), method, 16, test=False, refit=refit, **options
        )
        table = results.tidy()
        rows = np.vstack([table.estimate, table.std_error, results.draws.coef])
        return rows * np.where(np.arange(len(table)) == 2, unit, 1)

    np.testing.assert_allclose(fitted(unit), fitted(1.0), rtol=1e-3, atol=1e-4)


def test_a_panel_keeps_its_two_rounds_under_a_tuning_of_its_own():
    data = dataset(panel=True)
    np.testing.assert_array_equal(
        bj.max_score(data, tuning=bj.Tuning(order=2)).coef, bj.max_score(data).coef
    )
    assert bj.max_score(data, tuning=bj.Tuning(rounds=1)).tuning.rounds == 1
    assert bj.max_score(data, **PAPER).tuning.rounds == 1


def test_a_weak_first_regressor_leaves_the_proof_within_reach(monkeypatch):
    """The other coefficients are then large, and the boxes must be cut in their own units."""
    monkeypatch.setattr(maximise, "CERTIFIED_EFFORT", CERTIFIED_EFFORT._replace(allowed=2.0**35))
    rng = np.random.default_rng(1)
    x = np.c_[
        rng.normal(size=600), rng.poisson(1.5, 600), rng.gamma(2, size=(600, 2)), np.ones(600)
    ]
    truth = np.array([0.15, 2, 0.4, 0.1, -2])
    weight = np.sign(x @ truth + rng.logistic(size=600))
    fit = bj.maximise(bj.sum_over_rows(as_given, (weight, x)), optimizer="certified")
    assert fit.certified
    assert weight @ np.sign(x @ fit.coef) == fit.criterion[0] > weight @ np.sign(x @ truth)
