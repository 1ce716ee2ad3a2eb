"""A distant peak that the data cannot rule out lies in the maximum score's intervals."""

import dataclasses

import jax
import numpy as np
import pytest
from samples import dataset
from scipy.stats import norm

import bundlejax as bj

REPLICATES = 400


@pytest.fixture(scope="module")
def results():
    return bj.estimate(dataset(panel=True, n=3000), replicates=REPLICATES, test=False)


def with_rival(results, value, share):
    """The results if beta's free coefficient took this value in this share of the replicates."""
    coef = np.array(results.draws.coef)
    coef[: round(share * REPLICATES), 1] = value
    return dataclasses.replace(results, draws=dataclasses.replace(results.draws, coef=coef))


def least_share(results, level):
    """In which a peak wins if it falls short by the critical value, under the replicates' noise."""
    return norm.sf(norm.ppf((1 + level) / 2) / np.sqrt(3000 * float(results.fit.tuning.epsilon)))


@pytest.mark.parametrize("value", [-2.0, 12.0])
@pytest.mark.parametrize("level", [0.9, 0.99])
@pytest.mark.parametrize("interval", ["calibrated", "robust"])
def test_a_rival_is_held_from_the_share_at_which_a_test_keeps_it(value, level, interval, results):
    for margin, is_held in ((0.01, True), (-0.01, False)):
        rival = with_rival(results, value, least_share(results, level) + margin)
        low, high = bj.confint(rival, level, interval)[1]
        assert (low <= value <= high) == is_held
        row = dataclasses.replace(rival, level=level, interval=interval).tidy().iloc[1]
        assert (row.p_value > 1 - level) == (low <= 0)


def test_a_single_peaks_interval_is_the_normal_one(results):
    table = results.tidy(interval="calibrated").query("not normalised")
    np.testing.assert_allclose(table.conf_high - table.estimate, 1.96 * table.std_error, 1e-3)
    np.testing.assert_allclose(table.estimate - table.conf_low, 1.96 * table.std_error, 1e-3)


def test_a_rival_is_held_under_jit_and_vmap_and_in_a_file(results, tmp_path):
    both = [with_rival(results, 12.0, share) for share in (0, least_share(results, 0.95) + 0.01)]
    expected = [bj.confint(one) for one in both]
    assert expected[0][1, 1] < 2 and expected[1][1, 1] == 12
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *(one.draws for one in both))
    np.testing.assert_allclose(jax.jit(jax.vmap(bj.confint))(stack), expected, 1e-3)
    both[1].save(tmp_path / "results")
    np.testing.assert_array_equal(bj.confint(bj.load(tmp_path / "results")), expected[1])
