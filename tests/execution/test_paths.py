"""Plain calls, `jit` with `vmap`, a mesh and the accelerator's plan give the same answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import KEY, dataset, of_widths

import bundlejax as bj
from bundlejax.execution import plan as plans
from bundlejax.execution import replicates
from bundlejax.inference.variance import standard_errors

pytestmark = pytest.mark.slow

JOBS = {
    "mrc": (bj.mrc, {}),
    "max_score": (functools.partial(bj.max_score, tuning="paper"), {"panel": True, "k": 3}),
    "lad": (functools.partial(bj.lad, first_stage=bj.MLP(networks=2)), {}),
}


def analyse(name, data, key, **options):
    fit = JOBS[name][0](data, sign=(-1, 1), bounds=(-5, 5), **options)
    draws = bj.bootstrap(key, fit, data, 256 if name == "lad" else 32, **options)
    return fit.coef, fit.criterion, standard_errors(draws)


def over_keys(name, job):
    """A pilot of 16 heuristic searches scales LAD's errors, so they agree only on average."""
    keys = [KEY, *(jax.random.split(KEY, 3) if name == "lad" else [])]
    coef, criterion, errors = zip(*map(job, keys), strict=True)
    return coef[0], criterion[0], np.stack(errors, -1)


@functools.cache
def plain(name, seed):
    return over_keys(name, functools.partial(analyse, name, dataset(seed, **JOBS[name][1])))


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
        job = jax.jit(jax.vmap(functools.partial(analyse, name), (0, None)))
        both = over_keys(name, functools.partial(job, stack))
        np.testing.assert_allclose(both[1][1], plain(name, 4)[1], rtol=1e-2)
        found = [part[0] for part in both]
    elif path == "mesh":
        mesh = jax.make_mesh((2,), ("two",), devices=jax.devices()[:2])
        found = over_keys(name, functools.partial(analyse, name, samples[0], mesh=mesh))
    else:
        monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
        monkeypatch.setattr(replicates, "SIZES", replicates.SIZES._replace(accelerator_searches=32))
        found = over_keys(name, functools.partial(analyse, name, samples[0]))
    (coef, criterion, errors), is_exact = expected, name == "mrc"
    assert (abs(found[0] - coef) <= (1e-3 if is_exact else 0.05) * errors[:, 0]).all()
    # LAD's networks carry rounding through hundreds of steps, and its search is heuristic.
    np.testing.assert_allclose(found[1], criterion, rtol=1e-2 if name == "lad" else 1e-5)
    np.testing.assert_allclose(found[2].mean(-1), errors.mean(-1), rtol=1e-3 if is_exact else 0.15)


UNDER_JIT = {
    "mrc": (bj.mrc, lambda: of_widths(2, 1, panel=False), 1e-3, 1e-3),
    "lad": (bj.lad, lambda: of_widths(2, 1, panel=False), 0.1, 0.15),
    "flexible sieve": (bj.sieve, lambda: bj.simulate(KEY, "market", n=1000), 0.1, 0.1),
    "max_score": (bj.max_score, lambda: of_widths(3, 2, panel=True), 0.05, 0.15),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", UNDER_JIT)
def test_jit_gives_the_plain_call_at_the_defaults(name):
    estimator, draw, errors_apart, errors_differ = UNDER_JIT[name]

    def job(data):
        fit = estimator(data)
        return fit.coef, standard_errors(bj.bootstrap(KEY, fit, data, 256)), fit.status

    (coef, errors, status), found = job(draw()), jax.jit(job)(draw())
    free = abs(np.asarray(coef)) != 1
    assert (abs(found[0] - coef) <= errors_apart * errors).all() and found[2] == status
    np.testing.assert_allclose(np.asarray(found[1])[free], errors[free], errors_differ)
