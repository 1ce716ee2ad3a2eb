"""A Monte Carlo study, with each device drawing and fitting its own samples."""

import jax
import numpy as np

import bundlejax as bj

jax.config.update("jax_num_cpu_devices", 2)  # Where there are GPUs, it uses those.
mesh, each = jax.make_mesh((jax.device_count(),), ("samples",)), jax.P("samples")


def interval(key):
    sample_key, draws_key = jax.random.split(key)
    data = bj.simulate(sample_key, design=1, n=250)
    fit = bj.mrc(data, sign=1)
    return bj.confint(bj.bootstrap(draws_key, fit, data, 199))[1]


@jax.jit
@jax.shard_map(in_specs=each, out_specs=each)
def study(keys):
    return jax.lax.map(interval, keys)


with jax.set_mesh(mesh):
    keys = jax.random.split(jax.random.key(0), 20 * mesh.size)
    low, high = np.asarray(study(jax.device_put(keys, each))).T
print(f"{np.mean((low <= 1) & (high >= 1)):.0%} of {len(low)} intervals hold the true coefficient")
