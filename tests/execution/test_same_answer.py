"""Every path gives one answer on badly scaled and nearly collinear tables."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import EXAMPLES

import bundlejax as bj
from bundlejax.check.jobs import JOBS
from bundlejax.execution import plan as plans
from bundlejax.inference.variance import standard_errors

pytestmark = pytest.mark.slow

ESTIMATORS = {
    "logit": functools.partial(bj.sieve, link="logit"),
    "indices": functools.partial(bj.mrc, match="indices"),
    "flexible": bj.sieve,
    "mrc": bj.mrc,
    "smoothed": functools.partial(bj.mrc, optimizer="smoothed"),
}
UNSOUND = bj.Status.ROUNDING | bj.Status.NOT_CONVERGED


def table(seed, n=3000):
    """Tables share their shape, and so their compiled code."""
    rng = np.random.default_rng(seed)
    x = np.stack([rng.normal(size=(n, 2)), rng.lognormal(0, 0.7, (n, 2))], -1)
    store, start = rng.integers(rng.choice([25, 150]), size=n), rng.choice([0, 100, 2005])
    year, rare = rng.integers(20, size=n), rng.random(n) < rng.choice([0.01, 0.3])
    common = 0.05 * year - 0.004 * year**2 + rare + 0.3 * rng.normal(size=150)[store]
    u = x @ [-2, 0.8] + (common + rng.normal(size=n))[:, None] - rng.uniform(0, 2)
    s = np.c_[start + year, (start + year) ** 2, rare]
    x_units, s_units = (10 ** rng.uniform(-6, 9, count) for count in (2, 3))
    return bj.from_arrays(u > rng.logistic(size=(n, 2)), x * x_units, s=s * s_units, cluster=store)


def analyse(name, data, **options):
    fit = ESTIMATORS[name](data, **options)
    draws = bj.bootstrap(jax.random.key(0), fit, data, 200, **options)
    return fit.coef, standard_errors(draws), fit.status, fit.criterion[0]


@functools.cache
def compiled(name):
    return jax.jit(functools.partial(analyse, name))


def on_accelerator(job):
    with mock.patch.object(plans, "is_accelerator", lambda device: True):
        return job()


@pytest.mark.extended
@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=5 * EXAMPLES, phases=["generate"])
@given(seed=st.integers(0, 10**6))
def test_every_path_agrees(name, seed):
    data, mesh = table(seed), jax.make_mesh((2,), ("two",), devices=jax.devices()[:2])
    coef, errors, status, height = analyse(name, data)
    paths = {
        "jit": compiled(name)(data),
        "accelerator": on_accelerator(lambda: analyse(name, data)),
        "mesh": analyse(name, data, mesh=mesh),
    }
    free = abs(np.asarray(coef)) != 1
    for path, (its_coef, its_errors, its_status, its_height) in paths.items():
        errors_off = 0.1
        if name == "indices":
            # Rounding can put a row in another cell, and new cells have their own noise.
            errors_off = 0.3
        elif name == "flexible" and abs(its_height - height) > 0.1:
            # Rounding can lead a start to another of the nearly level peaks in the tastes' shape.
            errors_off = 0.25
        # These tables are within float32's reach, so either flag would be a false one.
        assert not int(status | its_status) & UNSOUND, path
        assert (abs(its_coef - coef) <= errors_off * errors)[free].all(), path
        np.testing.assert_allclose(np.asarray(its_errors)[free], errors[free], 0.1, err_msg=path)


def test_rounding_seldom_changes_the_cells_of_matched_indices():
    def distance(data):
        coef, errors, *_ = analyse("indices", data)
        return (abs(compiled("indices")(data)[0] - coef)[1:] / errors[1:]).max()

    distances = np.array([distance(table(seed)) for seed in range(20)])
    assert (distances < 0.005).mean() >= 0.8


@pytest.mark.extended
def test_a_year_and_its_square_give_the_answers_of_the_centred_ones():
    rng, n = np.random.default_rng(0), 4000
    x, t = rng.normal(size=(n, 2, 2)), rng.integers(-10, 10, n)
    y = x @ [-1, 1] + (0.05 * t - 0.01 * t**2)[:, None] > rng.logistic(size=(n, 2))
    for name in ("logit", "indices"):
        (coef, errors, status, _), (centred, its_errors, *_) = (
            compiled(name)(bj.from_arrays(y, x, s=np.c_[year, year**2])) for year in (t + 2015, t)
        )
        assert status == 0
        assert (abs(coef - centred) < 0.3 * its_errors)[1::2].all()
        np.testing.assert_allclose(errors[1::2], its_errors[1::2], 0.15)


def test_what_float32_cannot_resolve_is_flagged():
    """No one index's whitening reaches a year in x and its square in s."""
    rng, n = np.random.default_rng(0), 20_000
    price, year = rng.normal(size=(n, 2)), rng.integers(2005, 2025, n)
    x = {0: np.c_[price[:, 0], year], 1: price[:, 1]}
    data = bj.from_arrays(price < rng.logistic(size=(n, 2)), x, s=year**2)
    assert int(compiled("logit")(data)[2]) & bj.Status.ROUNDING


@pytest.mark.extended
def test_the_demand_tables_run_under_an_accelerators_plan():
    data = bj.simulate(jax.random.key(0), "market", n=1000)
    expected = JOBS["tables"].answers(data, 99)
    found = on_accelerator(lambda: JOBS["tables"].answers(data, 99))
    assert (abs(found.estimates - expected.estimates) < 0.1 * expected.errors).all()
    np.testing.assert_allclose(found.errors, expected.errors, 0.1)


def test_means_over_a_million_rows_keep_their_digits():
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 3, (10**6, 2))
    y = 3.5 - 2 * price > rng.logistic(size=price.shape)
    small, large = (bj.from_arrays(y[:n], price[:n]) for n in (3000, 10**6))
    fit = bj.sieve(small, link="logit", money="x1")
    few, many = (
        jax.value_and_grad(functools.partial(bj.profit, fit, data, cost=1.0))(jnp.full(2, 2.0))
        for data in (small, large)
    )
    np.testing.assert_allclose(np.hstack(many), np.hstack(few), 1e-4)
