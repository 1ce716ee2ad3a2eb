"""Instruments, money, surplus and the best prices, against closed forms and simulated shoppers."""

import jax
import numpy as np
import pytest
from samples import KEY, counts_by_input_agent
from scipy.special import logsumexp, softmax

import bundlejax as bj
from benchmarks.support.shoppers import Shop, draw, population

pytestmark = pytest.mark.slow

CHOICES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
SHOP, COST = Shop(3000), {"a": 1.0, "b": 1.2}


@pytest.fixture(scope="module")
def market():
    frame, data = draw(SHOP, 0)
    return frame, data, bj.estimate(data, "sieve", money="price")


def attributes(frame, residuals=None):
    """`(rows, choices, k)`: price and display first."""
    own = [
        frame[[f"{name}_a", f"{name}_b"]].to_numpy() @ CHOICES.T for name in ("price", "display")
    ]
    common = np.c_[
        frame.income,
        np.ones(len(frame)),
        np.zeros((len(frame), 0)) if residuals is None else residuals,
    ]
    by_good = (CHOICES[None, :, :, None] * common[:, None, None]).reshape(len(frame), 4, -1)
    return np.dstack([*own, by_good, np.tile(CHOICES.prod(1), (len(frame), 1))])


def logit(table, frame):
    """The coefficients, the rows' scores and the Hessian of a multinomial logit."""
    chosen, coef = table[np.arange(len(frame)), frame.y_a + 2 * frame.y_b], np.zeros(table.shape[2])
    for _ in range(12):
        p = softmax(table @ coef, 1)[..., None]
        mean = (p * table).sum(1)
        hessian = np.einsum("rdk,rdl->kl", p * table, table) - mean.T @ mean
        coef = coef + np.linalg.solve(hessian, (chosen - mean).sum(0))
    return coef, chosen - mean, hessian


def test_instruments_equal_a_two_stage_logit(tmp_path):
    frame, data = draw(SHOP._replace(endogeneity=0.4), 0, instruments={"price": "cost"})
    results = bj.estimate(data, "sieve", 9999, link="logit")
    z = np.c_[np.ones(3000), frame[["display_a", "display_b", "income", "cost_a", "cost_b"]]]
    price = frame[["price_a", "price_b"]].to_numpy()
    first = np.linalg.lstsq(z, price)[0]
    coef, scores, hessian = logit(attributes(frame, price - z @ first), frame)

    def gradient(first):
        table = attributes(frame, price - z @ first)
        expected = (softmax(table @ coef, 1)[..., None] * table).sum(1)
        return (table[np.arange(3000), frame.y_a + 2 * frame.y_b] - expected).sum(0)

    slopes = (
        np.array(
            [
                gradient(first + step.reshape(6, 2)) - gradient(first - step.reshape(6, 2))
                for step in 1e-5 * np.eye(12)
            ]
        )
        / 2e-5
    )
    influence = (z @ np.linalg.inv(z.T @ z))[:, :, None] * (price - z @ first)[:, None]
    parts = (scores + influence.reshape(3000, 12) @ slopes) @ np.linalg.inv(hessian)
    ratios = coef[[1, 2, 6]] / -coef[0]
    errors = np.linalg.norm((parts[:, [1, 2, 6]] + parts[:, :1] * ratios) / coef[0], axis=0)
    np.testing.assert_allclose(results.fit.coef[1:], ratios, atol=1e-3)
    np.testing.assert_allclose(results.tidy().std_error[1:], errors, rtol=0.03)
    local = bj.bootstrap(jax.random.key(0), results, data, 200, refit="local").coef.std(0)
    np.testing.assert_allclose(local[1:], errors, rtol=0.2)

    table = results.instruments()
    assert (
        table.variable.tolist() == ["price[a]", "price[b]"]
        and table.exogeneity_p_value.max() < 1e-6
    )
    left = [np.var(price - part @ np.linalg.lstsq(part, price)[0], 0) for part in (z, z[:, :4])]
    np.testing.assert_allclose(table.partial_r2, 1 - left[0] / left[1], rtol=1e-4)
    results.save(tmp_path / "fit")
    assert bj.load(tmp_path / "fit").instruments().equals(table)
    # A scenario holds each row's residual fixed.
    raised = frame.assign(price_a=1.01 * frame.price_a).sample(frac=1, random_state=0)
    change = results.what_if(raised).iloc[-2]
    assert 100 * change.estimate / change.before == pytest.approx(
        results.elasticities("price").estimate[0], rel=1e-3
    )
    with pytest.raises(bj.DataError, match="were not fitted"):
        results.what_if(frame.apply(np.random.default_rng(0).permutation))


def test_a_replicate_repeats_both_stages_on_its_resample():
    frame, data = draw(SHOP._replace(endogeneity=0.4), 0, instruments={"price": "cost"})
    fit = bj.sieve(data, link="logit")
    draws = bj.bootstrap(KEY, fit, data, 4, refit="global").coef
    for drawn, counts in zip(draws, counts_by_input_agent(data, 4), strict=True):
        rows = frame.loc[frame.index.repeat(counts.astype(int))].reset_index(drop=True)
        z = np.c_[np.ones(3000), rows[["display_a", "display_b", "income", "cost_a", "cost_b"]]]
        price = rows[["price_a", "price_b"]].to_numpy()
        coef = logit(attributes(rows, price - z @ np.linalg.lstsq(z, price)[0]), rows)[0]
        np.testing.assert_allclose(drawn[1:], coef[[1, 2, 6]] / -coef[0], atol=2e-3)


def test_bad_instruments_are_named():
    frame = draw(SHOP._replace(endogeneity=0.4), 0)[0]
    frame[["noise_a", "noise_b"]] = np.random.default_rng(0).normal(size=(3000, 2))

    def read(shifters):
        return bj.from_frame(
            frame, ["a", "b"], x="price + display", s="income", instruments={"price": shifters}
        )

    for shifters, cause in {
        "cost + display": r"'display\[a\]' is constant, or collinear",
        "income": "an instrument each",
        "price": "price itself",
    }.items():
        with pytest.raises(bj.DataError, match=cause):
            read(shifters)
    with pytest.warns(bj.BundleWarning, match="instruments hardly move 'price"):
        assert bj.sieve(read("noise"), link="logit").status & bj.Status.WEAK_INSTRUMENTS
    for estimator in (bj.mrc, bj.lad, lambda data: bj.mrc(data, match="indices")):
        with pytest.raises(bj.DataError, match="cannot honour instruments"):
            estimator(read("cost"))


def test_surplus_equals_the_logits_closed_form(market):
    frame, data, _ = market
    coef, scores, hessian = logit(attributes(frame), frame)
    raised = frame.assign(price_a=frame.price_a + 0.3)

    def closed(coef, discount):
        after = attributes(raised) @ coef - coef[0] * discount * CHOICES.prod(1)
        return (logsumexp(after, 1) - logsumexp(attributes(frame) @ coef, 1)) / -coef[0]

    in_money, plain = (
        bj.estimate(data, "sieve", link="logit", money=money) for money in ("price", None)
    )
    found, expected = in_money.surplus(raised, {"a+b": 0.5}).iloc[0], closed(coef, 0.5)
    slopes = [
        (closed(coef + step, 0.5) - expected).mean() / 1e-6 for step in 1e-6 * np.eye(len(coef))
    ]
    error = np.hypot(
        np.linalg.norm(scores @ np.linalg.solve(hessian, slopes)), expected.std() / 3000**0.5
    )
    assert found.estimate == pytest.approx(expected.mean(), abs=1e-4)
    assert found.std_error == pytest.approx(error, rel=0.1)
    assert plain.surplus(raised).estimate[0] == pytest.approx(closed(coef, 0).mean(), abs=1e-4)
    for job in (
        lambda: plain.what_if(discount={"a+b": 1}),
        lambda: plain.surplus(raised.assign(price_b=2.0)),
        lambda: plain.optimal_prices("price", COST),
    ):
        with pytest.raises(bj.DataError, match='money="price"'):
            job()


def test_a_discount_lies_within_its_bounds_and_is_money_like_any_other(market):
    frame, _, results = market

    def both(a, b, **discount):
        moved = frame.assign(price_a=frame.price_a - a, price_b=frame.price_b - b)
        return results.what_if(moved, **discount).after[3]

    assert (
        max(both(0.3, 0), both(0.15, 0.15), both(0, 0.3))
        < both(0, 0, discount={"a+b": 0.3})
        < both(0.3, 0.3)
    )
    by_price, by_rebate = (
        results.what_if(frame.assign(price_a=frame.price_a - 0.3)),
        results.what_if(discount={"a": 0.3}),
    )
    np.testing.assert_allclose(by_rebate.estimate, by_price.estimate, atol=1e-5)
    allowed = np.hypot(by_price.std_error, 0.05 * by_price.estimate)
    assert by_rebate.std_error.iloc[-2] == pytest.approx(allowed.iloc[-2], rel=0.1)


def test_an_observed_discount_shares_the_prices_coefficient():
    frame, rng = draw(SHOP, 1)[0], np.random.default_rng(0)
    frame["off"] = rng.uniform(0, 1, 3000)
    utility = attributes(frame) @ [-2, 0.6, 0.4, 4, 0.4, 4, 0] + 2 * np.outer(
        frame.off, CHOICES.prod(1)
    )
    frame[["y_a", "y_b"]] = CHOICES[(utility + rng.gumbel(size=(3000, 4))).argmax(1)]
    data = bj.from_frame(
        frame, ["a", "b"], x=dict.fromkeys("ab", "price + display"), w="off", s="income"
    )
    results = bj.estimate(data, "sieve", link="logit", money="price", discount="off")
    assert results.fit.status == 0
    np.testing.assert_allclose(results.fit.coef, [-1, 0.3, -1, 0.3, 1, 0.2, 0.2], atol=0.12)
    observed = results.what_if(frame.assign(off=frame.off + 0.2))
    np.testing.assert_allclose(
        observed.estimate, results.what_if(discount={("a", "b"): 0.2}).estimate, atol=1e-5
    )
    cents = bj.from_frame(frame.assign(price_b=2 * frame.price_b), ["a", "b"], x="price + display")
    assert bj.sieve(cents, link="logit", money="price").status & bj.Status.NOT_MONEY
    with pytest.raises(bj.DataError, match="one plain term"):
        bj.sieve(bj.from_frame(frame, ["a", "b"], x="log(price)"), money="price")


@pytest.mark.extended
def test_the_best_prices_earn_nearly_the_most_and_are_a_peak_of_the_pure_profit(market):
    _, data, results = market
    table = results.optimal_prices("price", COST).set_index("term")
    assert table.index.tolist() == ["price[a]", "price[b]", "discount[a+b]", "profit", "gain"]
    point, cost, people = (
        table.estimate.to_numpy()[:3],
        list(COST.values()),
        population(SHOP, 100_000),
    )
    earned = people.profit(point[:2], point[2], cost)
    moves = np.random.default_rng(0).normal(size=(40, 3)) * 0.15
    assert earned > 0.985 * max(people.profit(p[:2], max(p[2], 0), cost) for p in point + moves)
    assert table.conf_low["profit"] < earned < table.conf_high["profit"]

    def profit(point):
        return bj.profit(results.fit, data, point[:2], cost, {"a+b": point[2]})

    assert float(profit(point)) == pytest.approx(table.estimate["profit"], rel=1e-3)
    assert (
        jax.vmap(profit)(point + moves).max() < profit(point)
        and np.abs(jax.grad(profit)(point)).max() < 5e-3
    )
    gains = {
        scheme: results.optimal_prices("price", COST, scheme).estimate.iloc[-1]
        for scheme in ("separate", "size", "pure")
    }
    assert gains["separate"] == 0 and gains["pure"] < gains["size"] <= table.estimate["gain"] + 1e-4
    # Roy's identity.
    slopes = jax.grad(lambda prices: bj.surplus(results.fit, data, prices))(np.full(2, 2.0))
    shares = results.what_if(market[0].assign(price_a=2.0, price_b=2.0)).after[-2:]
    np.testing.assert_allclose(-slopes, shares, atol=1e-4)
    assert results.plot("profit", cost=COST).axes[0].lines[0].get_ydata().max() > 0


def test_separate_prices_need_no_money_and_an_edge_is_flagged(market):
    _, data, results = market
    plain = bj.estimate(data, "sieve").optimal_prices("price", COST, "separate")
    np.testing.assert_allclose(
        plain.estimate, results.optimal_prices("price", COST, "separate").estimate, atol=0.08
    )
    with pytest.warns(bj.BundleWarning, match=r"price\[a\] is at the edge"):
        assert np.isnan(results.optimal_prices("price", {"a": 4, "b": 1}, "separate").std_error[0])
