"""A new estimator needs one file and one line of the registry."""

import numpy as np
import pytest
from samples import KEY, arrays
from toy import Toy

import bundlejax as bj
from bundlejax.estimators.registry import ESTIMATORS

pytestmark = pytest.mark.slow


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "toy", Toy())
    drawn = arrays(n=500)
    return bj.from_arrays(drawn["y"], drawn["x"])


def test_a_toy_estimator_gets_the_bootstrap_a_summary_and_files(data, tmp_path):
    results = bj.estimate(data, "toy", 32, seed=7, checkpoint=tmp_path / "progress")
    row = results.tidy().iloc[1]
    assert row.conf_low < 0.7 < row.conf_high and 0 < row.std_error < 0.4
    np.testing.assert_array_equal(bj.bootstrap(KEY, results, data, 32).coef, results.draws.coef)
    assert "Linear probabilities (toy)" in results.summary() and "Constant" in results.summary()
    assert [axes.get_ylabel().split()[0] for axes in results.plot().axes] == ["rescaled"]
    results.save(tmp_path / "results")
    assert bj.load(tmp_path / "results").summary() == results.summary()
