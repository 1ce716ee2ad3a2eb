"""Each table is a difference of `predict` on a frame changed by hand, or is refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import as_long, logit_results, market_frame

import bundlejax as bj

pytestmark = pytest.mark.slow

FRAME = market_frame()
PRICES = [
    "price",
    "log(price)",
    "price + I(price**2)",
    "price + price:income",
    "price + price:C(plan)",
]
PRICES += ["np.sqrt(price)", "price + np.maximum(price - 2, 0)", "center(price) + price:size"]
CONTROLS = ["income", "bs(income, df=3)", "log(income) + C(plan)", "poly(income, 2)"]


def shares(results, frame):
    return results.predict(frame).to_numpy() @ [[0, 0], [1, 0], [0, 1], [1, 1]]


def literal_slopes(results, column, weight, step=0.01):
    values = FRAME[column]
    low, high = ((values + move).clip(values.min(), values.max()) for move in (-step, step))
    change = shares(results, FRAME.assign(**{column: high})) - shares(
        results, FRAME.assign(**{column: low})
    )
    return np.average(change / (high - low).to_numpy()[:, None], 0, weight)


@pytest.mark.extended
@settings(max_examples=25)
@given(
    st.sampled_from(PRICES),
    st.sampled_from(CONTROLS),
    st.sampled_from(["shared", "own", "cross"]),
    st.booleans(),
)
def test_tables_equal_differences_of_predict_in_both_layouts(price, s, layout, weighted):
    x = f"{price} + size"
    x = {
        "shared": x,
        "own": {"a": x, "b": price},
        "cross": {"a": f"{x} + I(price_a / price_b)", "b": x},
    }[layout]
    model, weight = {"s": s, "weights": "weight" if weighted else None}, FRAME.weight**weighted
    wide = logit_results(FRAME, x, 0, **model)
    by_price = np.transpose([literal_slopes(wide, f"price_{good}", weight) for good in "ab"])
    np.testing.assert_allclose(wide.effects("price").estimate, by_price.ravel(), atol=2e-3)
    by_income = literal_slopes(wide, "income", weight)
    np.testing.assert_allclose(wide.effects("income").estimate, by_income, atol=2e-3)
    np.testing.assert_allclose(
        wide.diversion("price").estimate[0], -by_price[1, 0] / by_price[0, 0], atol=5e-3
    )
    raised = FRAME.assign(price_b=1.01 * FRAME.price_b)
    before, after = (np.average(shares(wide, frame), 0, weight) for frame in (FRAME, raised))
    np.testing.assert_allclose(wide.what_if(raised).estimate[-2:], after - before, atol=1e-5)
    np.testing.assert_allclose(
        wide.elasticities("price").estimate[1::2], 100 * (after / before - 1), atol=2e-3
    )
    if layout != "cross":
        tall = logit_results(as_long(FRAME), x, 0, **model, id="id", good="good")
        for name in ("price", "income"):
            pd.testing.assert_frame_equal(tall.effects(name), wide.effects(name), atol=1e-4)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("I(size > 1.05)", "size > 1.05.*jumps"),
        ("I(size + 0.1 * (size > 1.05))", "jumps"),
        ("I((size > 0.55) & (size < 0.75))", "jumps"),
        ("np.floor(size + 0.05):income", "floor.*jumps"),
        ("np.sqrt(size)", "sqrt.*no finite slope"),
        ("np.minimum(size, np.quantile(size, 0.9))", "quantile.*other rows"),
        ("size.rank()", "rank.*other rows"),
        ("C(pd.cut(size, 3, labels=False))", "cut.*other rows"),
        ("capped(size)", "capped.*other rows"),
    ],
)
def test_a_term_with_no_slope_or_with_other_rows_is_named(term, cause):
    def capped(values):
        return values.clip(upper=values.quantile(0.9))

    heaped = FRAME.assign(size_a=FRAME.size_a.round(1) - 0.1, size_b=FRAME.size_b.round(1) - 0.1)
    data = bj.from_frame(heaped, ["a", "b"], x=f"price + {term}")
    with pytest.raises(bj.DataError, match=cause):
        bj.estimate(data, "sieve", 0, link="logit").effects("size")


def test_willingness_to_pay_counts_interactions():
    results = logit_results(FRAME, "price + size + price:size + size:income")
    price, size, both, income = results.fit.beta
    gains = [size + both * FRAME[f"price_{good}"] + income * FRAME.income for good in "ab"]
    costs = [price + both * FRAME[f"size_{good}"] for good in "ab"]
    found = results.wtp("price").set_index("term").estimate["size"]
    assert found == pytest.approx(-np.mean(np.divide(gains, costs)), rel=1e-4)
    with pytest.warns(bj.BundleWarning, match="leaves out"):
        logit_results(FRAME, "price + price:C(plan)", s="C(plan)").wtp("price")


@pytest.mark.parametrize("interval", ["percentile", "basic", "calibrated"])
def test_willingness_to_pay_has_its_coefficients_interval_under_two_way_clusters(interval):
    panel = FRAME.assign(id=FRAME.index // 30, week=FRAME.index % 30)
    data = bj.from_frame(panel, ["a", "b"], x="price + size", id="id", time="week", cluster="week")
    results = bj.estimate(data, "sieve", link="logit", interval=interval)
    columns = ["std_error", "conf_low", "conf_high", "p_value"]
    np.testing.assert_allclose(
        results.wtp("price")[columns], results.tidy()[columns][1:], atol=1e-4
    )


def test_yes_and_no_are_one_and_zero_or_levels_beside_a_third():
    rich = FRAME.income > 2
    tables = [
        logit_results(FRAME.assign(rich=v), s="C(rich)").effects("rich")
        for v in (1 * rich, np.where(rich, "yes", "no"))
    ]
    pd.testing.assert_frame_equal(*tables, atol=1e-4)
    shown = FRAME.assign(
        shown_a=np.where(rich, "yes", "no"),
        shown_b=FRAME.plan.map({"low": "no", "mid": "partly", "top": "yes"}),
    )
    data = bj.from_frame(shown, ["a", "b"], x="price + shown")
    np.testing.assert_array_equal(
        data.x[:, :, 1:].sum(0),
        [[0, rich.sum()], [(FRAME.plan == p).sum() for p in ("mid", "top")]],
    )


def test_a_group_of_one_cluster_has_real_errors():
    table = logit_results(FRAME, cluster="store").effects("price", by="store")
    assert table.filter(like="std_error").min().min() > 2e-3


def test_later_data_are_used_as_given_or_refused():
    copies = pd.concat([FRAME[:300].rename_axis("row").reset_index()] * 5, ignore_index=True)
    plain, clustered = logit_results(copies), logit_results(copies, cluster="row")
    key = jax.random.key(0)
    np.testing.assert_allclose(
        bj.bootstrap(key, plain, clustered._data, 99).coef, clustered.draws.coef, atol=2e-3
    )
    with pytest.raises(bj.DataError, match="another cluster"):
        clustered.effects("price", data=plain._data)
    panel = logit_results(
        FRAME.assign(id=FRAME.index // 5, week=FRAME.index % 5), id="id", time="week"
    )
    with pytest.raises(bj.DataError, match="panel"):
        panel.predict(FRAME, data=logit_results(FRAME)._data)
