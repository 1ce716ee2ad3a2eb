"""The summary and every table give one answer, and one note for each cause."""

import itertools
import re
import warnings

import maketables
import numpy as np
import pandas as pd
import pytest
from samples import logit_results, market_frame

import bundlejax as bj
from benchmarks.support.studies import weak_scale

pytestmark = pytest.mark.slow
ENDS = ["conf_low", "conf_high"]
HOLDS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def unwrapped(results):
    return " ".join(results.summary().split())


def notes_of(results):
    return unwrapped(results).split("Note: ")[1:]


def whole_prices(n, seed=0):
    """Prices are whole numbers beside a dummy, whose coefficient of 1.85 is only known as a set."""
    rng = np.random.default_rng(seed)
    price, ad = rng.integers(1, 13, (n, 2)), rng.integers(0, 2, (n, 2))
    utility = 4.5 * (6 - price + 1.85 * ad) @ HOLDS.T + 0.5 * HOLDS.prod(1)
    y = HOLDS[(utility + rng.gumbel(size=(n, 4))).argmax(1)]
    names = [f"{name}_{good}" for name in ("price", "ad", "y") for good in "ab"]
    frame = pd.DataFrame(np.c_[price, ad, y], columns=names).assign(half=np.arange(n) % 2)
    return bj.from_frame(frame, ["a", "b"], x="price + ad"), utility


def test_a_region_of_maximisers_reaches_every_table():
    results = bj.estimate(whole_prices(2500)[0], "mrc", 199)
    expected = results.tidy().iloc[1][ENDS].tolist()
    assert expected[0] <= 1.001 and expected[1] >= 1.999
    for table in (results.hypotheses(lambda b: b["ad"]), results.wtp("price")):
        np.testing.assert_allclose(table[ENDS].iloc[0], expected, 1e-4)
    mirrored = results.hypotheses(lambda b: 1.85 - b["ad"]).iloc[0]
    np.testing.assert_allclose(1.85 - mirrored[ENDS[::-1]].astype(float), expected, 1e-4)
    assert mirrored.p_value == 1
    assert results.hypotheses(lambda b: b["ad"] - 1.85, joint=True).p_value[0] == 1
    assert results.hypotheses(lambda b: b["ad"] - 4, joint=True).p_value[0] < 0.01
    curved = results.hypotheses(lambda b: {"exp": np.exp(b["ad"]), "bowl": (b["ad"] - 1.5) ** 2})
    assert 2 < curved.conf_low[0] < np.exp(1) and np.exp(2) < curved.conf_high[0] < 8.5
    np.testing.assert_allclose(curved.loc[1, ENDS].astype(float), [0, 0.25], atol=0.01)
    assert results.hypotheses(lambda b: b["ad"] ** 3 - 7.9, joint=True).p_value[0] == 1
    gap = results.subgroups("half").query("contrast").iloc[0]
    assert gap.conf_low < -0.99 and gap.conf_high > 0.99
    assert "region of optima" in results.__maketables_stat__("notes")
    assert sum("region" in note or "a set" in note for note in notes_of(results)) == 1


def test_lad_on_a_plateau_reports_the_region():
    data, utility = whole_prices(300)
    odds = np.exp(0.2 * utility)
    results = bj.estimate(data, "lad", 16, first_stage=odds / odds.sum(1, keepdims=True))
    np.testing.assert_allclose(results.fit._region[:, 1], [1, 2], atol=0.01)
    low, high = results.tidy().iloc[1][ENDS]
    assert low <= 1.01 and high >= 1.99
    assert "whole region: ad from 1" in unwrapped(results)


@pytest.mark.parametrize("first", [0.8, 0.25, 0.03])
def test_the_default_interval_is_the_robust_one_in_every_table(first):
    results = bj.estimate(weak_scale(1, 600, 2, first)[0], "sieve", link="logit")
    robust = results.tidy(interval="robust").iloc[1][[*ENDS, "p_value"]].astype(float)
    for row in (results.tidy().iloc[1], results.hypotheses(lambda b: b["x2"]).iloc[0]):
        np.testing.assert_allclose(row[robust.index].astype(float), robust, 1e-4)
    for given in (results, results.draws):
        np.testing.assert_allclose(bj.confint(given)[1], robust[ENDS], 1e-5)
    estimate = float(results.fit.coef[1])
    assert robust.conf_high - estimate > 1.05 * (estimate - robust.conf_low)


@pytest.mark.extended
@pytest.mark.parametrize(("first", "refit"), [(0.8, "linear"), (0.18, "local")])
def test_linear_draws_are_the_default_only_for_a_plainly_strong_scale(first, refit):
    data = weak_scale(0, 2500, 3, first)[0]
    with warnings.catch_warnings(action="error", category=bj.BundleWarning):
        assert bj.estimate(data, "mrc", 64).draws.refit == refit
        assert not bj.estimate(data, "mrc", 64, refit="linear").draws.status.any()


@pytest.mark.parametrize(
    ("method", "options"), [("sieve", {"link": "logit"}), ("mrc", {"bounds": (-1e4, 1e4)})]
)
def test_a_weak_scale_gets_one_note_that_names_it(method, options):
    results = bj.estimate(weak_scale(2, 600, 2, 0.001)[0], method, 199, **options)
    (note,) = (
        one for one in notes_of(results) if re.search("weak|three standard|changes sign", one)
    )
    assert "'x1'" in note and "unbounded" in note
    assert "weak scale" in results.__maketables_stat__("notes")


def test_a_sign_that_was_fixed_is_never_in_doubt(tmp_path):
    results = bj.estimate(weak_scale(2, 600, 2, 0.001)[0], "sieve", 199, link="logit", sign=1)
    results.save(tmp_path / "fit")
    for one in (results, bj.load(tmp_path / "fit")):
        assert bj.confint(one)[0].tolist() == [1, 1] and np.isinf(bj.confint(one)[1]).any()
        assert "either sign" not in one.summary()


def test_the_journals_table_has_each_caution_of_the_summary():
    frame = market_frame().assign(market=lambda rows: rows.store % 4)
    results = logit_results(frame, cluster="market")
    assert "Cautions & few clusters, few replicates" in maketables.ETable([results]).make(
        type="tex"
    )
    assert logit_results(frame, replicates=199).__maketables_stat__("notes") == "none"


def conjoint(n=3000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {f"{k}_{g}": rng.uniform(1, 3, n) for k in ("price", "time") for g in "ab"}
    )
    gain = 2 * (frame.price_b - frame.price_a) + frame.time_b - frame.time_a
    frame["choice"] = np.where(gain + rng.logistic(size=n) > 0, "a", "b")
    frame["id"], frame["question"] = np.divmod(np.arange(n), 12)
    menu = {"exclusive": [["a", "b"]], "offered": {"none": False}, "id": "id", "time": "question"}
    return bj.from_frame(frame, ["a", "b"], "choice", "price + time", **menu)


@pytest.mark.parametrize("options", [{}, {"money": "price", "lasting": True}], ids=str)
def test_a_forced_choice_has_a_strong_price_and_substitutes_and_no_warning(options):
    with warnings.catch_warnings(action="error", category=bj.BundleWarning):
        results = bj.estimate(conjoint(), "sieve", **options)
        worth, cross = results.wtp("price").iloc[0], results.complementarity("price").iloc[0]
    assert -0.6 < worth.conf_low < -0.5 < worth.conf_high < -0.35
    assert results.summary().startswith("Goods a and b are substitutes, since nobody can buy both.")
    assert cross.verdict == "substitutes" and cross.conf_high < 0
    assert "Taste correlation" not in results.summary()


def test_no_interval_holds_what_is_impossible():
    frame = market_frame(60).eval("y_b = y_b * (1 - y_a)")
    data = bj.from_frame(frame, ["a", "b"], x="size + price", most=1, cluster="plan")
    results = bj.estimate(data, "sieve", 199, link="normal")
    cross = results.complementarity("size").iloc[0]
    assert cross.estimate + 2 * cross.std_error > 0 == cross.conf_high
    low, high = re.search(r"correlation a\+b: \S+ \[(\S+), (\S+)\]", unwrapped(results)).groups()
    table = results.tastes().set_index("term")
    row = table.loc["correlation[a+b]"]
    assert len(table) == 1 and abs(row.estimate) + 2 * row.std_error > 1
    assert -1 < row.conf_low < row.estimate < row.conf_high < 1
    assert (float(low), float(high)) == pytest.approx((row.conf_low, row.conf_high), abs=0.005)


def test_a_good_that_is_always_free_has_a_price_and_no_dummy():
    rng, n = np.random.default_rng(0), 2400
    price = np.c_[rng.choice([15.0, 20.0, 25.0], (n, 2)), np.zeros(n)]
    hybrid = np.c_[rng.integers(0, 2, (n, 2)), np.zeros(n)]
    picked = ([4, 4, 0] - 0.2 * price + 0.5 * hybrid + rng.gumbel(size=(n, 3))).argmax(1)
    columns = {"price": price, "hybrid": hybrid, "y": picked[:, None] == range(3)}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    frame = frame.assign(id=np.arange(n).repeat(3), good=["left", "right", "stay"] * n)
    data = bj.from_frame(
        frame, good="good", id="id", x="price + hybrid", most=1, offered={"none": False}
    )
    results = bj.estimate(data, "sieve", link="logit")
    worth = results.wtp("price").iloc[0]
    assert abs(worth.estimate - 2.5) < 3 * worth.std_error < 1.5
    table = results.elasticities("price")
    assert not table.query("changed == 'stay'").estimate.any() and table.estimate[0] < -1
    with pytest.raises(bj.DataError, match="dummy"):
        results.elasticities("hybrid")


def test_the_headline_is_the_table_of_the_first_variable():
    results = logit_results(market_frame(), x="log(price) + size", cluster="store")
    table = results.complementarity("price")[["estimate", *ENDS, "p_value"]]
    np.testing.assert_allclose(results._overview[:, 0, 0], table.iloc[0], 1e-5)
    assert "first term of each good's index, 'log(price)'" in unwrapped(results)


def test_the_headline_says_when_an_interaction_is_clear_and_the_verdict_is_not():
    results = logit_results(market_frame())
    overview = np.array(results._overview)
    overview[:3, 0, 0], overview[:3, 2, 0] = (0.01, -0.01, 0.03), (0.5, 0.2, 0.8)
    text = unwrapped(bj.Results(**vars(results) | {"_overview": overview}))
    assert re.search("undecided.* interaction is clearly positive", text)


def test_with_many_goods_the_headline_lists_the_tables_adjusted_verdicts():
    rng, n, goods = np.random.default_rng(0), 3000, list("abcdef")
    price, sets = rng.normal(size=(n, 6)), np.array(list(itertools.product([0, 1], repeat=6)))
    gains = sets[:, 0] * sets[:, 1] + 0.3 * sets[:, 2] * sets[:, 3] - 99 * sets[:, 4] * sets[:, 5]
    y = sets[(-price @ sets.T + gains + rng.gumbel(size=(n, 64))).argmax(1)]
    frame = pd.DataFrame(
        np.c_[price, y], columns=[f"{k}_{g}" for k in ("price", "y") for g in goods]
    )
    model = {"x": "price", "exclusive": [["e", "f"]], "cluster": "store"}
    data = bj.from_frame(frame.assign(store=np.arange(n) % 12), goods, **model)
    results = bj.estimate(data, "sieve", link="logit")
    headline, table = results.summary().split("Sieve")[0], results.complementarity("price")
    listed = {pair for pair in table.goods if pair in headline}
    assert {"a+b", "e+f"} <= listed == set(table.goods[table.p_adjusted < 0.05])


def test_the_summary_and_the_table_have_one_log_likelihood():
    results = logit_results(market_frame().eval("weight = 2000 * weight"), weights="weight")
    printed = re.search(r"Log likelihood (\S+);", unwrapped(results))[1].replace(",", "")
    assert float(printed) == pytest.approx(results.goodness_of_fit().log_likelihood[0], abs=0.1)


def test_a_capped_price_reaches_every_row_that_rests_on_it():
    rng, n = np.random.default_rng(0), 6000
    prices = rng.uniform(1, 2.2, (n, 2))
    utility = (4 - 1.5 * prices) @ HOLDS.T - 4 * HOLDS.prod(1) + rng.gumbel(size=(n, 4))
    frame = pd.DataFrame(
        np.c_[prices, HOLDS[utility.argmax(1)]], columns=["price_a", "price_b", "y_a", "y_b"]
    )
    results = bj.estimate(
        bj.from_frame(frame, ["a", "b"], x="price"), "sieve", link="logit", money="price"
    )
    rivals = {"A": ["a"], "B": ["b"]}
    assert np.isfinite(results.equilibrium("price", 0.5, rivals)[ENDS]).all(axis=None)
    with pytest.warns(bj.BundleWarning, match="at the edge.*surplus rest on it"):
        merger = results.equilibrium("price", 0.5, {"M": ["a", "b"]}, against=rivals)
    assert merger[ENDS].isna().all(axis=None) and merger.estimate.notna().all()
    with pytest.warns(bj.BundleWarning, match="at the edge") as issued:
        results.equilibrium("price", 2, {"M": ["a", "b"]}, against=rivals)
    assert len(issued) == len({str(one.message) for one in issued})
    best = results.optimal_prices("price", 0.5, "mixed").set_index("term")
    assert best.conf_low["profit"] < best.estimate["profit"] and best.conf_high["profit"] == np.inf
    assert best.loc["gain", ENDS].tolist() == [-np.inf, np.inf]


def test_subgroups_keep_the_users_order_and_compare_only_like_with_like():
    frame = market_frame(3000)
    frame["band"] = pd.cut(frame.income, 3, labels=["poor", "middle", "rich"])
    frame["plan"] = frame.plan.where((frame.band != "rich") | (frame.plan != "low"), "top")
    results = logit_results(frame, s="plan + band")
    table = results.subgroups("band")
    pd.testing.assert_frame_equal(
        results.subgroups(frame.band), table.rename(columns={"band": "group"})
    )
    assert table.band.unique().tolist() == ["poor", "middle", "rich"]
    own = table.query("band == 'rich'").set_index(["contrast", "term"]).estimate
    expected = (
        logit_results(frame[frame.band == "rich"], s="plan").tidy().set_index("term").estimate
    )
    np.testing.assert_allclose(own[False].dropna(), expected, 1e-3)
    assert own[False].dropna().index.tolist() == expected.index.tolist()
    assert own[True].dropna().index.tolist() == ["size"]
