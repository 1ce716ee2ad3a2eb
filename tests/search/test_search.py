"""Heuristic searches and smoothed criteria, optimizer by estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
from samples import KEY, arrays, counts_by_input_agent, dataset, rank_fit

import bundlejax as bj
from bundlejax._tracing import on_host
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.base.settings import make_settings
from bundlejax.estimators.rank.solving import prepare, rank_plan
from bundlejax.estimators.rank.steps import schedule
from bundlejax.search.criterion import gains_over
from bundlejax.search.maximise import guide
from bundlejax.search.solver import Newton, Quadratic, solve, when

pytestmark = pytest.mark.slow


@pytest.mark.extended
@pytest.mark.parametrize(("panel", "optimizer"), [(False, "evolution"), (True, "hybrid")])
def test_exact_searches_and_their_bootstraps_reach_the_certified_optimum(panel, optimizer):
    data = dataset(1, panel=panel)
    exact, fit = rank_fit(data), rank_fit(data, optimizer=optimizer)
    np.testing.assert_allclose(fit.coef, exact.coef, atol=1e-3)
    assert not fit.certified
    draws, swept = (bj.bootstrap(KEY, one, data, 16, refit="global").coef for one in (fit, exact))
    assert np.isclose(draws, swept, atol=1e-2).all(1).mean() >= 0.8


@pytest.mark.parametrize(
    ("kernel", "optimizer"),
    # So narrow a kernel leaves a handful of effective pairs, and peaks like needles.
    [((2, 1.0), "auto"), ((6, 0.7), bj.Evolution(runs=8))],
)
def test_evolution_beats_a_fine_grid_with_two_free_coefficients(kernel, optimizer):
    axis = np.linspace(-5, 5, 101)
    grid = np.array([[1, a, b] for a in axis for b in axis]).T
    options = {"tuning": bj.Tuning(*kernel, rule="paper"), "optimizer": optimizer}
    for seed in range(3):
        drawn = arrays(seed, k=3)
        fit = rank_fit(bj.from_arrays(**drawn), **options)
        weight, change = oracle.goods_terms(oracle.sample(**drawn), kernel)
        live_weight, live_change = weight[weight != 0], change[weight != 0]
        # The score is odd, so its absolute value covers a first coefficient of -1 too.
        best = max(
            np.abs(live_weight @ np.sign(live_change @ part)).max()
            for part in np.array_split(grid, 1000, 1)
        )
        assert oracle.score((weight, change), fit.beta) >= best * (1 - 1e-5)
    np.testing.assert_array_equal(rank_fit(bj.from_arrays(**drawn), **options).coef, fit.coef)


@pytest.mark.extended
@pytest.mark.parametrize(("panel", "optimizer"), [(False, "smoothed"), (True, optax.lbfgs())])
def test_smoothed_fit_is_the_maximum_of_the_smoothed_criterion(panel, optimizer):
    data = dataset(2, panel=panel)
    fit = rank_fit(data, optimizer=optimizer)
    smoothing = 300 ** (-1 / 5) if panel else 120 ** (-1 / 3)

    def score(beta, data=data, tuning="paper"):
        return float(bj.criteria.goods_score(beta, data, tuning=tuning, smoothing=smoothing))

    best = max(score([sign, b]) for sign in (1, -1) for b in np.linspace(-5, 5, 101))
    assert score(fit.beta) >= best * (1 - 2e-3)
    if not panel:
        draws = bj.bootstrap(KEY, fit, data, 16, refit="global")
        assert np.median(draws.coef[:, 0]) == fit.beta[0]
        gains = []
        for count, beta in zip(counts_by_input_agent(data), draws.coef[:, :2], strict=True):
            resample = bj.from_arrays(**arrays(2), weights=count)
            gains.append(score(beta, resample, fit.tuning) - score(fit.beta, resample, fit.tuning))
        # A resample on its own would be smoothed a little differently.
        assert np.mean(np.array(gains) > 0) >= 0.75


def criteria(name):
    data = dataset(3, panel=name == "panel")
    chances = np.random.default_rng(0).dirichlet(np.ones(4), data.n_agents)

    def criterion(coef, smoothing):
        if name == "lad":
            return bj.criteria.lad_loss(coef, data, chances, smoothing=smoothing)
        if name == "bundle":
            return bj.criteria.bundle_score(coef[2:], data, beta=coef[:2], smoothing=smoothing)
        return bj.criteria.goods_score(coef, data, tuning="paper", smoothing=smoothing)

    return criterion, [-1, 0.6, 1, 0.8, 0.4, 0.3][: {"lad": 6, "bundle": 4}.get(name, 2)]


@pytest.mark.extended
@pytest.mark.parametrize("name", ["goods", "panel", "bundle", "lad"])
def test_smoothed_criteria_tend_to_the_exact_ones_and_have_the_right_gradient(name):
    criterion, point = criteria(name)
    point = np.array(point, np.float32)
    exact = criterion(point, None)
    errors = [abs(criterion(point, h) / exact - 1) for h in (0.5, 0.05, 1e-5)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-3
    slope = jax.grad(criterion)(jnp.asarray(point), 0.3)
    steps = 0.01 * np.eye(len(point), dtype=np.float32)
    numerical = [
        (criterion(point + step, 0.3) - criterion(point - step, 0.3)) / 0.02 for step in steps
    ]
    np.testing.assert_allclose(slope, numerical, atol=0.01 * np.abs(numerical).max())


def test_smoothing_does_not_reward_large_coefficients():
    criterion, point = criteria("goods")
    assert criterion(5 * np.array(point), 0.3) == pytest.approx(
        float(criterion(point, 0.3)), rel=1e-5
    )
    assert np.isnan(criterion([np.nan, 1], None))


@pytest.mark.parametrize(
    "make", [lambda: bj.Evolution(population=2), lambda: bj.Smoothed(smoothing=0)]
)
def test_bad_optimizer_settings_are_refused(make):
    with pytest.raises(ValueError, match="needs"):
        make()


def test_newton_goes_on_from_a_start_whose_curvature_is_singular():
    def evaluate(point):
        curvature = jnp.where((point == 0).all(), jnp.diag(jnp.array([1.0, -1e-3])), jnp.eye(2))
        return Quadratic(-((point - 3) ** 2).sum() / 2, 3 - point, curvature)

    top = solve(
        Newton(evaluate, jnp.zeros(2), jnp.ones(2), damping=1.0, tolerance=1e-6, max_steps=50)
    )
    np.testing.assert_allclose(top.point, 3, atol=1e-2)


@pytest.mark.slow
def test_the_smoothed_peak_guides_the_exact_search_only_where_the_sign_is_clear():
    def guided_fit(first_effect):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(500, 2, 3))
        y = x @ [first_effect, 1, -1] + rng.logistic(size=(500, 2)) > 0
        data = on_host(with_padded_sizes(bj.from_arrays(y, x)))
        settings, step = make_settings(data, "mrc", sign="auto"), schedule(data.layout, False)[0]
        plan = rank_plan(data, None, None)
        prepared = prepare(data, settings, step, np.zeros(3, np.float32), plan)
        return data, prepared, *seed_of(prepared)

    def seed_of(prepared):
        return guide(prepared.problem(np.zeros(2, np.uint32)))

    assert not guided_fit(0.0)[-1]
    data, prepared, seed, guided = guided_fit(-1.0)
    fit, steps = bj.mrc(data), np.linspace(-0.5, 0.5, 40)
    grid = np.stack(np.meshgrid(0, steps, steps), -1).reshape(-1, 3).astype(np.float32) + seed[0]
    gains = gains_over(prepared.objective, grid, np.asarray(fit.coef))
    assert guided and fit.coef[0] == -1 and gains.max() <= 0


@pytest.mark.parametrize("needs", [[False, False], [False, True]])
def test_a_stage_runs_under_vmap_only_if_some_member_needs_it(needs):
    runs = []

    def step(value):
        jax.debug.callback(lambda: runs.append(1))
        return value + 1

    found = jax.vmap(lambda is_needed: when(is_needed, step, jnp.zeros(())))(jnp.array(needs))
    jax.effects_barrier()
    assert found.tolist() == needs and bool(runs) == any(needs)
