"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import numpy as np

from ..data.container import Data
from ..data.source import Source
from ..inference.bootstrap import Draws
from ..model.probabilities import ChoiceModel, HasTwoWayErrors, Situations
from .groups import Groups, Uncertainty

# Of a move along a root of the covariance; see `Uncertainty`.
_PROBE = 1e-4
# Of a central difference, in standard deviations of the regressors.
_STEP = 0.004


class Predictor:
    """A choice model with its draws."""

    def __init__(self, model: ChoiceModel, draws: Draws | None, data: Data) -> None:
        self.model, none = model, np.zeros((0, len(model.parameters)))
        self._draws = none if draws is None else np.asarray(draws._parameters, float)
        self._is_linear = draws is None or draws.refit == "linear"
        self._probes = none
        if data.two_way is not None and isinstance(model, HasTwoWayErrors):
            self._probes = _PROBE * np.hstack(model.roots()).T
        sizes = np.asarray(data.moments.size, float)
        self._sizes = np.where(sizes > 0, sizes, np.inf)

    def uncertainty(self, level: float, interval: str) -> Uncertainty:
        return Uncertainty(len(self._draws), len(self._probes) // 2, level, interval)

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
        moves = np.vstack(
            [0 * self.model.parameters, self._draws - self.model.parameters, self._probes]
        )
        return value + np.moveaxis(slopes @ moves.T, -1, 0)

    def _sums(self, situations: Situations, weight: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        # Linear draws go through the linearised function, since they leave a curved ridge.
        versions = self.versions(*self.model.linearised(situations, weight, outcomes))
        if not self._is_linear:
            for at, draw in enumerate(self._draws, 1):
                versions[at] = outcomes @ (weight @ self.model.probabilities(situations, draw))
        return versions
