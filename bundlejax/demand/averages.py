"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import functools

import numpy as np

from ..data.container import Data
from ..data.sample import count_clusters
from ..data.source import Source
from ..execution.threads import on_host_cores
from ..inference.bootstrap import Draws
from ..model.probabilities import ChoiceModel, HasIndices, HasTwoWayErrors, Situations
from .corrections import PROBE, Correction, index_dictionary, observed, regressor_dictionary
from .groups import Groups
from .uncertainty import Uncertainty

# Of a central difference, in standard deviations of the regressors.
_STEP = 0.004


class Predictor:
    """A choice model with its draws, and the data and the `source` that it was fitted to."""

    def __init__(self, model: ChoiceModel, draws: Draws | None, data: Data, source: Source) -> None:
        self.data, self.source = data, source
        self.model, none = model, np.zeros((0, len(model.parameters)))
        self._draws = none if draws is None else np.asarray(draws._parameters, float)
        self._is_linear = draws is None or draws.refit == "linear"
        self._probes = none
        if data.two_way is not None and isinstance(model, HasTwoWayErrors):
            self._probes = PROBE * np.hstack(model.roots()).T
        sizes = np.asarray(data.moments.size, float)
        self._sizes = np.where(sizes > 0, sizes, np.inf)

    def uncertainty(self, level: float, interval: str) -> Uncertainty:
        steps = tuple(len(correction.moves) for correction in self._corrections)
        counts = (len(self._draws), len(self._probes) // 2)
        return Uncertainty(*counts, level, interval, count_clusters(self.data), steps)

    @functools.cached_property
    def _corrections(self) -> list[Correction]:
        """For the regressors, and then for the indices if the model has any."""
        source, fitted = self.source, self.source.situations()
        dictionaries = [regressor_dictionary(fitted, self.data)]
        if isinstance(self.model, HasIndices):
            dictionaries.append(index_dictionary(self.model, fitted))
        seen, probabilities = observed(self.data, source), self.probabilities(source)
        with on_host_cores():
            return [Correction(one, source, seen, probabilities) for one in dictionaries]

    def probabilities(self, source: Source) -> np.ndarray:
        """`(occasions, choices)`."""
        return self.model.probabilities(source.situations(), self.model.parameters)

    def shares(
        self,
        source: Source,
        groups: Groups,
        outcomes: np.ndarray,
        regressors: np.ndarray,
        direction: np.ndarray | None = None,
    ) -> np.ndarray:
        """`(versions, groups, m)` means of `outcomes`, which have `(m, choices)` values.

        With a `direction` in which the `regressors` move, it is their derivative instead.
        """

        def means(regressors: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
            situations, weight = source.situations(regressors), factor * source.weight
            with on_host_cores():
                found = [
                    self._sums(
                        situations.take(rows), weight[rows] / source.weight[rows].sum(), outcomes
                    )
                    for rows in groups.rows
                ]
            return np.stack(found, 1)

        if direction is None:
            return means(regressors, 1.0)
        speed = (np.abs(direction) / self._sizes).max(1)
        step = _STEP * direction / np.where(speed > 0, speed, 1)[:, None]
        factor = speed / (2 * _STEP)
        return means(regressors + step, factor) - means(regressors - step, factor)

    def versions(self, value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """`(versions, ...)` of a quantity whose derivatives are `slopes` `(..., size)`."""
        at = self.model.parameters
        uncorrected = np.zeros((sum(len(one.moves) for one in self._corrections), len(at)))
        moves = np.vstack([0 * at, self._draws - at, self._probes, uncorrected])
        return value + np.moveaxis(slopes @ moves.T, -1, 0)

    def _sums(self, situations: Situations, weight: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        # Linear draws go through the linearised function, since they leave a curved ridge.
        versions = self.versions(*self.model.linearised(situations, weight, outcomes))
        if not self._is_linear:
            for at, draw in enumerate(self._draws, 1):
                versions[at] = outcomes @ (weight @ self.model.probabilities(situations, draw))
        probabilities = self.model.probabilities(situations, self.model.parameters)
        changes = [
            one.changes(situations, probabilities, weight, outcomes) for one in self._corrections
        ]
        versions[1 + len(self._draws) + len(self._probes) :] += np.vstack(changes)
        return versions
