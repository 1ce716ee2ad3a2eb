"""One step from the fitted model toward a wider one, to learn how far an effect rests on its form.

The wider model multiplies the odds of buying each good, and each pair, by `exp(e'b)` for a
dictionary b of functions of the regressors. A Newton step from e = 0 estimates e. The effect
moved by that step is the debiased one of Chernozhukov, Newey and Singh: errors in the fitted
probabilities matter to it only at second order, as far as the dictionary spans them.
"""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._linalg import square_root
from .._namespace import AnyArray
from ..data.container import Data
from ..data.design import Design
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel, Situations
from ..model.choices import good_pairs
from ..model.layout import Layout
from .groups import add_by_group

Dictionary = Callable[[Situations], np.ndarray]  # (occasions, terms)

# Of a move along a root of a covariance; see `Uncertainty`.
PROBE = 1e-4
# Past this many goods or indices, pairs get no terms of their own.
_MOST_CROSSED = 3
# In standard deviations, so that one absurd row does not set a term.
_LIMIT = 5.0


def index_dictionary(model: SieveModel, fitted: Situations, weight: np.ndarray) -> Dictionary:
    """A quadratic in the indices, which frees the link and keeps the coefficients."""
    standardise = _standardiser(model.indices(fitted), weight)

    def terms(situations: Situations) -> np.ndarray:
        v = standardise(model.indices(situations))
        count = v.shape[1]
        one, other = np.triu_indices(count) if count <= _MOST_CROSSED else np.diag_indices(count)
        return np.hstack([np.ones((len(v), 1)), v, v[:, one] * v[:, other]])

    return terms


def regressor_dictionary(
    data: Data, fitted: Situations, weight: np.ndarray, parts: Iterable[Source]
) -> Dictionary:
    """Every regressor for every good, the squares of the goods' own, and a panel's means.

    `fitted` are some of the occasions, and `parts` are all of them.
    """
    standardise, layout = _standardiser(fitted.regressors, weight), data.layout
    own = [c for c in sum(layout.index_columns, ()) if not np.asarray(data.discrete)[c]]
    means = np.zeros((1, 0))
    if data.is_panel:
        sums = np.zeros((data.n_agents + 1, len(layout.column_names) + 1))
        for part in parts:
            values = np.c_[standardise(part.regressors()), np.ones(len(part.weight))]
            np.add.at(sums, part.occasions.agent, values * (part.weight != 0)[:, None])
        means = sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    def terms(situations: Situations) -> np.ndarray:
        x, agent = standardise(situations.regressors), situations.agent * data.is_panel
        return np.hstack(
            [np.ones((len(x), 1)), x, x[:, own] ** 2, means[agent], situations.residuals]
        )

    return terms


def _standardiser(fitted: np.ndarray, weight: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    centre = np.average(fitted, 0, weight)
    size = np.average((fitted - centre) ** 2, 0, weight) ** 0.5
    size = np.where(np.ptp(fitted, axis=0) > 0, size, 1)
    return lambda values: _LIMIT * np.arcsinh((values - centre) / (_LIMIT * size))


class Observed(NamedTuple):
    """Some fitted occasions."""

    situations: Situations
    probabilities: np.ndarray  # (occasions, choices)
    choice: np.ndarray  # (occasions,) its place among the feasible ones
    design: Design


class Correction:
    """The step for one dictionary. It is shown every fitted occasion, and then `finish`ed.

    Attributes
    ----------
    moves
        `(1 + probes, sets * terms)` the step, and then small moves along a root of its covariance.
    """

    def __init__(self, dictionary: Dictionary, layout: Layout) -> None:
        pairs = good_pairs(layout.n_goods) if layout.n_goods <= _MOST_CROSSED else []
        self._sets = layout.includes(
            [*layout.index_goods[: layout.n_goods], *filter(layout.can_buy, pairs)]
        )
        self._dictionary = dictionary
        self._information: AnyArray = 0
        self._score: AnyArray = 0
        self._variances: dict[int, _ClusterSquares] = collections.defaultdict(_ClusterSquares)

    def add(self, seen: Observed, way: int) -> None:
        """For each way of clustering, the occasions come in the order of their clusters."""
        terms, weight = self._dictionary(seen.situations), seen.design.weight
        residuals = weight * (self._sets[:, seen.choice] - self._sets @ seen.probabilities.T)
        parts = (residuals / np.sqrt(seen.design.repeats)).T[:, :, None] * terms[:, None]
        self._variances[way].add(parts.reshape(len(terms), -1), seen.design.clusters[:, way])
        if way:
            return
        count, width = len(self._sets), terms.shape[1]
        information = np.zeros((count, width, count, width))
        for at, covariances in enumerate(self._covariances(self._sets, seen.probabilities)):
            for other in range(at + 1):
                block = terms.T @ (terms * (weight * covariances[other])[:, None])
                information[at, :, other] = information[other, :, at] = block
        self._information += information.reshape(count * width, -1)
        self._score += (residuals @ terms).ravel()

    def finish(self) -> None:
        inverse = np.linalg.pinv(self._information, 1e-7, hermitian=True)
        root = inverse @ square_root(sum(one.total() for one in self._variances.values()))
        self.moves = np.vstack([inverse @ self._score, PROBE * root.T])
        del self._information, self._variances

    def add_slopes(
        self,
        slopes: np.ndarray,
        group: np.ndarray,
        situations: Situations,
        probabilities: np.ndarray,
        weight: np.ndarray,
        outcomes: np.ndarray,
    ) -> None:
        """Add to `slopes` `(groups, m, sets * terms)` those in e of each group's sums of `outcomes`
        `(m, choices)` under the `weight` `(occasions, m)`.
        """
        terms = self._dictionary(situations)
        both = zip(self._covariances(outcomes, probabilities), weight.T, strict=True)
        weights = np.vstack([covariances * own for covariances, own in both])
        add_by_group(slopes.reshape(len(slopes), len(weights), -1), group, weights, terms)

    def _covariances(self, outcomes: np.ndarray, probabilities: np.ndarray) -> Iterator[np.ndarray]:
        """For each outcome, `(sets, occasions)` its covariance with buying each set."""
        bought = self._sets @ probabilities.T
        for outcome in outcomes:
            yield (self._sets * outcome) @ probabilities.T - bought * (probabilities @ outcome)


class _ClusterSquares:
    """The variance of a sum, from its parts in the order of their clusters."""

    def __init__(self) -> None:
        self._squares: AnyArray = 0
        self._last: AnyArray = 0  # the sum of a cluster that may go on
        self._label, self._count = -1, 0

    def add(self, parts: np.ndarray, cluster: np.ndarray) -> None:
        starts = np.flatnonzero(np.diff(cluster, prepend=-1))
        sums = parts if len(starts) == len(parts) else np.add.reduceat(parts, starts)
        if cluster[0] == self._label:
            sums[0] += self._last
        elif self._count:
            self._squares += np.outer(self._last, self._last)
        self._count += len(sums) - (cluster[0] == self._label)
        self._squares += sums[:-1].T @ sums[:-1]
        self._last, self._label = sums[-1].copy(), cluster[-1]

    def total(self) -> np.ndarray:
        return (
            (self._squares + np.outer(self._last, self._last))
            * self._count
            / max(self._count - 1, 1)
        )
