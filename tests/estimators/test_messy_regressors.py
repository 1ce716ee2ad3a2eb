"""Outliers, trends, separation and wrong arguments give the right value, a flag or an error."""

import re

import jax
import maketables
import numpy as np
import pytest
from samples import AGENTS, MODEL, PANEL, N, arrays, dataset, rank_fit, wide_frame

import bundlejax as bj

KEY = jax.random.key(0)


def with_outlier(value, panel=False):
    drawn = arrays(1, panel=panel)
    drawn["w"][(5, 1, 1) if panel else (5, 1)] = value
    return bj.from_arrays(**drawn)


@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("value", [999, -1e6])
def test_an_outlier_moves_no_default_scale(value, panel):
    estimator = bj.max_score if panel else bj.mrc
    clean, spoiled = estimator(dataset(1, panel=panel)), estimator(with_outlier(value, panel))
    np.testing.assert_allclose(spoiled.bounds, clean.bounds, rtol=0.12)
    np.testing.assert_allclose(spoiled.tuning.spread[0, :7], clean.tuning.spread[0, :7], rtol=0.12)
    np.testing.assert_allclose(spoiled.coef, clean.coef, atol=0.35)


def test_the_papers_tuning_and_tame_data_keep_the_standard_deviation():
    for data, tuning in ((with_outlier(999), "paper"), (dataset(1), "auto")):
        spread = bj.mrc(data, tuning=tuning).tuning.spread[0, 4:6]
        np.testing.assert_allclose(spread, np.std(data.w, 0, ddof=1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [bj.lad, bj.sieve])
def test_an_outlier_hardly_moves_lad_or_the_sieve(estimator):
    # It agrees with the choice, as a genuine value would.
    value = 999 if arrays(1)["y"][5].all() else -999
    np.testing.assert_allclose(
        estimator(with_outlier(value)).coef, estimator(dataset(1)).coef, atol=0.2
    )


@pytest.mark.parametrize(
    ("column", "code"), [("habit", 999), ("income", -9999), ("display1", 9), ("price2", -9)]
)
def test_a_missing_value_code_is_named(column, code):
    frame = wide_frame()
    frame.loc[[3, 8], column] = code
    with pytest.warns(bj.BundleWarning, match=f"'{column}' holds {code} in 2 of {N} rows"):
        bj.from_frame(frame, **MODEL | {"x": "price + display"})


@pytest.mark.filterwarnings("error")
def test_ordinary_nines_are_no_codes():
    rng = np.random.default_rng(0)
    frame = wide_frame().assign(income=rng.integers(18, 100, N), habit=rng.integers(-1, 10, N))
    frame.loc[0, "income"] = 99
    assert bj.from_frame(frame, **MODEL).n_agents == N


@pytest.mark.parametrize("panel", [False, True])
def test_separation_is_flagged_and_named(panel):
    drawn = arrays(2, panel=panel)
    assert not rank_fit(bj.from_arrays(**drawn)).separated.any()
    drawn["y"] = np.maximum(drawn["y"], drawn["x"][..., 1])
    with pytest.warns(bj.BundleWarning, match="no limit on 'x2'") as seen:
        fit = rank_fit(bj.from_arrays(**drawn))
    assert seen[0].filename.endswith("samples.py"), "a warning points at the caller's line"
    assert fit.separated.tolist() == [False, True, False, False]
    traced = jax.jit(lambda drawn: bj.from_arrays(**drawn).moments.contradictions)(drawn)
    np.testing.assert_array_equal(traced, bj.from_arrays(**drawn).moments.contradictions)


def trending(seed, trend=1.5):
    """Beta and gamma are (1, 1), and each index's first regressor has the trend."""
    rng = np.random.default_rng(seed)
    x, w, s = (rng.normal(size=(AGENTS, 3, *shape)) for shape in ((2, 2), (2,), (1,)))
    x[..., 0] += trend * np.arange(-1, 2)[:, None]
    w[..., 0] += trend * np.arange(-1, 2)
    one, two = np.moveaxis(x.sum(-1) + rng.normal(size=(AGENTS, 3, 2)), -1, 0)
    choice = np.argmax([0 * one, one, two, one + two + w.sum(-1)], 0)
    return bj.from_arrays(np.stack([choice & 1, choice >> 1], -1), x, w, s)


@pytest.mark.slow
def test_adjusting_within_matches_removes_most_of_a_trends_bias():
    def bias(adjust):
        tuning = bj.Tuning(rounds=2, adjust=adjust)
        return abs(
            np.median([bj.max_score(trending(s), tuning=tuning).gamma[1] for s in range(60)]) - 1
        )

    assert bias(adjust=True) < 0.6 * bias(adjust=False)
    unrelated = [
        bj.max_score(trending(0, 0), tuning=bj.Tuning(rounds=2, adjust=a)) for a in (True, False)
    ]
    np.testing.assert_array_equal(*(fit.coef for fit in unrelated))


@pytest.mark.slow
def test_a_bias_that_the_adjustment_cannot_remove_is_flagged():
    rng = np.random.default_rng(0)
    s, x, w = rng.normal(size=(500, 1)), rng.normal(size=(500, 2, 2)), rng.normal(size=(500, 2))
    x[..., 0] += s
    x[..., 1] = 0.5 * x[..., 1] + s**2
    data = bj.from_arrays(x.sum(-1) - 3 * s**2 + 1 + 0.5 * rng.normal(size=(500, 2)) > 0, x, w, s)
    with pytest.warns(bj.BundleWarning, match="it is biased"):
        fit = bj.mrc(data, tuning=bj.Tuning(order=2, bandwidth=1.0))
    assert fit.status & bj.Status.BIASED and fit.beta[1] < 0.5


def test_period_dummies_are_named():
    data = bj.from_frame(wide_frame(panel=True), **PANEL | {"s": "C(week)"})
    with pytest.raises(bj.DataError, match=r"matches C\(week\) exactly.*sieve"):
        bj.max_score(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": None}, "x is empty"),
        ({"x": np.ones((N, 2))}, "x must be a formula.*ndarray"),
        ({"s": np.ones(N)}, "s must be a formula"),
        ({"y": np.ones((N, 2))}, "y must be a name"),
        ({"weights": np.ones(N)}, "weights must be the name of one column"),
        ({"id": ["id", "week"]}, "id must be the name of one column.*ngroup"),
        ({"x": "price + lag(price)"}, r"^lag\(price\) follows the order of the rows"),
        ({"w": "season + habit.shift()"}, "follows the order of the rows"),
    ],
)
def test_a_wrong_argument_is_named(change, message):
    with pytest.raises(bj.DataError, match=message):
        bj.from_frame(wide_frame(), **MODEL | change)


def test_s_in_every_index_needs_a_w_under_lad():
    with pytest.raises(bj.DataError, match="has no w"):
        bj.lad(bj.from_arrays(**arrays() | {"w": None}), s_enters="all")


def test_a_change_of_precision_is_named():
    fit = rank_fit(dataset())
    with jax.enable_x64(), pytest.raises(bj.DataError, match="jax_enable_x64"):
        bj.bootstrap(KEY, fit, dataset(), 16)


def test_results_stand_in_for_their_fit_and_draws():
    data = dataset()
    results = bj.estimate(data, replicates=16, test=False, tuning="paper")
    np.testing.assert_array_equal(bj.confint(results), bj.confint(results.draws))
    np.testing.assert_array_equal(bj.bootstrap(KEY, results, data, 16).coef, results.draws.coef)
    with pytest.raises(TypeError, match="Run bootstrap first"):
        bj.confint(results.fit)


def test_maketables_gets_escaped_names():
    frame = wide_frame().rename(columns=lambda name: re.sub("([12])$", r"_tv_\1", name))
    frame = frame.assign(**{"r&d_%": frame.habit, "re_gion": ["a_1", "b_2"] * (N // 2)})
    model = {
        "x": dict.fromkeys(["tv_1", "tv_2"], "price + display"),
        "w": "season:`r&d_%` + C(re_gion)",
    }
    results = bj.estimate(bj.from_frame(frame, ["tv_1", "tv_2"], "y", **model), replicates=0)
    latex = maketables.ETable([results]).make(type="tex")
    assert r"r\&d\_\%" in latex and r"b\_2" in latex and not re.findall(r"\w(?<!\\)_\w", latex)
