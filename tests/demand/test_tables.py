"""The demand tables, against brute-force differences of predictions."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import MODEL, arrays, wide_frame

import bundlejax as bj

pytestmark = pytest.mark.slow

GOODS, TIDY = ["tv", "net"], ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
X = {"tv": "log(price) + promo + price:promo", "net": "center(price) + I(price**2) + speed"}
OPTIONS = {"goods": GOODS, "x": X, "s": "bs(income, df=3) + C(region)", "weights": "weight"}


def market(n=1500, interaction=1.5, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        rng.lognormal(0, 0.35, (n, 3)), columns=["price_tv", "price_net", "income"]
    )
    frame["promo_tv"], frame["speed"] = rng.integers(2, size=n), rng.normal(size=n)
    frame["region"], frame["id"] = rng.choice(["north", "south", "west"], n), np.arange(n)
    frame["weight"] = 1.0 + frame.id // 3 % 2
    tv = -2.5 * np.log(frame.price_tv) + 0.6 * frame.promo_tv + 0.4 * frame.income - 1.5
    net = -2 * frame.price_net + 0.5 * frame.speed + 1
    tv, net = np.array([tv, net]) + rng.logistic(size=(2, n)) / 2 + rng.normal(size=n) / 2
    choice = np.argmax([0 * tv, tv, net, tv + net + interaction], 0)
    return frame.assign(y_tv=choice & 1, y_net=choice >> 1).set_axis(np.arange(n)[::-1])


@pytest.fixture(scope="module")
def frame():
    return market()


@pytest.fixture(scope="module")
def results(frame):
    return bj.estimate(bj.from_frame(frame, **OPTIONS), "sieve")


def shares(results, frame, **changes):
    chances = results.predict(frame.assign(**changes).drop(columns=["y_tv", "y_net"]))
    return np.average(chances.to_numpy() @ [[0, 0], [1, 0], [0, 1], [1, 1]], 0, frame.weight)


def slopes(results, frame):
    """`(demand, changed)`."""
    ends = [
        [shares(results, frame, **{name: frame[name] + step}) for step in (2e-3, -2e-3)]
        for name in ("price_tv", "price_net")
    ]
    return np.transpose([(up - down) / 4e-3 for up, down in ends])


def test_tables_equal_differences_of_predictions(results, frame):
    slope, base = slopes(results, frame), shares(results, frame)
    effects = results.effects("price")
    assert list(effects) == ["demand", "changed", *TIDY, "model_free", "model_free_std_error"]
    assert effects.demand.tolist() == ["tv", "tv", "net", "net"]
    np.testing.assert_allclose(effects.estimate, slope.ravel(), rtol=2e-3)
    dummy = shares(results, frame, promo_tv=1) - shares(results, frame, promo_tv=0)
    np.testing.assert_allclose(results.effects("promo").estimate, dummy, rtol=1e-3)
    raised = [shares(results, frame, **{c: 1.01 * frame[c]}) for c in ("price_tv", "price_net")]
    expected = 100 * (np.transpose(raised) / base[:, None] - 1)
    np.testing.assert_allclose(results.elasticities("price").estimate, expected.ravel(), rtol=2e-3)
    expected = [-slope[1, 0] / slope[0, 0], -slope[0, 1] / slope[1, 1]]
    np.testing.assert_allclose(results.diversion("price").estimate, expected, rtol=3e-3)
    verdict = results.complementarity("price")
    assert verdict[["goods", "verdict"]].values.tolist() == [["tv+net", "complements"]]
    assert verdict.estimate[0] == pytest.approx(-(slope[0, 1] + slope[1, 0]) / 2, rel=2e-3)
    assert results.summary().startswith("Goods tv and net are complements")


def test_a_scenario_is_a_difference_of_predictions(results, frame):
    dearer = frame.assign(price_tv=1.2 * frame.price_tv)
    outside = 100 * (dearer.price_tv > frame.price_tv.max()).mean()
    with pytest.warns(bj.BundleWarning, match=f"In {outside:.3g}% of the rows, 'price_tv'"):
        table = results.what_if(dearer).set_index("outcome")
    assert list(table.index) == ["none", "tv", "net", "tv+net", "any tv", "any net"]
    np.testing.assert_allclose(table.after[4:], shares(results, dearer), atol=1e-6)
    np.testing.assert_allclose(table.estimate, table.after - table.before, atol=1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        same = results.what_if(frame.drop(columns=["y_tv", "y_net"]))
    assert (same[TIDY[:4]] == 0).all(axis=None)
    np.testing.assert_allclose(results.predict().sum(axis=1), 1, atol=1e-5)


def test_new_rows_keep_the_fitted_state(results, frame):
    some = frame[frame.region == "west"].iloc[:3]
    pd.testing.assert_frame_equal(
        results.predict(some), results.predict().loc[some.index], atol=1e-6
    )
    np.testing.assert_allclose(results.predict(pl.from_pandas(some)), results.predict(some))
    for bad, message in (
        (some.assign(region="east"), "'region' holds 'east'"),
        (some.drop(columns="speed"), "'speed', which the frame lacks"),
        (some.assign(price_tv=0), "'price_tv' is 0"),
        (some.assign(speed=np.nan), "'speed' is missing"),
    ):
        with pytest.raises(bj.DataError, match=message):
            results.predict(bad)


def test_groups_are_their_own_rows(results, frame):
    table = results.effects("price", by="region", level=0.5)
    west = table[table.region == "west"]
    expected = slopes(results, frame[frame.region == "west"]).ravel()
    np.testing.assert_allclose(west.estimate, expected, rtol=2e-3)
    np.testing.assert_allclose(west.conf_high - west.estimate, 0.67449 * west.std_error, rtol=1e-4)
    assert len(results.what_if(frame, by="region")) == 18


def test_the_check_finds_the_effect_that_a_wrong_model_misses():
    """Correlated tastes and no interaction, which the logit link cannot describe."""
    frame = market(6000)
    taste = np.random.default_rng(0).normal(size=(3, len(frame)))
    for good, own in zip(GOODS, taste[1:], strict=True):
        frame[f"y_{good}"] = taste[0] + own / 2 + 1 > frame[f"price_{good}"]
    data = bj.from_frame(frame, GOODS, x="price", weights="weight")
    results = bj.estimate(data, "sieve", link="logit")
    with pytest.warns(bj.BundleWarning, match="disagree"):
        cross = results.effects("price").iloc[[1, 2]]
    assert (cross.estimate < -0.1).all()
    assert (cross.model_free.abs() < 0.05).all()
    with pytest.warns(bj.BundleWarning, match="disagree.*the scenario"):
        results.what_if(frame.assign(price_tv=1.1 * frame.price_tv))
    with warnings.catch_warnings(action="error"):
        right = bj.estimate(data, "sieve").effects("price").iloc[[1, 2]]
    assert ((right.conf_low < 0) & (right.conf_high > 0)).all()


def test_errors_are_those_of_refitted_predictions(frame):
    data = bj.from_frame(frame, GOODS, x="price", weights="weight")
    linear, local = (
        bj.estimate(data, "sieve", 320, link="logit", refit=refit).elasticities("price")
        for refit in ("linear", "local")
    )
    np.testing.assert_allclose(local.std_error, linear.std_error, rtol=0.2)


def test_willingness_to_pay(results, frame):
    coef = dict(zip(results.fit.names, np.asarray(results.fit.coef), strict=True))
    slope, both = coef["log(price)[tv]"] / frame.price_tv, coef["price:promo[tv]"]
    table = results.wtp("price_tv").set_index("term")
    gain = coef["promo[tv]"] + both * frame.price_tv
    expected = -np.average(gain / (slope + both), weights=frame.weight)
    assert table.estimate["promo[tv]"] == pytest.approx(expected, rel=1e-4)

    wide = wide_frame()
    rank = bj.estimate(bj.from_frame(wide, **MODEL), replicates=16)
    expected = (
        rank.tidy()[["estimate", "std_error"]].iloc[1] * wide[["price1", "price2"]].values.mean()
    )
    np.testing.assert_allclose(
        rank.wtp("price")[["estimate", "std_error"]].iloc[0], expected, rtol=1e-4
    )
    for ask in (rank.effects, rank.elasticities, rank.complementarity, rank.what_if, rank.predict):
        with pytest.raises(bj.DataError, match='method="sieve"'):
            ask("price")


def test_loaded_results_take_the_data(results, frame, tmp_path):
    results.save(tmp_path / "fit.bjx")
    loaded, data = bj.load(tmp_path / "fit.bjx"), bj.from_frame(pl.from_pandas(frame), **OPTIONS)
    assert loaded.summary() == results.summary()
    for same in (data, pickle.loads(pickle.dumps(data))):
        pd.testing.assert_frame_equal(loaded.effects("price", data=same), results.effects("price"))
    with pytest.raises(bj.DataError, match="Pass data="):
        loaded.effects("price")
    with pytest.raises(bj.DataError, match="other data"):
        loaded.effects("price", data=bj.from_frame(frame.iloc[1:], **OPTIONS))


def test_a_long_panel_holds_its_means_fixed(frame):
    wide = frame.assign(id=frame.id // 3, week=frame.id % 3).iloc[:, :]
    long = pd.wide_to_long(wide, ["y", "price"], ["id", "week"], "item", "_", r"\w+").reset_index()
    options = {"goods": GOODS, "x": "log(price)", "id": "id", "time": "week", "weights": "weight"}
    results, other = (
        bj.estimate(bj.from_frame(table, good=good, **options), "sieve", link="logit")
        for table, good in ((wide, None), (long, "item"))
    )
    table = results.effects("price")
    np.testing.assert_allclose(table.estimate, slopes(results, wide).ravel(), rtol=2e-3)
    pd.testing.assert_frame_equal(table, other.effects("price"), rtol=1e-3)
    np.testing.assert_allclose(other.predict(long)[::2], results.predict(wide), atol=1e-5)
    np.testing.assert_allclose(results.predict(wide[4:5]), results.predict()[4:5], atol=1e-6)
    with pytest.warns(bj.BundleWarning, match="100% of the rows are of agents"):
        strangers = results.predict(wide.iloc[[4, 4]].assign(id=[-1, -2]))
    np.testing.assert_array_equal(*strangers.to_numpy())


def test_dropped_rows_stay_dropped(frame):
    holed = frame.copy()
    holed.loc[:1490, "y_tv"], holed.loc[3:, "price_net"] = np.nan, np.nan
    data = bj.from_frame(holed, GOODS, x="price", weights="weight", missing="drop")
    results = bj.estimate(data, "sieve", link="logit")
    assert (results.what_if(holed).estimate == 0).all()
    assert results.predict(holed).none.isna().tolist() == holed.price_net.isna().tolist()


@pytest.mark.parametrize(
    ("term", "message"),
    [("I(price - np.mean(price))", "depends on other rows"), ("price + I(price > 1)", "jumps")],
)
def test_formulas_without_a_slope_are_refused(frame, term, message):
    heaped = frame.assign(price_tv=frame.price_tv.round(1))
    results = bj.estimate(bj.from_frame(heaped, GOODS, x=term), "sieve", 0, link="logit")
    with pytest.raises(bj.DataError, match=message):
        results.effects("price")


def test_arrays_with_three_goods():
    drawn = arrays(goods=3, n=500)
    data = bj.from_arrays(**drawn)
    results = bj.estimate(data, "sieve", link="logit")
    dearer = bj.from_arrays(**drawn | {"x": drawn["x"] + [[0, 0], [0.01, 0], [0, 0]]})
    effects, scenario = results.effects("x1"), results.what_if(dearer)
    np.testing.assert_allclose(effects.estimate[1::3], 100 * scenario.estimate[8:], atol=1e-3)
    np.testing.assert_allclose(results.predict(dearer), bj.predict(results.fit, dearer), atol=1e-6)
    assert results.complementarity("x1").goods.tolist() == ["1+2", "1+3", "2+3"]
    with pytest.raises(bj.DataError, match="not any one good's own"):
        results.complementarity("s1")
    with pytest.raises(bj.DataError, match="Did you mean 'x1'"):
        results.effects("X1")
    assert jax.tree.map(lambda leaf: leaf, bj.from_frame(wide_frame(), **MODEL)).source is None


def test_plots_show_the_numbers(results, frame):
    line = results.plot("demand", "price").axes[0].lines[0]
    expected = shares(results, frame, price_tv=line.get_xdata()[0])[0]
    assert line.get_ydata()[0] == pytest.approx(expected, abs=1e-5)
    matrix = results.plot("elasticities").axes[0].images[0].get_array()
    np.testing.assert_allclose(matrix.ravel(), results.elasticities("price").estimate)
    predicted, observed = results.plot("shares").axes[3].lines[0].get_data()
    assert observed.mean() == pytest.approx((frame.y_tv & frame.y_net).mean(), abs=0.02)
    np.testing.assert_allclose(predicted, observed, atol=0.1)
    values = results.plot("profile").axes[0].lines[0].get_ydata()
    assert max(values) == pytest.approx(float(results.fit.criterion[0]), abs=0.5)
