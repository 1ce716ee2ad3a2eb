"""One step from the fitted model toward a wider one, to learn how far an effect rests on its form.

The wider model multiplies the odds of buying each good, and each pair, by `exp(e'b)` for a
dictionary b of functions of the regressors. A Newton step from e = 0 estimates e. The effect
moved by that step is the debiased one of Chernozhukov, Newey and Singh: errors in the fitted
probabilities matter to it only at second order, as far as the dictionary spans them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._linalg import square_root
from .._namespace import AnyArray
from ..data.container import Data, stored_rows
from ..data.moments import sum_by
from ..data.source import Source
from ..model.choices import good_pairs
from ..model.probabilities import HasIndices, Situations

Dictionary = Callable[[Situations], np.ndarray]  # (occasions, terms)

# Of a move along a root of a covariance; see `Uncertainty`.
PROBE = 1e-4
# Past this many goods or indices, pairs get no terms of their own.
_MOST_CROSSED = 3
# In standard deviations, so that one absurd row does not set a term.
_LIMIT = 5.0
_NUMBERS_AT_ONCE = 2**19


class Observed(NamedTuple):
    """The fitted occasions, in the order of their source."""

    choice: np.ndarray  # (occasions,) its place among the feasible ones
    clusters: np.ndarray  # (ways, occasions)


def observed(data: Data, source: Source) -> Observed:
    rows = stored_rows(data, source.position)
    ways: list[AnyArray] = (
        [data.unit] if data.two_way is None else [data.unit, np.asarray(data.two_way)[:, 0]]
    )
    return Observed(
        data.layout.choice_numbers(np.asarray(data.choice)[rows]), np.stack(ways)[:, rows]
    )


def index_dictionary(model: HasIndices, fitted: Situations) -> Dictionary:
    """A quadratic in the indices, which frees the link and keeps the coefficients."""
    standardise = _standardiser(model.indices(fitted))

    def terms(situations: Situations) -> np.ndarray:
        v = standardise(model.indices(situations))
        count = v.shape[1]
        one, other = np.triu_indices(count) if count <= _MOST_CROSSED else np.diag_indices(count)
        return np.hstack([np.ones((len(v), 1)), v, v[:, one] * v[:, other]])

    return terms


def regressor_dictionary(fitted: Situations, data: Data) -> Dictionary:
    """Every regressor for every good, the squares of the goods' own, and a panel's means."""
    standardise, layout = _standardiser(fitted.regressors), data.layout
    own = [c for c in sum(layout.index_columns, ()) if not np.asarray(data.discrete)[c]]
    means = np.zeros((1, 0))
    if data.is_panel:
        size, values = data.n_agents + 1, standardise(fitted.regressors)
        counts = np.bincount(fitted.agent, minlength=size)
        means = sum_by(np, fitted.agent, values, size) / np.maximum(counts, 1)[:, None]

    def terms(situations: Situations) -> np.ndarray:
        x, agent = standardise(situations.regressors), situations.agent * data.is_panel
        return np.hstack(
            [np.ones((len(x), 1)), x, x[:, own] ** 2, means[agent], situations.residuals]
        )

    return terms


def _standardiser(fitted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    centre, size = fitted.mean(0), fitted.std(0)
    size = np.where(size > 0, size, 1)
    return lambda values: _LIMIT * np.arcsinh((values - centre) / (_LIMIT * size))


class Correction:
    """The step for one dictionary.

    Attributes
    ----------
    moves
        `(1 + probes, sets * terms)` the step, and then small moves along a root of its covariance.
    """

    def __init__(
        self, dictionary: Dictionary, source: Source, seen: Observed, probabilities: np.ndarray
    ) -> None:
        layout, self._dictionary = source.layout, dictionary
        pairs = [
            pair
            for pair in good_pairs(layout.n_goods)
            if layout.n_goods <= _MOST_CROSSED and layout.can_buy(pair)
        ]
        self._sets = layout.includes([*layout.index_goods[: layout.n_goods], *pairs])
        terms, weight = dictionary(source.situations()), source.weight / source.weight.mean()
        count, width = len(self._sets), terms.shape[1]
        residuals = weight * (self._sets[:, seen.choice] - self._sets @ probabilities.T)

        information = np.zeros((count, width, count, width))
        for at, covariances in enumerate(self._covariances(self._sets, probabilities)):
            for other in range(at + 1):
                block = terms.T @ (terms * (weight * covariances[other])[:, None])
                information[at, :, other] = information[other, :, at] = block
        inverse = np.linalg.pinv(information.reshape(count * width, -1), 1e-7, hermitian=True)
        variance = sum(_score_variance(residuals, terms, cluster) for cluster in seen.clusters)
        step, root = inverse @ (residuals @ terms).ravel(), inverse @ square_root(variance)
        self.moves = np.vstack([step, PROBE * root.T])

    def changes(
        self,
        situations: Situations,
        probabilities: np.ndarray,
        weight: np.ndarray,
        outcomes: np.ndarray,
    ) -> np.ndarray:
        """`(moves, m)` what each does to the weighted sums of `outcomes` `(m, choices)`."""
        terms = weight[:, None] * self._dictionary(situations)
        slopes = [(one @ terms).ravel() for one in self._covariances(outcomes, probabilities)]
        return self.moves @ np.transpose(slopes)

    def _covariances(self, outcomes: np.ndarray, probabilities: np.ndarray) -> Iterator[np.ndarray]:
        """For each outcome, `(sets, occasions)` its covariance with buying each set."""
        bought = self._sets @ probabilities.T
        for outcome in outcomes:
            yield (self._sets * outcome) @ probabilities.T - bought * (probabilities @ outcome)


def _score_variance(residuals: np.ndarray, terms: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
    size = len(residuals) * terms.shape[1]
    variance, edges = np.zeros((size, size)), np.append(starts, len(order))
    length = max(_NUMBERS_AT_ONCE * len(starts) // (size * len(order)), 1)
    for first in range(0, len(starts), length):
        own = edges[first : first + length + 1]
        rows = order[own[0] : own[-1]]
        scores = (residuals.T[rows, :, None] * terms[rows, None]).reshape(len(rows), size)
        sums = scores if len(rows) < len(own) else np.add.reduceat(scores, own[:-1] - own[0])
        variance += sums.T @ sums
    return variance * len(starts) / max(len(starts) - 1, 1)
