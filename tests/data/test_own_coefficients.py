"""Each good with its own regressors and coefficients."""

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from samples import MODEL, PANEL, PAPER, arrays, assert_same_data, long_frame, rank_fit, wide_frame

import bundlejax as bj

pytestmark = pytest.mark.slow

KEY = jax.random.key(7)
BETA = {0: np.array([-1, 0.4]), 1: np.array([1, -0.8]), 2: np.array([-1.0])}
OWN = {"1": "log(price) + display", "2": "log(price) + speed"}


def own_arrays(**options):
    """The third good has one regressor, and the others two."""
    drawn = arrays(1, **options)
    x = np.moveaxis(drawn["x"], -2, 0)
    return drawn | {"x": {good: values[..., : len(BETA[good])] for good, values in enumerate(x)}}


@pytest.mark.parametrize(("panel", "goods"), [(False, 2), (True, 2), (False, 3)])
def test_criteria_equal_the_literal_formulas(panel, goods):
    drawn = own_arrays(panel=panel, goods=goods)
    data, sample = bj.from_arrays(**drawn), oracle.sample(**drawn)
    flat = np.concatenate([BETA[good] for good in range(goods)])
    terms = [oracle.goods_terms(sample, goods=[good]) for good in range(goods)]
    expected = sum(oracle.score(one, BETA[good]) for good, one in enumerate(terms))
    assert bj.criteria.goods_score(flat, data, tuning="paper") == pytest.approx(expected, rel=2e-3)

    gammas = dict.fromkeys(sample.w, np.array([1, 0.6]))
    gamma = np.concatenate(list(gammas.values()))
    expected = sum(
        oracle.score(oracle.bundle_terms(sample, bundle, BETA, gammas), gammas[bundle])
        for bundle in gammas
    )
    found = bj.criteria.bundle_score(gamma, data, beta=flat, tuning="paper")
    assert found == pytest.approx(expected, rel=2e-3)

    chances = np.random.default_rng(0).dirichlet(np.ones(2**goods), len(sample.y))
    rho = {(good,): np.array([0.3 * good - 0.2]) for good in range(goods)}
    coef = np.concatenate([flat, gamma, *rho.values()])
    expected = oracle.lad_loss(sample, chances, BETA, gammas, rho)
    assert bj.criteria.lad_loss(coef, data, chances) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("panel", [False, True])
def test_each_good_is_swept_exactly(panel):
    drawn = own_arrays(panel=panel)
    fit, sample = rank_fit(bj.from_arrays(**drawn)), oracle.sample(**drawn)
    assert fit.certified and fit.names == ("x1[1]", "x2[1]", "x1[2]", "x2[2]", "w1", "w2")
    for good, beta in enumerate(np.reshape(fit.beta, (2, 2))):
        terms = oracle.goods_terms(sample, goods=[good])
        assert oracle.score(terms, beta) == pytest.approx(oracle.enumerate_best(terms), rel=1e-5)
        assert fit.criterion[good] == pytest.approx(oracle.score(terms, beta), rel=1e-3)


@pytest.mark.parametrize(("method", "n"), [("mrc", 1500), ("max_score", 6000), ("lad", 700)])
def test_different_coefficients_are_recovered(method, n):
    rng = np.random.default_rng(0)
    lead = (n, 3) if method == "max_score" else (n,)
    x = {good: rng.normal(size=(*lead, 2)) for good in (0, 1)}
    one, two = (2 * x[good] @ BETA[good] + rng.logistic(size=lead) / 2 for good in x)
    choice = np.argmax([0 * one, one, two, one + two + 1], 0)
    fit = getattr(bj, method)(bj.from_arrays(np.stack([choice & 1, choice >> 1], -1), x))
    np.testing.assert_allclose(fit.beta, np.r_[BETA[0], BETA[1]], atol=0.15)


def test_inference_tables_plots_and_files_take_them(tmp_path):
    data = bj.from_arrays(**own_arrays())
    results = bj.estimate(data, replicates=16, sign=(-1, "auto", 1), **PAPER)
    assert results.tidy().parameter.tolist() == ["beta"] * 4 + ["gamma"] * 2
    assert results.draws.normalised == (True, False) * 3 and (results.draws.coef[:, 0] == -1).all()
    assert results.test.pvalue < 0.2 and "beta[2]: " in results.summary()
    assert [axes.get_xlabel() for axes in results.plot("profile").axes] == ["x2[1]", "x2[2]", "w2"]
    results.save(tmp_path / "own.bjx")
    assert bj.load(tmp_path / "own.bjx").summary() == results.summary()


@pytest.mark.parametrize("panel", [False, True])
def test_wide_and_long_frames_equal_their_arrays(panel):
    frame = wide_frame(panel=panel).rename(columns={"display2": "speed"})
    model = (PANEL if panel else MODEL | {"id": "id"}) | {"x": OWN}
    data, drawn = bj.from_frame(frame, **model), arrays(panel=panel)
    assert data.layout.x_names == ("log(price)[1]", "display[1]", "log(price)[2]", "speed[2]")
    for good in (0, 1):
        np.testing.assert_allclose(data.x[good], drawn["x"][..., good, :], atol=1e-6)
    suffixed = frame.rename(columns={"speed": "speed_2"})
    assert_same_data(data, bj.from_frame(suffixed.assign(speed=0), **model))
    # Each good lacks the other's attribute.
    long = long_frame(frame.assign(display2=np.nan))
    long.loc[long.item == 1, "speed"] = np.nan
    assert_same_data(data, bj.from_frame(long, good="item", **model))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"1": "price"}, "no regressors for the good '2'"),
        ({"1": "price", "2": "price", "3": "price"}, "'3', which is not a good"),
        ({"1": "price", "2": "price + sped"}, "'sped'"),
        ({"1": "price + week", "2": "price"}, r"'week\[1\]' is constant"),
        ({"1": "price + id", "2": "price + id"}, "in two indices"),
    ],
)
def test_faults_are_named(x, message):
    with pytest.raises(bj.DataError, match=message):
        bj.from_frame(wide_frame(), **MODEL | {"x": x})


def test_discrete_names_one_good_or_all():
    frame, model = wide_frame(), MODEL | {"x": dict.fromkeys("12", "price + display")}
    for name, expected in (("display", []), ("display[1]", [3])):
        data = bj.from_frame(frame, **model, discrete={name: False})
        assert np.flatnonzero(data.discrete).tolist() == expected


def test_a_large_category_is_matched_as_its_dummies_are():
    drawn = arrays(2)
    level = np.random.default_rng(0).permutation(np.arange(120) % 10)
    drawn["s"] = np.c_[drawn["s"], pd.get_dummies(level, drop_first=True, dtype=float)]
    data = bj.from_arrays(**drawn)
    assert data.dummy_groups == (tuple(range(7, 16)),)
    expected = oracle.score(oracle.goods_terms(oracle.sample(**drawn)), [-1, 0.7])
    found = bj.criteria.goods_score([-1, 0.7], data, tuning="paper")
    assert found == pytest.approx(expected, rel=1e-3)
