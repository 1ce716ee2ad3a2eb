"""Each row's influence on an estimate, from one gradient in the weights."""

import jax
import numpy as np

import bundlejax as bj

data = bj.simulate(jax.random.key(0), "market", n=2000)


def display(weights):
    weighted = bj.from_arrays(data.y, data.x, s=data.s, weights=weights)
    return bj.sieve(weighted, link="logit").coef[1]


weights = np.ones(data.n_agents)
influence = np.asarray(jax.jit(jax.grad(display))(weights))
print(f"The influences give a standard error of {np.linalg.norm(influence):.4f}")

rows = np.argsort(-influence)[:10]
without = display(np.where(np.isin(range(len(weights)), rows), 0, weights)) - display(weights)
print(f"Without ten rows it moves by {without:.4f}; predicted {-influence[rows].sum():.4f}")
