"""What sets two goods' demands apart from independence: their tastes, and their interaction."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul
from ...model.choices import good_pairs
from .link import LOGISTIC_VARIANCE, utilities
from .parameters import Sieve
from .quadrature import grid


def _at_average(sieve: Sieve, parameters: Array) -> tuple[Array, Array]:
    """For an agent with average regressors: `(J, J)` the covariance of the goods' utilities, and
    `(sets,)` the mean utility of each good and bundle.
    """
    link, real = sieve.link, parameters.dtype
    indices = jnp.zeros(len(link.model.indices), real)
    weights = jnp.asarray(grid(link.n_goods, link.points).weights, real)
    values = utilities(link, sieve.shape(parameters), [1] * link.n_curved, indices)
    means = jnp.stack([(weights * value).sum() for value in values])
    goods = jnp.stack(values[: link.n_goods]) - means[: link.n_goods, None]
    logistic = LOGISTIC_VARIANCE * jnp.eye(link.n_goods, dtype=real)
    return matmul(goods * weights[None], goods.T) + logistic, means


def noise(sieve: Sieve, parameters: Array) -> Array:
    """`()` the typical standard deviation of a good's utility, which is the parameters' scale."""
    return jnp.sqrt(jnp.trace(_at_average(sieve, parameters)[0]) / sieve.link.n_goods)


def pair_summaries(sieve: Sieve, parameters: Array) -> Array:
    """`(2, pairs)` the correlation of two goods' utilities, and their bundle's mean effect in
    standard deviations of those utilities.
    """
    covariance, means = _at_average(sieve, parameters)
    pairs, size = good_pairs(sieve.link.n_goods), jnp.sqrt(jnp.diag(covariance))
    one, other = np.transpose(pairs)
    effects, product = (
        means[np.array(list(map(sieve.link.sets.index, pairs)))],
        size[one] * size[other],
    )
    return jnp.stack([covariance[one, other] / product, effects / jnp.sqrt(product)])
