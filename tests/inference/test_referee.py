"""Robust intervals, covariances, hypotheses, subgroups and robustness."""

import dataclasses

import jax
import jax.numpy as jnp
import maketables
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from samples import logit_results, market_frame
from scipy import stats
from scipy.special import softmax

import bundlejax as bj
from benchmarks.support import studies
from bundlejax.inference.intervals import Ratios

GOODS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


@given(st.integers(0, 10**6), st.sampled_from([0.1, 1.0, 2.5, 10.0]))
def test_fiellers_set_is_the_ratios_that_a_test_keeps(seed, strength):
    rng = np.random.default_rng(seed)
    (top, bottom), root = strength * rng.normal(size=2), rng.normal(size=(2, 2)) / 2
    bottom = abs(bottom)
    moves = (root[:, :1] - top / bottom * root[:, 1:]) / bottom
    ends = (
        top / bottom
        + Ratios.of(np.array([top / bottom]), moves, root[:, 1:] / bottom).offsets(0.95, None)[:, 0]
    )
    grid = np.tan(np.linspace(-1, 1, 200_001)[1:-1] * np.pi / 2)
    errors = np.linalg.norm(root[:, :1] - grid * root[:, 1:], axis=0)
    kept = abs(top - grid * bottom) <= stats.norm.isf(0.025) * errors
    if np.isfinite(ends).all():
        np.testing.assert_allclose(np.arctan(ends), np.arctan(grid[kept][[0, -1]]), atol=1e-4)
    else:  # The ray on the far side belongs to the other sign of the denominator.
        assert kept[0] and kept[-1]
        edges = grid[np.flatnonzero(np.diff(kept))]
        if np.isfinite(ends).any():
            assert abs(np.arctan(abs(ends).min()) - np.arctan(abs(edges))).min() < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sieve", "link": "logit"},
        {"method": "mrc"},
        {"method": "mrc", "match": "indices"},
    ],
    ids=str,
)
def test_a_weak_scale_gives_an_unbounded_interval_everywhere(options, tmp_path):
    weak, strong = (
        bj.estimate(studies.weak_scale(0, 600, 2, first)[0], replicates=199, **options)
        for first in (0.01, 0.8)
    )
    row = weak.tidy().iloc[1]
    assert row.conf_high == np.inf and row.conf_low > 1 and row.p_value < 1e-4
    text = " ".join(weak.summary().split())
    assert (
        text.count("'x1' is within three standard errors of zero") == 1
        and "inf{]}" in weak.to_latex()
    )
    assert "weak scale" in maketables.ETable([weak]).make(type="tex")
    np.testing.assert_allclose(jax.jit(bj.confint)(weak.draws), bj.confint(weak), 1e-2)
    weak.save(tmp_path / "weak.bjx")
    pd.testing.assert_frame_equal(bj.load(tmp_path / "weak.bjx").tidy(), weak.tidy())
    with pytest.warns(bj.BundleWarning, match="may be unbounded"):
        assert abs(weak.wtp("x1")[["conf_low", "conf_high"]]).max(axis=None) == np.inf
    assert np.isfinite(weak.plot("coefficients").axes[0].get_xlim()).all() and weak.plot()
    pyplot.close("all")

    usual, robust = (
        np.diff(bj.confint(strong, interval=kind))[1, 0] for kind in ("calibrated", "robust")
    )
    assert 0.9 < robust / usual < 1.25 and "three standard" not in strong.summary()


def sandwich(frame, cluster):
    """The logit's ratios and their covariance, written out."""
    own = [frame[[f"{name}_a", f"{name}_b"]].to_numpy() @ GOODS.T for name in ("price", "size")]
    constants = np.broadcast_to(np.c_[GOODS, GOODS.prod(1)], (len(frame), 4, 3))
    z, b = (
        np.concatenate(
            [np.stack(own, -1), frame.income.to_numpy()[:, None, None] * GOODS, constants], -1
        ),
        np.zeros(7),
    )
    for _ in range(20):
        p = softmax(z @ b, 1)
        centred = z - np.einsum("nd,ndk->nk", p, z)[:, None]
        scores, information = (
            centred[frame.index, frame.y_a + 2 * frame.y_b],
            np.einsum("nd,ndk,ndl->kl", p, centred, centred),
        )
        b = b + np.linalg.solve(information, scores.sum(0))
    sums = pd.DataFrame(scores).groupby(cluster).sum().to_numpy()
    slopes = np.c_[b[1:4] / b[0] ** 2, np.eye(3, 6) / -b[0]] @ np.linalg.inv(information)
    return b[1:4] / -b[0], slopes @ sums.T @ sums @ slopes.T * len(sums) / (len(sums) - 1)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_covariance_and_walds_test_are_the_logits(cluster):
    frame = market_frame(3000).assign(town=lambda f: f.index % 100)
    results = logit_results(frame, s="income", cluster=cluster)
    ratios, covariance = sandwich(frame, frame[cluster] if cluster else frame.index)
    found = results.vcov()
    np.testing.assert_allclose(np.diag(found), results.tidy().std_error.fillna(0) ** 2, 1e-6)
    np.testing.assert_allclose(found.iloc[1:, 1:], covariance, 0.01, 0.003 * covariance.max())

    def nulls(b):
        return {"gap": b["income[a]"] - b["income[b]"], "size": b["size"] - 0.4}

    contrast, test = (
        np.array([[0, 1, -1], [1, 0, 0]]),
        results.hypotheses(nulls, joint=True).iloc[0],
    )
    values = contrast @ ratios - [0, 0.4]
    variance = contrast @ covariance @ contrast.T
    statistic = values @ np.linalg.solve(variance, values)
    p = stats.f.sf(statistic * 98 / 99 / 2, 2, 98) if cluster else stats.chi2.sf(statistic, 2)
    np.testing.assert_allclose(test, [statistic, 2, p], 0.02)
    np.testing.assert_allclose(results.hypotheses(nulls).std_error, np.diag(variance) ** 0.5, 0.01)
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    np.testing.assert_allclose(
        results.hypotheses(lambda b: b["size"]).loc[0, columns].tolist(),
        results.tidy().loc[1, columns].tolist(),
        1e-5,
    )
    assert (
        results.hypotheses(lambda b: nulls(b) | {"twice": 2 * nulls(b)["gap"]}, joint=True).df[0]
        == 2
    )
    with pytest.raises(bj.DataError, match="Did you mean 'size'"):
        results.hypotheses(lambda b: b["sise"])


@pytest.mark.parametrize(
    "options", [{}, {"instruments": {"price": "cost"}}], ids=["plain", "instruments"]
)
def test_subgroups_are_fits_of_their_own_rows(options):
    frame = market_frame(3000).eval("urban = 1 * (store < 12)")
    frame = frame.assign(
        cost_a=frame.price_a + frame.weight, cost_b=frame.price_b - frame.income**2
    )
    table = logit_results(frame, s="income + urban", **options).subgroups("urban")
    own = [
        logit_results(rows, s="income", **options).tidy().set_index("term")
        for _, rows in frame.groupby("urban")
    ]
    for value, expected in enumerate(own):
        found = table[(table.urban == value) & ~table.contrast].set_index("term")
        np.testing.assert_allclose(
            found.loc[expected.index, ["estimate", "std_error"]],
            expected[["estimate", "std_error"]],
            0.01,
        )
        assert found.estimate.filter(like="urban").isna().all()
    gap = table[table.contrast].set_index("term").loc["size"]
    sizes = np.array([one.loc["size", ["estimate", "std_error"]] for one in own], float)
    np.testing.assert_allclose(
        [gap.estimate, gap.std_error],
        [sizes[1, 0] - sizes[0, 0], np.hypot(*sizes[:, 1])],
        0.01,
        1e-3,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sieve", "link": "logit"},
        {"method": "mrc"},
        {"method": "mrc", "match": "indices"},
    ],
    ids=str,
)
def test_subgroups_that_share_clusters_share_their_errors(options):
    frame = market_frame(600).rename_axis("person").reset_index()
    twins = pd.concat([frame.assign(wave=wave) for wave in (1, 2)], ignore_index=True)
    data = bj.from_frame(twins, ["a", "b"], x="price + size", cluster="person")
    table = bj.estimate(data, replicates=99, **options).subgroups("wave").query("term == 'size'")
    assert table.estimate.iloc[2] == 0 and table.std_error.iloc[2] < 0.01 * table.std_error.iloc[0]


@pytest.mark.extended
def test_linear_rank_draws_share_their_errors_too():
    data = studies.weak_scale(0, 1000, 3, 0.8)[0]
    twins = bj.from_arrays(
        *(np.concatenate([part, part]) for part in (data.y, data.x)),
        cluster=np.tile(range(1000), 2),
    )
    results = bj.estimate(twins, replicates=99, refit="linear")
    table = results.subgroups(np.repeat([0, 1], 1000)).query("term == 'x2'")
    assert table.estimate.iloc[2] == 0 and table.std_error.iloc[2] < 0.01 * table.std_error.iloc[0]


@pytest.mark.extended
def test_groups_with_different_refits_share_their_errors():
    data = studies.weak_scale(0, 1000, 3, 0.8)[0]
    rows = np.r_[np.arange(1000), np.arange(120)]
    y, x = np.asarray(data.y), np.asarray(data.x)
    large, small = (bj.estimate(bj.from_arrays(y[:n], x[:n]), replicates=99) for n in (1000, 120))
    assert (large.draws.refit, small.draws.refit) == ("linear", "local")
    results = bj.estimate(bj.from_arrays(y[rows], x[rows], cluster=rows), replicates=99)
    errors = results.subgroups(np.arange(1120) >= 1000).query("term == 'x2'").std_error.to_numpy()
    # A part of a sample errs in the direction of the whole.
    assert abs(errors[1] - errors[0]) < errors[2] < np.hypot(*errors[:2])


def test_subgroups_keep_their_counts_and_sensitivity():
    frame = market_frame(3000).eval("urban = 1 * (store < 12)").eval("n = 1 + store % 5")

    def fitted(rows, s):
        data = bj.from_frame(rows, ["a", "b"], x="price + size", s=s, counts="n")
        return bj.estimate(data, "sieve", 99, link="logit", money="price", sensitivity=s)

    table = fitted(frame, "income + urban").subgroups("urban").query("urban == 1 and ~contrast")
    expected = fitted(frame.query("urban == 1"), "income").tidy().set_index("term")
    figures = ["estimate", "std_error"]
    found = table.set_index("term").loc[expected.index, figures]
    np.testing.assert_allclose(found, expected[figures], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "setting", "other"),
    [
        ({"method": "sieve", "link": "normal"}, "logit link", {"method": "sieve", "link": "logit"}),
        ({"method": "mrc", "match": "indices"}, "sieve", {"method": "sieve"}),
        (
            {"method": "lad", "first_stage": bj.KernelRegression()},
            "bandwidth x 2",
            {"method": "lad", "first_stage": bj.KernelRegression(factor=2)},
        ),
    ],
    ids=["sieve", "indices", "lad"],
)
def test_each_estimator_has_its_own_robustness_table(options, setting, other):
    data = studies.weak_scale(0, 300, 2, 0.8)[0]
    table = bj.estimate(data, replicates=0, **options).robustness()
    found = table.query("term == 'x2'").set_index("setting").estimate
    expected = float(bj.estimate(data, replicates=0, **other).fit.coef[1])
    assert found[setting] == pytest.approx(expected, rel=1e-4)
    assert found["fitted"] != pytest.approx(expected, rel=1e-4) and found.notna().all()


def test_robustness_refits_under_each_setting():
    data = studies.weak_scale(0, 600, 2, 0.8)[0]
    results = bj.estimate(data, replicates=99)
    table = results.robustness().query("term == 'x2'").set_index("setting")
    halved = bj.estimate(
        data, replicates=99, tuning=bj.Tuning(bandwidth=results.fit.tuning.bandwidth / 2)
    ).tidy()
    assert table.index.tolist() == [
        "fitted",
        "bandwidth x 0.5",
        "bandwidth x 2",
        "kernel of order 2",
    ]
    np.testing.assert_allclose(
        table.loc["bandwidth x 0.5", ["estimate", "std_error"]].tolist(),
        halved.loc[1, ["estimate", "std_error"]].tolist(),
        1e-5,
    )
    assert len(results.plot("robustness").axes[0].get_yticks()) == 4
    pyplot.close("all")


@pytest.mark.extended
def test_an_own_score_has_subgroups_and_robustness():
    rng = np.random.default_rng(0)
    x, half = rng.normal(size=(600, 2)), np.arange(600) % 2
    rows = {"x": x, "y": x[:, 0] + (0.5 + half) * x[:, 1] + rng.normal(size=600), "half": half}

    def term(one, other):
        return jnp.sign(one["y"] - other["y"]), one["x"] - other["x"]

    results = bj.estimate(bj.sum_over_pairs(term, rows), replicates=99)
    table = results.subgroups("half").dropna()
    alone = bj.maximise(bj.sum_over_pairs(term, jax.tree.map(lambda a: a[half == 1], rows)))
    assert table.estimate.iloc[1] == pytest.approx(float(alone.coef[1]), 1e-3)
    assert 0.3 < table.conf_low.iloc[2] < 1 < table.conf_high.iloc[2]
    assert results.robustness().setting.unique().tolist() == ["fitted", "smoothed"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_matching_on_indices_has_a_criterion_and_its_own_name():
    results = bj.estimate(studies.weak_scale(0, 3000, 2, 0.8)[0], replicates=99, match="indices")
    grid, distance = results.plot("profile").axes[0].lines[0].get_data()
    assert abs(grid[distance.argmin()] - results.fit.coef[1]) < results.tidy().std_error[1]
    assert min(distance[0], distance[-1]) > 6
    assert "mrc (indices)" in maketables.ETable([results]).make(type="tex")
    pyplot.close("all")


def test_a_series_of_groups_follows_its_index():
    frame = market_frame()
    data = bj.from_frame(frame.sort_values("income"), ["a", "b"], x="price + size")
    results = bj.estimate(data, "sieve", link="logit")
    by_name, by_series = (results.subgroups(by).estimate for by in ("plan", frame.plan))
    np.testing.assert_array_equal(by_series, by_name)
    with pytest.raises(bj.DataError, match="does not label the fitted rows"):
        results.subgroups(frame.plan.set_axis(frame.index + 1))


@pytest.mark.slow
def test_a_robust_interval_searches_and_allows_for_turns_out_of_its_reach():
    weak = studies.weak_scale(3, 600, 5, 1e-9)[0]
    # Replicates that never turn toward the first regressor must not make it look strong.
    draws = bj.estimate(weak, "mrc", 49, interval="robust").draws
    assert draws.refit == "local"
    coef = np.array(draws.coef)
    coef[:, 0] = draws.estimate[0]
    coef[:, 1:] *= np.linalg.norm(draws.estimate[1:]) / np.linalg.norm(coef[:, 1:], axis=1)[:, None]
    stuck = dataclasses.replace(draws, coef=coef)
    assert np.isinf(bj.confint(stuck, interval="robust")[1]).any()
    assert np.isfinite(
        bj.confint(dataclasses.replace(stuck, refit="global"), 0.95, "robust")[1]
    ).all()
