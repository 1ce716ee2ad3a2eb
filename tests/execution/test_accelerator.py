"""The accelerator's plan, run on the CPU at its real sizes and lowered for real devices."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import dataset, rank_fit

import bundlejax as bj
from benchmarks.speed import host_work
from benchmarks.speed.size_limits import EVERY_PAIR, with_live_pairs
from benchmarks.support import designs
from bundlejax._numerics import add_in_any_order, count_up_to, power_of_two_below
from bundlejax._tracing import on_host
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.base.settings import make_settings
from bundlejax.estimators.rank.solving import prepare, rank_plan
from bundlejax.estimators.rank.steps import schedule
from bundlejax.estimators.sieve import rows
from bundlejax.estimators.sieve.choice_model import SieveModel, Situations
from bundlejax.execution import plan as plans
from bundlejax.execution.replicates import SIZES, Workload, plan_batches
from bundlejax.search import breakpoints
from bundlejax.search.breakpoints import whole_space

KEY = jax.random.key(7)


@pytest.fixture
def on_both(monkeypatch):
    """A job's result under the CPU's plan, and under an accelerator's."""

    def run(job):
        expected = job()
        monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
        return expected, job()

    return run


@given(st.integers(0, 999), st.sampled_from([1e-12, 1.0, 1e12]))
def test_integer_sums_are_accurate_and_ignore_the_order(seed, size):
    rng = np.random.default_rng(seed)
    rows, order = rng.integers(5, size=4000), rng.permutation(4000)
    values = (size * rng.normal(size=4000) * rng.lognormal(0, 3, 4000)).astype(np.float32)
    one, other = (
        jax.jit(add_in_any_order)(jnp.zeros(5), rows[at], values[at]) for at in (slice(None), order)
    )
    np.testing.assert_array_equal(one, other)
    np.testing.assert_allclose(one, np.bincount(rows, values), 2e-7, 1e-9 * np.abs(values).sum())


@pytest.mark.parametrize("size", [1, 1024, 1025, 4099])
def test_a_table_of_tiles_is_searched_without_a_loop(size):
    table = np.sort(np.random.default_rng(size).integers(size // 2 + 1, size=size)).astype(np.int32)
    limits = np.arange(-1, table[-1] + 2, dtype=np.int32)
    found = jax.jit(jax.vmap(count_up_to, (None, 0)))(table, limits)
    np.testing.assert_array_equal(found, np.searchsorted(table, limits, "right"))


def test_powers_of_two_need_no_bits_of_a_double():
    values = np.r_[0, 1, 0.5, 3, 1e300, 1e-300, np.nextafter(4, 0)]
    with jax.enable_x64():
        assert "bitcast" not in jax.jit(power_of_two_below).lower(values).as_text()
        expected = np.ldexp(0.5, np.frexp(values)[1]) * (values > 0)
        np.testing.assert_array_equal(jax.jit(power_of_two_below)(values), expected)
        np.testing.assert_array_equal(power_of_two_below(values), expected)


@pytest.mark.extended
@pytest.mark.parametrize("panel", [False, True])
def test_sweeps_and_their_draws_agree(panel, on_both):
    data = dataset(4, panel=panel)

    def job():
        fit = rank_fit(data)
        return np.vstack([fit.coef, bj.bootstrap(KEY, fit, data, 16).coef])

    np.testing.assert_allclose(*on_both(job), atol=1e-5)


@pytest.mark.extended
def test_a_large_panel_that_stays_on_the_device_gives_the_same_draws(on_both, monkeypatch):
    monkeypatch.setattr("bundlejax.estimators.rank.estimator._LARGE_PANEL", 0)
    data = designs.draw("study panel", 600, 0, regressors=2)

    def job():
        fit = bj.max_score(data)
        return np.vstack([fit.coef, bj.bootstrap(KEY, fit, data, 16).coef])

    np.testing.assert_allclose(*on_both(job), atol=1e-4)


@pytest.mark.extended
def test_a_panels_data_and_resamples_stay_on_the_device():
    found = host_work.counts("max_score", 2**17, 64)
    assert found["up"] <= 3 * found["data"]
    assert found["down"] < found["data"] / 10 and found["calls"] <= 20


@pytest.mark.extended
def test_sampled_pairs_give_the_same_answers_in_tiles_side_by_side(on_both):
    data = dataset(5, n=1500)

    def job():
        fit = bj.mrc(data, pairs=100_000)
        draws = [bj.bootstrap(KEY, fit, data, 8, refit=kind).coef for kind in ("global", "linear")]
        return np.vstack([fit.coef, *draws])

    np.testing.assert_allclose(*on_both(job), atol=2e-3)


def test_sampled_pairs_fill_an_accelerators_tiles(monkeypatch):
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    data = on_host(with_padded_sizes(dataset(5, n=40_000)))
    settings = make_settings(data, "mrc", pairs=2 * 10**6)
    plan = rank_plan(data, "40GB", None, pairs=settings.pairs)
    step = schedule(data.layout, False)[0]
    pairs = prepare(data, settings, step, np.zeros(4, np.float32), plan).objective.pairs
    assert pairs.n_tiles * pairs.tile_size < 8 * settings.pairs
    assert pairs.tiles_at_once * pairs.tile_size == plan.tile_size == 4096**2


@pytest.mark.slow
def test_a_pass_of_the_price_search_is_one_call(monkeypatch):
    data = bj.simulate(KEY, "market", 2048)
    model = SieveModel(bj.sieve(data, link="normal", money="price"), data)
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    regressors = np.asarray(data.regressors, float)
    situations = Situations(regressors, np.zeros(2048, int), None, regressors[:, :0])
    respond = model.demand_curve(situations, np.full(2048, 1 / 2048))
    with mock.patch.object(rows, "_mapped", wraps=rows._mapped) as program:
        shares = respond(np.zeros(4), np.eye(4)[3:])[0]
    assert program.call_count == 1
    np.testing.assert_allclose(shares, model.probabilities(situations).mean(0), atol=1e-3)


@pytest.mark.slow
def test_a_sound_sieve_passes_debug_nans_and_estimate_refuses_a_trace():
    data = bj.simulate(KEY, "market", 500)
    with jax.debug_nans(True):
        predicted = bj.predict(bj.sieve(data, link="logit"), data)
    np.testing.assert_allclose(predicted.sum(1), 1, 1e-5)
    with pytest.raises(TypeError, match="bootstrap and confint"):
        jax.jit(lambda data: bj.estimate(data).fit.coef)(data)


@pytest.mark.slow
def test_a_segment_of_full_tiles_counts_past_single_precision(monkeypatch):
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    data, point = on_host(with_padded_sizes(with_live_pairs(2**24 + 1))), np.zeros(2, np.float32)
    settings = make_settings(data, "mrc", sign=1, tuning=EVERY_PAIR)
    plan = rank_plan(data, "20GB", None)
    step = schedule(data.layout, False)[0]
    prepared = prepare(data, settings, step, point, plan)
    line = whole_space(prepared.space)
    sorting = breakpoints.SortedSegments(prepared.objective, line)
    end = jax.jit(breakpoints.SortedSegments._end)(sorting, np.int32(0))
    assert sorting.capacity < 2**24
    assert plan.side == 4096 and line.grid_size / 2 < end < line.grid_size


@pytest.mark.extended
def test_searches_side_by_side_agree_and_ignore_the_batches(on_both, monkeypatch):
    monkeypatch.setattr(
        "bundlejax.execution.replicates.SIZES", SIZES._replace(accelerator_searches=4)
    )
    data, chances = dataset(2, panel=True), np.random.default_rng(0).dirichlet(np.ones(4), (150, 3))
    fit = bj.lad(data, first_stage=chances, optimizer=bj.Evolution(16, 48, 1))

    def job(**options):
        return bj.bootstrap(KEY, fit, data, 8, refit="global", **options).coef

    expected, found = on_both(job)
    assert np.isclose(found, expected, atol=1e-3).all(1).sum() >= 6
    np.testing.assert_array_equal(job(batch_size=4), found)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("method", "design", "options"),
    [
        ("mrc", 1, {}),
        ("max_score", 3, {"optimizer": "hybrid"}),
        ("lad", 1, {"first_stage": bj.KernelRegression(2, 0.8), "optimizer": "smoothed"}),
        ("lad", 3, {}),
        ("sieve", 3, {}),
        ("sieve", 3, {"lasting": True, "money": "x1", "link": "normal"}),
        ("mrc", 1, {"match": "indices"}),
    ],
)
def test_everything_lowers_under_strict_promotion_and_without_float_atomics(
    method, design, options, monkeypatch
):
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    leaves, structure = jax.tree.flatten(dataset(panel=design == 3))

    def analyse(key, leaves):
        data = jax.tree.unflatten(structure, leaves)
        fit = getattr(bj, method)(data, **options)
        interval = bj.confint(bj.bootstrap(key, fit, data, 4))
        return fit.coef, interval, bj.interaction_test(key, fit, data, 99).pvalue

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(analyse), platforms=("cuda", "tpu"))(KEY, leaves)
    text = exported.mlir_module()
    assert "callback" not in text.split("#loc")[0] + "".join(re.findall(r"custom_call @\w+", text))
    assert "f64" not in "".join(re.findall(r"tensor<[^>]*>", text))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    scatters = re.findall(r'"stablehlo\.scatter".*\n.*\n.*', text)
    assert scatters and not [
        s for s in scatters if re.search(r"add.*<f32>", s) and "unique_indices = true" not in s
    ]


@pytest.mark.slow
@pytest.mark.extended
def test_an_ambient_mesh_is_used(monkeypatch):
    expected, meshes = rank_fit(dataset(3)).coef, []
    make_plan = plans.make_plan
    monkeypatch.setattr(
        "bundlejax.estimators.base.pairwise.make_plan",
        lambda **o: meshes.append(o["mesh"]) or make_plan(**o),
    )
    with jax.set_mesh(
        jax.make_mesh((2, 2), ("rows", "columns"), (jax.sharding.AxisType.Explicit,) * 2)
    ):
        results = bj.estimate(dataset(3), replicates=16, test=False, tuning="paper", bounds=(-5, 5))
        assert "certified global" in results.summary() and np.isfinite(bj.confint(results)).all()
    np.testing.assert_allclose(results.fit.coef, expected, atol=1e-5)
    assert {mesh.size for mesh in meshes} == {4}


def test_the_plan_follows_thedefault_device(monkeypatch):
    second = jax.devices()[1]
    monkeypatch.setattr(plans, "is_accelerator", lambda device: device == second)
    assert not rank_plan(dataset(), None, None).accelerator
    with jax.default_device(second):
        assert rank_plan(dataset(), None, None).accelerator


def test_hosts_with_other_cores_plan_the_same_batches(monkeypatch):
    plan, found = rank_plan(dataset(), None, jax.make_mesh((4,), ("all",))), set()
    for cores in (1, 64):
        monkeypatch.setattr(plans, "usable_cores", lambda cores=cores: cores)
        found.add(plan_batches(Workload(plan, 10**6, 10**6), 999, batch_size=None, saving=False))
    assert len(found) == 1
