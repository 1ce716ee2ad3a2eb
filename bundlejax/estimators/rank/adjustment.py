"""Adjusting within matches.

A kernel pairs rows whose matched variables M still differ a little. If M moves with the step's own
regressors Z, its effect is credited to them. So a pair of a buyer i and a non-buyer m gets the
further weight

    exp(-l'(M_i - M_m) / 2),

where l is the effect of M on the log odds of buying. Under a logit, that leaves the sign of a
pair's expected gain to Z alone. The weight tends to 1 with the bandwidth, so any l leaves the
estimator consistent, and a roughly right one removes most of the bias. l is Fisher's discriminant:
the slopes of a linear regression of the outcome on Z and M, over its residual variance.
"""

import numpy as np
from jax import Array

from ..._namespace import xp
from ..._numerics import matmul, take
from ..._pytree import is_tracing
from ...data.container import Data
from .constants import ADJUSTMENT
from .steps import Step

_RIDGE = 1e-4


def _standardised(data: Data, loadings: Array) -> tuple[Array, Array, Array]:
    """The variables' sizes; and their correlations with each other and with each purchase."""
    moments = data.moments
    scaled = loadings * moments.size[:, None]
    products = matmul(scaled.T, matmul(moments.products, scaled))
    size = xp.sqrt(xp.maximum(xp.diag(products), 0))
    size = xp.where(size > 0, size, 1)
    return (
        size,
        products / xp.outer(size, size),
        matmul(scaled.T, moments.responses) / size[:, None],
    )


def _slopes(products: Array, loose: Array, size: int) -> Array:
    """`(q, k)` of the first `size` variables on the `loose` ones among the others."""
    among = products[size:, size:] * xp.outer(loose, loose)
    ridge = _RIDGE * xp.eye(len(loose), dtype=products.dtype)
    return xp.linalg.solve(among + ridge, products[size:, :size] * loose[:, None])


def adjusted_share(data: Data, step: Step, loadings: Array, continuous: Array) -> Array:
    """`()` from 0 to 1: how much of the adjustment a step gets.

    Parameters
    ----------
    loadings
        `(columns, variables + 1)` from the raw regressors to the variables.
    continuous
        `(variables + 1,)`.
    """
    products = _standardised(data, loadings)[1]

    def explained(own: Array, matched: Array) -> Array:
        both, loose = (
            xp.concatenate([own, matched]),
            take(continuous, matched).astype(products.dtype),
        )
        part = products[both][:, both]
        shares = (part[step.size :, : step.size] * _slopes(part, loose, step.size)).sum(0)
        return shares.max() - loose.sum() / data.moments.n_comparisons

    most = xp.where(step.masks > 0, xp.stack(list(map(explained, step.own, step.matched))), 0).max()
    return xp.clip(
        (most - ADJUSTMENT.dependence[0]) / (ADJUSTMENT.dependence[1] - ADJUSTMENT.dependence[0]),
        0,
        1,
    )


def adjustment(data: Data, step: Step, loadings: Array, continuous: Array, share: Array) -> Array:
    """`(slots, columns)` weights on the raw regressors that give this `share` of l'M."""
    if not (is_tracing() or share > 0):
        return xp.zeros((len(step.masks), len(loadings)), loadings.dtype)
    size, products, responses = _standardised(data, loadings)
    masks = xp.array(data.layout.index_masks, np.int32)

    def of_slot(own: Array, matched: Array, mask: Array) -> Array:
        both, index = xp.concatenate([own, matched]), (masks == mask).argmax()
        ridge = _RIDGE * xp.eye(len(both), dtype=products.dtype)
        slopes = xp.linalg.solve(products[both][:, both] + ridge, responses[both, index])
        unexplained = xp.maximum(
            1 - matmul(slopes, responses[both, index]), ADJUSTMENT.least_unexplained
        )
        effects = (
            ADJUSTMENT.strength
            * slopes[step.size :]
            / (size[matched] * unexplained * data.moments.noise[index])
        )
        return matmul(
            loadings[:, matched],
            xp.where(continuous[matched] & (mask > 0), xp.nan_to_num(effects), 0),
        )

    whole = xp.stack(list(map(of_slot, step.own, step.matched, step.masks)))
    return xp.where(share > 0, share * whole, 0).astype(loadings.dtype)
