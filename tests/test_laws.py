"""What must hold of the sieve's demand tables, for any combination of features."""

import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import EXAMPLES
from studies import draw_study

import bundlejax as bj

pytestmark = pytest.mark.slow

seeds = st.integers(0, 10**6)


def dearer(study, units=1):
    first = f"price_{min(study.goods)}"
    return study.wide.assign(**{first: study.wide[first] + 0.2 * units})


def answers(study, results=None, scenario=None, units=1, **data):
    results = results or study.results()
    new = study.frame(dearer(study, units)) if scenario is None else scenario
    tables = [
        results.elasticities("price", **data).set_index(["demand", "changed"]).sort_index(),
        results.what_if(new, **data)
        .query("outcome.str.startswith('any')")
        .set_index("outcome")
        .sort_index(),
        results.surplus(new, **data) / units,
    ]
    if "money" in study.has:
        off = {tuple(sorted(study.goods)[:2]): 0.2 * units}
        tables.append(results.surplus(discount=off, **data) / units)
    return np.vstack([table[["estimate", "std_error"]] for table in tables]).T


def shuffled(study):
    return answers(study.changed(wide=study.wide.sample(frac=1, random_state=0)))


def relabelled(study):
    wide = study.wide.assign(id="h" + study.wide.id.astype(str), store=-study.wide.store)
    return answers(study.changed(wide=wide.set_axis(wide.index[::-1] * 7)))


def other_units(study):
    sizes = [f"size_{good}" for good in study.goods]
    factors = dict.fromkeys(study.prices, 100) | dict.fromkeys(sizes, 1e-4) | {"weight": 1e3}
    wide = study.wide.assign(
        **{name: factor * study.wide[name] for name, factor in factors.items()}
    )
    return answers(study.changed(wide=wide), units=100)


def other_types(study):
    types = {"income": "Float64", "store": "category", "n": float, f"y_{study.goods[0]}": bool}
    sizes = {f"size_{good}": study.wide[f"size_{good}"].map(Decimal) for good in study.goods}
    other = study.changed(wide=study.wide.astype(types).assign(**sizes))
    return answers(other, scenario=study.frame(dearer(study).astype({"id": str})))


def scenario_renumbered(study):
    return answers(
        study, scenario=study.frame(dearer(study)).sort_values("store", ignore_index=True)
    )


def through_a_file(study):
    with tempfile.TemporaryDirectory() as folder:
        study.results().save(path := Path(folder, "fit.bjx"))
        return answers(study, bj.load(path), data=study.data())


def without_counts(study):
    wide = study.wide.loc[study.wide.index.repeat(study.wide.n)]
    wide = wide.assign(id=16 * wide.id + wide.groupby(level=0).cumcount()).reset_index(drop=True)
    return study.changed(has=study.has - {"counts"}, wide=wide)


def expanded(study):
    if "counts" not in study.has:
        return answers(study.changed(has=study.has | {"counts"}, wide=study.wide.assign(n=1)))
    return answers(without_counts(study))


CHANGES = {
    **{one.__name__: one for one in (shuffled, relabelled, other_units, other_types)},
    **{one.__name__: one for one in (scenario_renumbered, through_a_file, expanded)},
    "order_of_goods": lambda study: answers(study.changed(goods=study.goods[::-1])),
    "order_of_terms": lambda study: answers(study.changed(x="size + price")),
    "one_column_of_labels": lambda study: answers(study.changed(is_labelled=True)),
    "layout": lambda study: answers(study.changed(has=study.has ^ {"long"})),
}


@pytest.mark.parametrize("change", CHANGES)
@settings(max_examples=2 * EXAMPLES, phases=["generate"])
@given(seed=seeds)
def test_no_answer_depends_on(change, seed):
    study = draw_study([seed, *change.encode()])
    (estimates, errors), (others, its_errors) = answers(study), CHANGES[change](study)
    assert (abs(others - estimates) <= 0.1 * errors).all(), study.has
    np.testing.assert_allclose(its_errors, errors, 0.12, err_msg=str(study.has))


LEARNING = (
    "scale(size)",
    "center(size):income",
    "poly(size, 2)",
    "bs(size, df=4)",
    "cr(size, df=3)",
)


@settings(max_examples=4 * EXAMPLES, phases=["generate"])
@given(seed=seeds)
def test_counts_give_every_table_of_the_expanded_rows(seed):
    study = draw_study([seed, *b"counts"])
    # The counts go with the regressors, so that unweighted means and knots would be far off.
    first = study.wide.groupby("id")[f"size_{study.goods[0]}"].transform("first")
    study = study.changed(
        has=study.has | {"counts", "money"},
        wide=study.wide.assign(n=(4 * first).round().clip(1, 12).astype(int)),
        x=f"price + {LEARNING[seed % len(LEARNING)]}",
    )

    def tables(study):
        results = study.results()
        sellers = {"A": study.goods[:1], "B": study.goods[1:]}
        found = [
            results.tidy().query("not normalised"),
            results.effects("price"),
            results.optimal_prices("price", 0.6),
            results.equilibrium("price", 0.6, sellers),
        ]
        figures = np.vstack([table[["estimate", "std_error"]] for table in found]).T
        return *figures, results.goodness_of_fit().log_likelihood[0], results.fit.status

    counted, repeated = tables(study), tables(without_counts(study))
    np.testing.assert_allclose(counted[1], repeated[1], 0.12, err_msg=str(study.has))
    assert not (abs(counted[0] - repeated[0]) > np.fmax(0.05 * repeated[1], 1e-3)).any(), study.has
    assert counted[2] == pytest.approx(repeated[2], abs=0.2) and counted[3] == repeated[3]


@settings(max_examples=6 * EXAMPLES, phases=["generate"])
@given(seed=seeds)
def test_a_subgroup_is_the_fit_to_its_rows_alone(seed):
    study = draw_study([seed, *b"subgroups"], n=1500)
    wide = study.wide
    # By cluster, by agent across the clusters, and by row across the agents.
    halves = [wide.store < 12, wide.id // 30 % 2 == 0, (wide.week + wide.id // 30) % 3 == 0]
    study = study.changed(wide=wide.assign(half=halves[seed % 3]))
    table = study.results().subgroups("half").query("not contrast")
    for half, rows in study.wide.groupby("half"):
        expected = study.changed(wide=rows).results().tidy().set_index("term")
        found = table[table.half == half].set_index("term")
        columns = ["estimate", "std_error", "conf_low", "conf_high"]
        np.testing.assert_allclose(
            found[columns], expected[columns], 2e-3, 1e-3, err_msg=str(study.has)
        )


@settings(max_examples=4 * EXAMPLES, phases=["generate"])
@given(seed=seeds)
def test_tables_are_made_of_predictions(seed):
    study = draw_study(seed)
    results, new = study.results(), dearer(study)
    unchanged = results.what_if(study.frame())
    assert abs(unchanged[["estimate", "std_error"]]).max(axis=None) < 1e-8

    change = study.shares(results, new) - study.shares(results)
    table = results.what_if(study.frame(new)).set_index("outcome").estimate
    assert abs(change).max() > 0.003
    np.testing.assert_allclose(table[change.index], change, atol=1e-6)

    good, (points, weights) = min(study.goods), np.polynomial.legendre.leggauss(3)
    holding = [label for label in change.index if str(good) in label.split("+")]
    demands = [
        study.shares(results, dearer(study, (1 + point) / 2))[holding].sum() for point in points
    ]
    np.testing.assert_allclose(
        results.surplus(study.frame(new)).estimate[0], -0.1 * weights @ demands, 1e-3
    )


@settings(max_examples=3 * EXAMPLES, phases=["generate"])
@given(seed=seeds)
def test_best_prices_earn_what_they_report_and_mixed_ones_the_most(seed):
    study = draw_study(seed)
    # Each good's price stays among its observed ones, so the schemes nest only if those agree.
    prices = study.wide[study.prices]
    prices = prices.clip(prices.min().max(), prices.max().min())
    study = study.changed(has=study.has | {"money"}, wide=study.wide.assign(**prices))
    results, data, count = study.results(), study.data(), len(study.goods)
    best = {}
    for scheme in ("separate", "mixed", "size"):
        table = results.optimal_prices("price", 0.6, scheme).set_index("term").estimate
        best[scheme] = table["profit"]
        if scheme != "size":
            off = {
                term[9:-1]: value for term, value in table.items() if term.startswith("discount")
            }
            earned = bj.profit(results, data, table.to_numpy()[:count], [0.6] * count, off)
            np.testing.assert_allclose(table["profit"], earned, 1e-4)
    assert best["mixed"] >= best["separate"] * (1 - 1e-4)
    assert best["mixed"] >= best["size"] * (1 - 1e-3)
