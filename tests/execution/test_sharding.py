"""Samples and rows that the caller has spread over devices, with JAX's default axis types."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import bundlejax as bj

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


@pytest.mark.parametrize("how", [pytest.param("vmap", marks=pytest.mark.extended), "shard_map"])
def test_each_device_fits_its_own_samples(how, mesh):
    samples, stack = stack_of(1, mesh)
    with jax.set_mesh(mesh):
        found = over_samples(LOGIT, how, mesh)(stack)
    assert found[0].sharding.spec[0] == "devices"
    for got, expected in zip(found, LOGIT(samples[1]), strict=True):
        np.testing.assert_allclose(np.asarray(got)[1], expected, atol=0.02)


@pytest.mark.parametrize("how", [pytest.param("vmap", marks=pytest.mark.extended), "shard_map"])
@pytest.mark.parametrize(
    ("estimator", "design"),
    [
        (bj.mrc, 1),
        (functools.partial(bj.mrc, match="indices"), 1),
        pytest.param(
            functools.partial(bj.mrc, optimizer="evolution"), 1, marks=pytest.mark.extended
        ),
        pytest.param(bj.max_score, 3, marks=pytest.mark.extended),
        pytest.param(bj.lad, 1, marks=pytest.mark.extended),
        pytest.param(bj.sieve, 3, marks=pytest.mark.extended),
    ],
)
def test_every_estimator_and_its_bootstrap_lower_over_devices(estimator, design, how, mesh):
    stack = stack_of(design, mesh)[1]
    with jax.set_mesh(mesh):
        lowered = over_samples(functools.partial(analyse, estimator), how, mesh).lower(stack)
    assert "num_partitions = 2" in lowered.as_text()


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
