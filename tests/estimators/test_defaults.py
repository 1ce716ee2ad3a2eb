"""What the defaults allow for."""

import dataclasses

import jax
import numpy as np
import pytest
from samples import arrays, dataset, of_widths

import bundlejax as bj
from bundlejax.inference.variance import standard_errors

pytestmark = pytest.mark.slow


def test_epsilon_grows_with_the_share_of_a_trend():
    drawn = arrays(1, panel=True)
    level = bj.max_score(bj.from_arrays(**drawn)).tuning.epsilon
    drawn["w"][..., 0] += 1.5 * np.arange(drawn["w"].shape[1])
    data = bj.from_arrays(**drawn)
    earlier, later = np.triu_indices(drawn["w"].shape[1], 1)
    changes = drawn["w"][:, later, 0] - drawn["w"][:, earlier, 0]
    share = changes.mean() ** 2 / (changes**2).mean()
    fit = bj.max_score(data)
    assert share > 0.3
    np.testing.assert_allclose(fit.tuning.epsilon, level / (1 - share), rtol=0.02)
    assert bj.max_score(data, tuning=fit.tuning).tuning.epsilon == fit.tuning.epsilon


@pytest.mark.parametrize("refit", ["linear", "local", "global"])
@pytest.mark.parametrize(("switchers", "factor"), [(100, 1), (4, 1 / 0.9), (1, 2)])
def test_intervals_widen_with_few_switchers_for_each_coefficient(switchers, factor, refit):
    data, key = dataset(1), jax.random.key(0)
    fit = bj.mrc(data)
    few = dataclasses.replace(fit, switchers=0 * fit.switchers + switchers)
    usual, wider = (
        standard_errors(bj.bootstrap(key, one, data, 16, refit=refit))[[1, 3]] for one in (fit, few)
    )
    np.testing.assert_allclose(wider, factor * usual, rtol=1e-4)


def test_few_switchers_widen_each_index_by_its_own_number_of_coefficients():
    data, key = of_widths(3, 2, False), jax.random.key(0)
    fit = bj.mrc(data)
    plenty, few = (
        dataclasses.replace(fit, switchers=0 * fit.switchers + count) for count in (100, 4)
    )
    usual, wider = (
        standard_errors(bj.bootstrap(key, one, data, 16, refit="linear"))[np.array([1, 2, 4])]
        for one in (plenty, few)
    )
    excess = np.array([2, 2, 1]) / 4 - 0.15
    np.testing.assert_allclose(wider, usual / (1 - excess), rtol=1e-4)


@pytest.mark.extended
def test_lad_replicates_spread_over_a_plateau():
    """With three goods in a panel the loss is zero far and wide, and short searches all tie."""
    data = bj.simulate(jax.random.key(0), 3, 300, goods=3)
    network = bj.MLP(networks=1, polish=0)
    with pytest.warns(bj.BundleWarning):
        fit = bj.lad(data, first_stage=network, sign=1, bounds=(-5, 5))
    # Any point of the plateau is as good as another, but zero is not on it.
    signs_alone = np.where(fit.normalised, fit.coef, 0)
    assert fit.criterion[0] == 0 < bj.criteria.lad_loss(signs_alone, data, fit.probabilities)
    draws = bj.bootstrap(jax.random.key(1), fit, data, 16)
    assert draws.refit == "local" and len(np.unique(draws.coef, axis=0)) > 12
    assert (abs(fit.coef - 1) <= 4 * standard_errors(draws)).all()
    # Draws that filled the bounds would have an error of about 3.
    assert abs(fit.coef[1] - 1) < 0.6 and 0.3 < standard_errors(draws)[1] < 1.6
