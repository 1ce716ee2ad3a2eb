"""MRC and maximum score against the paper's formulas and brute force."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import AGENTS, KINDS, PAPER, PERIODS, arrays, dataset, rank_fit, take

import bundlejax as bj

both = pytest.mark.parametrize("panel", [False, True], ids=["cross", "panel"])
seeds = st.integers(0, 10**6)


def assert_optimal(fit, sample, bounds=(-5, 5), signs=(1, -1)):
    steps = (oracle.goods_terms(sample), oracle.bundle_terms(sample, (0, 1), np.array(fit.beta)))
    for terms, coef, reported in zip(steps, (fit.beta, fit.gamma), fit.criterion, strict=True):
        slack = 3e-6 * np.abs(terms[0]).sum()
        assert oracle.score(terms, coef) >= oracle.enumerate_best(terms, bounds, signs) - slack
        assert reported == pytest.approx(oracle.score(terms, coef), abs=3 * slack)
        assert coef[0] in signs and bounds[0] <= coef[1] <= bounds[1]
    assert fit.certified


@both
@pytest.mark.parametrize("kind", KINDS)
def test_criteria_equal_the_literal_formulas(panel, kind):
    drawn = arrays(1, panel=panel, kind=kind)
    data, sample = bj.from_arrays(**drawn), oracle.sample(**drawn)
    # The last of these makes exact ties, where the sign is zero.
    for coef in ([-1, 0.7311], [1, -2.2137], [1, 0]):
        first = bj.criteria.goods_score(coef, data, tuning="paper")
        second = bj.criteria.bundle_score(coef, data, beta=[-1, 0.6], tuning="paper")
        terms = (oracle.goods_terms(sample), oracle.bundle_terms(sample, (0, 1), [-1, 0.6]))
        for value, step in zip((first, second), terms, strict=True):
            assert value == pytest.approx(oracle.score(step, coef), abs=1e-5 * abs(step[0]).sum())


@pytest.mark.parametrize("order", [2, 4, 6])
def test_explicit_kernels(order):
    drawn = arrays(2)
    tuning = bj.Tuning(order=order, bandwidth=0.8)
    value = bj.criteria.goods_score([-1, 0.5], bj.from_arrays(**drawn), tuning=tuning)
    terms = oracle.goods_terms(oracle.sample(**drawn), (order, 0.8))
    assert value == pytest.approx(oracle.score(terms, [-1, 0.5]), rel=1e-4)


@both
@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds)
def test_sweep_equals_enumeration(panel, kind, seed):
    drawn = arrays(seed, panel=panel, kind=kind)
    sample = oracle.sample(**drawn)
    steps = (oracle.goods_terms(sample), oracle.bundle_terms(sample, (0, 1), [-1, 1]))
    try:
        assert_optimal(rank_fit(bj.from_arrays(**drawn)), sample)
    except bj.DataError as error:
        assert "no informative pairs" in str(error)
        assert min(map(oracle.enumerate_best, steps)) == 0


@given(seed=seeds, lower=st.integers(-3, 2), width=st.sampled_from([0.5, 1, 4]))
def test_uneven_bounds_that_lie_on_breakpoints(seed, lower, width):
    drawn, bounds = arrays(seed, kind="integers"), (lower, lower + width)
    assert_optimal(rank_fit(bj.from_arrays(**drawn), bounds=bounds), oracle.sample(**drawn), bounds)


def test_a_fixed_sign_is_obeyed_even_when_wrong():
    drawn = arrays(3)
    assert rank_fit(bj.from_arrays(**drawn)).beta[0] == -1
    assert_optimal(rank_fit(bj.from_arrays(**drawn), sign=1), oracle.sample(**drawn), signs=(1,))


def test_unbalanced_panel_ignores_unobserved_entries():
    drawn = arrays(4, panel=True)
    observed = np.random.default_rng(0).random((AGENTS, PERIODS)) > 0.25
    sample = oracle.sample(**drawn, observed=observed)
    spoiled = drawn | {"x": np.where(observed[..., None, None], drawn["x"], np.nan)}
    fit = rank_fit(bj.from_arrays(**spoiled, observed=observed))
    assert_optimal(fit, sample)
    changes = (sample.y[sample.first] != sample.y[sample.second]).any(1)
    assert fit.switchers[0] == len(np.unique(sample.first[changes] // PERIODS))


def test_effective_pairs_are_kish_counts():
    drawn = arrays(4, panel=True)
    weights = oracle.bundle_terms(oracle.sample(**drawn), (0, 1), None)[0]
    expected = abs(weights).sum() ** 2 / (weights**2).sum()
    assert rank_fit(bj.from_arrays(**drawn)).effective_pairs[1] == pytest.approx(expected, rel=1e-4)


@both
def test_weights_act_as_repeated_rows(panel):
    drawn = arrays(5, panel=panel)
    size = len(drawn["y"])
    rows = np.random.default_rng(1).integers(size, size=size)
    weighted = rank_fit(bj.from_arrays(**drawn, weights=np.bincount(rows, minlength=size)))
    repeated = rank_fit(bj.from_arrays(**take(drawn, rows)), tuning=weighted.tuning)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-4)
    np.testing.assert_allclose(weighted.criterion, repeated.criterion, rtol=1e-4)


@both
@given(seed=seeds, unit=st.sampled_from([1e-6, 0.01, 3.0, 1e7]))
def test_order_shifts_and_units_change_only_the_units(panel, seed, unit):
    drawn = arrays(seed, panel=panel)
    options = {"tuning": "paper", "bounds": None}
    base = rank_fit(bj.from_arrays(**drawn), **options)
    moved = take(drawn, np.random.default_rng(seed).permutation(len(drawn["y"])))
    np.testing.assert_array_equal(rank_fit(bj.from_arrays(**moved), **options).coef, base.coef)
    moved |= {"x": moved["x"] * [1, unit] + [1e6, 0], "w": moved["w"] * [unit, 1] + [0, 1e6]}
    fit = rank_fit(bj.from_arrays(**moved | {"s": moved["s"] - 1e6}), **options)
    np.testing.assert_allclose(fit.coef * np.array([1, unit, 1, 1 / unit]), base.coef, 2e-3, 1e-4)


def test_second_round_matches_the_estimated_indices():
    drawn = arrays(6, panel=True)
    data, sample = bj.from_arrays(**drawn), oracle.sample(**drawn)
    tuning = bj.Tuning(rule="paper", rounds=2)
    fit = rank_fit(data, tuning=tuning)
    first = np.asarray(fit.first_round, float)
    np.testing.assert_array_equal(first, rank_fit(data).coef)
    goods = oracle.goods_terms(sample, indices=(first[:2], [first[2:]]))
    bundle = oracle.bundle_terms(sample, (0, 1), np.array(fit.beta), match_indices=True)
    np.testing.assert_allclose(fit.criterion, [*map(oracle.enumerate_best, (goods, bundle))], 1e-4)
    public = bj.criteria.goods_score(fit.beta, data, tuning=fit.tuning, first_round=first)
    assert public == pytest.approx(float(fit.criterion[0]), rel=1e-5)


def test_default_bandwidth_narrows_where_regressors_move_together():
    drawn = arrays(7)
    apart = bj.mrc(bj.from_arrays(**drawn)).tuning
    together = bj.mrc(bj.from_arrays(**drawn | {"w": drawn["w"] + 2 * drawn["s"]})).tuning
    assert apart.order.tolist() == [6, 4]
    assert together.bandwidth[1] < 0.6 * apart.bandwidth[1]


def test_one_regressor_and_no_w_give_the_sign_of_beta():
    drawn = arrays(8, k=1)
    for flip in (1, -1):
        fit = bj.mrc(bj.from_arrays(drawn["y"], flip * drawn["x"]))
        assert (fit.coef.tolist(), fit.status, fit.certified) == ([-flip], 0, True)
    assert fit.gamma.shape == (0,) and fit.rho.size == 0


@both
def test_three_goods_maximise_each_literal_criterion(panel):
    drawn = arrays(9, panel=panel, goods=3, n=60)
    sample, tuning = oracle.sample(**drawn), (2, 1.5)
    fit = rank_fit(bj.from_arrays(**drawn), tuning=bj.Tuning(*tuning, rule="paper"))
    beta = np.array(fit.beta)
    gammas = dict(zip(sample.w, np.reshape(np.array(fit.gamma), (3, 2)), strict=True))
    steps = [oracle.goods_terms(sample, tuning)]
    steps += [oracle.bundle_terms(sample, bundle, beta, gammas, tuning) for bundle in sample.w]
    for terms, coef, value in zip(steps, [beta, *gammas.values()], fit.criterion, strict=True):
        best = oracle.enumerate_best(terms)
        assert [oracle.score(terms, coef), value] == pytest.approx([best, best], rel=1e-4)
    assert fit.names[2:4] == ("w1[1+2]", "w2[1+2]")


@pytest.mark.parametrize("panel", [pytest.param(False, marks=pytest.mark.extended), True])
def test_jit_and_vmap_agree_with_plain_calls(panel):
    estimator = bj.max_score if panel else bj.mrc
    samples = [dataset(s, panel=panel) for s in (0, 1)]
    plain = [estimator(data, **PAPER) for data in samples]
    mapped = jax.jit(jax.vmap(lambda data: estimator(data, **PAPER)))
    stacked = mapped(jax.tree.map(lambda *leaves: jnp.stack(leaves), *samples))
    chex.assert_trees_all_close(stacked.coef, np.array([fit.coef for fit in plain]), atol=1e-5)
    assert stacked.status.tolist() == [fit.status for fit in plain]
    assert stacked.beta.shape == stacked.gamma.shape == (2, 2)


@both
def test_a_second_data_set_does_not_recompile(panel, compilations):
    def analyse(seed):
        data = dataset(seed, panel=panel, kind=KINDS[seed])
        return rank_fit(data), bj.criteria.goods_score([1, 1], data, tuning="paper")

    analyse(0)
    compilations.clear()
    analyse(1)
    assert not compilations
    jax.jit(lambda value: value + 1)(1)
    assert compilations


def test_float64_is_honoured():
    drawn = arrays(10)
    with jax.enable_x64():
        fit = rank_fit(bj.from_arrays(**drawn))
    assert fit.coef.dtype == np.float64
    best = oracle.enumerate_best(oracle.goods_terms(oracle.sample(**drawn)))
    assert float(fit.criterion[0]) == pytest.approx(best, rel=1e-11)


@pytest.mark.parametrize("optimizer", ["auto", "evolution"])
@pytest.mark.parametrize("upper", [-2, -0.2])
def test_a_bound_that_binds_is_flagged(optimizer, upper):
    """Under -0.2 the best plateau does not touch the bound, though the score rises past it."""
    data = dataset()
    with pytest.warns(bj.BundleWarning, match="'w2' is on a bound"):
        fit = rank_fit(data, bounds=([-5] * 4, [5, 5, 5, upper]), optimizer=optimizer)
    assert fit.on_bound.tolist() == [False, False, False, True]
    assert rank_fit(data, optimizer=optimizer).status == 0
    if optimizer == "auto":
        key = jax.random.key(0)
        bounded, free = (bj.bootstrap(key, one, data, 16) for one in (fit, rank_fit(data)))
        past = free.coef[:, 3] > upper + 0.1
        assert past.sum() > 8 and (bounded.status[past] & bj.Status.ON_BOUND).all()


def test_flat_criterion_is_flagged():
    with pytest.warns(bj.BundleWarning, match="flat in 'x2', 'w2'"):
        fit = rank_fit(dataset(kind="integers"), bounds=(3, 5))
    assert bj.Status(int(fit.status)) >= bj.Status.FLAT | bj.Status.DISCRETE_SCALE


def test_few_pairs_warn_and_none_raise():
    with pytest.warns(bj.BundleWarning, match="effective pairs, too few"):
        assert (
            rank_fit(dataset(panel=True), tuning=bj.Tuning(bandwidth=0.3)).status
            & bj.Status.FEW_PAIRS
        )
    with pytest.raises(bj.DataError, match=r"no informative pairs.*Widen the bandwidth"):
        rank_fit(dataset(), tuning=bj.Tuning(bandwidth=1e-6))


def test_each_estimator_names_the_other():
    with pytest.raises(bj.DataError, match="Use max_score"):
        bj.mrc(dataset(panel=True))
    with pytest.raises(bj.DataError, match="Use mrc"):
        bj.max_score(dataset())


@pytest.mark.parametrize(
    "options",
    [
        {"sign": 0},
        {"sign": (1, 1, 1)},
        {"bounds": (5, -5)},
        {"bounds": (0, np.inf)},
        {"bounds": ([0, 0], [1, 1])},
        {"tuning": "best"},
        {"tuning": bj.Tuning(order=3)},
        {"tuning": bj.Tuning(bandwidth=-1)},
        {"tuning": bj.Tuning(bandwidth=(1, 1, 1))},
        {"optimizer": "newton"},
        {"memory": "plenty"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"(?i){next(iter(options))}|order"):
        bj.mrc(dataset(), **options)
