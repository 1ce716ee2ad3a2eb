"""A fit leaves the process as it found it, and takes what the process offers."""

import subprocess
import sys
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from packaging.requirements import Requirement
from samples import dataset, logit_results, market_frame

import bundlejax as bj
from bundlejax._errors import kept_warnings, warn

SCRIPT = """
import logging, multiprocessing, os, threading, warnings
import jax, numpy as np, pandas as pd, formulaic, scipy.stats
import bundlejax as bj
from samples import logit_results, market_frame

def state():
    return (
        list(warnings.filters),
        multiprocessing.get_start_method(allow_none=True),
        np.geterr(),
        np.random.get_state()[1].tolist(),
        dict(jax.config.values),
        dict(os.environ),
        list(logging.getLogger().handlers),
        threading.active_count(),
    )

jax.devices()
before = state()
logit_results(market_frame(300)).subgroups("plan")
changed = [(old, new) for old, new in zip(before, state()) if old != new]
assert not changed, changed
"""


@pytest.mark.slow
def test_a_fit_changes_nothing_that_the_process_shares():
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[1], check=True)


def test_tables_in_several_threads_leave_the_warning_filters():
    results = logit_results(market_frame(), x="log(price) + size")
    tables = [lambda: results.subgroups("plan"), lambda: results.elasticities("price")] * 2
    tables[0]()
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda table: table(), tables * 2))
    assert warnings.filters == before


def test_keeping_one_threads_warnings_does_not_silence_another():
    with pytest.warns(bj.BundleWarning, match="^elsewhere$") as issued, kept_warnings() as kept:
        warn("here")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "elsewhere").result()
    assert kept == ["here"] and len(issued) == 1


def test_paths_may_start_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    data = bj.from_frame(market_frame(), ["a", "b"], x="price + size")
    results = bj.estimate(data, "sieve", 16, link="logit", checkpoint="~/run")
    results.save("~/fit")
    assert {"run", "fit"} <= {path.name for path in tmp_path.iterdir()}
    np.testing.assert_array_equal(bj.load("~/fit").draws.coef, results.draws.coef)


@pytest.mark.parametrize("is_double", [False, True])
def test_a_large_seed_gives_the_draws_of_its_key(is_double):
    with jax.enable_x64(is_double):
        data, seed = bj.from_frame(market_frame(), ["a", "b"], x="price + size"), 20240131120000
        results = bj.estimate(data, "sieve", 16, seed, link="logit")
        draws = bj.bootstrap(jax.random.key(seed), results.fit, data, 16)
    np.testing.assert_array_equal(draws.coef, results.draws.coef)


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize("optimizer", [optax.polyak_sgd(), optax.lbfgs()], ids=["polyak", "lbfgs"])
def test_a_network_trains_under_optimizers_that_need_the_loss(optimizer):
    network = bj.MLP(optimizer=optimizer, networks=2, max_steps=50, polish=0)
    assert bj.lad(dataset(n=400), first_stage=network).first_stage_score > 0.2


@pytest.mark.parametrize(
    ("name", "version"), [("optax", "0.2.7"), ("jax", "0.12.2"), ("jax", "0.13")]
)
def test_releases_that_are_known_to_fail_are_not_admitted(name, version):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (needed,) = (one for one in map(Requirement, project["dependencies"]) if one.name == name)
    assert version not in needed.specifier
