"""What the sieve allows for and flags, where its model is wrong or the data say little."""

import dataclasses

import jax
import numpy as np
import pytest

import bundlejax as bj
from benchmarks.monte_carlo import shops
from benchmarks.support import markets, shoppers
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.sieve import fitting
from bundlejax.estimators.sieve.density import log_probabilities
from bundlejax.estimators.sieve.tastes import noise

pytestmark = pytest.mark.slow


def test_the_bias_is_that_of_an_omitted_variable():
    data = markets.draw(markets.MARKETS["spread by income"]._replace(n=1000), 0)[1]
    family, estimate = fitting.fitted_sieve(bj.sieve(data))
    data = with_padded_sizes(data)
    plan = fitting.sieve_plan(data, family, None, None)
    likelihood = fitting.likelihood_of(data, family, plan, estimate.scaling)
    point = np.asarray(estimate.parameters)
    scores = np.asarray(jax.jit(jax.jacfwd(log_probabilities))(point, likelihood), float)

    shape = family.shape(np.arange(family.size))
    tastes = np.r_[shape.root, shape.hermite.ravel()]
    traits = np.arcsinh(likelihood.features[:, list(data.layout.s_columns)])
    extra = traits * (scores[:, tastes] @ point[tastes])[:, None]
    both = np.hstack([scores, extra])
    information = both.T @ both + np.diag(np.r_[family.penalty[1], np.full(8, 1 / 4)])
    own, new = slice(family.size), slice(family.size, None)
    covariance = np.linalg.inv(information)[new, new]
    step = covariance @ extra.sum(0)
    kept = step * np.maximum(1 - 4 * np.diag(covariance) / step**2, 0)
    expected = np.linalg.solve(information[own, own], information[own, new] @ kept)
    assert kept[0] > 0.5 and (kept[1:] == 0).sum() >= 5
    np.testing.assert_allclose(estimate.spread_bias, expected, atol=0.01 * abs(expected).max())


@pytest.mark.parametrize(("name", "spreads"), [("spread by income", True), ("skewed", False)])
def test_intervals_widen_only_where_tastes_spread(name, spreads, tmp_path):
    results = bj.estimate(markets.draw(markets.MARKETS[name], 0)[1], "sieve")
    results.save(tmp_path / "fit.bjx")
    for one in (results, bj.load(tmp_path / "fit.bjx")):
        table = one.tidy().iloc[markets.FREE].set_index("term")
        widths = table.std_error / np.std(one.draws.coef, 0)[markets.FREE]
        assert widths["income[a]"] > 2.5 if spreads else widths.max() < 1.15
        assert widths.median() < 1.25
        ends = one.tidy(interval="percentile").set_index("term").loc["income[a]"]
        length = (ends.conf_high - ends.conf_low) / table.std_error["income[a]"]
        assert length == pytest.approx(3.92, rel=0.15)
        assert ("would bias income[a]" in " ".join(str(one.summary()).split())) == spreads


def test_brands_that_everyone_buys_are_flagged_until_the_choice_is_forced():
    shop = shoppers.Shop(150, 4, exclusive=((0, 1, 2, 3),), periods=8, worth=9.0)
    frame, data = shoppers.draw(shop, 0)
    assert frame.filter(regex="^y_").sum(axis=1).eq(1).all()
    with pytest.warns(bj.BundleWarning, match="No row buys nothing"):
        bj.sieve(data)
    unrestricted = bj.from_frame(frame, shop.names, x="price")
    with pytest.warns(bj.BundleWarning, match="pass most=1"):
        bj.sieve(unrestricted, link="logit")
    forced = shoppers.draw(shop, 0, offered={"none": False})[1]
    assert not int(bj.sieve(forced).status) & bj.Status.SEPARATION


def test_a_rare_goods_large_constant_is_no_separation():
    """The constant is vague only because the overall scale is."""
    data = markets.draw(markets.MARKETS["rare"]._replace(n=3000, level=-3.6), 0)[1]
    fit = bj.sieve(data)
    family, estimate = fitting.fitted_sieve(fit)
    errors = np.diag(np.linalg.inv(np.asarray(estimate.information, float))) ** 0.5
    assert family.shape(errors).constants.max() > 7
    assert not int(fit.status) & bj.Status.SEPARATION


def test_the_gain_from_bundling_allows_for_a_link_with_no_logistic_errors():
    """These shoppers have none, and the fitted ones make the gain too large."""
    shop = shops.SHOPS["substitutes"]
    results = bj.estimate(shoppers.draw(shop, 1)[1], "sieve", money="price")
    found = dict(results.fit._state.found)
    family, estimate = fitting.fitted_sieve(results.fit)
    point, move = np.asarray(estimate.parameters, float), np.asarray(found.pop("logistic_move"))
    sizes = [noise(family.link, (point + step * move)[family.shape_start :]) for step in (0, 0.01)]
    assert 0.3 < 100 * np.log(sizes[1] / sizes[0]) < 0.505

    fit = dataclasses.replace(results.fit, _state=results.fit._state._replace(found=found))
    without = dataclasses.replace(results, fit=fit)
    cost = dict(zip("ab", shops.COST, strict=True))
    gains = [one.optimal_prices("price", cost).iloc[-1] for one in (results, without)]
    crowd = shoppers.population(shop, 200_000)
    truth = np.subtract(*shops.best_profit(crowd, np.array([2.2, 2.4, 0.5])))
    assert gains[0].conf_low < truth < gains[0].estimate
    assert gains[0].std_error > 1.3 * gains[1].std_error
    errors = [one.elasticities("price").std_error for one in (results, without)]
    np.testing.assert_allclose(*errors, rtol=0.15)
