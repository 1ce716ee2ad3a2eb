"""Each step's kernel order and bandwidth (the paper's, ours or the user's), and the adjustment.

A kernel pairs rows whose matched variables M still differ a little. If M moves with the step's own
regressors Z, its effect is credited to them. So a pair of a buyer i and a non-buyer m gets the
further weight

    exp(-l'(M_i - M_m) / 2),

where l is the effect of M on the log odds of buying. Under a logit, that leaves the sign of a
pair's expected gain to Z alone. The weight tends to 1 with the bandwidth, so any l leaves the
estimator consistent, and a roughly right one removes most of the bias. l is Fisher's discriminant:
the slopes of a linear regression of the outcome on Z and M, over its residual variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._numerics import matmul, safe_sqrt, take
from ..._tracing import in_precision, is_tracing, xp
from ...data.container import Data
from ...model.coefficients import Model
from ...pairs.kernels import ORDERS
from ...pairs.sources import PairSample
from ..base.settings import Tuning
from .steps import Step, n_variables


class _AutoRule(NamedTuple):
    """Bandwidths and epsilon. The first five are from the simulations of docs/replication.md."""

    cross_section_width: float = 3.3
    panel_width: float = 5.5
    narrowing: float = 2.0  # for each unit of squared correlation with what is matched
    epsilon: float = 0.5
    least_n_epsilon: float = 1.5
    relief: float = 0.4  # the part of that narrowing which an adjustment makes needless
    least_trend: float = 0.1  # of a regressor's squared changes: a smaller share may be chance
    most_trend: float = 0.75  # which keeps epsilon finite for a pure trend


class _Adjustment(NamedTuple):
    # It sets in over this range of the share of Z's variance that M explains.
    dependence: tuple[float, float] = (0.3, 0.35)
    strength: float = 1.3  # from simulations: among close pairs, the discriminant understates
    least_unexplained: float = 0.2  # or a nearly perfect regression would give enormous weights


class _Linear(NamedTuple):
    """The linear representation; `influence.py` defines G and H."""

    hessian_width: float = 0.37  # the smoothing under which H is measured...
    usual_pairs: int = 30_000  # ...at this many effective pairs. More pairs allow less
    slope_share: float = 2 / 3  # of that, under which an exact score's G is measured
    # The smoothing that adds as much noise as an exact score has, over the size of its error. In
    # one dimension, matching the variance of Chernoff's distribution gives 0.77.
    roughness: float = 0.77
    most_leverage: float = 0.5  # so that one unit cannot set the variance
    enough_pairs: int = 20_000_000  # sums over these are as good as those over all...
    enough_per_row: int = 200  # ...given this many a row
    # It is unreliable if the error exceeds this many index lengths, or if a bound, a zero for the
    # normalised coefficient or a broader peak lies within `clear` standard errors.
    large_error: float = 0.4
    clear: float = 3.0
    # A peak that luck made is too sharp, and passes for a strong scale. So linear draws are the
    # default only where each normalised coefficient is this many standard errors from zero.
    plainly_strong: float = 6.0
    pairs_per_coefficient: int = 100  # with fewer effective ones, H is mostly noise


class _Overfit(NamedTuple):
    """Free coefficients of an index for each switcher."""

    few: float = 0.15  # from simulations: up to here, the replicates vary as the estimate does
    most: float = 0.65  # which keeps the allowance for more of them finite


class _BiasCheck(NamedTuple):
    narrower: float = 0.7  # halves a second-order kernel's bias
    smoothing: float = 0.35  # about that of H, which makes a slope measurable
    false_alarms: float = 0.01  # their chance in one step
    material: float = 1.0  # standard errors: a smaller shift costs little coverage


AUTO_RULE = _AutoRule()
ADJUSTMENT = _Adjustment()
LINEAR = _Linear()
OVERFIT = _Overfit()
BIAS_CHECK = _BiasCheck()


_RIDGE = 1e-4


class StepTuning(NamedTuple):
    order: Array  # ()
    bandwidth: Array  # ()
    spread: Array  # (variables,)
    epsilon: Array  # () as if this were the first step
    adjustment: Array  # (slots, columns)
    products: Array  # (slots, k, k) see `_products_within_matches`
    sample: PairSample | None


def step_tuning(
    data: Data, tuning: Tuning, step: Step, coef: Array, sample: PairSample | None = None
) -> StepTuning:
    """What `tuning` gives one step or leaves to its rule, given the estimates `coef` so far."""
    is_paper = tuning.rule == "paper"
    matched = take(is_continuous(data), step.matched[0]).sum(dtype=np.int32)
    if tuning.order is not None:
        order = _of_step(tuning, "order", data, step).astype(np.int32)
    elif data.is_panel:
        order = xp.asarray(2, np.int32)
    elif is_paper:
        order = xp.where(step.n_estimated > 0, 4, 6).astype(np.int32)
    else:
        order = xp.minimum(matched // 2 * 2 + 2, ORDERS[-1])  # It is the lowest that is valid.

    loadings = Model(data.layout).loadings(coef)
    loadings = xp.hstack([xp.eye(len(loadings), dtype=coef.dtype), loadings])
    covariance = _covariance(data, loadings[:, :-1], is_paper)
    adjustment = xp.zeros((len(step.masks), len(loadings)), coef.dtype)
    share = xp.zeros((), coef.dtype)
    if tuning.adjust and not is_paper and step.size > 1:
        share = _adjusted_share(data, step, loadings)
        if is_tracing() or share > 0:
            adjustment = xp.where(share > 0, share * _adjustment(data, step, loadings), 0)
    if is_paper:
        bandwidth, epsilon = _paper_rule(data, step)
    else:
        dependence = _dependence(data, step, covariance) * (1 - AUTO_RULE.relief * share)
        bandwidth, epsilon = _auto_rule(data, matched, order, dependence)

    spread = _spreads(data, covariance)
    if tuning.bandwidth is not None:
        bandwidth = _of_step(tuning, "bandwidth", data, step)
    if tuning.spread is not None:
        spread = _of_step(tuning, "spread", data, step)
    # A kernel of higher order has no second moment.
    has_spread = is_continuous(data) & (order == 2)
    kernel_spread = xp.where(has_spread, bandwidth * xp.pad(spread, (0, 1)), 0)
    used = StepTuning(
        order=order,
        bandwidth=bandwidth,
        spread=spread,
        epsilon=epsilon if tuning.epsilon is None else xp.asarray(tuning.epsilon, coef.dtype),
        adjustment=adjustment,
        products=_products_within_matches(data, step, loadings, kernel_spread),
        sample=sample,
    )
    return in_precision(used, coef.dtype)


def _of_step(tuning: Tuning, name: str, data: Data, step: Step) -> Array:
    """A field that was given for all steps, for beta and for gamma, or for each step."""
    values = xp.asarray(getattr(tuning, name), data.dtype)
    count = len(data.layout.block_indices) * tuning.rounds
    if name == "spread" and values.shape != (count, n_variables(data.layout)):
        raise ValueError("Tuning.spread comes from a model with other regressors. Leave it out.")
    if values.ndim == 0:
        return values
    if len(values) == count and (name == "spread" or values.ndim == 1):
        return take(values, step.number)
    if values.shape == (2,):
        return xp.where(step.is_beta, values[0], values[1])
    raise ValueError(f"Tuning.{name} needs 1, 2 or {count} values, and has {values.size}.")


def is_continuous(data: Data) -> Array:
    """`(variables + 1,)`: estimated indices always are, and the padding variable is not."""
    indices = np.arange(len(data.layout.index_goods) + 1) < len(data.layout.index_goods)
    return xp.concatenate([~data.discrete, indices])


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


def _covariance(data: Data, loadings: Array, is_paper: bool) -> Array:
    """`(variables, variables)` the paper's covariance, or else one without heavy tails.

    The second is about zero, so that a panel's does not depend on the order of periods.
    """
    moments: Any = data.moments.unclipped if is_paper else data.moments
    products = moments.products
    if is_paper:
        # A pure trend has equal changes, which would give it no bandwidth.
        drift = xp.where(moments.drift**2 < 1 - 1e-5, moments.drift, 0)
        products = products - xp.outer(drift, drift)
    loadings = loadings * moments.size[:, None]
    return matmul(loadings.T, matmul(products, loadings))


def _dependence(data: Data, step: Step, covariance: Array) -> Array:
    """The largest squared correlation of a step's regressors with what its kernel matches."""
    padded = xp.pad(covariance, (0, 1))
    variance = xp.where(xp.diag(padded) > 0, xp.diag(padded), 1)
    squares = (padded / variance[:, None]) * (padded / variance[None]) * is_continuous(data)
    return squares[step.own[:, :, None], step.matched[:, None, :]].max(initial=0)


def _spreads(data: Data, covariance: Array) -> Array:
    layout = data.layout
    variance = xp.diag(covariance)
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


def _adjusted_share(data: Data, step: Step, loadings: Array) -> Array:
    """`()` from 0 to 1: how much of the adjustment a step gets.

    `loadings` `(columns, variables + 1)` lead from the raw regressors to the variables.
    """
    products = _standardised(data, loadings)[1]

    def explained(own: Array, matched: Array) -> Array:
        """The largest R squared of an own regressor on the loosely matched variables."""
        is_loose = take(is_continuous(data), matched).astype(products.dtype)
        across = products[matched][:, own] * is_loose[:, None]
        among = products[matched][:, matched] * xp.outer(is_loose, is_loose)
        slopes = xp.linalg.solve(among + _RIDGE * xp.eye(len(among), dtype=among.dtype), across)
        return (across * slopes).sum(0).max() - is_loose.sum() / data.moments.n_comparisons

    most = xp.where(step.masks > 0, xp.stack(list(map(explained, step.own, step.matched))), 0).max()
    low, high = ADJUSTMENT.dependence
    return xp.clip((most - low) / (high - low), 0, 1)


def _adjustment(data: Data, step: Step, loadings: Array) -> Array:
    """`(slots, columns)` weights on the raw regressors that give l'M."""
    size, products, responses = _standardised(data, loadings)
    masks = xp.array(data.layout.index_masks, np.int32)

    def of_slot(own: Array, matched: Array, mask: Array) -> Array:
        both = xp.concatenate([own, matched])
        index = (masks == mask).argmax()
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
            xp.where(is_continuous(data)[matched] & (mask > 0), xp.nan_to_num(effects), 0),
        )

    return xp.stack(list(map(of_slot, step.own, step.matched, step.masks)))
