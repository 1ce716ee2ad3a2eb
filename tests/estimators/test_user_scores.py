"""Users' own scores against the literal sums, and through everything that takes a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import KEY, arrays

import bundlejax as bj
from benchmarks.monte_carlo.scores import Cell, draw, manski, ranks
from bundlejax.data.container import with_padded_sizes
from bundlejax.data.design import unit_counts
from bundlejax.estimators.rank import user_estimator
from bundlejax.estimators.rank.user_terms import user_plan
from bundlejax.search.curvature import population_hessian

pytestmark = pytest.mark.slow
N, KINDS = 90, ("rows", "pairs", "within")


def drawn(seed, size=2):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, size))
    return {"y": 1.0 * (x.sum(1) + 0.5 * rng.logistic(size=N) > 0), "x": x}, rng.permutation(N) // 4


def score_of(kind, rows, group, **options):
    if kind == "rows":
        return bj.sum_over_rows(manski, rows, **options)
    return bj.sum_over_pairs(ranks, rows, within=group if kind == "within" else None, **options)


def literal(kind, rows, group, counts=1):
    y, x, counts = rows["y"], rows["x"], counts * np.ones(N)
    if kind == "rows":
        return (2 * y - 1) * counts, x
    i, m = np.triu_indices(N, 1)
    return (y[i] - y[m]) * (
        counts[i] * counts[m] if kind == "pairs" else counts[i] * (group[i] == group[m])
    ), x[i] - x[m]


def counts_by_row(score, replicates):
    data = with_padded_sizes(score._data)
    counts = unit_counts(jax.random.key_data(KEY), np.arange(replicates), data)
    return counts[:, np.asarray(data.unit)[np.argsort(data.origin[:N, 0])]]


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 999))
def test_the_score_and_its_maximum_equal_the_literal_ones(kind, seed):
    rows, group = drawn(seed)
    score, terms = score_of(kind, rows, group), literal(kind, rows, group)
    assert score([1, 0.3]) == oracle.score(terms, [1, 0.3])
    fit = bj.maximise(score, bounds=(-5, 5))
    assert fit.certified and fit.criterion[0] == oracle.score(
        terms, fit.coef
    ) == oracle.enumerate_best(terms)


@pytest.mark.parametrize("within", [None, [7, 7, 7]])
def test_a_pair_is_taken_once_with_its_earlier_row_first(within):
    score = bj.sum_over_pairs(
        lambda one, other: (one * 10 + other, jnp.ones(1)), np.array([3, 1, 2]), within=within
    )
    assert score([1]) == 31 + 32 + 12


@pytest.mark.extended
@pytest.mark.parametrize("kind", KINDS)
def test_the_smoothed_score_has_the_right_gradients(kind):
    (rows, group), rng = drawn(0), np.random.default_rng(1)

    def smoothed(coef, x):
        return score_of(kind, rows | {"x": x}, group)(coef, 0.3)

    point = (np.float32([1, 0.6]), rows["x"].astype(np.float32))
    slopes = jax.jit(jax.grad(smoothed, (0, 1)))(*point)
    for moves in ([np.float32([0, 1]), 0], [0, rng.normal(size=(N, 2))]):
        up, down = (
            smoothed(*(p + h * m for p, m in zip(point, moves, strict=True)))
            for h in (0.003, -0.003)
        )
        along = sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True))
        assert along == pytest.approx(float(up - down) / 0.006, rel=0.03)


def test_the_papers_goods_score_through_the_public_interface():
    sample = arrays(1, k=3)
    data = bj.from_arrays(**sample)
    fit = bj.mrc(
        data, tuning=bj.Tuning(2, 1.5, rule="paper"), optimizer="certified", bounds=(-5, 5)
    )
    x, y, rest = sample["x"], sample["y"], np.hstack([sample["w"], sample["s"]])
    matched = np.stack([np.hstack([x[:, 1 - good], rest]) for good in (0, 1)])
    widths = np.where(np.arange(7) == 1, 1e-6, 1.5 * matched.std(1, ddof=1))
    heights = np.delete(1 / (widths * np.sqrt(2 * np.pi)), 1, 1).prod(1)
    rows = {
        "y": y.T.ravel(),
        "x": np.vstack(x.swapaxes(0, 1)),
        "matched": np.vstack(matched / widths[:, None]),
        "height": np.repeat(heights, len(y)),
    }

    def term(i, m):
        kernel = i["height"] * jnp.exp(-((i["matched"] - m["matched"]) ** 2).sum() / 2)
        return 2 * kernel * (i["y"] - m["y"]), i["x"] - m["x"]

    own = bj.maximise(
        bj.sum_over_pairs(term, rows, within=np.repeat([0, 1], len(y))),
        optimizer="certified",
        bounds=(-5, 5),
    )
    np.testing.assert_allclose(own.coef, fit.beta, atol=1e-3)
    assert own.criterion[0] == pytest.approx(float(fit.criterion[0]), rel=1e-4)


def test_plain_replicates_maximise_the_resampled_score_with_whole_clusters():
    rows, group = drawn(2)
    score = score_of("pairs", rows, group, cluster=[f"shop {g}" for g in group])
    draws = bj.bootstrap(KEY, bj.maximise(score, bounds=(-5, 5)), score, 8)
    counts = counts_by_row(score, 8)
    assert draws.refit == "global" and pd.DataFrame(counts.T).groupby(group).std().max().max() == 0
    for coef, own in zip(draws.coef, counts, strict=True):
        terms = literal("pairs", rows, group, own)
        assert oracle.score(terms, coef) == oracle.enumerate_best(terms)


@pytest.mark.parametrize("kind", ["rows", "within"])
def test_reshaped_replicates_maximise_their_literal_criterion(kind, monkeypatch):
    rows, group = drawn(3)
    score, grid = score_of(kind, rows, group), np.linspace(-5, 5, 20_001)
    fit = bj.maximise(score, sign=1, bounds=(-5, 5))

    def known(problem, _):
        # Whitening only shifts the one free coefficient.
        return np.diag([0, 30 * problem.space.scale[1] ** 2]).astype(np.float32)

    monkeypatch.setattr("bundlejax.estimators.rank.user_estimator.population_hessian", known)
    draws, shortfalls = bj.bootstrap(KEY, fit, score, 16), []
    for coef, counts in zip(np.asarray(draws.coef), counts_by_row(score, 16), strict=True):
        weight, x = literal(kind, rows, group, counts - 1)
        points = np.r_[coef[1], grid]
        values = (
            weight[weight != 0] @ np.sign(x[weight != 0] @ [1 + 0 * points, points])
            - 15 * (points - float(fit.coef[1])) ** 2
        )
        shortfalls.append(values[1:].max() - values[0])
    assert np.median(shortfalls) < 0.02 and np.std(draws.coef[:, 1]) > 0.1


def test_reshaped_replicates_with_several_coefficients_beat_a_dense_random_search(monkeypatch):
    rows, group = drawn(3, size=4)
    score, curvature, seen = score_of("rows", rows, group), 60, {}
    fit = bj.maximise(score, sign=1)

    def whitened(*arguments, real=user_estimator._whitened):
        turned, point = real(*arguments)
        seen["basis"] = turned.objective.pairs.table.basis
        return turned, point

    def known(problem, _):
        free = np.asarray(seen["basis"] * problem.space.scale)[1:] * [0, 1, 1, 1]
        return (curvature * free.T @ free).astype(np.float32)

    monkeypatch.setattr(user_estimator, "_whitened", whitened)
    monkeypatch.setattr(user_estimator, "population_hessian", known)
    draws, shortfalls = bj.bootstrap(KEY, fit, score, 32), []
    moves = np.random.default_rng(0).normal(0, 0.35, (20_000, 4)) * [0, 1, 1, 1]
    for coef, counts in zip(np.asarray(draws.coef), counts_by_row(score, 32), strict=True):
        weight, x = literal("rows", rows, group, counts - 1)
        tried = np.vstack([coef - fit.coef, moves])
        values = weight @ np.sign(x @ (fit.coef + tried).T) - curvature * (tried**2).sum(1) / 2
        shortfalls.append(values[1:].max() - values[0])
    assert np.mean(shortfalls) < 0.1


@np.errstate(all="ignore")  # as under every public function
def test_the_curvature_follows_the_direction_of_an_estimate_that_overshoots():
    score = draw("logistic", 4000, 2, np.random.default_rng(0))[0]
    fit, data = bj.maximise(score, sign=1), score._data
    plan = user_plan(data, None, None)
    turned, point = user_estimator._whitened(fit, data, plan)
    problem = turned.problem(fit._settings.key_data)
    points = [point, point * np.array([1, 1.3], np.float32)]
    near, far = (population_hessian(problem, one)[1, 1] for one in points)
    # The whitened index's angle is arctan(t), which turns at the rate 1 / (1 + t^2).
    before, after = (1 + float(one[1] / problem.space.scale[1]) ** 2 for one in points)
    assert far / near == pytest.approx((before / after) ** 2, rel=0.05) and far < 0.8 * near


@pytest.mark.extended
def test_reshaped_intervals_have_the_length_of_the_limit_distribution():
    lengths = [
        Cell("logistic", 1000, 2, replicates=64).sample(seed)["length"] for seed in range(150)
    ]
    # Twice Chernoff's quantile, times (2 sigma / H)^(2/3) N^(-1/3).
    # Fieller's interval can be unbounded, so its length has a median but no mean.
    assert np.median(lengths) == pytest.approx(2 * 0.998 * 2.397 / 10, rel=0.15)


@pytest.mark.parametrize(("kind", "scheme"), [("rows", "reshaped"), ("pairs", "plain")])
def test_results_are_summarised_plotted_saved_and_resumed(kind, scheme, tmp_path):
    rows, group = drawn(4, 3)
    score, path = score_of(kind, rows, group, names=["a", "b", "c"]), tmp_path / "run"
    begun = bj.estimate(score, replicates=16, sign=1, checkpoint=path)
    results = bj.estimate(score, replicates=32, sign=1, checkpoint=path)
    np.testing.assert_array_equal(results.draws.coef[:16], begun.draws.coef)
    assert list(results.tidy().term) == ["a", "b", "c"] and results.fit.method == "maximise"
    assert scheme in results.summary() and "certified global" in results.summary()
    results.save(tmp_path / "fit.bjx")
    loaded = bj.load(tmp_path / "fit.bjx")
    assert loaded.summary() == results.summary()
    profile = loaded.plot("profile", data=score).axes[0].lines[0].get_ydata()
    assert profile.max() == results.fit.criterion[0] > profile.min()
    with pytest.raises(bj.DataError, match="differs in its data"):
        bj.estimate(score_of(kind, *drawn(5, 3)), sign=1, checkpoint=path)


@pytest.mark.extended
def test_jit_and_vmap_agree_with_plain_calls():
    def analyse(rows):
        score = bj.sum_over_rows(manski, rows)
        fit = bj.maximise(score, sign=1)
        return fit.coef, bj.confint(bj.bootstrap(KEY, fit, score, 16))

    samples = [drawn(seed)[0] for seed in (0, 1)]
    mapped = jax.jit(jax.vmap(analyse))(jax.tree.map(lambda *leaves: np.stack(leaves), *samples))
    for found, expected in zip(mapped, zip(*map(analyse, samples), strict=True), strict=True):
        np.testing.assert_allclose(found, expected, atol=0.02)
    samples[0]["x"][3, 1] = np.nan
    assert (
        jax.jit(lambda rows: bj.maximise(bj.sum_over_rows(manski, rows)).status)(samples[0])
        == bj.Status.BAD_DATA
    )


@pytest.mark.parametrize("shift", [(0, 10), (10, 0), (50, 2000)])
def test_a_shift_of_a_regressor_changes_only_the_constant(shift):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2)).round(2)
    y = x @ [1, -0.5] + 0.3 + 0.4 * rng.logistic(size=400) > 0
    plain, moved = (
        bj.estimate(bj.sum_over_rows(manski, {"y": y, "x": np.c_[x + by, np.ones(400)]}), None, 64)
        for by in (0, np.array(shift))
    )
    assert moved.fit.certified and moved.fit.status == 0
    assert moved.fit.criterion[0] == plain.fit.criterion[0]
    (_, slope, constant), errors = plain.fit.coef.tolist(), plain.tidy().std_error.tolist()
    assert moved.fit.coef[1] == pytest.approx(slope, abs=0.5 * errors[1])
    assert float(moved.fit.coef @ np.r_[shift, 1]) == pytest.approx(constant, abs=0.5 * errors[2])
    assert moved.tidy().std_error[1] == pytest.approx(errors[1], rel=0.2)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int8])
def test_small_integers_do_not_wrap_around(dtype):
    rows, _ = drawn(0)
    small = rows | {"y": rows["y"].astype(dtype)}
    assert bj.sum_over_pairs(ranks, small)([1, 1]) == bj.sum_over_pairs(ranks, rows)([1, 1]) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_dummy_in_first_place_is_flagged(kind):
    rows, group = drawn(0)
    assert not bj.maximise(score_of(kind, rows, group)).status & bj.Status.DISCRETE_SCALE
    rows["x"][:, 0] = rows["x"][:, 0] > 0
    assert bj.maximise(score_of(kind, rows, group)).status & bj.Status.DISCRETE_SCALE


def test_another_score_is_refused():
    rows, _ = drawn(0)
    fit = bj.maximise(bj.sum_over_rows(manski, rows))
    with pytest.raises(bj.DataError, match="other data"):
        bj.bootstrap(KEY, fit, bj.sum_over_rows(manski, drawn(1)[0]))
    with pytest.raises(bj.DataError, match="another term"):
        bj.bootstrap(KEY, fit, bj.sum_over_rows(lambda row: (row["y"] - 0.3, row["x"]), rows))


@pytest.mark.parametrize(
    ("term", "changes", "options", "message"),
    [
        (lambda row: row["x"], {}, {}, "must return"),
        (lambda row: (row["x"], row["y"]), {}, {}, "must return"),
        (lambda row: (1 if row["y"] else -1, row["x"]), {}, {}, "jnp.where"),
        (
            lambda row: (row["y"], jnp.log(row["x"])),
            {},
            {"names": ["p", "q"]},
            "nan for '[pq]' at row",
        ),
        (manski, {"y": np.r_[1, 0, np.inf, np.ones(N - 3)]}, {}, "inf for the weight at row 2,"),
        (lambda row: (0, row["x"]), {}, {}, "Every weight is zero"),
        (manski, {"x": np.ones((N, 2)) * [1, 0]}, {}, "'x2' is zero"),
        (manski, {"y": np.ones(N - 1)}, {}, "one length"),
        (manski, {"shop": np.array(["a"] * N)}, {}, r"rows\['shop'\] must be an array of numbers"),
        (manski, {"time": 2**60 + np.arange(N)}, {}, "more than 15 digits"),
        (manski, {"x": np.outer(np.arange(N), [1, 2])}, {}, "'x2' is a combination"),
        (manski, {}, {"names": ["a", "a"]}, "names must"),
        (manski, {}, {"cluster": [None] + [1] * (N - 1)}, "cluster is missing in row 0"),
    ],
)
def test_bad_input_is_named(term, changes, options, message):
    with pytest.raises(bj.DataError, match=message):
        bj.sum_over_rows(term, drawn(0)[0] | changes, **options)
