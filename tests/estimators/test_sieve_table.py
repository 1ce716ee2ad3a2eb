"""The sieve's scores and tables, against derivatives of its density and against exact passes."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import arrays

import bundlejax as bj
from benchmarks.support import markets, shoppers
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.sieve import choice_model, climbing, fitting, peaks
from bundlejax.estimators.sieve.density import weighted_log_likelihood
from bundlejax.estimators.sieve.estimator import SieveLikelihood
from bundlejax.estimators.sieve.likelihood import quadratic, value_and_gradient
from bundlejax.estimators.sieve.probability import Row
from bundlejax.estimators.sieve.table import IndexGrid

pytestmark = pytest.mark.slow
KEY = jax.random.key(3)
# It is a panel with skewed regressors and rare purchases, whose goods have unequal widths.
STUDY = markets.MARKETS["panel"]._replace(n=3500, level=-2.2)


def study():
    frame = markets.draw(STUDY, 0)[0]
    x = {"a": "price + display + feature", "b": "price"}
    return frame, bj.from_frame(frame, ["a", "b"], x=x, s="income", id="id", time="week")


def likelihood_of(data, **options):
    data = with_padded_sizes(data)
    family = SieveLikelihood().settings(data, **options).options
    return fitting.likelihood_of(data, family, fitting.sieve_plan(data, family, None, None))


@given(st.integers(1, 3), st.sampled_from([4, 6]), st.integers(0, 10**6))
def test_a_table_reads_a_polynomial_exactly_and_gathers_the_same_sums(count, width, seed):
    rng = np.random.default_rng(seed)
    indices = rng.standard_t(3, size=(count, 50))
    grid = IndexGrid.between(*np.quantile(indices, [0.05, 0.95], 1), 9, width)
    factors = rng.normal(size=(count, width))

    def polynomial(at):
        return np.prod(list(map(np.polyval, factors, np.arcsinh(at))), 0)

    is_on = grid.covers(indices)
    read = grid.stencil(indices).read(polynomial(grid.points)[:, None])[0]
    assert 0 < is_on.sum() < 50
    np.testing.assert_allclose(read[is_on], polynomial(indices)[is_on], atol=1e-8)
    weight = rng.random(50)
    points, gathered = grid.gathered(indices, weight)
    assert gathered @ polynomial(points) == pytest.approx(weight @ polynomial(indices), abs=1e-7)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_an_unbiased_table_has_errors_that_cancel_over_many_rows(count):
    grid = IndexGrid.between(np.full(count, -4.0), np.full(count, 4.0), 16, 4)
    indices = np.sinh(np.random.default_rng(0).uniform(-1.25, 1.25, (count, 40_000)))

    def smooth(at):
        return np.exp(np.arcsinh(at).sum(0))

    values = smooth(grid.points)[:, None]
    plain, unbiased = (
        np.mean(grid.stencil(indices).read(table)[0] / smooth(indices) - 1)
        for table in (values, grid.unbiased(values))
    )
    assert abs(unbiased) < abs(plain) / 10


MODELS = {
    "a panel with a W": lambda: (bj.from_arrays(**arrays(0, n=100, panel=True)), {}),
    "three goods": lambda: (bj.simulate(KEY, "market", 200, goods=3), {"s_enters": "all"}),
    "five goods": lambda: (bj.simulate(KEY, "market", 200, goods=5), {}),
    "tiers": lambda: (shoppers.draw(shoppers.TIERS._replace(n=200), 0)[1], {"money": "price"}),
    "sensitivity": lambda: (
        shoppers.draw(shoppers.Shop(200), 0)[1],
        {"money": "price", "sensitivity": "income"},
    ),
    "lasting": lambda: (shoppers.draw(shoppers.Shop(60, periods=3), 0)[1], {"lasting": True}),
}


@pytest.mark.extended
@pytest.mark.parametrize("model", MODELS)
def test_the_rows_scores_add_up_to_the_gradient_of_the_density(model):
    data, options = MODELS[model]()
    likelihood = likelihood_of(data, **options)
    point = np.random.default_rng(0).normal(size=likelihood.sieve.size).astype("f4") / 3
    value, gradient = value_and_gradient(likelihood, point)
    expected = jax.jit(jax.value_and_grad(weighted_log_likelihood))(point, likelihood)
    assert value == pytest.approx(float(expected[0]), rel=1e-5)
    np.testing.assert_allclose(gradient, expected[1], atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("sensitivity", [None, "income"])
def test_gradients_under_a_discount_equal_differences(sensitivity):
    data = shoppers.draw(shoppers.Shop(600), 0)[1]
    fit = bj.sieve(data, money="price", sensitivity=sensitivity)
    model = choice_model.SieveModel(fit, data)
    rows = np.asarray(data.regressors[:40], float)
    offer = choice_model.Situations(
        rows, np.zeros(40, int), None, rows[:, :0], np.array([0, 0.1, 0, 0.4])
    )
    step = 0.004 * np.random.default_rng(0).normal(size=model.family.size)
    for function, gradient in (
        (model.shares, model.outcome_gradient(offer, np.eye(4))),
        (model.surplus, model.surplus_gradient(offer)),
    ):
        up, down = (function(offer, model.parameters + move) for move in (step, -step))
        assert abs(up - down).max() > 1e-3
        np.testing.assert_allclose(gradient @ step, (up - down) / 2, atol=1e-5)


@pytest.mark.parametrize("fineness", [climbing.SEARCH.fine_table, 0.1])
def test_a_fit_on_a_table_ends_at_the_exact_peak_however_coarse_the_table(fineness, monkeypatch):
    search = climbing.SEARCH._replace(fine_table=fineness, least_side=9)
    for module in (climbing, fitting, peaks):
        monkeypatch.setattr(module, "SEARCH", search)
    data = study()[1]
    fit = bj.sieve(data)
    exact = likelihood_of(data)
    assert climbing.tabulated(exact, fineness).side
    estimate = fitting.fitted_sieve(fit)[1]
    point = np.asarray(estimate.parameters, float)
    plain = quadratic(exact, point)
    at = climbing.penalised(exact, 0 * point, point, plain)
    assert at.gradient @ np.linalg.solve(at.information, at.gradient) < 0.25**2
    assert float(fit.criterion[0]) == pytest.approx(plain.value, abs=0.1)
    root = fitting.with_variance(exact, point, estimate.steps).root
    errors = [np.linalg.norm(one, axis=1) for one in (estimate.root, root)]
    np.testing.assert_allclose(*errors, rtol=0.05)


def test_a_table_adds_up_to_one_where_the_link_is_too_sharp_for_it():
    """Otherwise a search would sharpen the link, and climb on the table's error."""
    exact = likelihood_of(study()[1])
    point = exact.sieve.penalty[0].copy()
    point[: exact.sieve.n_coefficients] = 6
    table = dataclasses.replace(exact, side=12)
    at = table.at(point)
    indices = np.random.default_rng(0).normal(size=(2, 2000)).astype("f4")
    logs = [at.table.read(Row(indices, outcome=np.full(2000, choice)))[0] for choice in range(4)]
    assert abs(np.exp(logs).sum(0).mean() - 1) < 0.03


def test_demand_tables_and_prices_equal_those_from_exact_rows(monkeypatch):
    frame, data = study()
    results = bj.estimate(data, "sieve", money="price")
    dearer = frame.assign(price_a=4 * frame.price_a)  # Many of its rows lie past the grid.

    def tables():
        with pytest.warns(bj.BundleWarning, match="outside the range"):
            scenario = results.what_if(dearer, data=data)
        return [
            scenario,
            results.elasticities("price", data=data),
            results.what_if(discount={"a+b": 0.2}, withdraw=["b"], data=data),
            results.surplus(discount={"a+b": 0.2}, data=data),
            results.optimal_prices("price", 0.4, data=data),
        ]

    assert choice_model.SieveModel(results.fit, data)._tables is not None
    read = tables()
    monkeypatch.setattr(choice_model, "checked_grid", lambda *_: None)
    for one, exact in zip(read, tables(), strict=True):
        assert (abs(one.estimate - exact.estimate) <= 0.05 * exact.std_error + 1e-7).all()
        np.testing.assert_allclose(one.std_error, exact.std_error, rtol=0.02, atol=1e-7)


@pytest.mark.extended
def test_a_fit_on_a_table_is_the_same_under_jit_and_vmap_and_on_a_mesh():
    data = shoppers.draw(shoppers.Shop(12_000, tastes="normal"), 0)[1]
    assert climbing.tabulated(likelihood_of(data, link="normal"), climbing.SEARCH.fine_table).side

    def fitted(data, **options):
        fit = bj.sieve(data, link="normal", **options)
        return fit.coef, fit.criterion[0]

    plain = bj.sieve(data, link="normal")
    errors = bj.bootstrap(KEY, plain, data).coef.std(0)
    mesh = jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2])
    mapped = jax.jit(jax.vmap(fitted))(jax.tree.map(lambda leaf: leaf[None], data))
    for coef, height in (jax.tree.map(lambda part: part[0], mapped), fitted(data, mesh=mesh)):
        assert (abs(coef - plain.coef) <= 0.1 * errors).all()
        assert height == pytest.approx(float(plain.criterion[0]), abs=0.2)
