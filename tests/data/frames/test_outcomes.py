"""Outcomes, counts and categories as people save them."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from samples import as_long, assert_same_data, logit_results, market_frame

import bundlejax as bj

FRAME = market_frame(300)
BOUGHT = FRAME[["y_a", "y_b"]].to_numpy(bool)
CODES = BOUGHT @ [1, 2]
PLAIN = FRAME.drop(columns=["y_a", "y_b"])


def read(frame, goods=("a", "b"), **model):
    with warnings.catch_warnings(action="error", category=bj.BundleWarning):
        return bj.from_frame(frame, goods, **{"x": "price + size"} | model)


def labelled(*labels):
    return PLAIN.assign(choice=[labels[code] for code in CODES])


@pytest.mark.parametrize(
    "labels",
    [
        ("none", "a", "b", "a+b"),
        ("None of these", "A", " b", "b, a"),
        ("neither", "a", "b", "both"),
        ("none", "a;", "b;", "a;b;"),
        ("nothing", "a", "b", "a and b"),
        ([], ["a"], ["b"], ["a", "b"]),
    ],
    ids=str,
)
def test_one_column_of_labels_gives_the_clean_table(labels):
    frame, clean = labelled(*labels), read(FRAME)
    assert_same_data(read(frame, y="choice"), clean)
    assert_same_data(read(pl.from_pandas(frame), y="choice"), clean)
    assert_same_data(read(as_long(frame), y="choice", good="good", id="id"), clean)


@pytest.mark.parametrize(
    ("goods", "labels"),
    [
        (("tv", "tv+sport"), ("none", "tv", "tv+sport", "tv+sport, tv")),
        (("Fish, fresh", "R&D"), ("none", "Fish, fresh", "R&D", "Fish, fresh,R&D")),
        (("1", "11"), ("0", "1", "11", "1+11")),
        (("a", "A"), ("none", "a", "A", "A a")),
    ],
)
def test_a_goods_name_may_hold_a_separator_or_another_name(goods, labels):
    names = {f"price_{old}": f"price_{new}" for old, new in zip("ab", goods, strict=True)}
    data = read(labelled(*labels).rename(columns=names), goods, y="choice", x="price")
    np.testing.assert_array_equal(data.y, BOUGHT)


def test_new_rows_are_scored_by_their_labels():
    frame = labelled("none", "a", "b", "a+b")
    found = logit_results(frame[:200], y="choice").goodness_of_fit(frame[200:])
    pd.testing.assert_frame_equal(found, logit_results(FRAME[:200]).goodness_of_fit(FRAME[200:]))


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (("none", "a", "bb", "a+b"), "holds 'bb' in row .* no choice among .* Did you mean 'b'"),
        ((None, "a", "b", "a+b"), r"blank in \d+ rows, and never says 'none'.*fillna"),
        ((None,) * 4, "blank in every row"),
        ((0, 1, 1, 1), "says yes or no but not to which good"),
    ],
)
def test_labels_that_cannot_be_read_are_refused_for_their_cause(labels, message, missing):
    with pytest.raises(bj.DataError, match=message):
        read(labelled(*labels), y="choice", missing=missing)


def test_a_blank_beside_the_label_none_is_unknown():
    frame = labelled("none", "a", "b", "a+b")
    frame.loc[:4, "choice"] = None
    with pytest.warns(bj.BundleWarning, match="Dropped 5 of 300"):
        data = bj.from_frame(frame, ["a", "b"], "choice", "price + size", missing="drop")
    assert_same_data(data, read(FRAME[5:]))


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("marks", [("1", "1"), ("x", "X"), ("Cable TV", "Internet"), ("1", "2")])
def test_an_unticked_box_is_a_no(marks, missing):
    ticks = pd.DataFrame(np.where(BOUGHT, marks, ""), columns=["y_a", "y_b"])
    frame = pd.read_csv(io.StringIO(ticks.to_csv()), index_col=0).join(PLAIN)
    assert_same_data(read(frame, missing=missing), read(FRAME))


def test_a_tick_may_be_in_either_case():
    ticks = np.where(BOUGHT, np.resize(["x", "X", "x"], BOUGHT.shape), None)
    assert_same_data(read(FRAME.assign(y_a=ticks[:, 0], y_b=ticks[:, 1])), read(FRAME))


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_blanks_that_may_mean_no_or_unknown_are_refused(missing):
    with pytest.raises(bj.DataError, match=r"'y_a' is blank in \d+ rows.*no or unknown"):
        read(FRAME.assign(y_a=FRAME.y_a.where(FRAME.y_a == 1)), missing=missing)
    ticks = np.where(BOUGHT, "x", None)
    ticks[5, 1] = "?"
    with pytest.raises(bj.DataError, match=r"'y_b' is blank .*'\?'"):
        read(FRAME.assign(y_a=ticks[:, 0], y_b=ticks[:, 1]), missing=missing)


def test_counts_may_be_whole_but_for_rounding():
    whole = 1 + FRAME.store * 7
    share = (whole / 300).round(6)
    assert_same_data(
        read(FRAME.assign(n=share * 300), counts="n"), read(FRAME.assign(n=whole), counts="n")
    )
    for counts in (whole + 0.3, whole / 1e6):
        with pytest.raises(bj.DataError, match="Round them if each row stands for"):
            read(FRAME.assign(n=counts), counts="n")


def test_cells_that_count_nobody_change_nothing():
    cells = FRAME.assign(n=1 + FRAME.store % 3)
    empty = cells[:3].assign(n=0, plan=["gone", "low", "low"], size_a=[1, np.nan, 50])
    model = {"x": "price + scale(size)", "s": "plan", "counts": "n"}
    found, expected = (read(one, **model) for one in (pd.concat([cells, empty]), cells))
    assert found.layout == expected.layout
    np.testing.assert_allclose(found.regressors[:300], expected.regressors[:300], atol=1e-6)


def test_a_good_out_of_stock_gets_the_median_of_every_agent_that_is_counted():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(200, 2, 2))
    available = np.c_[np.arange(200) % 4 > 0, np.ones(200, bool)]
    y = (rng.random((200, 2)) < 0.5) & available
    counts = (3 * x[:, 0, 0]).astype(int)
    counted = bj.from_arrays(y, x, available=available, counts=counts)
    y, x, stocked = (one.repeat(counts, 0) for one in (y, x, available))
    repeated = bj.from_arrays(y, x, available=stocked)
    np.testing.assert_allclose(counted.x[0, 0], repeated.x[np.argmin(stocked[:, 0]), 0], 1e-6)


@pytest.mark.parametrize("factor", [1, 10**6])
@pytest.mark.parametrize("term", ["scale(size)", "I(size - size.mean())"])
def test_a_formula_learns_from_every_agent_that_is_counted(term, factor):
    counts = (1 + 3 * FRAME.size_a.round()).astype(int)
    data = read(FRAME.assign(n=factor * counts), x=f"price + {term}", counts="n")
    sizes = FRAME[["size_a", "size_b"]].to_numpy()
    every = sizes.repeat(counts, 0)
    expected = (sizes - every.mean()) / (every.std() if term == "scale(size)" else 1)
    np.testing.assert_allclose(data.x[..., 1], expected, atol=1e-3)


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda df: pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["table", "types"],
)
def test_arrows_categoricals_are_read_as_pandas_are(convert):
    plan = pd.Categorical(FRAME.plan, ["top", "low", "mid"])
    frame = convert(FRAME.assign(plan=plan, store=pd.Categorical(FRAME.store)))
    assert read(frame, s="plan").layout.s_names == ("plan[T.low]", "plan[T.mid]")
    with pytest.raises(bj.DataError, match="as a category"):
        read(frame, s="store")


@pytest.mark.parametrize("role", ["offered", "available", "instruments"])
def test_rows_that_differ_only_in_a_menu_or_an_instrument_are_ordered_by_it(role):
    rng = np.random.default_rng(0)
    frame = FRAME[["y_a", "y_b", "price_a", "price_b"]].round()
    frame["shown"] = (CODES == 3) | (rng.random(300) < 0.5)
    frame[["on_a", "on_b"]] = BOUGHT | (rng.random((300, 2)) < 0.5)
    frame[["cost_a", "cost_b"]] = rng.normal(size=(300, 2))
    rule = {"offered": {"a+b": "shown"}, "available": "on", "instruments": {"price": "cost"}}[role]
    one, other = (
        read(rows, x="price", **{role: rule})
        for rows in (frame, frame.sample(frac=1, random_state=0))
    )
    stored = [
        data.instruments.shifters if data.instruments else getattr(data, role)
        for data in (one, other)
    ]
    np.testing.assert_array_equal(*stored)
