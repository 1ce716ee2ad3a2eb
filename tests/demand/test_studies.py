"""Counts, menus, traits and sensitivity; and the decisions that follow."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from samples import market_frame
from scipy.optimize import minimize
from scipy.special import logsumexp

import bundlejax as bj
from benchmarks.support import surveys
from benchmarks.support.surveys import GOODS, Shoppers
from bundlejax.demand import replies
from bundlejax.inference.variance import standard_errors

RIVALS, MERGED = {"A": ["a"], "B": ["b"]}, {"AB": ["a", "b"]}


def cells_of(frame):
    frame = frame.assign(
        price_a=frame.price_a.round(), price_b=(2 * frame.price_b).round() / 2, store=frame.id % 20
    )
    frame = frame.assign(rich=1 * (frame.income > 0), weight=1 + frame.store % 3)
    columns = ["price_a", "price_b", "rich", "store", "weight", "y_a", "y_b"]
    return frame, frame.groupby(columns).size().reset_index(name="n")


@pytest.mark.parametrize(
    ("link", "design"),
    [
        ("logit", {}),
        ("logit", {"weights": "weight", "cluster": "store"}),
        ("flexible", {"weights": "weight"}),
    ],
)
def test_counted_rows_are_the_expanded_table(link, design):
    frame, cells = cells_of(Shoppers().frame(0, 8000))
    whole, counted = (
        bj.estimate(
            bj.from_frame(one, ["a", "b"], x="price", s="rich", **design, **more),
            "sieve",
            199,
            link=link,
        )
        for one, more in ((frame, {}), (cells, {"counts": "n"}))
    )
    for table, tolerance in ((bj.Results.tidy, 0.02), (lambda one: one.elasticities("price"), 0.1)):
        expected, found = (table(one).dropna() for one in (whole, counted))
        assert (abs(found.estimate - expected.estimate) < 0.1 * expected.std_error).all()
        np.testing.assert_allclose(found.std_error, expected.std_error, tolerance)
    assert f"8,000 agents, counted in {len(cells):,} rows" in counted.summary()
    np.testing.assert_allclose(counted.goodness_of_fit(), whole.goodness_of_fit(), 0.02)


def test_counts_in_refits_in_arrays_and_in_other_estimators():
    cells = cells_of(Shoppers().frame(0, 8000))[1]
    data = bj.from_arrays(
        cells[["y_a", "y_b"]], cells[["price_a", "price_b"]], s=cells.rich, counts=cells.n
    )
    linear, local = (
        bj.estimate(data, "sieve", 100, link="logit", refit=kind).tidy()
        for kind in ("linear", "local")
    )
    np.testing.assert_allclose(local.std_error, linear.std_error, 0.25)
    for estimator in (bj.mrc, bj.lad):
        with pytest.raises(bj.DataError, match="cannot honour counts="):
            estimator(data)
    with pytest.raises(bj.DataError, match="whole numbers"):
        bj.from_frame(cells.assign(n=cells.n / 2), ["a", "b"], x="price", counts="n")


def test_a_billion_shoppers_lose_no_precision():
    rng, truth = np.random.default_rng(0), Shoppers()
    frame = truth.frame(0, 250)
    counts = [rng.multinomial(4 * 10**6, p) for p in surveys.softmax(truth.utility(frame), 1)]
    cells = frame.loc[frame.index.repeat(4)].assign(
        n=np.ravel(counts), y_a=np.tile(GOODS[:, 0], 250), y_b=np.tile(GOODS[:, 1], 250)
    )
    data = bj.from_frame(cells, ["a", "b"], x="price + ad", s="income", counts="n")
    for fit in (
        bj.sieve(data, link="logit"),
        jax.jit(functools.partial(bj.sieve, link="logit"))(data),
    ):
        errors = np.asarray(standard_errors(bj.bootstrap(jax.random.key(0), fit, data)))[1:]
        assert fit.status == 0 and errors.max() < 1e-4
        assert (abs(fit.coef[1:] - np.array([0.2, 0.15, 0.15])) < 3.5 * errors).all()


@pytest.mark.slow
def test_a_billion_shoppers_with_tastes_have_errors_of_the_right_size():
    rng, truth = np.random.default_rng(0), Shoppers()
    frame = truth.frame(0, 250)
    tastes = np.random.default_rng(5).normal(size=(4000, 2)) @ [[1.2, 0.6], [0, 1]]
    utility = truth.utility(frame)[:, None] + np.r_[tastes, -tastes] @ GOODS.T
    shares = surveys.softmax(utility, 2).mean(1)
    cells = frame.loc[frame.index.repeat(4)]
    cells = cells.assign(y_a=np.tile(GOODS[:, 0], 250), y_b=np.tile(GOODS[:, 1], 250))

    def errors(each):
        counted = cells.assign(n=rng.multinomial(each, shares).ravel())
        data = bj.from_frame(counted, ["a", "b"], x="price + ad", s="income", counts="n")
        results = bj.estimate(data, "sieve", link="normal", money="price")
        flexible = bj.sieve(data, money="price")
        assert not (results.fit.status | flexible.status) & bj.Status.NOT_CONVERGED
        assert flexible.coef.dtype == results.fit.coef.dtype == data.dtype
        return results.tidy().std_error[1:]

    np.testing.assert_allclose(100 * errors(4 * 10**6), errors(400), rtol=0.1, equal_nan=False)


@pytest.mark.parametrize(
    "truth",
    [Shoppers(menus=True), Shoppers(sensitivity=-0.3), Shoppers(trait=0.7)],
    ids=["menus", "sensitivity", "trait"],
)
def test_elasticities_and_surplus_find_the_truth(truth, tmp_path):
    frame = truth.frame(0, 8000)
    results = truth.results(frame)
    assert results.fit.status == 0
    table = results.elasticities("price")
    assert (abs(table.estimate - truth.elasticities(frame)) < 3 * table.std_error).all()
    assert (table.std_error < 0.06).all()

    before, after = (logsumexp(truth.utility(frame, discount=d), 1) for d in (0, 0.5))
    gain = ((after - before) / (2 * np.exp(truth.sensitivity * frame.income))).mean()
    found = results.surplus(discount={"a+b": 0.5}).iloc[0]
    assert abs(found.estimate - gain) < 3 * found.std_error < 0.15 * gain

    results.save(tmp_path / "fit.bjx")
    loaded = bj.load(tmp_path / "fit.bjx")
    assert loaded.summary() == results.summary()
    pd.testing.assert_frame_equal(loaded.elasticities("price", data=results._data), table)


def test_menus_equal_a_conditional_logit():
    truth = Shoppers(menus=True)
    frame = truth.frame(0, 2000)
    chosen, is_open = frame.y_a + 2 * frame.y_b, np.isfinite(truth.utility(frame))

    def loss(b):
        own = (
            frame[["price_a", "price_b"]].to_numpy() * b[0]
            + frame[["ad_a", "ad_b"]].to_numpy() * b[1]
        )
        utility = (own + np.outer(frame.income, b[2:4]) + b[4:6]) @ GOODS.T + b[6] * GOODS.prod(1)
        utility = np.where(is_open, utility, -np.inf)
        return (logsumexp(utility, 1) - utility[frame.index, chosen]).sum()

    best, fit = minimize(loss, np.zeros(7)), truth.results(frame).fit
    np.testing.assert_allclose(fit.coef, best.x[:4] / -best.x[0], atol=1e-3)
    np.testing.assert_allclose(fit.criterion[0], -best.fun, 1e-5)
    offered = {(0, 1): frame.shown.to_numpy(), (): frame.may_decline.to_numpy()}
    x = frame[["price_a", "ad_a", "price_b", "ad_b"]].to_numpy().reshape(-1, 2, 2)

    def from_arrays(offered):
        data = bj.from_arrays(GOODS[chosen], x, s=frame.income.to_numpy(), offered=offered)
        return bj.sieve(data, link="logit").coef

    np.testing.assert_allclose(jax.jit(from_arrays)(offered), fit.coef, atol=1e-3)


def test_what_menus_cannot_identify_is_named():
    frame = Shoppers(interaction=0, menus=True).frame(0, 4000).query("not may_decline")
    read = functools.partial(bj.from_frame, goods=["a", "b"], x="price + ad")
    with pytest.warns(bj.BundleWarning, match=r"cannot identify the constant of 'a', 'b', 'a.b'"):
        results = bj.estimate(
            read(frame, offered={"a+b": "shown", "none": False}), "sieve", 199, link="logit"
        )
    assert results.fit.status == bj.Status.UNIDENTIFIED
    assert results.complementarity("price").verdict[0] == "undecided"
    assert results.tidy().estimate[1] == pytest.approx(0.2, abs=0.06)
    label = frame.query("y_a + y_b == 2").index[0]
    with pytest.raises(bj.DataError, match=f"Row {label} buys a.b, and offered="):
        read(frame, offered={"a+b": False})


def test_a_hidden_bundle_needs_no_regressors_and_has_no_verdict_of_its_own():
    frame = Shoppers(interaction=0, menus=True).frame(0, 4000)
    frame["off"] = frame.household.where(frame.shown)
    data = bj.from_frame(
        frame, ["a", "b"], x="price + ad", w="off", offered={"a+b": "shown", "none": "may_decline"}
    )
    results = bj.estimate(data, "sieve", 199, link="logit")
    assert results.effects("price").conf_low[1] > 0
    assert results.complementarity("price").verdict[0] == "undecided"


def test_a_trait_is_the_sieves_alone_and_states_its_assumption():
    results = Shoppers(trait=0.7).results(Shoppers(trait=0.7).frame(0, 4000))
    assert "No agent's 'household' ever changes" in results.summary()
    assert results.effects("household").conf_low.min() > 0.03
    with pytest.raises(bj.DataError, match=r"'household' never varies within an agent.*sieve"):
        bj.max_score(results._data)


def test_sensitivity_reaches_willingness_to_pay_and_the_summary():
    truth = Shoppers(sensitivity=-0.3)
    frame = truth.frame(0, 12_000)
    results, per_util = truth.results(frame), np.exp(0.3 * frame.income) / 2
    expected = [
        0.4 * per_util.mean(),
        *((0.3 * per_util + 0.3 * frame[p]).mean() for p in ("price_a", "price_b")),
    ]
    table = results.wtp("price")
    assert (
        abs(table.estimate - expected) < 3 * table.std_error
    ).all() and table.std_error.max() < 0.03
    slope = float(re.search(r"Sensitivity +income: (\S+)", results.summary())[1])
    assert slope == pytest.approx(-0.3, abs=0.05)
    with pytest.raises(bj.DataError, match="'ad', which is not a term of s"):
        bj.sieve(results._data, money="price", sensitivity="ad")


@pytest.fixture(scope="module")
def fitted():
    frame = Shoppers().frame(0, 3000)
    results = Shoppers().results(frame)

    @functools.cache
    def shares(*prices):
        return results.predict(frame.assign(price_a=prices[0], price_b=prices[1])).mean().to_numpy()

    return frame, results, lambda prices: shares(*prices)


def test_a_scenario_has_its_earnings_and_its_withdrawals(fitted):
    frame, results, _ = fitted
    table = results.what_if(
        withdraw=["a"], discount={"a+b": 0.0}, cost={"a": 0.5, "b": 0.2}
    ).set_index("outcome")
    before = results.predict().to_numpy()
    after = before * [1, 0, 1, 1] / (1 - before[:, [1]])
    prices = frame[["price_a", "price_b"]].to_numpy()
    for column, shares in (("before", before), ("after", after)):
        earned = [((shares @ GOODS) * (prices - cost)).sum(1).mean() for cost in (0, [0.5, 0.2])]
        np.testing.assert_allclose(
            table[column].iloc[[0, 1, 2, 3, -2, -1]], [*shares.mean(0), *earned], 1e-4
        )
    dearer = results.predict(frame.assign(price_a=frame.price_a + 1)).to_numpy()
    worth = np.log(before[0, 1] / before[0, 0] * dearer[0, 0] / dearer[0, 1])
    assert results.surplus(withdraw=["a"]).estimate[0] == pytest.approx(
        np.log(1 - before[:, 1]).mean() / worth, 1e-3
    )
    with pytest.raises(bj.DataError, match="No choice is left"):
        results.what_if(withdraw=["none", "a", "b", "a+b"])


@pytest.mark.extended
def test_best_prices_beside_a_fixed_one_and_equilibria_match_a_plain_search(fitted):
    _, results, shares = fitted
    table = results.optimal_prices("price", 0.5, "separate", fixed={"b": 2.5})
    np.testing.assert_allclose(
        table.estimate[:2], [surveys.beside_a_fixed_price(shares, 0.5, 2.5), 2.5], 1e-3
    )
    prices = surveys.equilibrium(shares, 0.5, [[0], [1]])
    table = results.equilibrium("price", 0.5, RIVALS)
    surplus = bj.surplus(results, results._data, prices)
    np.testing.assert_allclose(
        table.estimate, [*prices, *(shares(prices) @ GOODS * (prices - 0.5)), surplus], 2e-3
    )
    assert ((table.conf_low < table.estimate) & (table.std_error < 0.1)).all()
    with pytest.raises(bj.DataError, match="'b' has 0 sellers"):
        results.equilibrium("price", 0.5, {"A": ["a"]})
    with pytest.warns(bj.BundleWarning, match="edge of the observed prices"):
        assert results.equilibrium("price", 3.0, RIVALS).std_error[:2].isna().all()


@pytest.mark.parametrize("interaction", [2.0, -2.0])
def test_a_merger_lowers_the_prices_of_complements_and_raises_those_of_substitutes(interaction):
    truth = Shoppers(interaction)
    table = (
        truth.results(truth.frame(0, 3000))
        .equilibrium("price", 0.5, MERGED, against=RIVALS)
        .set_index("term")
    )
    assert (table.estimate[:2] * interaction < 0).all() and (table.p_value < 0.01).all()
    assert table.estimate["profit"] > 0 < table.estimate["surplus"] * interaction


def test_an_equilibrium_that_is_not_found_is_flagged(fitted, monkeypatch):
    monkeypatch.setattr(replies, "_better_reply", lambda market, terms: terms)
    with pytest.warns(bj.BundleWarning, match="No equilibrium was found"):
        assert fitted[1].equilibrium("price", 0.5, RIVALS).std_error.isna().all()


def test_arrays_without_counts_keep_the_fitted_ones():
    data = market_arrays()
    counts = 1 + 9 * (data["x"][:, 0, 0] > 2)
    results = bj.estimate(bj.from_arrays(**data, counts=counts), "sieve", link="logit")
    assert abs(results.what_if(bj.from_arrays(**data)).estimate).max() < 1e-7
    with pytest.warns(bj.BundleWarning, match="who is counted"):
        assert results.what_if(bj.from_arrays(**data, counts=11 - counts)).estimate[4] > 0.05


def market_arrays():
    frame = market_frame()
    x = np.stack([frame[["price_a", "price_b"]], frame[["size_a", "size_b"]]], -1)
    return {"y": frame[["y_a", "y_b"]].to_numpy(), "x": x}


@pytest.mark.filterwarnings("ignore:The menus cannot identify")
def test_the_price_of_a_choice_that_is_never_shown_gets_no_interval():
    frame = market_frame(4000).query("y_a <= y_b")
    data = bj.from_frame(frame, ["a", "b"], x="price + size", offered={"a": False})
    results, cost = (
        bj.estimate(data, "sieve", link="logit", money="price"),
        pd.Series({"a": 1, "b": 0.5}),
    )
    with pytest.warns(bj.BundleWarning, match=r"choice that price\[a\] is for"):
        best = results.optimal_prices("price", cost)
    assert best.std_error.isna().tolist() == [True, False, False, False, False]
    other = results.optimal_prices("price", cost, fixed={"a": 2.8}).estimate
    np.testing.assert_allclose(other[0] - other[2], best.estimate[0] - best.estimate[2], 1e-2)
    with pytest.raises(bj.DataError, match="must be a list"):
        results.what_if(withdraw=("a", "b"))
