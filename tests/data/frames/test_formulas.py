"""`from_frame` against formulaic itself, and the order of levels and periods."""

import unicodedata
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bundlejax as bj

ROWS, CUT = 90, 1.4


def squash(values, power=2):
    return np.tanh(values) ** power


NUMERIC = (
    "{}",
    "log({})",
    "I({}**2)",
    "center({})",
    "poly({}, 2)",
    "bs({}, df=4)",
    "I({0} - {0}.mean())",
    "{}.clip(1.2, 1.8)",
    "Q('{}')",
    "I(~({} > CUT))",
    "squash({}, power=3)",
    "{{1 / {}}}",
    "np.where({0} > CUT, {0}, 0)",
    "{}.map(lambda value: value**3)",
    "I(flag & ({} > 1.5))",
    "{}:I(member != 'no')",
    "{}:I(region.str.upper() == 'N')",
    "{}:I(~sunny)",
)
CATEGORICAL = (
    "member",
    "region",
    "C(region, Sum)",
    "C(region, Treatment('s'))",
    "C(visits)",
    "C(visits > 1)",
    "I(visits.isin([0, 3]))",
    "I(grade > 'low')",
    "grade",
    "I(day.dt.day)",
)


def table(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    names = ["price1", "price2", "size1", "size2", "heat", "rain", "wind"]
    frame = pd.DataFrame(rng.uniform(1, 2, (rows, 7)), columns=names)
    frame[["y1", "y2", "flag"]] = rng.integers(2, size=(rows, 3))
    return frame.assign(
        member=pd.Series(rng.choice(["yes", "no"], rows), dtype=object),
        region=pd.Series(rng.choice(["n", "s", "e"], rows), dtype=object),
        grade=pd.Categorical(rng.choice(["low", "high"], rows), ["low", "high"], ordered=True),
        visits=rng.integers(4, size=rows),
        sunny=rng.random(rows) < 0.5,
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=rows), "D"),
    )


def read(frame, **model):
    return bj.from_frame(frame, **{"goods": ["1", "2"], "y": "y", "x": "price + size"} | model)


def by_formulaic(formula, frame):
    terms = formulaic.Formula(formula, _ordering="none")
    return np.asarray(terms.get_model_matrix(frame, context=globals()), float)[:, 1:]


@settings(max_examples=80)
@given(st.integers(0, 99), *map(st.sampled_from, (NUMERIC, NUMERIC, CATEGORICAL, "+*")))
def test_s_equals_formulaic(seed, one, other, category, joint):
    joint = "+" if ":" in one + other or "(" in one else joint
    formula = f"{one.format('heat')} {joint} {category} + {other.format('rain')}"
    frame = table(seed, 400).sample(frac=1, random_state=seed)
    np.testing.assert_allclose(read(frame, s=formula).s, by_formulaic(formula, frame), 1e-5, 1e-6)


@settings(max_examples=25)
@given(st.integers(0, 99), st.sampled_from(NUMERIC), st.booleans())
def test_x_equals_formulaic_on_the_stacked_goods(seed, term, is_long):
    frame, formula = table(seed).assign(id=range(ROWS)), f"price + {term.format('size')}"
    long = pd.wide_to_long(frame, ["y", "price", "size"], "id", "item").reset_index()
    long = long.sort_values(["item", "id"], ignore_index=True)
    data = read(long, x=formula, good="item", id="id") if is_long else read(frame, x=formula)
    np.testing.assert_allclose(
        np.vstack(data.x.swapaxes(0, 1)), by_formulaic(formula, long), 1e-5, 1e-6
    )


def test_a_callers_locals_are_read_and_dropped_with_their_rows():
    frame, power = table(), 3
    extra = np.random.default_rng(1).normal(size=ROWS)
    frame.loc[4, "heat"] = np.nan
    model = {"goods": ["1", "2"], "y": "y", "x": "price", "missing": "drop"}
    data = bj.from_frame(frame, **model, s="I(heat**power) + extra")
    np.testing.assert_allclose(data.s, np.delete(np.c_[frame.heat**power, extra], 4, 0), 1e-6)
    extra = pd.Series(extra)[::-1]
    with pytest.raises(bj.DataError, match="may not line up"):
        bj.from_frame(frame, **model, s="extra")


def test_names_that_differ_only_in_their_signs_keep_their_own_means():
    frame = table().rename(columns={"heat": "a b", "rain": "a.b"})
    data = read(frame, s="center(`a b`) + center(`a.b`)")
    np.testing.assert_allclose(data.s.mean(0), 0, atol=1e-6)


def test_arithmetic_sees_yes_and_no_as_numbers_and_cannot_overflow():
    frame = table().assign(visits=lambda f: (100 + f.visits).astype(np.int8))
    expected = np.c_[2 * (frame.member == "yes") + frame.sunny, frame.visits.astype(float) ** 2]
    np.testing.assert_array_equal(read(frame, s="I(2 * member + sunny) + I(visits**2)").s, expected)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("-log(price) + size", r"I\(-log\(price\)\)"),
        ("price + size - price:size", r"I\(-price:size\)"),
        ("price + (size - log(size))", r"\+ log\(size\)"),
        ("price + size^2", r"I\(size\*\*2\)"),
        ("price + (size)**3", r"I\(size\*\*3\)"),
        ("price + size*size", r"I\(size\*\*2\)"),
    ],
)
def test_a_term_that_the_algebra_drops_gets_its_remedy(formula, remedy):
    with pytest.warns(bj.BundleWarning, match=remedy):
        read(table(), x=formula)


@pytest.mark.parametrize(
    "formula", ["(price + size)^2 - price:size", "price + size - 1", "0 + price + I(-size)"]
)
def test_deliberate_algebra_is_quiet(formula):
    with warnings.catch_warnings(action="error"):
        assert read(table(), x=formula).x.shape[-1] == 2


@pytest.mark.parametrize("kind", [tuple, np.array, pd.Index, pd.Series, iter, dict.fromkeys])
def test_any_sequence_of_names_is_a_formula(kind):
    def names(*listed):
        return kind(listed).keys() if kind == dict.fromkeys else kind(listed)

    data = read(
        table(),
        y=names("y1", "y2"),
        x=names("price", "size"),
        w=names("heat"),
        s=names("rain", "wind"),
    )
    assert data.layout.column_names == ("price", "size") * 2 + ("heat", "rain", "wind")


@pytest.mark.parametrize("goods", [["1", "2"], ["2", "1"]])
def test_levels_ignore_the_order_of_goods_and_the_unicode_form(goods):
    order, frame = ["none", "shelf", "endcap"], table()
    frame["promo1"] = pd.Categorical(np.resize(order[1:], ROWS), order)
    frame["promo2"] = pd.Categorical(np.resize(order, ROWS), order)
    for good, form in zip("12", ("NFC", "NFD"), strict=True):
        names = [unicodedata.normalize(form, name) for name in ("été", "hiver")]
        frame[f"season{good}"] = np.random.default_rng(int(good)).choice(names, ROWS)
    names = read(frame, goods=goods, x="price + promo + season").layout.x_names
    assert names[1:] == ("promo[T.shelf]", "promo[T.endcap]", "season[T.été]")


DATES = pd.to_datetime(["2023-11-25", "2024-02-14", "2024-04-01"])


def panel(periods):
    frame = table().assign(id=np.arange(ROWS) // 3, when=np.resize(periods, ROWS))
    return read(frame, id="id", time="when")


@pytest.mark.parametrize(
    "periods",
    [
        *map(
            DATES.strftime,
            ("%d %b %Y", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%B %Y", "%a, %b %d, %Y", "%m.%Y"),
        ),
        ["2023-12-01", "2024-01-12", "2024-02-01"],
        ["12/25/23", "1/2/24", "2/1/24"],
        ["t1", "t32", "t70"],
        ["Q4 2023", "Q1 2024", "Q2 2024"],
        ["week 9", "week 10", "week 11"],
    ],
)
def test_dates_as_text_are_ordered_as_dates(periods):
    np.testing.assert_array_equal(panel(periods).x, panel(DATES).x)


@pytest.mark.parametrize(
    "periods",
    [
        ["01/02/2024", "02/01/2024", "03/01/2024"],
        ["Nov-23", "Feb-24", "Apr-24"],
        ["25 janv. 2024", "14 févr. 2024", "1 mars 2024"],
    ],
)
def test_ambiguous_dates_are_refused(periods):
    with pytest.raises(bj.DataError, match=r"'when'.*ambiguous.*to_datetime"):
        panel(periods)
