"""Tables and formulas as people really have them."""

import io

import numpy as np
import pandas as pd
import pytest
from samples import as_long, logit_results, market_frame

import bundlejax as bj

pytestmark = pytest.mark.slow

FRAME, MODEL = market_frame(300), {"goods": ["a", "b"], "x": "price + size"}


@pytest.mark.parametrize("keys", [{}, {"id": "id", "good": "good"}])
def test_wholly_empty_rows_are_skipped(keys):
    frame = as_long(FRAME) if keys else FRAME
    lines, empty = frame.to_csv(index=False).splitlines(), "," * (frame.shape[1] - 1)
    sheet = pd.read_csv(io.StringIO("\n".join([*lines[:9], empty, *lines[9:], empty])))
    clean, messy = (logit_results(one, **keys).elasticities("price") for one in (frame, sheet))
    pd.testing.assert_frame_equal(clean, messy, atol=1e-5)


def test_a_misread_header_is_named_as_the_cause():
    with pytest.raises(bj.DataError, match="'Y_A', in another letter case"):
        bj.from_frame(FRAME.rename(columns=str.upper), **MODEL)
    sheet = "Sales" + "," * (FRAME.shape[1] - 1) + "\n" + FRAME.to_csv(index=False)
    with pytest.raises(bj.DataError, match="title may stand above the header"):
        bj.from_frame(pd.read_csv(io.StringIO(sheet)), **MODEL)


def test_one_row_is_predicted():
    results = logit_results(FRAME, s="C(plan)")
    for row in (FRAME.iloc[3], FRAME.iloc[3].to_dict()):
        np.testing.assert_allclose(results.predict(row), results.predict().iloc[[3]], atol=1e-6)


@pytest.mark.parametrize(
    "s", ["C(pd.cut(income, [1, 2, 2.5]))", "C(plan.map({'low': 'l', 'top': 't'}))", "C(spelled)"]
)
def test_a_missing_category_is_not_the_reference_level(s):
    with pytest.raises(bj.DataError, match="missing"):
        bj.from_frame(FRAME.assign(spelled=FRAME.plan.replace("mid", "nan")), **MODEL, s=s)


def test_the_callers_own_names_do_not_break_a_formula():
    df, degree, scale, abs = FRAME, FRAME.income, FRAME.size_a, 3  # noqa: F841
    data = bj.from_frame(
        df, **MODEL, s="bs(income, df=3, degree=2) + scale(weight) + abs(store - 9)"
    )
    np.testing.assert_allclose(data.s[:, -1], np.abs(FRAME.store - 9))
    assert data.s.shape[1] == 5


@pytest.mark.parametrize(
    "name", ["income` + I(income ** 2) + `store", "`", "'a' + 1", "v7_", "I(1/0)"]
)
def test_a_listed_name_is_never_code(name):
    data = bj.from_frame(FRAME.assign(**{name: FRAME.weight}), **MODEL, s=[name])
    assert data.layout.s_names == (name,)
    np.testing.assert_allclose(data.s[:, 0], FRAME.weight, rtol=1e-6)
