"""The main job on a simulated market: coefficients, a verdict and elasticities."""

import jax

import bundlejax as bj

market = bj.simulate(jax.random.key(0), design="market", n=3000)  # two complements
results = bj.estimate(market, method="sieve")
print(results.summary(), end="\n\n")
print(results.elasticities("price").round(3).to_string())
