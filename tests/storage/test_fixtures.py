"""Saved files open and resume."""

import json

import numpy as np
import pytest
from samples import FIXTURES, SURVEY_MODEL, awkward, dataset, of_widths, resumed, survey

import bundlejax as bj

EXPECTED = json.loads((FIXTURES / "expected-v3.json").read_text())


def test_results_with_instruments_money_a_choice_set_and_lasting_tastes():
    loaded = bj.load(FIXTURES / "sieve-v3.bjx")
    np.testing.assert_allclose(loaded.tidy().conf_high, EXPECTED["conf_high"], rtol=1e-5)
    np.testing.assert_allclose(loaded.instruments().f_statistic, EXPECTED["f_statistic"])
    assert (
        "Lasting tastes" in loaded.summary() and "a+b:" not in loaded.summary().split("shares")[1]
    )


@pytest.mark.parametrize(
    ("name", "version", "key"),
    [("checkpoint-v3", 3, "last_draw"), ("checkpoint-sieve-v2", 2, "last_sieve_draw")],
)
def test_a_sieves_checkpoint(name, version, key, tmp_path):
    expected = json.loads((FIXTURES / f"expected-v{version}.json").read_text())[key]
    results = resumed(name, tmp_path, awkward(False), "sieve", link="logit")
    np.testing.assert_allclose(results.draws.coef[15], expected, rtol=1e-6)


@pytest.mark.slow
def test_version_4_keeps_gaps_a_checkpoint_and_the_sieves_link(tmp_path):
    expected = json.loads((FIXTURES / "expected-v4.json").read_text())
    fit = bj.load(FIXTURES / "max_score-v4.bjx").fit
    assert fit.coef.tolist() == expected["coef"] and fit.gap.tolist() == [0] * 4
    shares = bj.predict(bj.load(FIXTURES / "sieve-v4.bjx"), dataset()).mean(0)
    np.testing.assert_allclose(shares, expected["shares"], rtol=1e-4)
    results = resumed("checkpoint-v4", tmp_path, dataset(panel=True, k=3), test=False)
    assert results.draws.coef[7].tolist() == expected["last_draw"]


def test_version_5_keeps_robust_intervals_menus_and_a_checkpoint(tmp_path):
    expected = json.loads((FIXTURES / "expected-v5.json").read_text())
    loaded = bj.load(FIXTURES / "sieve-v5.bjx")
    ends = loaded.tidy()[["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, expected["ends"], rtol=1e-4)
    data = survey()
    surplus = loaded.surplus(withdraw=["a+b"], data=data)[["estimate", "std_error"]]
    np.testing.assert_allclose(surplus, expected["surplus"], rtol=1e-3)
    results = resumed("checkpoint-v5", tmp_path, data, "sieve", **SURVEY_MODEL)
    np.testing.assert_array_equal(results.draws.coef[:40], loaded.draws.coef)


# By estimator and format: the regressors in X and in W, and whether it is a panel. Each release
# wrote a checkpoint of 16 replicates, and the results of going on from it to 64.
RUNS = {
    **{("mrc", version): (3, 2, False) for version in (1, 2, 3)},
    **{("max_score", version): (2, 3, True) for version in (1, 2, 3, 6)},
    ("max_score", 5): (3, 3, True),
    ("lad", 5): (2, 1, False),
}


@pytest.mark.parametrize(("method", "version"), RUNS)
def test_a_releases_results_give_the_intervals_that_they_gave(method, version):
    expected = json.loads((FIXTURES / "expected-finished.json").read_text())
    table = bj.load(FIXTURES / f"finished-{method}-v{version}.bjx").tidy()
    ends = table[["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, expected[f"{method}-v{version}"], rtol=1e-4)


# The defaults that each format's release brought.
BROUGHT = {
    2: "robust_scales adjust newton polish calibrate_lad plain_bootstrap_if_smoothed",
    3: "richer_tastes allow_for_trends allow_for_few_switchers search_lad_plateaus",
    5: "prove_if_cheap two_rounds free_rotation raw_first_stage uses_correlations",
    7: "chooses_first_stage",
}


@pytest.mark.parametrize("version", [1, 2, 3, 5, 6])
def test_a_file_keeps_the_defaults_of_its_release(version):
    defaults = bj.load(FIXTURES / f"finished-max_score-v{version}.bjx").fit._settings.defaults
    expected = {name: at <= version for at, names in BROUGHT.items() for name in names.split()}
    assert defaults._asdict() == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "version"),
    # The first format's replicates repeat the whole search, which compiles for long.
    [pytest.param(*run, marks=[pytest.mark.extended] * (run[1] == 1)) for run in RUNS],
)
def test_a_releases_checkpoint_ends_as_it_did_in_that_release(method, version, tmp_path):
    options = {"first_stage": bj.KernelRegression(2, 0.8)} if method == "lad" else {}
    data, run = of_widths(*RUNS[method, version]), {"seed": 7, "test": False} | options
    results = resumed(f"begun-{method}-v{version}", tmp_path, data, method, 48, **run)
    finished = bj.load(FIXTURES / f"finished-{method}-v{version}.bjx")
    errors = finished.tidy().std_error.fillna(0).to_numpy()
    assert (abs(results.fit.coef - finished.fit.coef) <= 0.05 * errors).all()
    # The resamples are the same ones, but a heuristic search may end on a neighbouring peak.
    moves = np.median(abs(results.draws.coef - finished.draws.coef)[16:], 0)
    assert (moves <= 0.3 * errors).all()
    # The table of a resumed run follows today's rules, so it is the draws that must agree.
    spread, expected = (
        abs(one.draws.coef - one.fit.coef).mean(0) * one.draws.multiplier
        for one in (results, finished)
    )
    np.testing.assert_allclose(spread, expected, 0.2)
