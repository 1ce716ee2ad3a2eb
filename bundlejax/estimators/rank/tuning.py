"""Kernel orders and bandwidths (the paper's, the defaults or the user's), and the adjustment.

A kernel pairs rows whose matched variables M still differ a little. If M moves with the step's own
regressors Z, its effect is credited to them. So a pair of a buyer i and a non-buyer m gets the
further weight

    exp(-l'(M_i - M_m) / 2),

where l is the effect of M on the log odds of buying. Under a logit, that leaves the sign of a
pair's expected gain to Z alone. The weight tends to 1 with the bandwidth, so any l leaves the
estimator consistent, and a roughly right one removes most of the bias. l is Fisher's discriminant:
the slopes of a linear regression of the outcome on Z and M, over its residual variance.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._namespace import select, xp
from ..._numerics import matmul, safe_sqrt, take
from ..._pytree import is_tracing
from ...data.container import Data
from ...data.moments import Scatter
from ...model.coefficients import Model
from ...pairs.kernels import ORDERS
from ...pairs.sampled import PairSample
from ..base.settings import Tuning
from .constants import ADJUSTMENT, AUTO_RULE
from .steps import Step, n_variables, schedule

_RIDGE = 1e-4


class Requests(NamedTuple):
    """A `Tuning` in one fixed form, with 0 for what the rule decides, so that it compiles once."""

    order: Array  # (steps,)
    bandwidth: Array  # (steps,)
    spread: Array  # (steps, variables)
    epsilon: Array  # ()
    paper: Array  # ()
    adjust: Array  # ()
    sample: PairSample | None = None


class StepTuning(NamedTuple):
    order: Array  # ()
    bandwidth: Array  # ()
    spread: Array  # (variables,)
    epsilon: Array  # () as if this were the first step
    adjustment: Array  # (slots, columns)
    products: Array  # (slots, k, k) see `_products_within_matches`
    sample: PairSample | None


def requests_of(tuning: Tuning, data: Data) -> Requests:
    steps, real = schedule(data.layout, data.is_panel, tuning.rounds), data.high.dtype

    def for_steps(name: str, dtype: DTypeLike) -> Array:
        given = getattr(tuning, name)
        values = xp.asarray(0 if given is None else given, dtype)
        if values.shape in ((), (len(steps),)):
            return xp.broadcast_to(values, (len(steps),))
        if values.shape == (2,):
            return values[np.array([0 if step.is_beta else 1 for step in steps])]
        raise ValueError(f"Tuning.{name} needs 1, 2 or {len(steps)} values, and has {values.size}.")

    shape = (len(steps), n_variables(data.layout))
    spread = xp.asarray(np.zeros(shape) if tuning.spread is None else tuning.spread, real)
    if spread.shape != shape:
        raise ValueError("Tuning.spread comes from a model with other regressors. Leave it out.")
    epsilon = xp.asarray(0 if tuning.epsilon is None else tuning.epsilon, real)
    paper = xp.asarray(tuning.rule == "paper")
    return Requests(
        for_steps("order", np.int32),
        for_steps("bandwidth", real),
        spread,
        epsilon,
        paper,
        xp.asarray(tuning.adjust and tuning.rule == "auto"),
    )


def step_tuning(data: Data, requests: Requests, step: Step, coef: Array) -> StepTuning:
    """One step's tuning, given the coefficients `coef` estimated so far."""
    matched = take(is_continuous(data), step.matched[0]).sum(dtype=np.int32)
    if data.is_panel:
        order = xp.asarray(2, np.int32)
    else:
        lowest_valid = xp.minimum(matched // 2 * 2 + 2, ORDERS[-1])
        order = xp.where(requests.paper, xp.where(step.n_estimated > 0, 4, 6), lowest_valid)
    order = _unless_given(take(requests.order, step.number), order)
    loadings = Model(data.layout).loadings(coef)
    loadings = xp.hstack([xp.eye(len(loadings), dtype=coef.dtype), loadings])
    covariance = _covariance(data, loadings[:, :-1], requests.paper)
    paper = _paper_rule(data, step)
    variables = (data, step, loadings, is_continuous(data))
    share = xp.where(requests.adjust & (step.size > 1), adjusted_share(*variables), 0)
    dependence = _dependence(data, step, covariance) * (1 - AUTO_RULE.relief * share)
    auto = _auto_rule(data, matched, order, dependence)
    bandwidth, epsilon = (xp.where(requests.paper, *two) for two in zip(paper, auto, strict=True))
    bandwidth = _unless_given(take(requests.bandwidth, step.number), bandwidth)
    spread = _unless_given(take(requests.spread, step.number), _spreads(data, covariance))
    # A kernel of higher order has no second moment.
    kernel_spread = xp.where(
        is_continuous(data) & (order == 2), bandwidth * xp.pad(spread, (0, 1)), 0
    )
    return StepTuning(
        order,
        bandwidth,
        spread,
        _unless_given(requests.epsilon, epsilon),
        adjustment(*variables, share),
        _products_within_matches(data, step, loadings, kernel_spread),
        requests.sample,
    )


def is_continuous(data: Data) -> Array:
    """`(variables + 1,)`: estimated indices always are, and the padding variable is not."""
    indices = np.arange(len(data.layout.index_goods) + 1) < len(data.layout.index_goods)
    return xp.concatenate([~data.discrete, indices])


def _unless_given(given: Array, default: Array) -> Array:
    return xp.where(given > 0, given, default.astype(given.dtype))


def _paper_rule(data: Data, step: Step) -> tuple[Array, Array]:
    """The bandwidth and epsilon of the paper's simulations."""
    n = xp.maximum(data.moments.n_agents, 2)
    if data.is_panel:
        bandwidth = 2 * n ** (-1 / 7) * xp.log(n) ** (-1 / 14)
    else:
        on_indices = 2 * n ** (-1 / 4) * xp.log(n) ** (1 / 4)
        bandwidth = xp.where(step.n_estimated > 0, on_indices, n ** (-1 / 8) * xp.log(n) ** (1 / 6))
    return bandwidth, 2 * n ** (-5 / 7) * xp.log(n) ** (-5 / 14)


def _auto_rule(data: Data, matched: Array, order: Array, dependence: Array) -> tuple[Array, Array]:
    n = xp.maximum(data.moments.n_comparisons, 2)
    q = matched.astype(n.dtype)
    # Assumption P9 asks for a rate just above 1 / (q + 3), and P10 that N epsilon and
    # h^q / epsilon both grow.
    rate = (n * xp.sqrt(xp.log(n))) ** (-1 / (q + 3))
    epsilon = (
        xp.maximum(AUTO_RULE.epsilon * n * rate ** (q + 1), AUTO_RULE.least_n_epsilon)
        / data.moments.n_agents
    )
    if data.is_panel:
        bandwidth = AUTO_RULE.panel_width * rate
    else:
        # Assumption C7 asks for a rate between 1 / (2 order) and 1 / (2 q).
        bandwidth = AUTO_RULE.cross_section_width * n ** (-1 / (q + order.astype(n.dtype)))
    # Loose matching biases a step only as far as the matched variables move with its own.
    return bandwidth / (1 + AUTO_RULE.narrowing * dependence), epsilon


def trend_factor(data: Data) -> Array:
    """How much larger epsilon must be where the indices' regressors trend.

    Only their changes about the trend move the score's steps apart, so it is rougher than the
    number of comparisons suggests, and a small perturbation stays on one peak.
    """
    columns = np.array(sum(data.layout.index_columns, ()))
    share = (data.moments.drift[columns] ** 2).max()
    return xp.where(
        share > AUTO_RULE.least_trend, 1 / (1 - xp.minimum(share, AUTO_RULE.most_trend)), 1
    )


def _covariance(data: Data, loadings: Array, paper: Array) -> Array:
    """`(variables, variables)`: the paper's, or else without heavy tails and about zero, so that
    a panel's does not depend on the order of periods.
    """
    moments = select(paper, data.moments.literal, Scatter(*data.moments[:3]))
    # A pure trend has equal changes, which would give it no bandwidth.
    drift = xp.where(paper & (moments.drift**2 < 1 - 1e-5), moments.drift, 0)
    loadings = loadings * moments.size[:, None]
    return matmul(loadings.T, matmul(moments.products - xp.outer(drift, drift), loadings))


def _dependence(data: Data, step: Step, covariance: Array) -> Array:
    """The largest squared correlation of a step's regressors with what its kernel matches."""
    padded = xp.pad(covariance, (0, 1))
    variance = xp.where(xp.diag(padded) > 0, xp.diag(padded), 1)
    squares = (padded / variance[:, None]) * (padded / variance[None]) * is_continuous(data)
    return squares[step.own[:, :, None], step.matched[:, None, :]].max(initial=0)


def _spreads(data: Data, covariance: Array) -> Array:
    layout, variance = data.layout, xp.diag(covariance)
    spread = safe_sqrt(variance)

    # An X that is constant for one good borrows its spread from the others.
    model = Model(layout)
    pooled = model.largest_by_coefficient(spread)[np.array([e.coefficient for e in model.table])]
    pooled = xp.pad(pooled, (0, len(spread) - len(pooled)))
    return xp.where(spread > 0, spread, xp.where(pooled > 0, pooled, 1))


def _standardised(data: Data, loadings: Array) -> tuple[Array, Array, Array]:
    """The variables' sizes; and their correlations with each other and with each purchase."""
    moments = data.moments
    scaled = loadings * moments.size[:, None]
    products = matmul(scaled.T, matmul(moments.products, scaled))
    size = safe_sqrt(xp.diag(products))
    size = xp.where(size > 0, size, 1)
    return (
        size,
        products / xp.outer(size, size),
        matmul(scaled.T, moments.responses) / size[:, None],
    )


def _products_within_matches(
    data: Data, step: Step, loadings: Array, kernel_spread: Array
) -> Array:
    """`(slots, k, k)` mean cross products of the step's differences among matched pairs.

    What the matched variables explain of an index is no part of its spread there, and smoothing
    for it would flatten the curvature and widen the errors. For normal regressors, the products are
    R_ZZ - R_ZM (R_MM + H)^-1 R_MZ, where H holds the kernel's variances. A panel's differences
    may trend, and its estimates are less precise under that formula, so it keeps R_ZZ.

    Parameters
    ----------
    kernel_spread
        `(variables + 1,)` the kernel's standard deviation in each variable.
    """
    if data.is_panel:
        return xp.asarray(data.moments.products)[step.own[:, :, None], step.own[:, None]]
    size, products, _ = _standardised(data, loadings)
    # Two agents' difference has twice a variable's variance.
    variances = (kernel_spread / size) ** 2 / 2 + _RIDGE

    def of_slot(own: Array, matched: Array) -> Array:
        across = products[matched][:, own]
        among = products[matched][:, matched] + xp.diag(variances[matched])
        return products[own][:, own] - matmul(across.T, xp.linalg.solve(among, across))

    return xp.stack(list(map(of_slot, step.own, step.matched)))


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
        both = xp.concatenate([own, matched])
        loose = take(continuous, matched).astype(products.dtype)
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
