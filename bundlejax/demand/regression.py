"""Average effects from a regression, which does not rest on the choice model.

Each good's purchase is regressed on all the regressors, within agents in a panel. The regression
is partially linear: linear in the terms that the variable moves, and a quadratic series in each
of the other continuous ones.
"""

from typing import NamedTuple

import numpy as np

from ..data.container import Data
from ..data.moments import sum_by
from ..data.source import Source
from ..model.choices import goods_bought
from .groups import Groups

_LEAST_ROWS_PER_TERM = 3


class Regressed(NamedTuple):
    estimate: np.ndarray  # (groups, demand, changed)
    error: np.ndarray


class _Observed(NamedTuple):
    bought: np.ndarray  # (occasions, goods)
    clusters: np.ndarray  # (occasions, 1), or two-way (occasions, 3): by agent, across, by both


def observed(data: Data, source: Source) -> _Observed:
    """The fitted data's outcomes and clusters, in the order of their source."""
    stored = np.asarray(data.origin)[: int(data.unpadded_rows), 0]
    order = np.argsort(stored)
    rows = order[np.searchsorted(stored, source.position, sorter=order)]
    clusters = np.column_stack([data.unit, *([] if data.two_way is None else [data.two_way])])
    bought = goods_bought(data.layout.n_goods).T[np.asarray(data.choice)[rows]]
    return _Observed(bought.astype(float), clusters[rows])


def regressed(data: Data, source: Source, groups: Groups, moves: np.ndarray) -> Regressed:
    """The change in each good's share when the regressors' means move by `moves`.

    That is `(groups, changed, columns)`.
    """
    values, (bought, clusters) = source.regressors(), observed(data, source)
    is_control = ~np.asarray(data.discrete) & ~moves.any((0, 1))
    estimate, error = np.full((2, len(moves), bought.shape[1], moves.shape[1]), np.nan)
    for at, rows in enumerate(groups.rows):
        weight = source.weight[rows, None]
        agent = np.unique(source.agent[rows] * data.is_panel, return_inverse=True)[1]
        terms = values[rows] - values[rows].mean(0)
        terms = np.hstack([terms, terms[:, is_control] ** 2])
        size = np.where((extent := np.abs(terms).max(0)) > 0, extent, 1)
        terms, outcome = (_within(part, agent, weight) for part in (terms / size, bought[rows]))
        free = len(rows) - agent.max() - 1
        if free < _LEAST_ROWS_PER_TERM * terms.shape[1]:
            continue
        gram = terms.T @ (weight * terms)
        inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        residual = outcome - terms @ (inverse @ (terms.T @ (weight * outcome)))
        contrast = np.pad(moves[at], ((0, 0), (0, is_control.sum()))) / size
        leverage = weight * (terms @ (inverse @ contrast.T))
        influence = (residual[:, :, None] * leverage[:, None]).reshape(len(rows), -1)
        variance = _variance(influence, clusters[rows]) * free / (free - terms.shape[1])
        # A variable that is constant in the group has no slope there.
        known = np.isclose(
            contrast @ inverse @ gram, contrast, atol=1e-4 * np.abs(contrast).max()
        ).all(1)
        estimate[at] = np.where(known, outcome.T @ leverage, np.nan)
        error[at] = np.where(known, np.sqrt(variance).reshape(estimate[at].shape), np.nan)
    return Regressed(estimate, error)


def _within(values: np.ndarray, agent: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if not agent.any():
        return values - weight.T @ values / weight.sum()
    sums, totals = (sum_by(np, agent, part, agent.max() + 1) for part in (weight * values, weight))
    return values - (sums / totals)[agent]


def _variance(influence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    def by(cluster: np.ndarray) -> np.ndarray:
        codes = np.unique(cluster, return_inverse=True)[1]
        count = codes.max() + 1
        return (sum_by(np, codes, influence, count) ** 2).sum(0) * count / max(count - 1, 1)

    by_unit, *others = map(by, clusters.T)
    return np.max([by_unit, others[0], by_unit + others[0] - others[1]], 0) if others else by_unit
