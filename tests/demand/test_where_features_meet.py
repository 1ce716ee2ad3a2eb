"""Combinations of features, each against a value that is worked out apart."""

import contextlib
import io
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import as_long, logit_results, market_frame
from studies import draw_study

import bundlejax as bj


def read(frame, x="price + size", **model):
    return bj.from_frame(frame, ["a", "b"], x=x, **model)


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings(action="error", category=bj.BundleWarning):
        yield


def shocked(n=3000, seed=0):
    """Sellers raise prices when unseen demand is high. A unit of size is worth 1/3 in money."""
    rng, frame = np.random.default_rng(seed), market_frame(n, seed)
    for good in "ab":
        shock, cost = rng.normal(size=n), rng.uniform(0, 2, n)
        price = frame[f"price_{good}"] = 2 + cost + 0.3 * shock
        utility = 4 - 1.5 * price + 0.5 * frame[f"size_{good}"] + shock + rng.logistic(size=n)
        frame[f"cost_{good}"], frame[f"y_{good}"] = cost, 1 * (utility > 0)
    return frame


IV = {"instruments": {"price": "cost"}}


@pytest.mark.parametrize(
    "x", ["log(price) + size", "size + I(price**2) + price", "size + bs(price, df=3)"]
)
def test_the_first_stage_is_for_the_raw_price(x):
    frame = shocked(500)
    plain, other = (read(frame, one, **IV) for one in ("price + size", x))
    assert other.layout.instrumented == ("price[a]", "price[b]")
    residuals = [np.asarray(one.as_given(one.first_stage.residuals)) for one in (plain, other)]
    np.testing.assert_allclose(*residuals, atol=1e-4)


def test_a_first_stage_counts_only_the_rows_where_its_good_is_on_offer():
    frame = shocked(600).assign(on_a=lambda f: f.store < 20, on_b=True)
    frame = frame.assign(y_a=frame.y_a * frame.on_a, price_a=frame.price_a.where(frame.on_a))
    data, on = read(frame, available="on", **IV), frame[frame.on_a]
    design = np.c_[np.ones(len(on)), on[["size_a", "size_b", "cost_a", "cost_b"]]]
    expected = on.price_a - design @ np.linalg.lstsq(design, on.price_a)[0]
    found = np.asarray(data.as_given(data.first_stage.residuals))[:, 0]
    np.testing.assert_allclose(found[frame.on_a], expected / expected.std(ddof=0), atol=1e-4)
    assert not found[~frame.on_a].any()


@pytest.mark.parametrize("shifter", ["log(price)", "made"])
def test_an_instrument_made_of_the_price_is_refused(shifter):
    frame = shocked(300).eval("made_a = price_a ** 3").eval("made_b = price_b ** 3")
    with pytest.raises(bj.DataError, match="cannot be the price itself"):
        read(frame, instruments={"price": shifter})


def test_few_markets_do_not_make_noise_a_strong_instrument():
    rng, frame, names = np.random.default_rng(0), market_frame(1200), ["z1", "z2", "z3", "z4"]
    frame["store"] %= 12
    for good in "ab":
        frame[f"price_{good}"] = 0.1 * frame[f"price_{good}"] + rng.normal(size=12)[frame.store]
        frame[[f"{name}_{good}" for name in names]] = rng.normal(size=(12, 4))[frame.store]
    data = read(frame, cluster="store", instruments={"price": names})
    assert (data.first_stage.strength[0] < 2).all()


def test_only_fitted_people_keep_their_residuals():
    frame, new = shocked(), shocked(500, seed=1)
    results = logit_results(frame, **IV)
    with pytest.warns(bj.BundleWarning, match="100% of the rows were not fitted"):
        strangers = results.predict(new)
    np.testing.assert_array_equal(strangers, results.predict(new.set_axis(new.index + 10**6)))
    some = frame.iloc[[40, 7, 900]]
    for given in (some, some.reset_index(drop=True)):
        np.testing.assert_allclose(
            results.predict(given), results.predict().iloc[[40, 7, 900]], 1e-5
        )


def test_a_scenario_leaves_out_the_rows_that_the_fit_did():
    frame = shocked(1000)
    frame.loc[::20, "cost_a"] = frame.loc[::30, "price_b"] = np.nan
    results = logit_results(frame, missing="drop", **IV)
    expected = results.what_if(frame.dropna().assign(price_b=3.0))
    with no_warning():
        found = results.what_if(frame.assign(price_b=3.0))
    pd.testing.assert_frame_equal(found, expected)


def test_rows_stay_in_their_fitted_groups():
    frame = market_frame().eval("member = 1 * (income > 2)")
    results = logit_results(frame, s="member")
    table = results.what_if(frame.assign(member=1), by="member").query("outcome == 'any a'")
    change = (results.predict(frame.assign(member=1)) - results.predict())[["a", "a+b"]].sum(axis=1)
    assert table.estimate.iloc[0] > 0.05
    np.testing.assert_allclose(table.estimate, change.groupby(frame.member).mean(), atol=1e-6)


def test_a_scenario_does_what_was_typed_or_says_why_not():
    frame = market_frame().eval("joint_a = price_a * income").eval("joint_b = price_b * income")
    results = logit_results(frame, "price + size + joint", s="income")
    with pytest.warns(bj.BundleWarning, match=r"'joint.a.' seems to be made of 'price_a'"):
        by_stem = results.what_if(frame.assign(price=2.5))
    pd.testing.assert_frame_equal(by_stem, results.what_if(frame.assign(price_a=2.5, price_b=2.5)))
    with pytest.warns(bj.BundleWarning, match="changes only 'Price_a', which the model does not"):
        results.what_if(frame.assign(Price_a=2.5))


def test_dummies_of_one_category_are_against_its_reference():
    frame = market_frame()
    frame = frame.join(pd.get_dummies(frame.plan, drop_first=True))
    frame["y_a"] |= frame.top & (frame.income > 1.5)
    results = logit_results(frame, s="mid + top")
    mid, low = (
        results.predict(frame.assign(top=False, mid=on))[["a", "a+b"]] for on in (True, False)
    )
    assert results.effects("mid").estimate[0] == pytest.approx(
        (mid - low).sum(axis=1).mean(), abs=1e-6
    )
    with pytest.warns(bj.BundleWarning, match="both 'mid' and 'top' are 1"):
        results.what_if(frame.assign(mid=True))


def test_dates_and_ids_of_another_type_are_the_same():
    frame = market_frame().assign(id=lambda f: f.index // 3)
    frame["day"] = pd.Timestamp("2024-03-04") + pd.to_timedelta(frame.index % 3, "D")
    results = logit_results(frame, s="C(day)", id="id", time="day")
    for day in (frame.day.dt.date, frame.day.astype(str)):
        with no_warning():
            found = results.predict(frame.assign(day=day, id=frame.id.astype(str)))
        pd.testing.assert_frame_equal(found, results.predict())


def test_what_is_not_on_offer_leaks_nowhere():
    frame = market_frame().assign(on_a=lambda f: f.store >= 10, on_b=True)
    frame = frame.assign(y_a=frame.y_a * frame.on_a, price_a=frame.price_a.where(frame.on_a))
    x, north = "price + size + price:income", frame[~frame.on_a]
    wide = logit_results(frame, x, available="on")
    long = logit_results(as_long(frame), x, available="on", good="good", id="id")
    np.testing.assert_allclose(*(one.elasticities("income").estimate for one in (long, wide)), 1e-3)
    np.testing.assert_allclose(wide.predict(north), wide.predict().loc[north.index], atol=1e-6)
    with pytest.warns(bj.BundleWarning, match=r"no best price\[a\] where 'on_a' is False"):
        table = wide.optimal_prices("price", 1.0, "separate", by="on_a")
    assert table.estimate.isna().tolist()[:2] == [True, False]


@pytest.mark.parametrize("rise", [0.5, 1000])
def test_the_area_under_demand_is_the_logits_surplus(rise):
    frame = market_frame()
    new = frame.assign(price_a=frame.price_a + rise)
    in_money = bj.estimate(read(frame), "sieve", 99, link="logit", money="price")
    assert logit_results(frame).surplus(new).estimate[0] == pytest.approx(
        in_money.surplus(new).estimate[0], 2e-3
    )


def test_skewed_prices_and_one_that_never_varied():
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame({"price_a": 1.5 * np.exp(1.2 * rng.normal(size=n)), "price_b": 1.5})
    for good in "ab":
        frame[f"y_{good}"] = 1 * (3 - 2 * frame[f"price_{good}"] > rng.logistic(size=n))
    results = bj.estimate(data := read(frame, "price"), "sieve", 99, link="logit", money="price")
    with pytest.warns(bj.BundleWarning, match=r"price\[b\] never varied"):
        table = results.optimal_prices("price", 0.4, "separate")
    grid = np.linspace(1, 2, 201)
    profits = jax.vmap(lambda p: bj.profit(results, data, jnp.array([p, 1.5]), 0.4))(grid)
    np.testing.assert_allclose(
        table.estimate[:3], [grid[profits.argmax()], 1.5, profits.max()], 4e-3
    )


def test_demand_that_rises_with_the_price_is_named():
    frame = market_frame().eval("price_a = 4 - price_a").eval("price_b = 4 - price_b")
    with pytest.raises(bj.DataError, match="demand rises with 'price'"):
        bj.estimate(read(frame), "sieve", 99, link="logit", money="price").surplus(frame)
    with pytest.warns(bj.BundleWarning, match="Demand for 'a' rises with its price"):
        logit_results(frame).optimal_prices("price", 0.5, "separate")


def test_a_number_names_a_good_of_a_frame_and_places_one_of_an_array():
    study = draw_study(0, features=())
    wide = study.wide.rename(
        columns=lambda name: re.sub("_([a-d])$", lambda m: str(ord(m[1]) - 96), name)
    )
    data = bj.from_frame(wide, list(range(1, len(study.goods) + 1)), x="price")
    fit = bj.sieve(data, link="logit", money="price")
    prices = np.full(len(study.goods), 2.0)
    by_label, by_name, by_place = (
        jax.jit(lambda data, key=key: bj.profit(fit, data, prices, 0.0, {key: 0.5}))(data)
        for key in ("1+2", (1, 2), (0, 1))
    )
    assert by_label == by_name == by_place != bj.profit(fit, data, prices, 0.0)
    for bad in ("0.1", [0.1, 0.2]):
        with pytest.raises(bj.DataError, match="must give a number"):
            bj.profit(fit, data, prices, 0.0, {"1+2": bad})
    with pytest.raises(bj.DataError, match="prices has shape"):
        bj.profit(fit, data, [1.5], 0.0)


def test_the_design_reaches_the_summary_the_criteria_and_the_log_score():
    frame = market_frame().assign(heavy=lambda f: 1 + 9 * f.y_a)
    weighted = logit_results(frame, weights="heavy")
    share = np.average((frame.y_a + frame.y_b) == 0, weights=frame.heavy)
    assert f"none: {share:.1%}" in weighted.summary()
    chosen = weighted.predict(frame).to_numpy()[frame.index, frame.y_a + 2 * frame.y_b]
    mean = np.average(np.log(chosen), weights=frame.heavy)
    error = np.linalg.norm(frame.heavy * (np.log(chosen) - mean)) / frame.heavy.sum()
    found = weighted.goodness_of_fit(frame).iloc[0]
    assert [found.log_score, found.log_score_std_error] == pytest.approx([mean, error], 2e-3)

    # Each row three times over, as a cluster, holds the information of one row.
    thrice = pd.concat([frame.rename_axis("person").reset_index()] * 3, ignore_index=True)
    once, repeated = (
        logit_results(one, **options).goodness_of_fit(one).iloc[0]
        for one, options in ((frame, {}), (thrice, {"cluster": "person"}))
    )
    assert repeated.aic + 2 * repeated.log_likelihood == pytest.approx(6 * once.parameters, 0.05)
    assert repeated.log_score_std_error == pytest.approx(once.log_score_std_error, 1e-3)


def test_the_test_of_money_with_few_clusters_and_with_two_prices():
    rng, n = np.random.default_rng(0), 4000

    def is_rejected(price, slopes, **options):
        y = 1 - (price - 2) * slopes > rng.logistic(size=(n, 2))
        fit = bj.sieve(bj.from_arrays(y, price, **options), link="logit", money="x1")
        return bool(int(fit.status) & bj.Status.NOT_MONEY)

    assert is_rejected(rng.uniform(1, 3, (n, 2)), [0.5, 3], cluster=np.arange(n) % 10)
    assert is_rejected(rng.choice([1.3, 2.0], (n, 2)), [0.5, 3])
    assert sum(is_rejected(rng.choice([1.3, 2.0], (n, 2)), 2) for _ in range(10)) <= 1


def test_formulas_do_what_was_meant_or_say_how():
    frame, rates = market_frame(300), {"euro": 1.0}
    np.testing.assert_array_equal(read(frame, s="I(1 + store^2)").s[:, 0], 1 + frame.store**2)
    with pytest.warns(bj.BundleWarning, match=r"Write I\(price / size\)"):
        read(frame, "price/size")
    with no_warning():
        assert read(frame, "price + cr(size, df=3)", s="plan/income").x.shape[-1] == 4

    def converted(price):
        return price * rates["euro"]

    by_dict, by_function = (
        bj.estimate(data, "sieve", 0, link="logit")
        for data in (
            bj.from_frame(frame, ["a", "b"], x="I(price * rates['euro'])"),
            bj.from_frame(frame, ["a", "b"], x="converted(price)"),
        )
    )
    before, rates["euro"] = by_dict.predict(frame), 1.2
    pd.testing.assert_frame_equal(by_dict.predict(frame), before)
    with pytest.raises(bj.DataError, match=r"'converted'. has changed"):
        by_function.predict(frame)


def test_messages_name_the_real_cause():
    frame = market_frame()
    with pytest.raises(bj.DataError, match="It has 'Y A'"):
        read(frame.rename(columns=lambda name: name.replace("_", " ").title()))
    header, body = frame[["price_a", "price_b", "y_a", "y_b"]].to_csv(index=False).split("\n", 1)
    with pytest.raises(bj.DataError, match="row of units"):
        read(pd.read_csv(io.StringIO(f"{header}\n$,$,-,-\n{body}")), "price")
    with pytest.warns(bj.BundleWarning, match="No row buys nothing"):
        logit_results(frame.query("y_a + y_b > 0"))
    by_market = frame.assign(
        **frame.groupby("store")[["price_a", "price_b", "size_a", "size_b"]].transform("first")
    )
    with pytest.warns(bj.BundleWarning, match="vary only by market"):
        bj.mrc(read(by_market, cluster="store"), match="indices")


def test_users_text_stays_text():
    import maketables

    frame = market_frame(600).assign(plan=lambda f: f.plan.replace("mid", "low_cost & 5%"))
    long = as_long(frame).replace({"good": {"a": "$5", "b": "none"}})
    results = bj.estimate(
        bj.from_frame(long, good="good", id="id", x="price", s="plan"), "sieve", 99, link="logit"
    )
    assert results.predict().columns.is_unique and "mathjax_ignore" in results._repr_html_()
    assert r"low\_cost \& 5\%, \$5" in maketables.ETable([results]).make(type="tex")
    page = maketables.ETable([results], labels={}).make(type="gt").as_raw_html()
    assert "low_cost &amp; 5%, $5" in page
