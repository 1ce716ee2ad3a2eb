"""What sets two goods' demands apart from independence: their tastes, and their interaction.

These are functions of the link's parameters alone, `flat` as in `Link.unflatten`.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..._numerics import matmul
from ..._tracing import AnyArray, in_precision, jacobian, xp
from ...model.layout import good_pairs
from .link import LOGISTIC_VARIANCE, Link
from .parameters import Sieve
from .probability import multipliers


def _at_average(link: Link, flat: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Describe an agent with average regressors.

    The results are the covariance `(J, J)` of the goods' utilities, and the mean utility `(sets,)`
    of each good and bundle.
    """
    nodes = in_precision(link.nodes, flat.dtype)
    utility = link.utility(flat)
    scale = xp.broadcast_to(utility.scale, (link.n_scaled, link.dimensions))
    unscaled = (0, len(link.sets) - link.n_scaled)
    factors = xp.stack(multipliers(nodes, xp.pad(scale, (unscaled, (0, 0)))))
    means = utility.constants * matmul(factors, nodes.weights)
    goods = (utility.constants[:, None] * factors)[: link.n_goods]
    goods = goods + matmul(utility.tastes, nodes.basis)
    around = goods - matmul(goods, nodes.weights)[:, None]
    logistic = LOGISTIC_VARIANCE * np.eye(link.n_goods, dtype=flat.dtype)
    covariance = matmul(around * nodes.weights[None], around.T) + logistic
    return covariance, xp.concatenate([matmul(goods, nodes.weights), means[link.n_goods :]])


def noise(link: Link, flat: AnyArray) -> AnyArray:
    """Give the typical standard deviation of a good's utility, which is the parameters' scale."""
    return (_at_average(link, flat)[0].trace() / link.n_goods) ** 0.5


def pair_summaries(link: Link, flat: AnyArray) -> AnyArray:
    """Give each pair's correlation of utilities and its interaction, `(2, pairs)`.

    The interaction is the bundle's mean effect, in standard deviations of those utilities.
    """
    covariance, means = _at_average(link, flat)
    pairs = good_pairs(link.n_goods)
    size = xp.sqrt(xp.diag(covariance))
    one, other = np.transpose(pairs)
    places = np.array([link.sets.index(pair) if pair in link.sets else -1 for pair in pairs])
    effects = xp.where(places < 0, np.nan, means[places])
    product = size[one] * size[other]
    return xp.stack([covariance[one, other] / product, effects / xp.sqrt(product)])


def lasting_share(link: Link, flat: AnyArray) -> AnyArray:
    """Give the share of the variance of the goods' utilities that lasts."""
    # The nodes have an identity covariance, so the variance of K y is the sum of K's squares.
    loadings = link.utility(flat).tastes[:, -link.dimensions :]
    return (loadings**2).sum() / _at_average(link, flat)[0].trace()


def linearised(
    summary: Callable[[Link, AnyArray], AnyArray], sieve: Sieve, parameters: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Give one of those summaries, and its Jacobian `(..., size)` in all the parameters."""
    function = functools.partial(summary, sieve.link)
    flat = parameters[sieve.shape_start :]
    derivatives = jacobian(function, flat)
    widths = [(0, 0)] * (derivatives.ndim - 1) + [(sieve.shape_start, 0)]
    return function(flat), xp.pad(derivatives, widths)
