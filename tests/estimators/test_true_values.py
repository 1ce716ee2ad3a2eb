"""A user's term sees its rows and its constants as they are, and no outlier moves its scales."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest

import bundlejax as bj
from benchmarks.monte_carlo.scores import manski, ranks

pytestmark = pytest.mark.slow
N = 400


def drawn(seed, truth=(1, -0.5)):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, len(truth)))
    return {"y": 1.0 * (x @ truth + 0.5 * rng.normal(size=N) > 0), "x": x}


def test_a_square_of_large_whole_numbers_does_not_wrap_around():
    rows = drawn(0) | {"sales": np.random.default_rng(0).integers(10**6, 5 * 10**7, N)}

    def term(row):
        return 2 * row["y"] - 1, jnp.array([row["x"][0], row["sales"] ** 2 / 1e15])

    index = rows["x"][:, 0] - 0.4 * rows["sales"].astype(float) ** 2 / 1e15
    assert bj.sum_over_rows(term, rows)([1, -0.4]) == (2 * rows["y"] - 1) @ np.sign(index)


def in_one_group(one, other):
    weight, x = ranks(one, other)
    return weight * (one["id"] == other["id"]), x


@pytest.mark.parametrize("first", [2**30, 4_000_000_000_000.0, 2**52])
def test_long_ids_stay_apart(first):
    rows, group = drawn(1), np.arange(N) // 4
    ids = first + group + 10**5 * (group % 7)
    expected = bj.sum_over_pairs(ranks, rows, within=group)
    score = bj.sum_over_pairs(in_one_group, rows | {"id": ids})
    assert score([1, -0.3]) == expected([1, -0.3])
    np.testing.assert_allclose(bj.maximise(score).coef, bj.maximise(expected).coef, 1e-4)
    if first < 2**31:
        traced = jax.jit(lambda rows: bj.sum_over_pairs(in_one_group, rows)([1, -0.3]))
        assert traced(rows | {"id": ids}) == expected([1, -0.3])


def test_a_long_id_that_the_term_builds_stays_apart():
    rows, group = drawn(1), np.arange(N) // 4

    def term(*pair):
        return in_one_group(*(row | {"id": 10_000 * row["store"] + row["home"]} for row in pair))

    score = bj.sum_over_pairs(term, rows | {"store": np.full(N, 31_782), "home": group})
    assert score([1, -0.3]) == bj.sum_over_pairs(ranks, rows, within=group)([1, -0.3])


def test_ids_that_no_float_holds_are_refused():
    with pytest.raises(bj.DataError, match=r"rows\['id'\] holds whole numbers of more than 15"):
        bj.sum_over_pairs(in_one_group, drawn(1) | {"id": 2**60 + np.arange(N)})


def test_small_differences_of_large_values_are_kept():
    rows = drawn(2)
    late = bj.sum_over_pairs(ranks, rows | {"x": rows["x"] + 1.7e9})
    assert late([1, -0.3]) == bj.sum_over_pairs(ranks, rows)([1, -0.3])


@pytest.mark.parametrize("kind", ["number", "array", "inside jit"])
def test_each_score_keeps_the_constant_that_it_was_built_with(kind):
    rows, tau = drawn(3), np.zeros(2)

    def term(row):
        level = {
            "number": lambda: float(tau[0]),
            "array": lambda: jnp.asarray(tau)[0],
            "inside jit": jax.jit(lambda: (row["x"] * 0 + tau)[0]),
        }[kind]()
        return row["y"] - level, row["x"]

    scores = {}
    for level in (0.25, 0.5, 0.75):
        tau[:] = level
        scores[level] = bj.sum_over_rows(term, rows)
    for level, score in scores.items():
        terms, fit = (rows["y"] - level, rows["x"]), bj.maximise(score, bounds=(-5, 5))
        assert fit.certified and fit.criterion[0] == oracle.enumerate_best(terms)


def test_a_term_that_has_not_changed_compiles_nothing_new(compilations):
    bj.maximise(bj.sum_over_rows(manski, drawn(4)))
    compilations.clear()
    bj.maximise(bj.sum_over_rows(manski, drawn(5)))
    assert not compilations


def test_a_score_can_be_pickled():
    score = bj.sum_over_rows(manski, drawn(4))
    assert pickle.loads(pickle.dumps(score))([1, 0.2]) == score([1, 0.2])


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("kind", ["rows", "pairs"])
@pytest.mark.parametrize("tail", ["one value", "lognormal"])
def test_a_certified_optimum_is_the_best_despite_a_long_tail(tail, kind, column):
    rows, rng = drawn(6), np.random.default_rng(6)
    if tail == "one value":
        rows["x"][0, column] = 999_999_999 * (2 * rows["y"][0] - 1) * (1 - 2 * column)
    else:
        rows["x"][:, column] *= np.where(rng.random(N) < 0.05, rng.lognormal(8, 4, N), 1)
    y, x = rows["y"], rows["x"].astype(np.float32).astype(float)
    one, other = np.triu_indices(N, 1)
    terms = (2 * y - 1, x) if kind == "rows" else (y[one] - y[other], x[one] - x[other])
    build, term = (bj.sum_over_rows, manski) if kind == "rows" else (bj.sum_over_pairs, ranks)
    fit = bj.maximise(build(term, rows), sign=1)
    best = max(oracle.score(terms, [1, b]) for b in np.linspace(-3, 3, 601))
    assert fit.certified and oracle.score(terms, fit.coef) >= best
    assert 10 < fit.bounds[1, 1] < 60


@pytest.mark.parametrize("column", [0, 1])
def test_one_large_value_leaves_the_errors_and_a_proof_as_they_were(column):
    rows = drawn(7, (1, -1, 0.5))
    rows["x"][:, 2], rows["y"][0] = 1, 1 - column

    def fitted(size):
        rows["x"][0, :2] = size * np.eye(2)[column]
        results = bj.estimate(bj.sum_over_rows(manski, rows), replicates=128, optimizer="certified")
        return results.fit, results.tidy().std_error[1:]

    (clean, expected), (fit, errors) = fitted(4), fitted(999_999_999)
    assert fit.certified and fit.criterion[0] == clean.criterion[0]
    np.testing.assert_allclose(errors, expected, 0.25)


@pytest.mark.parametrize("kind", ["huge", "kernel"])
def test_there_is_no_certificate_where_a_huge_weight_rounds_the_others_away(kind):
    rows, rng = drawn(10), np.random.default_rng(10)
    weights = {"huge": np.r_[1e9, np.ones(N - 1)], "kernel": np.exp(-(rng.normal(0, 9, N) ** 2))}
    score = bj.sum_over_rows(lambda row: row, ((2 * rows["y"] - 1) * weights[kind], rows["x"]))
    fit = bj.maximise(score)
    assert bool(fit.certified) == (kind == "kernel") == (fit.gap[0] == 0)


def test_large_groups_are_streamed_and_give_the_literal_sum():
    rows, group = drawn(8), np.arange(N) % 2
    one, other = np.triu_indices(N, 1)
    weight = (rows["y"][one] - rows["y"][other]) * (group[one] == group[other])
    terms = (weight, rows["x"][one] - rows["x"][other])
    score = bj.sum_over_pairs(ranks, rows, within=group)
    assert score([1, 0.2]) == oracle.score(terms, [1, 0.2])
    fit = bj.maximise(score, memory="1MB")
    assert fit.criterion[0] == oracle.score(terms, fit.coef) >= oracle.score(terms, [1, -0.5])


@pytest.mark.extended
def test_a_subgroup_leaves_out_what_is_constant_in_it():
    sample = drawn(9)
    rows = pd.DataFrame(sample["x"], columns=["x", "z"]).assign(
        y=sample["y"], female=np.arange(N) % 2
    )

    def term(*names):
        return lambda row: (2 * row["y"] - 1, jnp.array([*(row[name] for name in names), 1.0]))

    whole = bj.sum_over_rows(term("x", "z", "female"), rows, ["x", "z", "female", "constant"])
    table = bj.estimate(whole, replicates=64).subgroups("female").query("not contrast")
    assert table.query("term == 'female'").estimate.isna().all()
    for female, own in rows.groupby("female"):
        expected = bj.estimate(bj.sum_over_rows(term("x", "z"), own), replicates=64).tidy()
        found = table.query(f"female == {female} and term != 'female'")
        columns = ["estimate", "std_error"]
        np.testing.assert_allclose(found[columns], expected[columns], 1e-3)
