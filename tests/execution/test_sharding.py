"""Samples and rows that the caller has spread over devices, with JAX's default axis types."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import bundlejax as bj
from bundlejax.inference.variance import standard_errors

pytestmark = pytest.mark.slow


def analyse(estimator, data):
    fit = estimator(data)
    return fit.coef, bj.confint(bj.bootstrap(jax.random.key(1), fit, data, 32))


LOGIT = functools.partial(analyse, functools.partial(bj.sieve, link="logit"))


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])


def spread(tree, mesh):
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec("devices")))


def over_samples(job, how, mesh):
    specs = dict.fromkeys(("in_specs", "out_specs"), PartitionSpec("devices"))
    return jax.jit(
        jax.vmap(job) if how == "vmap" else jax.shard_map(jax.vmap(job), mesh=mesh, **specs)
    )


def stack_of(design, mesh):
    samples = [bj.simulate(jax.random.key(seed), design, n=200) for seed in range(2)]
    return samples, spread(jax.tree.map(lambda *leaves: jnp.stack(leaves), *samples), mesh)


@pytest.mark.extended
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_each_device_fits_its_own_samples(how, mesh):
    samples, stack = stack_of(1, mesh)
    with jax.set_mesh(mesh):
        found = over_samples(LOGIT, how, mesh)(stack)
    assert found[0].sharding.spec[0] == "devices"
    for got, expected in zip(found, LOGIT(samples[1]), strict=True):
        np.testing.assert_allclose(np.asarray(got)[1], expected, atol=0.02)


ESTIMATORS = {
    "mrc": (bj.mrc, 1),
    "indices": (functools.partial(bj.mrc, match="indices"), 1),
    "evolution": (functools.partial(bj.mrc, optimizer="evolution"), 1),
    "max_score": (bj.max_score, 3),
    "lad": (bj.lad, 1),
    "sieve": (bj.sieve, 3),
}


@pytest.mark.extended
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_and_its_bootstrap_run_over_devices(name, how, mesh):
    estimator, design = ESTIMATORS[name]

    def job(data):
        fit = estimator(data)
        # Under a trace, "auto" cannot turn from linear draws where they are in doubt.
        refit = "local" if name == "evolution" else "auto"
        return fit.coef, standard_errors(
            bj.bootstrap(jax.random.key(1), fit, data, 96, refit=refit)
        )

    samples, stack = stack_of(design, mesh)
    with jax.set_mesh(mesh):
        found = over_samples(job, how, mesh)(stack)
    assert found[0].sharding.spec[0] == "devices"
    for data, its_coef, its_errors in zip(samples, *map(np.asarray, found), strict=True):
        coef, errors = job(data)
        free = abs(np.asarray(coef)) != 1
        # LAD's search is heuristic, and its networks carry rounding through hundreds of steps.
        assert (abs(its_coef - coef) <= (0.3 if name == "lad" else 0.1) * errors).all()
        np.testing.assert_allclose(its_errors[free], errors[free], 0.2 if name == "lad" else 0.1)


@pytest.mark.parametrize("is_ambient", [True, False])
def test_sharded_rows_give_the_plain_fit(is_ambient, mesh):
    data = bj.simulate(jax.random.key(0), 1, n=200)
    arrays = spread((data.y, data.x, data.w), mesh)

    def job(arrays):
        return bj.sieve(bj.from_arrays(*arrays), link="logit", mesh=mesh).coef

    expected = bj.sieve(bj.from_arrays(data.y, data.x, data.w), link="logit").coef
    with jax.set_mesh(mesh if is_ambient else None):
        found = jax.jit(job)(arrays), job(arrays)
    np.testing.assert_allclose(found, [expected] * 2, atol=0.01)
