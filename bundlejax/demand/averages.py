"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import functools

import numpy as np

from .._numerics import scramble
from ..data.container import Data
from ..data.moments import sum_by
from ..data.sample import count_clusters
from ..data.source import Source
from ..execution.threads import on_host_cores
from ..inference.bootstrap import Draws
from ..model.probabilities import ChoiceModel, HasIndices, HasTwoWayErrors, Situations
from .corrections import (
    PROBE,
    Correction,
    Observed,
    index_dictionary,
    observed,
    regressor_dictionary,
)
from .groups import Groups
from .uncertainty import Uncertainty

# Of a central difference, in standard deviations of the regressors.
_STEP = 0.004
_BUCKETS = 128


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
        return Uncertainty(
            *counts,
            level,
            interval,
            count_clusters(self.data),
            _BUCKETS * len(self._observed.clusters),
            steps,
        )

    @functools.cached_property
    def _corrections(self) -> list[Correction]:
        """For the regressors, and then for the indices if the model has any."""
        source, fitted = self.source, self.source.situations()
        dictionaries = [regressor_dictionary(fitted, self.data)]
        if isinstance(self.model, HasIndices):
            dictionaries.append(index_dictionary(self.model, fitted))
        seen, probabilities = self._observed, self.probabilities(source)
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

        def means(regressors: np.ndarray, factor: np.ndarray) -> np.ndarray:
            situations = source.situations(regressors)
            with on_host_cores():
                found = [
                    self._means(source, situations, factor, rows, outcomes) for rows in groups.rows
                ]
            return np.stack(found, 1)

        if direction is None:
            return means(regressors, np.ones(len(regressors)))
        speed = (np.abs(direction) / self._sizes).max(1)
        step = _STEP * direction / np.where(speed > 0, speed, 1)[:, None]
        factor = speed / (2 * _STEP)
        return means(regressors + step, factor) - means(regressors - step, factor)

    def versions(self, value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """`(versions, ...)` of a quantity whose derivatives are `slopes` `(..., size)`."""
        at = self.model.parameters
        others = _BUCKETS * len(self._observed.clusters) + sum(
            len(one.moves) for one in self._corrections
        )
        uncorrected = np.zeros((others, len(at)))
        moves = np.vstack([0 * at, self._draws - at, self._probes, uncorrected])
        return value + np.moveaxis(slopes @ moves.T, -1, 0)

    def _means(
        self,
        source: Source,
        situations: Situations,
        factor: np.ndarray,
        rows: np.ndarray,
        outcomes: np.ndarray,
    ) -> np.ndarray:
        """`(versions, m)` means over `rows` of `factor` times the expected `outcomes`."""
        share, situations = source.weight[rows] / source.weight[rows].sum(), situations.take(rows)
        weight = share * factor[rows]
        # Linear draws go through the linearised function, since they leave a curved ridge.
        versions = self.versions(*self.model.linearised(situations, weight, outcomes))
        if not self._is_linear:
            for at, draw in enumerate(self._draws, 1):
                versions[at] = outcomes @ (weight @ self.model.probabilities(situations, draw))
        probabilities = self.model.probabilities(situations, self.model.parameters)
        values = factor[rows, None] * (probabilities @ outcomes.T)
        parts = share[:, None] * (values - share @ values)
        changes = [_resampled(parts, way[rows]) for way in self._clusters(source)]
        changes += [
            one.changes(situations, probabilities, weight, outcomes) for one in self._corrections
        ]
        versions[1 + len(self._draws) + len(self._probes) :] += np.vstack(changes)
        return versions

    def _clusters(self, source: Source) -> np.ndarray:
        """`(ways, occasions)`. A scenario's occasions stand for the fitted ones at their places."""
        fitted = self._observed.clusters
        if np.array_equal(source.position, self.source.position):
            return fitted
        places = np.argsort(self.source.position)
        return fitted[
            :,
            places[
                np.searchsorted(self.source.position, source.position, sorter=places) % len(places)
            ],
        ]

    @functools.cached_property
    def _observed(self) -> Observed:
        return observed(self.data, self.source)


def _resampled(parts: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """`(buckets, m)` small moves whose squares add up to the variance of a sum of `parts`.

    Clusters that share a bucket have random signs, so their products cancel on average.
    """
    turn, bucket = np.divmod(cluster.astype(np.uint32), _BUCKETS)
    sign = np.where(scramble(cluster.astype(np.uint32)) & (turn > 0), -PROBE, PROBE)
    return sum_by(np, bucket, sign[:, None] * parts, _BUCKETS)
