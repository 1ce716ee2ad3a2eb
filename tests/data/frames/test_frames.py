"""Tables as people have them: the clean table's result, or an error that names the cause."""

import decimal
import unicodedata

import formulaic
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import MODEL, PANEL, N, arrays, assert_same_data, long_frame, rank_fit, wide_frame

import bundlejax as bj
from bundlejax.model.coefficients import Model

LONG = PANEL | {"good": "item"}
seeds = st.integers(0, 10**6)


def read(frame, **changes):
    return bj.from_frame(frame, **MODEL | changes)


def changed(frame, column, value, row=3):
    values = frame[column].astype(object if isinstance(value, str) else float)
    return frame.assign(**{column: values.where(frame.index != row, value)})


def outcomes_as(convert):
    return lambda frame: frame.assign(y1=convert(frame.y1), y2=convert(frame.y2))


@pytest.mark.parametrize("panel", [False, True])
def test_a_frame_equals_its_arrays(panel):
    drawn = arrays(panel=panel)
    data = bj.from_frame(wide_frame(panel=panel), **PANEL if panel else MODEL)
    assert_same_data(data, bj.from_arrays(**drawn))
    for name, values in drawn.items():
        np.testing.assert_allclose(getattr(data, name), values, atol=1e-6)
    assert Model(data.layout).names == ("log(price)", "display", "season", "habit")


SAME = {
    "booleans": outcomes_as(lambda y: y.astype(bool)),
    "floats": outcomes_as(lambda y: y.astype(float)),
    "yes and no": outcomes_as(
        lambda y: [("no", "Yes", "NO ", "yes")[v + 2 * (i % 2)] for i, v in enumerate(y)]
    ),
    "text digits": outcomes_as(lambda y: y.astype(str)),
    "categorical outcome": outcomes_as(lambda y: pd.Categorical.from_codes(1 - y, ["yes", "no"])),
    "nullable": lambda frame: frame.convert_dtypes(),
    "nullable booleans": outcomes_as(lambda y: y.astype("boolean")),
    "arrow types": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "decimals": lambda frame: frame.assign(habit=frame.habit.map(decimal.Decimal)),
    "boolean regressor": lambda frame: frame.astype({"display1": bool, "display2": bool}),
    "categorical dummy": lambda frame: frame.astype(
        {"display1": "category", "display2": "category"}
    ),
    "yes and no regressor": lambda f: f.assign(display1=f.display1.map({0: "no", 1: "Yes"})),
    "polars": lambda frame: pl.from_pandas(frame),
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow table": lambda frame: pa.Table.from_pandas(frame),
    "repeated index": lambda frame: frame.set_axis([0] * len(frame)),
    "shuffled index": lambda frame: frame.set_axis(
        np.random.default_rng(0).permutation(len(frame))
    ),
    "keys in the index": lambda frame: frame.set_index(["id", "week"]),
    "dots and underscores": lambda f: f.rename(columns={"price1": "price.1", "price2": "price_2"}),
    "spaces in the header": lambda frame: frame.add_prefix(" "),
    "unused junk": lambda frame: frame.assign(note=None, other="?"),
    "dates": lambda f: f.assign(week=pd.Timestamp("2020-12-25") + pd.to_timedelta(7 * f.week, "D")),
    "polars dates": lambda f: pl.from_pandas(f).with_columns(
        pl.col("week").cast(pl.Int32).cast(pl.Date)
    ),
    "periods": lambda f: f.assign(week=pd.PeriodIndex.from_ordinals(f.week, freq="M")),
    "text periods": lambda frame: frame.assign(week="week " + (frame.week + 9).astype(str)),
    "gaps in time": lambda frame: frame.assign(week=frame.week**2 - 7),
    "huge ids": lambda frame: frame.assign(id=2**62 - frame.id),
    "categorical ids": lambda frame: frame.assign(id=pd.Categorical("h" + frame.id.astype(str))),
}


@pytest.mark.parametrize("form", SAME)
def test_other_forms_give_the_clean_data(form):
    clean = wide_frame(panel=True)
    assert_same_data(bj.from_frame(SAME[form](clean), **PANEL), bj.from_frame(clean, **PANEL))


@pytest.mark.parametrize("kind", ["stata", "excel", "parquet"])
def test_files_give_the_clean_data(kind, tmp_path):
    clean = wide_frame()
    path = tmp_path / f"table.{ {'stata': 'dta', 'excel': 'xlsx'}.get(kind, kind) }"
    labels = {"value_labels": {"y1": {0: "No", 1: "Yes"}}} if kind == "stata" else {}
    getattr(clean, f"to_{kind}")(path, **labels)
    assert_same_data(read(getattr(pd, f"read_{kind}")(path)), read(clean))


@pytest.mark.parametrize(
    "name", ["unit price", "price.usd", "prix_é", "price (€)", "class", "scale"]
)
@pytest.mark.parametrize("quote", ["", "`"])
def test_awkward_names(name, quote):
    clean = wide_frame()
    typed = unicodedata.normalize("NFD", name)
    frame = clean.rename(
        columns={"price1": f"{typed}_1", "price2": f"{typed}_2", "habit": "old habit"}
    )
    data = read(frame, x=f"log({quote}{name}{quote}) + display", w=["season", "old habit"])
    assert_same_data(data, read(clean))
    assert Model(data.layout).names[::3] == (f"log({name})", "old habit")


@given(seed=seeds, panel=st.booleans())
def test_row_order_and_labels_change_nothing(seed, panel):
    frame, rng = wide_frame(seed, panel), np.random.default_rng(seed)
    model = (PANEL if panel else MODEL | {"id": "id"}) | {"cluster": "store"}
    frame["store"] = frame.id % 25
    labels = rng.permutation(frame.id.max() + 1) - 50
    other = frame.assign(id=labels[frame.id], store=[f"s{label}" for label in labels[frame.store]])
    assert_same_data(
        bj.from_frame(other.sample(frac=1, random_state=seed), **model),
        bj.from_frame(frame, **model),
    )


@given(seed=seeds, panel=st.booleans(), polars=st.booleans())
def test_long_equals_wide(seed, panel, polars):
    wide = wide_frame(seed, panel).sample(frac=0.9, random_state=seed)
    model = PANEL | {"time": "week" if panel else None}
    long = long_frame(wide).sample(frac=1, random_state=0)
    data = bj.from_frame(
        pl.from_pandas(long) if polars else long, **model | {"goods": None}, good="item"
    )
    assert_same_data(data, bj.from_frame(wide, **model))


def test_goods_share_levels_and_transforms():
    frame = wide_frame().assign(brand1=["b", "c"] * (N // 2), brand2=["c", "a", "a"] * (N // 3))
    data = read(frame, x="0 + center(price) + brand")
    assert data.layout.x_names == ("center(price)", "brand[T.b]", "brand[T.c]")
    prices = frame[["price1", "price2"]].to_numpy()
    np.testing.assert_allclose(data.x[..., 0], prices - prices.mean(), atol=1e-5)
    np.testing.assert_array_equal(data.x[..., 2], frame[["brand1", "brand2"]] == "c")


def test_a_categorical_keeps_its_order_and_loses_unused_levels():
    levels = ["none", "low", "high"]
    frame = wide_frame().assign(size=pd.Categorical(["high", "low"] * (N // 2), levels))
    assert read(frame, s="size").layout.s_names == ("size[T.high]",)
    enum = pl.from_pandas(frame).with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(levels)))
    assert read(enum, s="size").layout.s_names == ("size[T.high]",)
    assert read(frame.assign(store=np.arange(N) % 3), s="C(store)").layout.s_names == (
        "C(store)[T.1]",
        "C(store)[T.2]",
    )


def test_terms_keep_their_order():
    assert read(wide_frame(), x="price:income + display").layout.x_names[0] == "price:income"


def test_what_the_reader_guards_against_in_its_dependencies():
    table = pd.DataFrame({"a": [1.0, np.nan, 3.0], "b": pd.Series(["y", "x", "y"], dtype=object)})
    assert len(formulaic.model_matrix("a", table)) == 2, "formulaic drops incomplete rows unasked"
    assert list(formulaic.model_matrix("b", table)) == ["Intercept", "b[T.y]"]
    assert formulaic.model_matrix("0 + b", table).shape[1] == 2, "no intercept, no reference level"
    assert list(formulaic.model_matrix("a:I(a) + a", table))[1] == "a", "terms are sorted by degree"
    assert nw.from_native(pl.DataFrame({"a": [np.nan]}))["a"].null_count() == 0, "NaN is not null"


REFUSED = {
    "comma": (
        lambda f: changed(f, "price1", "1,25"),
        {},
        "'price1' holds '1,25' in row 3.*decimal=",
    ),
    "dollar": (lambda f: changed(f, "habit", "$3"), {}, r"'habit' holds '\$3'.*stored as text"),
    "dot": (
        lambda f: changed(f.astype({"income": str}), "income", "."),
        {},
        r"'income' holds '\.'",
    ),
    "few text numbers": (
        lambda f: f.assign(income=["1,5", "2,5"] * (N // 2)),
        {},
        "'income' holds '1,5'",
    ),
    "categorical text numbers": (
        lambda f: f.assign(income=pd.Categorical(["$1", "$2"] * (N // 2))),
        {},
        "'income' holds",
    ),
    "categorical numbers": (
        lambda f: f.astype({"income": "category"}),
        {},
        r"'income'.*C\(income\)",
    ),
    "numbers with units": (
        lambda f: f.assign(income=[f"{i} kg" for i in range(N)]),
        {},
        "'income' holds '0 kg'",
    ),
    "two spellings": (
        lambda f: f.assign(income=["low", "Low", "high"] * (N // 3)),
        {},
        "one spelling",
    ),
    "date regressor": (
        lambda f: f.assign(income=pd.date_range("2020", periods=N)),
        {},
        "'income'.*Convert",
    ),
    "missing": (
        lambda f: changed(f, "habit", np.nan),
        {},
        "'habit' is missing.*row 3.*missing=\"drop\"",
    ),
    "polars NaN": (
        lambda f: pl.from_pandas(changed(f, "habit", np.nan), nan_to_null=False),
        {},
        "'habit' is missing",
    ),
    "polars null": (lambda f: pl.from_pandas(changed(f, "y2", np.nan)), {}, "'y2' is missing"),
    "blank outcome": (lambda f: changed(f, "y1", " "), {}, "'y1' is missing"),
    "infinite": (
        lambda f: changed(f, "income", np.inf),
        {"missing": "drop"},
        "'income' holds inf in row 3",
    ),
    "log of zero": (
        lambda f: changed(f, "price2", 0),
        {},
        r"log\(price\) is -inf where 'price2' is 0.0 in row 3",
    ),
    "log of a negative": (
        lambda f: changed(f, "price1", -1),
        {"missing": "drop"},
        "'price1' is -1.0",
    ),
    "quantity": (lambda f: changed(f, "y2", 2), {}, "'y2' holds 2.0 in row 3.*Recode"),
    "maybe": (lambda f: changed(f, "y1", "maybe"), {}, "'y1' holds 'maybe'"),
    "mistyped stem": (lambda f: f, {"x": "log(prcie)"}, "'prcie1'.*Did you mean 'price'"),
    "mistyped column": (lambda f: f, {"w": "Season"}, "'Season'.*'season', in another letter case"),
    "mistyped key": (lambda f: f, {"cluster": "weak"}, "Did you mean 'week'"),
    "one good's column": (lambda f: f.drop(columns="price2"), {}, "no column 'price2'"),
    "ambiguous column": (lambda f: f.assign(price_1=1.0), {}, "any of"),
    "twice named": (lambda f: pd.concat([f, f.habit], axis=1), {}, "several columns named 'habit'"),
    "bad formula": (lambda f: f, {"x": "log(price"}, "cannot be evaluated"),
    "missing id": (lambda f: changed(f, "id", np.nan), {"id": "id"}, "'id' is missing"),
    "mixed ids": (lambda f: changed(f, "id", "3"), {"id": "id"}, "'id' holds '3'.*one type"),
    "id without time": (lambda f: f.assign(id=f.id // 2), {"id": "id"}, "repeats.*time="),
    "time without id": (lambda f: f, {"time": "week"}, "needs id="),
    "one row": (lambda f: f.head(1), {}, "1 usable row"),
    "no rows": (lambda f: f.head(0), {}, "0 usable rows"),
    "constant": (lambda f: f.assign(habit=2.0), {}, "'habit' is constant"),
    "one level": (lambda f: f.assign(habit="high"), {}, "'habit' is constant"),
    "collinear": (
        lambda f: f.assign(habit=3 * f.season + 1),
        {},
        "'habit' is collinear with 'season'",
    ),
    "discrete first": (
        lambda f: f,
        {"x": "display + price"},
        "'display', is discrete.*Put 'price' first",
    ),
    "in w and s": (lambda f: f, {"s": "habit"}, "'habit' is in two indices"),
    "in both goods": (
        lambda f: f,
        {"x": "price + income", "s": None},
        "'income' is in two indices.*in s",
    ),
    "in x and w": (lambda f: f, {"w": "season + log(price1)"}, "two indices"),
    "negative weight": (lambda f: f, {"weights": "habit"}, "weights column 'habit' holds -"),
    "trailing minus": (lambda f: f.assign(income=["1-", "2-"] * (N // 2)), {}, "holds '1-'"),
    "wrong separator": (lambda f: pd.DataFrame({"y1;y2": ["0;1"] * 2}), {}, "separator"),
    "not a frame": (lambda f: "table.csv", {}, "pandas or polars frame"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_faults_are_named(fault):
    spoil, changes, message = REFUSED[fault]
    with pytest.raises(bj.DataError, match=message):
        read(spoil(wide_frame()), **changes)


PANEL_REFUSED = {
    "repeated period": (
        lambda f: pd.concat([f, f.iloc[[4]]]),
        PANEL,
        r"\(id, week\) = \(1, 1\) is repeated",
    ),
    "fixed regressor": (
        lambda f: f.assign(income=f.id**0.5),
        PANEL,
        "'income' never varies within an agent",
    ),
    "one period each": (lambda f: f[f.week == 0], PANEL, "No agent is observed in two periods"),
    "absent good": (
        lambda f: long_frame(f).drop(index=3),
        LONG,
        "no row for the good '2' at id = 0, week = 1",
    ),
    "good twice": (lambda f: long_frame(f).iloc[[0, *range(900)]], LONG, "several rows for id = 0"),
    "unknown good": (long_frame, LONG | {"goods": [1, 3]}, "never holds the good '3'"),
    "w varies by good": (
        lambda f: changed(long_frame(f), "habit", 9),
        LONG,
        "'habit' differs between the goods",
    ),
}


@pytest.mark.parametrize("fault", PANEL_REFUSED)
def test_panel_and_long_faults_are_named(fault):
    spoil, model, message = PANEL_REFUSED[fault]
    with pytest.raises(bj.DataError, match=message):
        bj.max_score(bj.from_frame(spoil(wide_frame(panel=True)), **model))


def test_nobody_buying_the_bundle():
    frame = wide_frame()
    with pytest.raises(bj.DataError, match=r"buying the bundle 1\+2 never varies. Leave out"):
        rank_fit(read(frame.assign(y2=frame.y2 * (1 - frame.y1))))


def test_dropping_counts_only_the_columns_in_use():
    clean = wide_frame(panel=True)
    frame = changed(changed(clean, "price2", np.nan), "id", np.nan, row=10).assign(junk=np.nan)
    with pytest.warns(bj.BundleWarning, match="Dropped 2 of 451 rows.*'price2'"):
        data = bj.from_frame(frame.reindex(range(451)), **PANEL, missing="drop")
    assert data.dropped == 2
    assert_same_data(data, bj.from_frame(clean.drop(index=[3, 10]), **PANEL))

    long = changed(long_frame(clean), "price", np.nan, row=7).drop(index=20)
    with pytest.warns(bj.BundleWarning, match="Dropped 3 of 899"):
        assert_same_data(bj.from_frame(long, **LONG, missing="drop"), data)


def test_three_goods_take_a_dict_of_formulas():
    rng = np.random.default_rng(0)
    frame = wide_frame().assign(y3=rng.integers(2, size=N), price3=rng.uniform(1, 2, N))
    model = {"goods": [1, 2, 3], "x": "price"}
    data = read(frame, **model, w={("3", "2", "1"): "season", (1, 2): "habit"})
    assert list(data.w) == [(0, 1), (0, 1, 2)]
    np.testing.assert_allclose(data.w[0, 1][:, 0], frame.habit, atol=1e-6)
    with pytest.raises(bj.DataError, match="which bundle"):
        read(frame, **model)


def test_a_few_long_histories_cost_only_their_pairs():
    frame = wide_frame(panel=True)
    frame.loc[:149, ["id", "week"]] = np.column_stack([np.full(150, -1), np.arange(150)])
    data = bj.from_frame(frame, **PANEL)
    assert (data.unpadded_rows, data.max_panel_pairs) == (450, 150 * 149 // 2 + 100 * 3)
