"""An age and its square give the answers of the centred pair, whose span is the same."""

import functools

import numpy as np
import oracle
import pytest

import bundlejax as bj

CURVE = -1.5
SMOOTHED_MRC = functools.partial(bj.mrc, optimizer="smoothed")
SMOOTHED_SCORE = functools.partial(bj.max_score, optimizer="smoothed")


def drawn(lead, origin):
    """Choices, and `(*lead, 2, 3)` regressors: a price, an age from `origin`, and its square."""
    rng = np.random.default_rng(0)
    price, age = 2 * rng.normal(size=(*lead, 2)), rng.uniform(-1.5, 1.5, (*lead, 2))
    y = 1 - price + 0.5 * age + CURVE * age**2 > rng.logistic(0, 0.5, price.shape)
    return y, np.stack([price, age + origin, (age + origin) ** 2], -1)


def data_of(lead, origin):
    return bj.from_arrays(*drawn(lead, origin))


def score_of(lead, origin):
    y, x = drawn(lead, origin)
    rows = {"y": y[:, 0], "x": np.c_[x[:, 0], np.ones(len(y))]}
    return bj.sum_over_rows(lambda row: (2 * row["y"] - 1, row["x"]), rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "build", "lead"),
    [
        (SMOOTHED_MRC, data_of, (1500,)),
        (SMOOTHED_SCORE, data_of, (3000, 3)),
        pytest.param(bj.mrc, data_of, (5000,), marks=pytest.mark.extended),
        pytest.param(bj.lad, data_of, (1500,), marks=pytest.mark.extended),
        pytest.param(
            functools.partial(bj.maximise, optimizer="smoothed"),
            score_of,
            (4000,),
            marks=pytest.mark.extended,
        ),
    ],
    ids=["smoothed mrc", "smoothed max_score", "mrc", "lad", "own score"],
)
def test_the_square_has_the_coefficient_of_the_centred_one(estimator, build, lead):
    centred, shifted = (estimator(build(lead, origin)) for origin in (0, 6))
    assert int(shifted.status) == 0
    np.testing.assert_allclose(shifted.coef[2], centred.coef[2], atol=0.15)
    np.testing.assert_allclose(shifted.coef[2], CURVE, atol=0.25)


def test_smoothing_is_relative_to_what_matching_leaves_of_the_index():
    y, x = drawn((120,), 6)
    x[:, 1, 0] += 2 * x[:, 0, 0]
    beta = np.array([-1, 18.5, CURVE])
    weights, changes = oracle.goods_terms(oracle.sample(y, x))
    centred = x - x.mean(0)
    unexplained = [np.linalg.lstsq(centred[:, 1 - j], centred[:, j] @ beta)[1] for j in (0, 1)]
    size = np.sqrt(2 * np.mean(unexplained) / len(y))
    expected = weights @ np.tanh(changes @ beta / (0.5 * size))
    found = bj.criteria.goods_score(beta, bj.from_arrays(y, x), tuning="paper", smoothing=0.5)
    np.testing.assert_allclose(found, expected, 0.01)


@pytest.mark.slow
def test_the_default_bounds_hold_a_coefficient_that_its_square_offsets():
    origin = 40
    fit = SMOOTHED_MRC(data_of((1500,), origin))
    assert fit.bounds[1][1] > 0.5 - 2 * CURVE * origin


@pytest.mark.slow
def test_what_is_too_collinear_to_search_is_named_and_saved(tmp_path):
    with pytest.warns(bj.BundleWarning, match="'x2'.*'x3'.* nearly collinear.* Centre"):
        results = bj.estimate(data_of((1500,), 200), optimizer="smoothed", replicates=0)
    assert int(results.fit.status) & bj.Status.ROUNDING
    results.save(tmp_path / "fit.bjx")
    assert "nearly collinear" in str(bj.load(tmp_path / "fit.bjx").summary())
