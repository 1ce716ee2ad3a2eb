"""The paper's estimators on real tables, with rare purchases and prices that vary by week."""

import jax
import numpy as np
import pytest

import bundlejax as bj
from examples import grocery

pytestmark = pytest.mark.slow

X = "log(price) + display + feature"


@pytest.fixture(scope="module")
def table():
    return grocery.build_table()


def test_the_example_builds_its_tables(table):
    cross, panel = grocery.cross_section(table), grocery.panel(table)
    assert cross.n_agents > 1500 and panel.n_periods == 51
    assert table.price_dogs.median() == pytest.approx(1, abs=0.1)
    assert 0.01 < (table.y_dogs & table.y_buns).mean() < 0.1


@pytest.mark.extended
def test_the_panel_has_one_answer_whose_intervals_hold_its_rivals(table):
    data = grocery.panel(table, X)
    results = bj.estimate(data, replicates=199, test=False)
    assert results.fit.certified
    other_key = bj.max_score(data, key=jax.random.key(1))
    np.testing.assert_array_equal(other_key.coef, results.fit.coef)
    low, high = bj.confint(results).T
    for seed in range(4):
        rival = bj.max_score(data, optimizer="evolution", key=jax.random.key(seed)).coef
        assert ((low <= rival) & (rival <= high)).all()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("method", "is_panel"), [("mrc", False), ("max_score", True), ("lad", False), ("lad", True)]
)
def test_three_regressors_for_a_good_and_one_for_the_bundle(method, is_panel, table):
    data = (grocery.panel if is_panel else grocery.cross_section)(table, X, "w_cookout")
    results = bj.estimate(data, method, 32)
    found = results.tidy().set_index("term")
    assert found.normalised.tolist() == [True, False, False, True]
    assert found.estimate["log(price)"] == -1
    # Other cookout goods go with the bundle, though these data hardly settle that sign.
    assert found.conf_high["w_cookout"] == 1
    assert (found.std_error[["display", "feature"]] > 0).all()
    assert 0 < results.test.pvalue <= 1
