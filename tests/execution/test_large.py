"""Budgets, devices and accelerators: the same answers however the work is cut."""

import functools
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import arrays, dataset, rank_fit

import bundlejax as bj
from bundlejax.estimators.rank.solving import rank_plan
from bundlejax.execution import fold, runtime
from bundlejax.execution import plan as plans
from bundlejax.execution.fold import total
from bundlejax.execution.runtime import in_order
from bundlejax.pairs.sources import range_pairs
from bundlejax.search import breakpoints, sweep

pytestmark = pytest.mark.slow

KEY = jax.random.key(7)
KERNEL = bj.KernelRegression(2, 0.8)


@pytest.fixture
def mesh():
    return jax.make_mesh((2, 2), ("rows", "columns"))


def test_a_small_budget_streams_to_the_same_results(monkeypatch):
    # Segments of one tile each, so that a run of equal breakpoints overflows one.
    monkeypatch.setattr(breakpoints, "_BYTES_PER_STEP", 10**9)
    small = {"memory": "300kB"}
    for kind in ("smooth", "ties", "integers"):
        data = bj.from_arrays(**arrays(1, kind=kind), discrete=[])
        fit = rank_fit(data, bounds=(-5, 0.6), **small)
        draws = bj.bootstrap(KEY, fit, data, 16, batch_size=8, **small)
        with monkeypatch.context() as usual:
            usual.setattr(breakpoints, "_BYTES_PER_STEP", 112)
            np.testing.assert_allclose(fit.coef, rank_fit(data, bounds=(-5, 0.6)).coef, atol=1e-5)
            gaps = np.abs(draws.coef - bj.bootstrap(KEY, fit, data, 16).coef)
        # Neighbouring plateaus that tie within rounding may fall either way.
        assert (gaps > 1e-5).sum() <= 1 and gaps.max() < 0.05
    tests = [bj.interaction_test(KEY, fit, data, 99, **options) for options in (small, {})]
    assert tests[0].statistic == pytest.approx(float(tests[1].statistic), rel=1e-4)


def test_the_path_of_huge_samples_gives_the_same_optimum(monkeypatch, capsys):
    monkeypatch.setattr(sys.modules["bundlejax.report.estimate"], "_SMALL_TEST", 0)
    samples = [dataset(seed, kind=kind) for seed, kind in enumerate(("smooth", "ties", "repeated"))]
    expected = [rank_fit(data).coef for data in samples]
    whole = bj.estimate(samples[0], replicates=16, tuning="paper")
    monkeypatch.setattr(fold, "_FEWEST_TERMS_PER_RUN", 1)
    monkeypatch.setattr(sweep, "_MOST_SORTED", 0)
    monkeypatch.setattr(breakpoints, "_NARROW_FROM", 0)
    monkeypatch.setattr(runtime, "_DELAY", 0)
    monkeypatch.setattr(
        runtime, "progress_bar", functools.partial(runtime.progress_bar, mininterval=0)
    )
    np.testing.assert_allclose([rank_fit(data).coef for data in samples], expected, atol=1e-5)
    assert bj.estimate(samples[0], replicates=16, tuning="paper").summary() == whole.summary()
    assert re.search(r"mrc: .*this pass.*calibration: .*test: ", capsys.readouterr().err, re.S)


def test_draws_do_not_depend_on_the_cores(monkeypatch):
    data = dataset(6)
    fit, draws = rank_fit(data), []
    for cores in (1, 3):
        monkeypatch.setattr(plans, "usable_cores", lambda cores=cores: cores)
        draws.append(bj.bootstrap(KEY, fit, data, 24, batch_size=8).coef)
    np.testing.assert_array_equal(*draws)


def test_threads_keep_the_order_and_the_precision_and_stop_when_left():
    started = []

    def third(number):
        started.append(number)
        return jnp.asarray(number / 3)

    with jax.enable_x64():
        results = in_order(third, range(1000), 2)
        assert [float(next(results)) for _ in range(5)] == [number / 3 for number in range(5)]
    results.close()
    assert len(started) <= 8


@pytest.mark.extended
def test_lad_agrees_across_tiles_and_devices(mesh, monkeypatch):
    data = dataset(2)
    plain = bj.lad(data, first_stage=KERNEL)
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    shared = bj.lad(data, first_stage=KERNEL, mesh=mesh)
    assert shared.first_stage_score == pytest.approx(float(plain.first_stage_score), abs=1e-5)
    assert shared.criterion[0] == pytest.approx(float(plain.criterion[0]), rel=1e-3)
    np.testing.assert_allclose(shared.coef, plain.coef, atol=0.02)


@pytest.mark.extended
def test_four_devices_agree_with_one(mesh):
    data = dataset(3)
    one, four = (bj.estimate(data, replicates=16, tuning="paper", mesh=m) for m in (None, mesh))
    np.testing.assert_allclose(four.fit.coef, one.fit.coef, atol=1e-5)
    np.testing.assert_allclose(four.draws.coef, one.draws.coef, atol=1e-5)
    assert four.summary() == one.summary()


@pytest.mark.extended
def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script, saved = Path(__file__).parents[2] / "examples" / "many_hosts.py", tmp_path / "out.bjx"
    command = [sys.executable, script, "--coordinator", address, "--hosts", "2", "--agents", "120"]
    command += ["--replicates", "16", "--checkpoint", tmp_path / "progress", "--save", saved]
    # A proxy has no place between two local processes.
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [subprocess.Popen([*command, "--host", str(host)], env=local) for host in (0, 1)]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    alone = bj.estimate(bj.simulate(jax.random.key(0), n=120), replicates=16)
    shared = bj.load(saved)
    np.testing.assert_allclose(shared.draws.coef, alone.draws.coef, atol=1e-5)
    assert shared.summary() == alone.summary()


def tenth_of_each_pair(tile):
    """What a tile of 2^16 pairs worth 0.1 each adds, without the work of visiting them."""
    return jnp.float32(0.1 * 2**16) + 0 * tile.first[0, 0]


def test_sums_and_indices_hold_beyond_ten_billion_pairs():
    rows, plan = 2**17, plans.Plan(footprint=0, spare=0, side=256)
    pairs = range_pairs(None, np.zeros(rows, int), np.full(rows, rows), plan)
    for summed in (total, jax.jit(total, static_argnums=0)):
        assert summed(tenth_of_each_pair, pairs) == pytest.approx(0.1 * rows**2, rel=2e-7)
    last = jax.jit(lambda pairs: pairs.tile(pairs.n_tiles - 1))(pairs)
    assert last.first.max() == last.second.max() == rows - 1 and last.valid.all()


def test_a_job_over_budget_is_refused_with_a_size_that_suffices(compilations):
    data = dataset(5, n=3000)
    with pytest.raises(bj.DataError, match=r"needs .* MB") as refusal:
        bj.estimate(data, memory="100kB")
    assert not compilations
    enough = re.search(r'memory="(\w+)"', str(refusal.value))[1]
    assert rank_plan(data, enough, None).spare > 0
