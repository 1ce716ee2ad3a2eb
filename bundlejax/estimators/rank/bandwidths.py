"""Kernel orders and bandwidths: the paper's, the defaults, or the user's."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._namespace import select, xp
from ..._numerics import matmul, take
from ...data.container import Data
from ...data.moments import Scatter
from ...model.coefficients import Model
from ...pairs.kernels import ORDERS
from ...pairs.sampled import PairSample
from ..base.settings import Tuning
from .adjustment import adjusted_share, adjustment
from .constants import AUTO_RULE
from .steps import Step, n_variables, schedule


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
    return StepTuning(
        order,
        bandwidth,
        _unless_given(take(requests.spread, step.number), _spreads(data, covariance)),
        _unless_given(requests.epsilon, epsilon),
        adjustment(*variables, share),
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
    spread = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)

    # An X that is constant for one good borrows its spread from the others.
    model = Model(layout)
    pooled = model.largest_by_coefficient(spread)[np.array([e.coefficient for e in model.table])]
    pooled = xp.pad(pooled, (0, len(spread) - len(pooled)))
    return xp.where(spread > 0, spread, xp.where(pooled > 0, pooled, 1))
