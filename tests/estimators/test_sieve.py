"""The sieve estimator, against literal formulas and an independent package."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import PANEL, arrays, take, wide_frame
from statsmodels.discrete.conditional_models import ConditionalLogit

import bundlejax as bj
from bundlejax.estimators.sieve import climbing
from bundlejax.estimators.sieve.fitting import fitted_sieve
from bundlejax.estimators.sieve.link import ball, hermite_powers, hermite_terms
from bundlejax.search.solver import Newton, Quadratic, solve

pytestmark = pytest.mark.slow

KEY, N = jax.random.key(7), 500


def sample(seed=0, **options):
    return arrays(seed, **{"n": N} | options)


def literal(fit, drawn):
    """The probabilities that the fit's raw parameters stand for, for two goods with a W."""
    family, estimate = fit._settings.options, jax.tree.map(np.float64, fitted_sieve(fit)[1])
    link, shape, theta = family.link, family.shape(estimate.parameters), estimate.parameters
    lead = drawn["y"].shape[:-1]
    values = np.concatenate([drawn["x"].reshape(*lead, 4), drawn["w"], drawn["s"]], -1)
    z = (values - estimate.scaling.centre) / estimate.scaling.scale
    slopes = np.zeros((3, 7))
    slopes[0, [0, 1, 6]], slopes[1, [2, 3, 6]] = theta[[0, 1, 4]], theta[[0, 1, 5]]
    slopes[2, [4, 5]] = theta[[2, 3]]
    if len(lead) == 2:
        z = np.concatenate([z, np.broadcast_to(z.mean(1, keepdims=True), z.shape)], -1)
        slopes = np.hstack([slopes, theta[6:27].reshape(3, 7)])
    levels = list(slopes @ z.reshape(-1, z.shape[-1]).T)
    for at, bends in enumerate(shape.bends):
        spread = np.sqrt(slopes[at] @ estimate.scaling.covariance @ slopes[at] + 0.25)
        levels[at] = spread * oracle.increasing_curve(levels[at] / spread, bends)
    nodes, weights = ball(2, link.points)
    one, other = nodes.T
    terms = np.c_[(other**2 - 1) / 2**0.5, one * other, (one**2 - 1) / 2**0.5]
    return oracle.sieve_probabilities(
        [level + constant for level, constant in zip(levels, shape.constants, strict=True)],
        [(0,), (1,), (0, 1)],
        nodes,
        weights,
        shape.root.reshape(2, 2) if len(shape.root) else np.zeros((2, 2)),
        terms @ shape.hermite.T if shape.hermite.size else 0,
        shape.scale
        / (1 + (np.linalg.norm(shape.scale, axis=1, keepdims=True) / 0.75) ** 4) ** 0.25,
    )


@pytest.mark.parametrize(
    ("link", "panel"), [("flexible", False), ("normal", True), ("logit", False)]
)
def test_likelihood_equals_the_literal_one(link, panel):
    drawn = sample(panel=panel)
    weights = np.random.default_rng(0).uniform(0.5, 3, N)
    data = bj.from_arrays(**drawn, weights=weights)
    fit = bj.sieve(data, link=link)
    expected = literal(fit, drawn)
    np.testing.assert_allclose(bj.predict(fit, data).reshape(-1, 4), expected, atol=2e-5)
    chosen = expected[np.arange(len(expected)), (drawn["y"] @ [1, 2]).ravel()].reshape(N, -1)
    assert fit.criterion[0] == pytest.approx(weights @ np.log(chosen).sum(1), rel=1e-5)
    free, true = np.asarray(fit.coef)[[1, 3, 4, 5]], np.array([0.7, 0.7, 0.5, 0.5])
    assert np.linalg.norm(free - true) < 0.5 * np.linalg.norm(true)
    assert (fit.beta[0], fit.gamma[0]) == (-1, 1)


@pytest.mark.parametrize(
    ("dimensions", "points", "finer", "cut"),
    [(2, 512, 1, 0.005), (2, 128, 5, 0.025), (3, 1152, 1, 0.025)],
)
def test_nodes_have_normal_moments_in_any_order_of_the_goods(dimensions, points, finer, cut):
    """`cut` is what a product of fourth order loses with the tails beyond the ball."""
    nodes, weights = ball(dimensions, points, finer)
    np.testing.assert_allclose(nodes.T @ (weights[:, None] * nodes), np.eye(dimensions), atol=1e-9)
    terms = hermite_terms(nodes, 3)
    powers = hermite_powers(dimensions, 3)
    basis = np.polynomial.hermite_e.hermevander(nodes, 3) / np.sqrt([1, 1, 2, 6])
    np.testing.assert_allclose(terms, basis[:, range(dimensions), powers].prod(-1).T, atol=1e-9)
    for degree, lost in ((2, cut), (3, 6 * cut)):
        own = terms[powers.sum(1) <= degree]
        np.testing.assert_allclose(own * weights @ own.T, np.eye(len(own)), atol=lost)
    np.testing.assert_allclose(weights @ nodes**4, 3, atol=2 * cut)
    slopes = np.array([3.0, 1, -2])[:dimensions]
    means = [weights @ np.tanh(1 + z @ slopes) for z in (nodes, nodes[:, ::-1])]
    normal, mass = np.polynomial.hermite_e.hermegauss(300)
    exact = mass @ np.tanh(1 + np.linalg.norm(slopes) * normal) / mass.sum()
    assert means[0] == pytest.approx(means[1], abs=1e-8) and means[0] == pytest.approx(
        exact, abs=5e-3
    )


def test_logit_equals_an_independent_multinomial_logit():
    drawn, d = sample(), np.array(oracle.choices(2))
    results = bj.estimate(bj.from_arrays(**drawn), "sieve", link="logit")
    both = d.prod(1)[None, :, None]
    parts = [d @ drawn["x"], both * drawn["w"][:, None], d[None] * drawn["s"][:, None]]
    table = np.concatenate([*parts, np.tile(np.c_[d, d.prod(1)], (N, 1, 1))], 2).reshape(4 * N, -1)
    chosen = (drawn["y"][:, None] == d).all(2).ravel()
    other = ConditionalLogit(chosen, table, groups=np.repeat(range(N), 4)).fit(method="newton")
    raw, normalisers = other.params[:6], [0, 0, 2, 2, 0, 0]
    np.testing.assert_allclose(results.fit.coef, raw / np.abs(raw[normalisers]), atol=1e-3)
    assert results.fit.criterion[0] == pytest.approx(other.llf, abs=1e-2)
    slope = np.array([raw[1] / raw[0] ** 2, -1 / raw[0]])
    error = np.sqrt(slope @ other.cov_params()[:2, :2] @ slope)
    assert results.tidy().std_error[1] == pytest.approx(error, rel=0.15)


@given(st.integers(0, 10**6))
def test_any_parameters_give_monotone_demand_and_no_false_cross_effect(seed):
    drawn, rng = sample(), np.random.default_rng(seed)
    fit = bj.sieve(bj.from_arrays(**drawn))
    family = fit._settings.options
    parameters = rng.normal(size=family.size).astype(np.float32)
    # With no bundle effect: gamma and the bundle's constant are zero.
    parameters[[2, 3, family.shape_start + 2]] = 0
    found = fit._state.found | {"parameters": parameters}
    fit = dataclasses.replace(fit, _state=fit._state._replace(found=found))
    raised = drawn["x"] + np.sign(parameters[0]) * np.array([[0.3, 0], [0, 0]])
    before, after = (
        bj.predict(fit, bj.from_arrays(**drawn | {"x": x})) for x in (drawn["x"], raised)
    )
    change = np.asarray(after - before) @ np.array(oracle.choices(2))
    assert change[:, 0].min() > -1e-6 and change[:, 0].max() > 1e-4
    np.testing.assert_allclose(change[:, 1], 0, atol=1e-5)


def test_units_order_and_goods_change_only_the_units():
    drawn = sample()
    expected = bj.sieve(bj.from_arrays(**drawn)).coef
    moved = take(drawn, np.random.default_rng(0).permutation(N))
    moved |= {"y": moved["y"][:, ::-1], "x": moved["x"][:, ::-1], "s": 1e3 * moved["s"] + 1e7}
    found = bj.sieve(bj.from_arrays(**moved)).coef[np.array([0, 1, 2, 3, 5, 4])]
    np.testing.assert_allclose(found * np.array([1, 1, 1, 1, 1e3, 1e3]), expected, atol=0.01)


@pytest.mark.extended
def test_draws_agree_and_ignore_the_batches():
    data = bj.from_arrays(**sample())
    fit = bj.sieve(data, link="logit")
    linear = bj.bootstrap(KEY, fit, data)
    local, whole = (bj.bootstrap(KEY, fit, data, 192, refit=r) for r in ("local", "global"))
    assert (linear.refit, local.refit) == ("linear", "local") and not local.status.any()
    np.testing.assert_allclose(local.coef.std(0), linear.coef.std(0), rtol=0.25)
    assert (np.abs(local.coef - whole.coef).mean(0) <= 0.2 * linear.coef.std(0)).all()
    few = bj.bootstrap(KEY, fit, data, 20, batch_size=8)
    np.testing.assert_allclose(few.coef, linear.coef[:20], atol=1e-5)


def test_clusters_of_copies_give_the_errors_of_one_copy():
    drawn = sample(n=250)
    twice = take(drawn, np.repeat(np.arange(250), 2))
    errors = [
        bj.bootstrap(KEY, bj.sieve(data, link="logit"), data).coef.std(0)
        for data in (bj.from_arrays(**drawn), bj.from_arrays(**twice, cluster=np.arange(N) // 2))
    ]
    np.testing.assert_allclose(*errors, rtol=0.05)


def test_two_way_clusters_see_weekly_shocks_and_only_the_sieve_takes_them():
    rng, errors = np.random.default_rng(0), {}
    agent, week = np.divmod(np.arange(150 * 40), 40)
    frame = pd.DataFrame({"id": agent, "week": week})
    for good in "12":
        weekly = rng.normal(size=(3, 40))[:, week]
        frame[f"price{good}"], frame[f"promo{good}"] = weekly[:2]
        index = weekly[1] / 2 - weekly[0] + weekly[2] / 2
        frame[f"y{good}"] = index + rng.logistic(size=len(week)) > 0
    for cluster in (None, "week"):
        data = bj.from_frame(
            frame, ["1", "2"], "y", "price + promo", None, None, "id", "week", cluster
        )
        results = bj.estimate(data, "sieve", link="logit")
        errors[cluster] = results.tidy().std_error[1], results.effects("price").std_error[0]
    assert min(np.divide(errors["week"], errors[None])) > 1.7
    assert "two-way" in results.summary() and "each agent's means" in " ".join(
        results.summary().split()
    )
    for estimator in (bj.max_score, bj.lad):
        with pytest.raises(bj.DataError, match="changes within an agent"):
            estimator(data)


def test_two_way_errors_are_not_doubled_without_shocks():
    drawn = sample(panel=True)
    errors = [
        bj.estimate(bj.from_arrays(**drawn, cluster=cluster), "sieve", link="logit")
        .tidy()
        .std_error
        for cluster in (None, np.random.default_rng(0).integers(300, size=(N, 3)))
    ]
    np.testing.assert_allclose(*errors, rtol=0.2)


def test_s_enters_a_bundle_without_w():
    drawn = sample(n=4000)
    data = bj.from_arrays(drawn["y"], drawn["x"], s=drawn["w"])
    fit = bj.sieve(data, link="logit", s_enters=[(0, 1)])
    assert fit.names[2:] == ("s1[1+2]", "s2[1+2]")
    np.testing.assert_allclose(fit.rho, [[1, 0.7]], atol=0.25)
    assert bj.sieve(data, link="logit", s_enters="all").rho.shape == (3, 2)
    with pytest.raises(bj.DataError, match="use sieve"):
        bj.lad(data, s_enters="all")


def test_faults_are_flagged(monkeypatch):
    def fitted(link="logit", sign="auto", **changes):
        with pytest.warns(bj.BundleWarning):
            return bj.sieve(bj.from_arrays(**drawn | changes), link=link, sign=sign)

    drawn, rng = sample(), np.random.default_rng(1)
    fit = fitted(s=(drawn["y"][:, :1] * (rng.random((N, 1)) < 0.05)))
    assert fit.status == bj.Status.SEPARATION and fit.separated.tolist() == [0, 0, 0, 0, 1, 0]
    assert "'s1[1]'" in fit.messages[0]
    assert (
        fitted(y=drawn["y"] * np.c_[np.ones(N), 1 - drawn["y"][:, 0]]).status & bj.Status.SEPARATION
    )
    fit = fitted(w=np.c_[rng.normal(size=N), drawn["w"][:, 1]])
    assert fit.status == bj.Status.WEAK_SCALE and "'w1'" in fit.messages[0]
    assert fitted(sign=1).weak.tolist() == [1, 0, 0, 0, 0, 0]
    noises = [{name: rng.normal(size=drawn[name].shape) for name in "xws"} for _ in range(4)]
    assert any(fitted("flexible", **noise).status & bj.Status.CONFOUNDED for noise in noises)
    monkeypatch.setattr(climbing, "SEARCH", climbing.SEARCH._replace(max_steps=1))
    assert fitted().status & bj.Status.NOT_CONVERGED


def test_one_absurd_row_does_not_move_the_estimate():
    drawn = sample()
    expected = bj.sieve(bj.from_arrays(**drawn)).coef
    drawn["w"][np.argmax(drawn["y"].all(1)), 1] = 999
    np.testing.assert_allclose(bj.sieve(bj.from_arrays(**drawn)).coef, expected, atol=0.05)


def test_a_model_with_nothing_specific_to_a_good_is_refused():
    with pytest.raises(bj.DataError, match="specific to"):
        bj.from_frame(wide_frame(), ["1", "2"], "y", "income")


def test_rank_estimators_with_nothing_to_estimate_point_to_the_sieve():
    with pytest.warns(bj.BundleWarning, match="sieve"):
        results = bj.estimate(bj.from_frame(wide_frame(), ["1", "2"], "y", "price"))
    assert results.draws is None and "sieve" in results.summary()


def test_period_dummies_and_gaps_work():
    frame = wide_frame(panel=True, n=4000).sample(frac=0.9, random_state=0)
    data = bj.from_frame(frame, **PANEL | {"s": "income + C(week)"})
    fit = bj.sieve(data, link="logit")
    np.testing.assert_array_equal(np.isnan(bj.predict(fit, data)).all(-1), ~data.observed)
    # Three standard errors are about 0.06 for income, and 0.2 for a period, which has no effect.
    assert (abs(fit.rho - np.array([0.5, 0, 0])) < np.array([0.06, 0.2, 0.2])).all()
    by_hand = frame.assign(second=1.0 * (frame.week == 1), third=1.0 * (frame.week == 2))
    same = bj.from_frame(by_hand, **PANEL | {"s": "income + second + third"})
    np.testing.assert_allclose(fit.rho, bj.sieve(same, link="logit").rho, rtol=1e-3)


@pytest.mark.extended
def test_jit_vmap_and_a_mesh_agree_with_plain_calls():
    def job(data, **options):
        fit = bj.sieve(data, link="logit", **options)
        return fit.coef, bj.predict(fit, data), bj.confint(bj.bootstrap(KEY, fit, data, 16))

    samples = [bj.from_arrays(**sample(seed)) for seed in (0, 1)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *samples)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        mapped = jax.jit(jax.vmap(job))(stacked)
    shared = job(samples[1], mesh=jax.make_mesh((4,), ("rows",)), memory="2MB")
    for plain, one, other in zip(job(samples[1]), mapped, shared, strict=True):
        np.testing.assert_allclose(one[1], plain, atol=2e-3)
        np.testing.assert_allclose(other, plain, atol=2e-3)


@pytest.mark.extended
def test_the_market_has_its_stated_coefficients_with_three_goods():
    fit = bj.sieve(bj.simulate(KEY, "market", 4000, goods=3))
    assert fit.status == 0
    np.testing.assert_allclose(fit.beta, [-1, 0.2, 0.3, -1, 0.3, 0.2, -1, 0.4, 0.1], atol=0.08)


def test_a_checkpoint_keeps_its_refits(tmp_path):
    data, path = bj.from_arrays(**sample()), tmp_path / "progress"
    bj.estimate(data, "sieve", 96, link="logit", refit="local", checkpoint=path)
    resumed = bj.estimate(data, "sieve", 192, link="logit", checkpoint=path)
    whole = bj.estimate(data, "sieve", 192, link="logit", refit="local")
    assert resumed.summary() == whole.summary() and "local refits" in whole.summary()
    with pytest.raises(bj.DataError, match="its refit"):
        bj.estimate(data, "sieve", 192, link="logit", refit="linear", checkpoint=path)


def test_few_clusters_get_the_jackknife_and_students_t():
    drawn, cluster = sample(n=1500), np.arange(1500) % 8
    drawn["s"] = np.random.default_rng(0).normal(size=(8, 1))[cluster]
    results = bj.estimate(bj.from_arrays(**drawn, cluster=cluster), "sieve", 3999, link="logit")
    left_out = [
        bj.sieve(bj.from_arrays(**take(drawn, cluster != c)), link="logit").coef for c in range(8)
    ]
    jackknife = np.sqrt(7 * ((np.array(left_out) - results.fit.coef) ** 2).mean(0))
    table = results.tidy(interval="calibrated").query("~normalised")
    np.testing.assert_allclose(table.std_error, jackknife[table.index], rtol=0.2)
    np.testing.assert_allclose(
        (table.conf_high - table.estimate) / table.std_error, 2.3646, rtol=1e-3
    )


def test_goodness_of_fit_matches_the_literal_likelihood_and_prefers_the_better_link():
    data, new = (bj.simulate(jax.random.key(seed), "market", 3000) for seed in (0, 1))
    logit, flexible = (bj.estimate(data, "sieve", 0, link=link) for link in ("logit", "flexible"))
    worse, better = (one.goodness_of_fit(new).iloc[0] for one in (logit, flexible))
    chosen = bj.predict(logit.fit, new)[np.arange(3000), new.y @ np.array([1, 2])]
    assert worse.log_score == pytest.approx(float(np.log(chosen).mean()), rel=1e-4)
    assert worse.aic == pytest.approx(2 * 25 - 2 * float(logit.fit.criterion[0]), abs=0.1)
    assert better.aic < worse.aic and better.log_score > worse.log_score


def test_a_search_that_crawls_near_the_peak_settles_once_its_patience_ends():
    def peak(point):
        """Its information is far too large, so every step is short."""
        return Quadratic(-(point**2).sum() / 2, -point, 300 * np.eye(1))

    def steps(start, **options):
        search = Newton(peak, np.full(1, start), np.ones(1), 0.0, 1e-9, 200, 0.01, **options)
        return solve(search).steps

    assert steps(4.0) > 200
    assert steps(4.0, patience=50, settled_tolerance=0.1) == 51
    assert steps(40.0, patience=50, settled_tolerance=0.1) > 200


@pytest.mark.parametrize(("slope", "converged"), [(0.1, True), (1.0, False)])
def test_a_search_that_stalls_at_a_kink_stops_and_is_judged_by_its_distance(slope, converged):
    def peak(point):
        gradient = np.where(point < 0, slope, -3 * slope)
        return Quadratic((gradient * point).sum(), gradient, np.eye(1))

    search = climbing.SEARCH
    sizes = {"tolerance": search.tolerance, "max_steps": 600, "most_damping": search.most_damping}
    top = solve(Newton(peak, -np.ones(1), np.ones(1), damping=1.0, **sizes))
    assert top.steps < 200 and abs(top.point[0]) < 1e-3
    assert bool(top.remaining <= search.settled_tolerance) == converged
