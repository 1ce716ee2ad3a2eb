"""The main job on simulated data: estimates, intervals and the test for a bundle effect."""

import jax

import bundlejax as bj

data = bj.simulate(jax.random.key(0), design=1, n=1000)  # every true coefficient is 1
print(bj.estimate(data, method="mrc", replicates=299).summary())
