"""The working model: a logit whose utilities are quadratic in the indices.

It need not be right. It weights the pairs, and takes out most of the curvature within a cell.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...._numerics import matmul, take
from ...._tracing import map_rows, xp
from ....model.coefficients import Model
from ....model.layout import good_pairs
from ....search.solver import Newton, Quadratic, solve

# Past this many indices, their products get no terms.
_MOST_CROSSED = 3
# Past this many standard deviations, an index counts only by its logarithm.
_LINEAR_RANGE = 4.0
_WORKING_RIDGE = 0.1
_TOLERANCE = 3.0
_MAX_STEPS = 30


class Working(NamedTuple):
    """This is the working model at some rows, which are the last axis."""

    bought: Array  # (sets, rows) probabilities
    covariance: Array  # (sets, sets, rows) of buying the sets
    utility_jacobian: Array  # (sets, indices, rows)


def outcome_sets(model: Model) -> np.ndarray:
    """Tell `(sets, choices)` which choices hold each index's goods, and then each other pair."""
    layout = model.layout
    return layout.includes(list(dict.fromkeys([*layout.index_goods, *good_pairs(layout.n_goods)])))


def blank_weights(model: Model) -> np.ndarray:
    """Give weights of zero, `(sets, terms)`."""
    count = len(model.indices)
    return np.zeros((len(outcome_sets(model)), 1 + count + len(_products(count)[0])))


def _products(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count) if count <= _MOST_CROSSED else np.diag_indices(count)


def _terms(indices: Array) -> tuple[Array, Array]:
    """Give the terms `(terms, rows)`, and the indices with their tails drawn in."""
    one, other = _products(len(indices))
    v = _LINEAR_RANGE * xp.arcsinh(indices / _LINEAR_RANGE)
    return xp.concatenate([xp.ones_like(v[:1]), v, v[one] * v[other]]), v


def _logit(sets: np.ndarray, utilities: Array) -> tuple[Array, Array, Array]:
    """Give the log of the odds' sum, and the mean and the covariance of buying the sets."""
    sets = sets.astype(utilities.dtype)
    by_choice = matmul(sets.T, utilities)
    best = by_choice.max(0, keepdims=True)
    odds = xp.exp(by_choice - best)
    total = odds.sum(0, keepdims=True)
    bought = matmul(sets, odds / total)
    both = matmul((sets[:, None] * sets[None]).reshape(-1, sets.shape[1]), odds / total)
    covariance = both.reshape(len(sets), len(sets), -1) - bought[:, None] * bought[None]
    return (best + xp.log(total))[0], bought, covariance


def working_at(model: Model, weights: Array, indices: Array) -> Working:
    count = len(indices)
    terms, v = _terms(indices)
    _, bought, covariance = _logit(outcome_sets(model), matmul(weights, terms))
    one, other = (np.eye(count, dtype=v.dtype)[places] for places in _products(count))
    hessians = one[:, :, None] * other[:, None] + other[:, :, None] * one[:, None]
    curved = matmul(weights[:, 1 + count :], hessians.reshape(len(one), -1)).reshape(-1, count)
    jacobian = weights[:, 1 : 1 + count, None] + matmul(curved, v).reshape(len(weights), count, -1)
    return Working(bought, covariance, jacobian / xp.sqrt(1 + (indices[None] / _LINEAR_RANGE) ** 2))


def fit_working(model: Model, start: Array, indices: Array, choice: Array, weight: Array) -> Array:
    """Fit its weights `(sets, terms)` by penalised maximum likelihood."""
    real = indices.dtype
    sets = outcome_sets(model)
    terms = _terms(indices)[0]
    weighted = terms * weight[None]
    observed = take(sets.T.astype(real), choice).T
    totals = matmul(observed, weighted.T).ravel()

    def evaluate(point: Array) -> Quadratic:
        level, bought, covariance = _logit(
            sets, matmul(point.reshape(start.shape).astype(real), terms)
        )
        blocks = map_rows(lambda row: matmul(row[:, None] * terms[None], weighted.T), covariance)
        hessian = blocks.transpose(0, 2, 1, 3).reshape(len(point), -1)
        return Quadratic(
            matmul(point, totals)
            - matmul(weight, level)
            - _WORKING_RIDGE * matmul(point, point) / 2,
            totals - matmul(bought, weighted.T).ravel() - _WORKING_RIDGE * point,
            hessian + _WORKING_RIDGE * xp.eye(len(point), dtype=point.dtype),
        )

    flat = start.ravel()
    rounding = float(np.finfo(real).eps)
    top = solve(
        Newton(
            evaluate,
            flat,
            xp.ones_like(flat),
            0.0,
            _TOLERANCE,
            _MAX_STEPS,
            longest=2.0,
            rounding=rounding,
        )
    )
    return top.point.reshape(start.shape)
