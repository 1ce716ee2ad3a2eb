"""The formulas of Ouyang and Yang. The estimators call these.

A subscript `im` is a difference between agents i and m. In a panel it is a difference between two
periods of one agent. A function takes arrays with an entry for each pair, and gives each pair's
term. Summing the terms, and leaving out the pairs that cannot matter, is done elsewhere.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ._tracing import xp
from .model.layout import Layout
from .pairs.kernels import product_kernel

# Past this squared distance a Gaussian is zero, and a larger one could overflow its polynomial.
_FAR = 2e3


def rank_weight(distances: Sequence[Array], polynomial: Array, y_i: Array, y_m: Array) -> Array:
    """K_h(distances) (Y_i - Y_m), which multiplies sgn(Z_im'b) in every rank score.

    Z are the regressors of one index, and Y is 1 if the choice includes its goods. The `distances`
    are differences of the matched variables, in bandwidths. The scores differ only in which
    variables those are, as the next three functions say. `search.criterion.SignSum` takes the sign.
    """
    return product_kernel(distances, polynomial) * (y_i - y_m)


class Matched(NamedTuple):
    """How a score holds the other indices fixed. Every score also matches S."""

    by_regressors: list[int]
    by_estimate: list[int]


def goods_score_matching(layout: Layout, index: int) -> Matched:
    """Section 2.1.2, the first step: for good 1, and likewise for good 2,

        sum over i < m of  K_h(X_im2, W_im) 2 (Y_i1 - Y_m1) sgn(X_im1'b).

    The paper sums over the four choices, which gives the factor 2.
    """
    return Matched(by_regressors=other_indices(layout, index), by_estimate=[])


def bundle_score_matching(layout: Layout, index: int) -> Matched:
    """Section 2.1.2, the second step: with V the goods' indices under the first step's estimate,

        sum over i < m of  K_h(V_im) (Y_i(1,1) - Y_m(1,1)) sgn(W_im'r).

    Beyond two goods, V also holds the indices of the smaller bundles.
    """
    others = other_indices(layout, index)
    size = len(layout.index_goods[index])
    return Matched(
        by_regressors=[other for other in others if len(layout.index_goods[other]) >= size],
        by_estimate=[other for other in others if len(layout.index_goods[other]) < size],
    )


def panel_score_matching(layout: Layout, index: int) -> Matched:
    """Section 3.1.1: both sums over an agent's periods t > s. The second is

        sum over i and t > s of  K_h(X_i1ts, X_i2ts) (Y_i(1,1)t - Y_i(1,1)s) sgn(W_its'r).

    So it matches the goods' regressors, and needs no estimate from the first.
    """
    return Matched(by_regressors=other_indices(layout, index), by_estimate=[])


def other_indices(layout: Layout, index: int) -> list[int]:
    return [other for other in range(len(layout.index_goods)) if other != index]


def interaction_p_value(resampled_scores: Array) -> Array:
    """Sections 2.1.4 and 3.1.3: the share of resamples whose bundle score is not positive.

    `resampled_scores` `(replicates, ...)` are at the sample's estimate. The paper finds an effect
    of W if their 5% quantile is above zero.
    """
    return share_of_resamples(resampled_scores <= 0, resampled_scores.dtype)


def share_of_resamples(holds: Array, real: np.dtype) -> Array:
    """A p-value that counts the sample among the resamples, and so is never zero."""
    return (1 + holds.sum(0).astype(real)) / (1 + len(holds))


class IndexChange(NamedTuple):
    """Whether an index is at most 0, and at least 0, over a pair. Smoothing makes these shares."""

    falls: Array
    rises: Array


def lad_choice_loss(inside: Sequence[bool], changes: Sequence[IndexChange], dp: Array) -> Array:
    """Sections 2.2 and 3.2: the debiased loss of one choice, whose probability changes by `dp`,

        (|I+ - dp| + |I- + dp| - 1) (I+ + I-).

    I+ is 1 if every index `inside` the choice rises and every other falls, so that its probability
    cannot fall. I- is the mirror image. Both are 1 only if no index moves, and the loss is then 2.
    """
    both = list(zip(inside, changes, strict=True))
    plus = functools.reduce(operator.mul, [c.rises if is_in else c.falls for is_in, c in both])
    minus = functools.reduce(operator.mul, [c.falls if is_in else c.rises for is_in, c in both])
    plus = plus.astype(dp.dtype)
    minus = minus.astype(dp.dtype)
    return xp.where(plus * minus == 1, 2, plus * contradiction(dp) + minus * contradiction(-dp))


def contradiction(dp: Array) -> Array:
    """|1 - dp| + |dp| - 1, the loss under I+ alone, in a form that rounding leaves at 0."""
    return 2 * xp.maximum(-dp, 0)


def first_stage_kernel(
    distances: Sequence[Array], is_discrete: Array, odds: Array, polynomial: Array
) -> tuple[Array, Array]:
    """Section 4: the weight of a neighbour in LAD's first stage, and that under order 2.

    A continuous regressor has a Gaussian kernel times a `polynomial`, and its distance is in
    bandwidths. A discrete one has Aitchison and Aitken's kernel: 1 for the same value, or else
    its `odds`.
    """
    log_weight = xp.zeros((), polynomial.dtype)
    correction = xp.ones((), polynomial.dtype)
    log_odds = xp.where(is_discrete, xp.log(odds), 0)
    for column, distance in enumerate(distances):
        square = xp.where(is_discrete[column], 0, xp.minimum(distance * distance, _FAR))
        log_weight = log_weight - square / 2 + xp.where(distance != 0, log_odds[column], 0)
        correction = correction * (1 + square * (polynomial[0] + square * polynomial[1]))
    weight = xp.exp(log_weight)
    return xp.where(weight > 0, weight * correction, 0), weight


def nadaraya_watson(sums: Array) -> Array:
    """Section 4: `(rows, choices)` probabilities, from the kernel's sums over each choice's rows.

    A high-order kernel can leave the range from 0 to 1, so the ratio is cut off there.
    """
    total = sums.sum(1, keepdims=True)
    return xp.clip(sums / xp.where(total > 0, total, 1), 0, 1)


def numerical_weights(counts: Array, perturbation: Array) -> Array:
    """Section 3.1.2: the numerical bootstrap, as a weight on each agent's part in the score.

    The paper's criterion is the sample's, plus sqrt(N epsilon) times the resample's less the
    sample's. `counts` say how often each agent is drawn, and the `perturbation` is N epsilon.
    """
    return 1 + xp.sqrt(perturbation) * (counts - 1)
