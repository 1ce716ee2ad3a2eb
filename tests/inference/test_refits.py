"""Linear and local refits against global ones and the literal formulas, and sampled pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from samples import FIXTURES, KEY, N, arrays, counts_by_input_agent, dataset, rank_fit

import bundlejax as bj
from benchmarks.monte_carlo.coverage import Cell
from benchmarks.support import designs
from bundlejax._tracing import on_host
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.lad.loss import assess, first_stage_rows, lad_gain, lad_plan
from bundlejax.estimators.lad.refits import spread_ratios, stretched
from bundlejax.estimators.rank import influence
from bundlejax.estimators.rank.solving import final_scores, rank_plan
from bundlejax.estimators.rank.unit_scores import unit_gradients
from bundlejax.inference.variance import standard_errors
from bundlejax.model.coefficients import model_of
from bundlejax.pairs.sources import PairSample
from bundlejax.search.smooth import quadratic_at
from bundlejax.search.space import make_space

pytestmark = pytest.mark.slow
KERNEL = (2, 1.5)
WIDE = {"tuning": bj.Tuning(*KERNEL, rule="paper")}


def first_score(fit, data):
    fit, data = on_host((fit, with_padded_sizes(data)))
    return next(final_scores(fit, data, rank_plan(data, None, None))).objective


def errors(fit, data, replicates, refit):
    draws = bj.bootstrap(KEY, fit, data, replicates, refit=refit)
    assert draws.refit == refit
    return np.asarray(standard_errors(draws))[~np.array(fit.normalised)]


def test_derivatives_and_their_parts_equal_the_literal_ones():
    drawn = arrays(1)
    data, sample = bj.from_arrays(**drawn), oracle.sample(**drawn)
    score, point = first_score(rank_fit(data, **WIDE), data), np.array([-1, 0.5])
    weight, change = oracle.goods_terms(sample, KERNEL)

    def each(b):
        parts = b * np.asarray(score.criterion.sizes, float)
        length = np.sqrt(parts @ np.asarray(score.criterion.products, float) @ parts)
        return weight * np.tanh(change @ b / (0.3 * length)) / float(score.paper_scale)

    step = np.array([0, 1e-4])
    slopes = (each(point + step) - each(point - step)) / 2e-4
    bending = (2 * each(point) - each(point + step) - each(point - step)).sum() / 1e-8
    found = quadratic_at(score, point.astype(np.float32), 0.3, np.ones(2))
    actual = [found.value, found.gradient[1], found.information[1, 1]]
    np.testing.assert_allclose(actual, [each(point).sum(), slopes.sum(), bending], rtol=2e-3)

    both = (np.resize(side, len(slopes)) for side in (sample.first, sample.second))
    expected = sum(np.bincount(side, slopes, N) for side in both)
    parts = unit_gradients(
        score, with_padded_sizes(data), point.astype(np.float32), 0.3, np.ones(2)
    )
    by_unit = parts.by_unit[:N, 0]
    expected = (expected - expected.mean())[np.asarray(data.origin)[:N, 1]]
    np.testing.assert_allclose(by_unit, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("panel", [pytest.param(False, marks=pytest.mark.extended), True])
def test_local_replicates_nearly_reach_their_own_optimum(panel):
    drawn = arrays(2, panel=panel, k=3)
    data = bj.from_arrays(**drawn)
    fit = rank_fit(data, **WIDE)
    draws = bj.bootstrap(KEY, fit, data, 16, refit="local")
    size, axis = data.n_agents * float(fit.tuning.epsilon) if panel else 1, np.linspace(-1, 3, 21)
    grid, gains = np.array([[-1, a, b] for a in axis for b in axis]).T, []
    for coef, counts in zip(np.asarray(draws.coef[:8]), counts_by_input_agent(data), strict=False):
        sample = oracle.sample(**drawn, weights=1 + np.sqrt(size) * (counts - 1))
        weight, change = terms = oracle.goods_terms(sample, KERNEL)
        best, start = (weight @ np.sign(change @ grid)).max(), oracle.score(terms, fit.beta)
        gains.append([oracle.score(terms, coef[:3]) - start, best - start])
    ours, of_grid = np.sum(gains, 0)
    assert ours > 0.8 * of_grid > 0
    again = bj.bootstrap(KEY, fit, data, 16, refit="local", batch_size=None if panel else 8)
    np.testing.assert_array_equal(again.coef, draws.coef)


@pytest.mark.parametrize("side", [0, 1])
def test_local_replicates_on_either_bound_are_flagged(side):
    data = dataset(2, k=3)
    bounds = np.array([[-5.0] * 6, [5.0] * 6])
    bounds[side, 2] = rank_fit(data, **WIDE).coef[2]
    draws = bj.bootstrap(KEY, bj.mrc(data, bounds=tuple(bounds), **WIDE), data, 64, refit="local")
    is_on_it = draws.coef[:, 2] == np.float32(bounds[side, 2])
    assert is_on_it.sum() > 2 and (draws.status[is_on_it] & bj.Status.ON_BOUND).all()


def test_gamma_inherits_betas_error_as_its_peak_moves_with_beta(monkeypatch):
    drawn = arrays(3, n=500, kind="ties")
    # W is close to a regressor of X, so matching on a wrong beta moves gamma.
    drawn["w"][:, 1] = drawn["x"][:, :, 1].mean(1) + 0.5 * drawn["w"][:, 1]
    data = bj.from_arrays(**drawn)
    fit = bj.mrc(data)
    fit_and_data = on_host((fit, with_padded_sizes(data)))
    plan = rank_plan(fit_and_data[1], None, None)
    whole = influence.influence(*fit_and_data, plan).by_unit
    monkeypatch.setattr(influence, "_passed_on", lambda so_far, *_: 0 * so_far.by_unit[:, :2])
    own = influence.influence(*fit_and_data, plan).by_unit
    inherited = np.polyfit(whole[:, 1], (whole - own)[:, 3], 1)[0]

    def score(gamma, beta):
        given = {"beta": [-1, beta], "tuning": fit.tuning, "smoothing": 0.37}
        return float(bj.criteria.bundle_score([1, gamma], data, **given))

    beta, gamma, step = float(fit.beta[1]), float(fit.gamma[1]), 0.1
    below, at, above = (score(gamma + move, beta) for move in (-step, 0, step))
    moved = (score(gamma + step, beta + step) - score(gamma - step, beta + step)) - (above - below)
    assert inherited == pytest.approx(moved / 2 / (2 * at - below - above), rel=0.25)


def test_linear_errors_match_the_spread_over_samples_and_the_exact_refits():
    samples = [dataset(seed, n=500) for seed in range(40)]
    fits = [bj.mrc(data) for data in samples]
    spread = np.std([fit.coef[1::2] for fit in fits], 0)
    linear = [
        errors(fit, data, 199, "linear") for fit, data in zip(fits[:8], samples, strict=False)
    ]
    exact = [errors(fit, data, 199, "global") for fit, data in zip(fits[:8], samples, strict=False)]
    np.testing.assert_allclose(np.mean(linear, 0), spread, rtol=0.3)
    np.testing.assert_allclose(np.mean(linear, 0), np.mean(exact, 0), rtol=0.2)


def test_auto_keeps_the_sweep_and_leaves_linear_draws_where_the_sign_is_in_doubt():
    data = dataset()
    assert "global refits" in bj.estimate(data, replicates=16, test=False, tuning="paper").summary()
    drawn = arrays(2, k=3)
    drawn["x"][..., 0] = np.random.default_rng(0).normal(size=(N, 2))  # It has no effect.
    weak = bj.from_arrays(**drawn)
    fit = rank_fit(weak, **WIDE)
    draws = bj.bootstrap(KEY, fit, weak, 64)
    assert draws.refit == "local" and (draws.coef[:, 0] != fit.coef[0]).mean() > 0.05
    with pytest.warns(bj.BundleWarning, match="too weak for linear draws"):
        forced = bj.bootstrap(KEY, fit, weak, 64, refit="linear")
    assert (forced.status == bj.Status.WEAK_SCALE).all()


def test_only_the_smoothed_maximum_score_has_linear_draws():
    data = dataset(2, panel=True)
    with pytest.raises(ValueError, match=r"not valid.*'local'"):
        bj.bootstrap(KEY, rank_fit(data), data, 16, refit="linear")
    smoothed = rank_fit(data, optimizer="smoothed")
    draws = bj.bootstrap(KEY, smoothed, data, 64, refit="linear")
    assert draws.scale == 1 and (draws.coef[:, 0] == smoothed.coef[0]).all()
    assert np.isfinite(draws.coef[:, 1]).all() and draws.coef[:, 1].std() > 0


@pytest.mark.extended
def test_lad_hardly_depends_on_the_key_and_its_local_errors_match_global_ones():
    data = dataset(3)
    fits = [bj.lad(data, key=jax.random.key(seed)) for seed in range(4)]
    local, afresh = (errors(fits[0], data, 64, refit) for refit in ("local", "global"))
    by_key = np.std([fit.coef for fit in fits], 0)[~np.array(fits[0].normalised)]
    assert (by_key < local / 4).all()
    assert 0.85 < np.exp(np.log(local / afresh).mean()) < 1.18


def covered(pairs):
    """Each row's partners, and the number of pairs."""
    partners = np.maximum(pairs.stop - pairs.start, 0)
    return partners, int(partners.sum())


@pytest.mark.extended
def test_sampled_pairs_are_as_many_as_asked_and_unbiased():
    data, point = dataset(4, n=500), np.float32([-1, 0.7])
    whole = bj.mrc(data)
    fits = [bj.mrc(data, pairs=10_000, key=jax.random.key(seed)) for seed in range(24)]
    assert not any(fit.certified for fit in fits) and len({float(f.beta[1]) for f in fits}) > 12
    scores = [first_score(fit, data) for fit in (whole, *fits)]
    assert covered(scores[1].pairs)[1] == pytest.approx(10_000, rel=0.03)
    values = [s.paper_scale * quadratic_at(s, point, 0.3, np.ones(2)).value for s in scores]
    assert abs(np.mean(values[1:]) - values[0]) < 3 * np.std(values[1:]) / 24**0.5
    np.testing.assert_allclose(bj.mrc(data, pairs=10**7).coef, whole.coef, atol=1e-4)

    added = np.std([fit.coef[1::2] for fit in fits], 0)
    sampled = np.mean([errors(fit, data, 199, "linear") for fit in fits[:6]], 0)
    expected = np.hypot(errors(whole, data, 199, "linear"), added)
    np.testing.assert_allclose(sampled, expected, rtol=0.25)


@pytest.mark.parametrize("panel", [False, True])
def test_the_sampled_lad_loss_is_unbiased(panel):
    data = with_padded_sizes(dataset(5, panel=panel, n=800 if panel else None))
    model, plan = model_of(data.layout, "goods"), lad_plan(data, None, None)
    count = len(first_stage_rows(data)[0])
    chances = jnp.asarray(np.random.default_rng(0).dirichlet(np.ones(4), count))

    @jax.jit
    def loss(sample):
        gain = lad_gain(data, model, chances, plan, None, sample)
        return assess(gain, jnp.ones(6))[0]

    values = [loss(PairSample(np.uint32([7, seed]), 1000)) for seed in range(40)]
    assert 0 < abs(np.mean(values) - loss(None)) < 3 * np.std(values) / 40**0.5


def test_a_saved_fit_keeps_its_sample_of_pairs(tmp_path):
    data = dataset(4, n=500)
    results = bj.estimate(data, replicates=16, test=False, pairs=10_000, refit="linear")
    results.save(tmp_path / "results")
    loaded, fitted = (
        bj.bootstrap(KEY, one, data, 16, refit="linear").coef
        for one in (bj.load(tmp_path / "results"), results)
    )
    np.testing.assert_array_equal(loaded, fitted)


def test_a_bad_number_of_pairs_is_refused():
    for pairs in (0, 0.5, "many"):
        with pytest.raises(ValueError, match="pairs must be a whole number"):
            bj.mrc(dataset(), pairs=pairs)


@pytest.mark.extended
def test_linear_errors_hold_with_rare_purchases():
    """Few agents carry the score, and ignoring their leverage gives a ratio of 1.2."""
    cell = Cell("study panel", 3000, "smoothed", 5, 60, refit="linear", replicates=256)
    found = [cell.sample(seed) for seed in range(cell.samples)]
    ratios = np.array([np.divide(one["error"], one["std_error"]) for one in found])
    assert 0.85 < np.sqrt((ratios**2).mean()) < 1.1


def test_lad_stretches_the_goods_and_the_bundles_apart():
    fit = bj.load(FIXTURES / "lad-v1.bjx").fit
    space = make_space(np.array([[-9], [9], [1]]) * jnp.ones(6), ((1, -1), (), (1, -1), (), (), ()))
    free, centre = ~space.is_sign, space.to_cube(fit.coef)
    moves = 0.03 * np.random.default_rng(0).normal(size=(16, 6)) * free
    shortfall = np.array([1, 1.5, 1, 3, 1.5, 1.5])
    thorough, local = (space.from_cube(centre + moves / by) for by in (1, shortfall))
    factors = spread_ratios(fit, space, thorough, local)
    np.testing.assert_allclose(factors, shortfall, rtol=1e-3)
    np.testing.assert_allclose(stretched(space, fit.coef, local, factors), thorough, atol=0.05)
    assert abs(stretched(space, fit.coef, local, 1e6 * factors)).max() == 9


@pytest.mark.extended
def test_lad_local_errors_match_global_ones_for_gamma():
    """Unstretched, gamma's are little more than half."""
    samples = [designs.draw("1", 500, seed, regressors=3) for seed in range(3)]
    ratios = [
        np.divide(*(errors(bj.lad(data), data, 24, refit) for refit in ("local", "global")))
        for data in samples
    ]
    assert 0.75 < np.exp(np.log(ratios)[:, 2:4].mean()) < 1.33
