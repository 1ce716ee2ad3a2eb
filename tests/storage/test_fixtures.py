"""Saved files open and resume."""

import json
from pathlib import Path

import numpy as np
import pytest
from samples import SURVEY_MODEL, awkward, dataset, survey

import bundlejax as bj
from bundlejax.inference import bootstrap

FIXTURES = Path(__file__).parents[1] / "fixtures"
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
def test_a_sieves_checkpoint(name, version, key, tmp_path, monkeypatch):
    expected = json.loads((FIXTURES / f"expected-v{version}.json").read_text())[key]
    path = tmp_path / "progress"
    path.write_bytes((FIXTURES / f"{name}.bjx").read_bytes())
    monkeypatch.setattr(bootstrap, "_batch", None)
    resumed = bj.estimate(awkward(False), "sieve", 16, link="logit", checkpoint=path)
    np.testing.assert_allclose(resumed.draws.coef[-1], expected, rtol=1e-6)


@pytest.mark.slow
def test_version_4_keeps_gaps_a_checkpoint_and_the_sieves_link(tmp_path, monkeypatch):
    expected, path = json.loads((FIXTURES / "expected-v4.json").read_text()), tmp_path / "progress"
    fit = bj.load(FIXTURES / "max_score-v4.bjx").fit
    assert fit.coef.tolist() == expected["coef"] and fit.gap.tolist() == [0] * 4
    shares = bj.predict(bj.load(FIXTURES / "sieve-v4.bjx"), dataset()).mean(0)
    np.testing.assert_allclose(shares, expected["shares"], rtol=1e-4)
    path.write_bytes((FIXTURES / "checkpoint-v4.bjx").read_bytes())
    monkeypatch.setattr(bootstrap, "_batch", None)
    resumed = bj.estimate(dataset(panel=True, k=3), replicates=8, test=False, checkpoint=path)
    assert resumed.draws.coef[-1].tolist() == expected["last_draw"]


def test_version_5_keeps_robust_intervals_menus_and_a_checkpoint(tmp_path, monkeypatch):
    expected, path = json.loads((FIXTURES / "expected-v5.json").read_text()), tmp_path / "progress"
    loaded = bj.load(FIXTURES / "sieve-v5.bjx")
    ends = loaded.tidy()[["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, expected["ends"], rtol=1e-4)
    data = survey()
    surplus = loaded.surplus(withdraw=["a+b"], data=data)[["estimate", "std_error"]]
    np.testing.assert_allclose(surplus, expected["surplus"], rtol=1e-3)
    path.write_bytes((FIXTURES / "checkpoint-v5.bjx").read_bytes())
    monkeypatch.setattr(bootstrap, "_batch", None)
    resumed = bj.estimate(data, "sieve", 40, checkpoint=path, **SURVEY_MODEL)
    np.testing.assert_array_equal(resumed.draws.coef, loaded.draws.coef)
