"""A Flax network as a part of each good's index, trained with optax along with the link."""

import jax
import numpy as np
import optax
from flax import nnx

import bundlejax as bj


def market(seed, n=5000):
    """Shoppers like a middling size best, which the linear index below cannot say."""
    rng = np.random.default_rng(seed)
    price, size = rng.uniform(1, 3, (n, 2)), rng.normal(size=(n, 2))
    goods = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    utility = (2.5 - 1.5 * price + 1.5 * np.cos(2 * size)) @ goods.T + [0, 0, 0, 0.7]
    choice = (utility + rng.gumbel(size=(n, 4))).argmax(1)
    true_score = jax.nn.log_softmax(utility)[np.arange(n), choice].mean()
    return bj.from_arrays(goods[choice], np.stack([price, size], -1)), size[..., None], true_score


def held_out_scores():
    (data, size, _), (new, new_size, true_score) = market(0), market(1)
    fit = bj.sieve(data, link="logit")
    model, held_out = bj.likelihood(fit, data), bj.likelihood(fit, new)
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(1, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 1, rngs=rngs)
    graph, weights = nnx.split(nnx.Sequential(*layers))

    def log_prob(model, both, size):
        params, weights = both
        return model.log_prob(params, offset=nnx.merge(graph, weights)(size)[..., 0])

    def loss(both):
        return -log_prob(model, both, size).sum() - model.log_prior(both[0])

    @jax.jit
    def step(both, state):
        change, state = optimizer.update(jax.grad(loss)(both), state)
        return optax.apply_updates(both, change), state

    optimizer, both = optax.adam(0.03), (model.params, weights)
    state = optimizer.init(both)
    for _ in range(400):
        both, state = step(both, state)
    return (
        held_out.log_prob(model.params).mean(),
        log_prob(held_out, both, new_size).mean(),
        true_score,
    )


if __name__ == "__main__":
    print(
        "Held-out log score: formula {:.3f}, network {:.3f}, truth {:.3f}".format(
            *held_out_scores()
        )
    )
