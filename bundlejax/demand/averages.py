"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from .._numerics import scramble
from ..data.container import Data
from ..data.moments import sum_by
from ..data.sample import count_clusters
from ..data.source import Source
from ..execution.runtime import on_host_cores
from ..inference.bootstrap import Draws
from ..model.probabilities import (
    ChoiceModel,
    HasCovariance,
    HasIndices,
    HasMoney,
    HasPeaks,
    HasTwoWayErrors,
    Situations,
)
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
# Derivatives in the parameters only set the errors, so about this many probabilities serve.
_LINEARISED = 2**19


class Predictor:
    """A choice model with its draws, and the data and the `source` that it was fitted to."""

    def __init__(self, model: ChoiceModel, draws: Draws | None, data: Data, source: Source) -> None:
        self.data, self.source = data, source
        self.model, none = model, np.zeros((0, len(model.parameters)))
        self._draws = none if draws is None else np.asarray(draws._parameters, float)
        self._is_linear = draws is None or draws.refit == "linear"
        self._probes, at = none, model.parameters
        if self._is_linear and isinstance(model, HasCovariance) and np.isfinite(self._draws).all():
            self._draws = at + model.balanced(self._draws - at)
        if data.two_way is not None and isinstance(model, HasTwoWayErrors):
            self._probes = PROBE * np.hstack(model.roots()).T
        self._second_peak = model.second_peak() if isinstance(model, HasPeaks) else None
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
            self._n_resamples,
            steps,
        )

    @property
    def _n_resamples(self) -> int:
        return 1 + _BUCKETS * len(self._observed.clusters)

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
        *,
        factor: np.ndarray | None = None,
        rebates: np.ndarray | None = None,
    ) -> np.ndarray:
        """`(versions, groups, m)` means of `outcomes`, which have `(m, choices)` values.

        With a `direction` in which the `regressors` move, it is their derivative instead.
        A `factor` `(occasions,)` multiplies each one's outcomes.
        """

        def means(regressors: np.ndarray, factor: np.ndarray) -> np.ndarray:
            situations = source.situations(regressors)._replace(rebates=rebates)
            with on_host_cores():
                found = [
                    self._means(source, situations, factor, rows, outcomes) for rows in groups.rows
                ]
            return np.stack(found, 1)

        if direction is None:
            return means(regressors, np.ones(len(regressors)) if factor is None else factor)
        speed = (np.abs(direction) / self._sizes).max(1)
        step = _STEP * direction / np.where(speed > 0, speed, 1)[:, None]
        factor = speed / (2 * _STEP)
        return means(regressors + step, factor) - means(regressors - step, factor)

    def versions(
        self, value: np.ndarray, slopes: np.ndarray, at_draw: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`(versions, ...)` of a function of the parameters, with the derivatives `(..., size)`."""
        at = self.model.parameters
        others = self._n_resamples + sum(len(one.moves) for one in self._corrections)
        moves = np.vstack([0 * at, self._draws - at, self._probes])
        changes = np.moveaxis(slopes @ moves.T, -1, 0)
        changes = np.concatenate([changes, np.zeros((others, *changes.shape[1:]))])
        if self._second_peak is not None:
            parameters, weight = self._second_peak
            changes[len(moves)] = PROBE * weight**0.5 * (at_draw(parameters) - value)
        return value + changes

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
        probabilities = self.model.probabilities(situations, self.model.parameters)
        few, its_weight = self._few(situations, weight)
        versions = self._of_values(
            source,
            rows,
            factor[rows, None] * (probabilities @ outcomes.T),
            self.model.jacobian(few, its_weight, outcomes),
            lambda draw: outcomes @ (weight @ self.model.probabilities(situations, draw)),
        )
        changes = np.vstack(
            [one.changes(situations, probabilities, weight, outcomes) for one in self._corrections]
        )
        versions[-len(changes) :] += changes
        return versions

    def surplus(self, source: Source, groups: Groups, rebates: np.ndarray | None) -> np.ndarray:
        """`(versions, groups, 1)` mean surplus in money, up to a constant."""
        model, every = cast(HasMoney, self.model), source.situations()._replace(rebates=rebates)

        def mean(rows: np.ndarray) -> np.ndarray:
            share, situations = source.weight[rows] / source.weight[rows].sum(), every.take(rows)
            return self._of_values(
                source,
                rows,
                model.surplus(situations, self.model.parameters)[:, None],
                model.surplus_jacobian(*self._few(situations, share))[None],
                lambda draw: share @ model.surplus(situations, draw),
            )

        return np.stack(list(map(mean, groups.rows)), 1)

    def _few(self, situations: Situations, weight: np.ndarray) -> tuple[Situations, np.ndarray]:
        count = min(_LINEARISED // self.data.layout.n_choices, len(weight))
        if count == len(weight):
            return situations, weight
        rows = np.random.default_rng(0).choice(len(weight), count, replace=False)
        return situations.take(rows), weight[rows] * len(weight) / count

    def _of_values(
        self,
        source: Source,
        rows: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        at_draw: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """`(versions, m)` of the mean of `values` `(rows, m)`, as yet with no corrections."""
        share = source.weight[rows] / source.weight[rows].sum()
        # Linear draws go through the linearised function, since they leave a curved ridge.
        versions = self.versions(share @ values, slopes, at_draw)
        if not self._is_linear:
            versions[1 : 1 + len(self._draws)] = np.reshape(
                list(map(at_draw, self._draws)), (len(self._draws), -1)
            )
        parts = share[:, None] * (values - share @ values)
        changes = np.vstack([_resampled(parts, way[rows]) for way in self._clusters(source)])
        start = 1 + len(self._draws) + len(self._probes) + 1
        versions[start : start + len(changes)] += changes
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
