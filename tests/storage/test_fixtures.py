"""The files of earlier releases open whole, and their checkpoints lose nothing."""

import io
import json
import shutil
import warnings
import zipfile

import numpy as np
import pytest
from samples import (
    FIXTURES,
    MODEL,
    PAPER,
    SURVEY_MODEL,
    awkward,
    of_widths,
    survey,
    wide_frame,
)

import bundlejax as bj

EXPECTED = json.loads((FIXTURES / "expected-v3.json").read_text())


def test_results_with_instruments_money_a_choice_set_and_lasting_tastes():
    loaded = bj.load(FIXTURES / "sieve-v3.bjx")
    np.testing.assert_allclose(loaded.tidy().conf_high, EXPECTED["conf_high"], rtol=1e-5)
    np.testing.assert_allclose(loaded.instruments().f_statistic, EXPECTED["f_statistic"])
    assert (
        "Lasting tastes" in loaded.summary() and "a+b:" not in loaded.summary().split("shares")[1]
    )


def test_version_5_keeps_robust_intervals_and_menus():
    expected = json.loads((FIXTURES / "expected-v5.json").read_text())
    loaded = bj.load(FIXTURES / "sieve-v5.bjx")
    ends = loaded.tidy()[["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, expected["ends"], rtol=1e-4)
    data = survey()
    surplus = loaded.surplus(withdraw=["a+b"], data=data)[["estimate", "std_error"]]
    np.testing.assert_allclose(surplus, expected["surplus"], rtol=1e-3)


def test_a_version_8_checkpoint_gives_its_table_and_goes_on(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v8.bjx", tmp_path)
    loaded = bj.load(path)
    expected = json.loads((FIXTURES / "expected-v8.json").read_text())
    np.testing.assert_allclose(loaded.tidy()[["conf_low", "conf_high"]], expected, rtol=1e-4)
    results = bj.estimate(survey(), "sieve", 64, checkpoint=path, **SURVEY_MODEL)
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


def _rounded_frame():
    return bj.from_frame(wide_frame().round(3), **MODEL | {"x": "price + display"})


def _begun(method, version):
    options = {"first_stage": bj.KernelRegression(2, 0.8)} if method == "lad" else {}
    return lambda: (of_widths(*RUNS[method, version]), {"method": method, "seed": 7} | options)


# Each gives the data and the keywords of the call that wrote the checkpoint.
CALLS = {
    **{f"begun-{method}-v{version}": _begun(method, version) for method, version in RUNS},
    "checkpoint-v1": lambda: (_rounded_frame(), {"seed": 7} | PAPER),
    "checkpoint-lad-v1": lambda: (awkward(False), {"seed": 7, "method": "lad"}),
    "checkpoint-smoothed-v1": lambda: (awkward(True), {"seed": 7, "optimizer": "smoothed"}),
    "checkpoint-v2": lambda: (awkward(False), {}),
    "checkpoint-sieve-v2": lambda: (awkward(False), {"method": "sieve", "link": "logit"}),
    "checkpoint-v3": lambda: (awkward(False), {"method": "sieve", "link": "logit"}),
    "checkpoint-v5": lambda: (survey(), {"method": "sieve"} | SURVEY_MODEL),
}
# These hold exact optima under tuning that has not changed, so today's fit is theirs.
GO_ON = {"checkpoint-v1", "checkpoint-v2", "begun-max_score-v3", "begun-max_score-v6"}
# These were tuned or resampled otherwise, so their replicates must not join today's.
START_AGAIN = {"checkpoint-lad-v1", "checkpoint-smoothed-v1"}


def saved_replicates(name):
    with zipfile.ZipFile(FIXTURES / f"{name}.bjx") as file:
        return np.load(io.BytesIO(file.read("coef.npy")))


@pytest.mark.parametrize("name", CALLS)
def test_a_releases_checkpoint_opens(name):
    loaded = bj.load(FIXTURES / f"{name}.bjx")
    assert isinstance(loaded, bj.Draws if name.endswith("v1") else bj.Results)
    draws = getattr(loaded, "draws", loaded)
    np.testing.assert_array_equal(draws.coef, saved_replicates(name))
    # The numerical bootstrap's draws cannot be rescaled without the number of agents.
    ends = np.asarray(bj.confint(draws))[~np.array(draws.normalised)]
    assert (np.isnan(ends) == (draws.method == "max_score")).all()
    if loaded is not draws:
        assert "Run its call again" in " ".join(loaded.summary().split())
        np.testing.assert_array_equal(loaded.tidy().estimate, draws.estimate)


def run_again(name, path, data, options):
    """The results with 24 more replicates, and whether they go on from the saved ones."""
    saved = saved_replicates(name)
    shutil.copy(FIXTURES / f"{name}.bjx", path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = bj.estimate(
            data, replicates=len(saved) + 24, test=False, checkpoint=path, **options
        )
    np.testing.assert_array_equal(bj.load(path).draws.coef, results.draws.coef)
    beside = [one.read_bytes() for one in path.parent.iterdir() if one != path]
    starts_again = any("starts again" in str(one.message) for one in caught)
    assert beside == [(FIXTURES / f"{name}.bjx").read_bytes()] * starts_again
    assert starts_again or np.array_equal(results.draws.coef[: len(saved)], saved)
    return results, not starts_again


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.extended] * (name not in GO_ON)) for name in CALLS],
)
def test_a_releases_checkpoint_loses_nothing_when_its_call_is_run_again(name, tmp_path):
    data, options = CALLS[name]()
    results, goes_on = run_again(name, tmp_path / "progress", data, options)
    assert name not in (START_AGAIN if goes_on else GO_ON)
    # Whichever it did, the draws are as today's code alone would give them.
    afresh = bj.estimate(
        data, replicates=len(results.draws.coef), test=False, refit=results.draws.refit, **options
    )
    np.testing.assert_array_equal(results.fit.coef, afresh.fit.coef)
    count = len(saved_replicates(name)) * goes_on
    np.testing.assert_allclose(results.draws.coef[count:], afresh.draws.coef[count:], atol=1e-3)
    np.testing.assert_allclose(results.tidy().std_error, afresh.tidy().std_error, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["checkpoint-v2", "checkpoint-v3"])
def test_an_older_checkpoints_replicates_do_not_join_those_of_other_clusters(name, tmp_path):
    data, options = CALLS[name]()
    clustered = awkward(False, cluster=np.arange(data.n_agents) // 2)
    assert not run_again(name, tmp_path / "progress", clustered, options)[1]


def test_an_older_checkpoint_of_another_seed_is_refused_and_kept(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v2.bjx", tmp_path)
    with pytest.raises(bj.DataError, match="differs in its seed"):
        bj.estimate(awkward(False), seed=1, checkpoint=path)
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [
        (FIXTURES / "checkpoint-v2.bjx").read_bytes()
    ]
