"""What sets two goods' demands apart from independence: their tastes, and their interaction."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import matmul
from .link import LOGISTIC_VARIANCE, utilities
from .parameters import Sieve
from .quadrature import grid


def good_pairs(n_goods: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(n_goods), 2))


def pair_summaries(sieve: Sieve, parameters: Array) -> Array:
    """`(2, pairs)` for an agent with average regressors: the correlation of the two goods'
    utilities, and their bundle's mean effect in standard deviations of those utilities.
    """
    link, real = sieve.link, parameters.dtype
    indices = jnp.zeros(len(link.model.indices), real)
    values = utilities(link, sieve.shape(parameters), [1] * link.n_curved, indices)
    weights = jnp.asarray(grid(link.n_goods, link.points).weights, real)
    goods = jnp.stack(values[: link.n_goods])
    goods = goods - matmul(goods, weights)[:, None]
    covariance = matmul(goods * weights[None], goods.T)
    size = jnp.sqrt(jnp.diag(covariance) + LOGISTIC_VARIANCE)
    pairs = good_pairs(link.n_goods)
    one, other = np.transpose(pairs)
    effects = jnp.stack([(weights * values[link.sets.index(pair)]).sum() for pair in pairs])
    product = size[one] * size[other]
    return jnp.stack([covariance[one, other] / product, effects / jnp.sqrt(product)])
