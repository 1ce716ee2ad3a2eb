"""The paper's formulas against their literal forms, and the tricks for speed against them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import dataset, of_widths

from bundlejax import paper
from bundlejax.estimators.lad.loss import PatternSum, inside, pattern_gains
from bundlejax.model.coefficients import model_of
from bundlejax.search.criterion import PairTerms


def changes_of(indices):
    return [paper.IndexChange(falls=index <= 0, rises=index >= 0) for index in indices]


@pytest.mark.parametrize("is_inside", list(itertools.product([False, True], repeat=3)))
def test_lads_loss_is_the_literal_one_for_every_sign_and_tie(is_inside):
    indices = np.array(list(itertools.product([-1, 0, 1], repeat=3))).T[:, :, None]
    dp = np.linspace(-1, 1, 9)
    turned = np.where(is_inside, 1, -1)[:, None, None] * indices
    plus = 1 * (turned >= 0).all(0)
    minus = 1 * (turned <= 0).all(0)
    literal = (abs(plus - dp) + abs(minus + dp) - 1) * (plus + minus)
    np.testing.assert_array_equal(
        paper.lad_choice_loss(is_inside, changes_of(indices), dp), literal
    )


@given(seed=st.integers(0, 999), goods=st.sampled_from([2, 3]))
def test_the_searchs_patterns_lose_what_the_formula_does(seed, goods):
    rng = np.random.default_rng(seed)
    model = model_of(dataset(goods=goods).layout, "goods")
    indices = list(rng.normal(size=(len(model.indices), 4000)))
    dp = rng.uniform(-1, 1, (model.layout.n_choices, 4000))
    expected = sum(
        paper.lad_choice_loss(inside(model, choice), changes_of(indices), change)
        for choice, change in enumerate(dp)
    )
    terms = PairTerms(pattern_gains(model, dp, np.ones(4000)), ())
    assert expected.any()
    np.testing.assert_allclose(
        -PatternSum(None, None, model).contribution(terms, indices), expected
    )


def test_only_a_cross_sections_bundle_score_matches_estimates():
    layout = of_widths(3, 2, False).layout
    assert paper.goods_score_matching(layout, 0) == ([1, 2], [])
    assert paper.bundle_score_matching(layout, 2) == ([], [0, 1])
    assert paper.panel_score_matching(layout, 2) == ([0, 1], [])


def test_numerical_weights_give_the_papers_criterion():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=50)
    drawn = rng.integers(50, size=50)
    expected = parts.mean() + np.sqrt(3.0) * (parts[drawn].mean() - parts.mean())
    weights = paper.numerical_weights(np.bincount(drawn, minlength=50), 3.0)
    assert (weights * parts).mean() == pytest.approx(expected)


@pytest.mark.parametrize(("not_positive", "finds_an_effect"), [(48, True), (50, False)])
def test_the_test_finds_an_effect_where_the_lower_quantile_is_positive(
    not_positive, finds_an_effect
):
    scores = np.arange(1.0, 1000) - not_positive
    assert (paper.interaction_p_value(scores) < 0.05) == finds_an_effect
