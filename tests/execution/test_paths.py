"""Plain calls, `jit` with `vmap`, a mesh and the accelerator's plan give the same answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import KEY, dataset

import bundlejax as bj
from bundlejax.estimators.lad import bootstrap as lad_bootstrap
from bundlejax.execution import plan as plans
from bundlejax.execution import replicates
from bundlejax.inference.variance import standard_errors

pytestmark = pytest.mark.slow

JOBS = {
    "mrc": (bj.mrc, {}),
    "max_score": (functools.partial(bj.max_score, tuning="paper"), {"panel": True, "k": 3}),
    "lad": (functools.partial(bj.lad, first_stage=bj.MLP(networks=2)), {}),
}


@pytest.fixture(autouse=True)
def lad_keeps_its_first_radius(monkeypatch):
    """Its pilot's radius is rounded, and two paths can round it apart. See docs/jax.md."""
    monkeypatch.setattr(lad_bootstrap, "typical_radius", lambda near, points: near.radius)


def analyse(name, data, **options):
    fit = JOBS[name][0](data, sign=(-1, 1), bounds=(-5, 5), **options)
    # LAD's replicates are heuristic searches, which agree between paths only on average.
    draws = bj.bootstrap(KEY, fit, data, 256 if name == "lad" else 32, **options)
    return fit.coef, fit.criterion, standard_errors(draws)


@functools.cache
def plain(name, seed):
    return analyse(name, dataset(seed, **JOBS[name][1]))


LONG = {(name, "jit and vmap") for name in JOBS} | {
    ("lad", "accelerator"),
    ("lad", "mesh"),
    ("mrc", "mesh"),
}


@pytest.mark.parametrize(
    ("name", "path"),
    [
        pytest.param(name, path, marks=[pytest.mark.extended] * ((name, path) in LONG))
        for name in JOBS
        for path in ("jit and vmap", "mesh", "accelerator")
    ],
)
def test_the_same_fit_and_errors(name, path, monkeypatch):
    samples, expected = [dataset(seed, **JOBS[name][1]) for seed in (3, 4)], plain(name, 3)
    if path == "jit and vmap":
        stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *samples)
        both = jax.jit(jax.vmap(functools.partial(analyse, name)))(stack)
        np.testing.assert_allclose(both[1][1], plain(name, 4)[1], rtol=1e-2)
        found = [part[0] for part in both]
    elif path == "mesh":
        found = analyse(
            name, samples[0], mesh=jax.make_mesh((2,), ("two",), devices=jax.devices()[:2])
        )
    else:
        monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
        monkeypatch.setattr(replicates, "SIZES", replicates.SIZES._replace(accelerator_searches=32))
        found = analyse(name, samples[0])
    (coef, criterion, errors), is_exact = expected, name == "mrc"
    assert (abs(found[0] - coef) <= (1e-3 if is_exact else 0.05) * errors).all()
    # LAD's networks carry rounding through hundreds of steps, and its search is heuristic.
    np.testing.assert_allclose(found[1], criterion, rtol=1e-2 if name == "lad" else 1e-5)
    np.testing.assert_allclose(found[2], errors, rtol=1e-3 if is_exact else 0.15)
