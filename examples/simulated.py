"""The main job on simulated data: the paper's MRC, and then a market's verdict and elasticities."""

import jax

import bundlejax as bj

data = bj.simulate(jax.random.key(0), design=1, n=1000)  # every true coefficient is 1
print(bj.estimate(data, method="mrc", replicates=299).summary(), end="\n\n")

market = bj.simulate(jax.random.key(0), design="market", n=3000)  # two complements
results = bj.estimate(market, method="sieve")
print(results.complementarity("price").round(3).to_string(), end="\n\n")
print(results.elasticities("price").round(3).to_string())
