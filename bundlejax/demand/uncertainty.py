"""From the versions of a quantity to its standard error, its interval and its check."""

import itertools
from typing import NamedTuple

import numpy as np

from ..data.resampling import single_counted
from ..inference.intervals import check_interval, mean_deviation_error, offsets, p_values
from .corrections import PROBE


class Corrected(NamedTuple):
    """A quantity under a `Correction`."""

    change: np.ndarray  # from the model's estimate
    error: np.ndarray  # the standard error of the corrected estimate


class Uncertainty(NamedTuple):
    """How to read an array whose first axis holds versions of a quantity.

    The versions are the estimate; the replicates; with two-way clusters, `probes` small moves
    along each of two roots, of the replicates' covariance and of the part of that which they count
    twice; and then the `Correction.moves` for the regressors and for the indices.
    """

    replicates: int
    probes: int
    level: float
    interval: str
    clusters: int | None = None
    corrections: tuple[int, ...] = ()  # how many moves each has

    def model_errors(self, versions: np.ndarray) -> np.ndarray:
        """Standard errors that take the model's form for granted."""
        if not self.replicates:
            return np.full(versions.shape[1:], np.nan)
        return mean_deviation_error(self._moves(versions), axis=0)

    def corrected(self, versions: np.ndarray) -> list[Corrected]:
        ends = np.cumsum([1 + self.replicates + 2 * self.probes, *self.corrections])
        blocks = [versions[start:end] - versions[0] for start, end in itertools.pairwise(ends)]
        return [Corrected(one[0], np.linalg.norm(one[1:], axis=0) / PROBE) for one in blocks]

    def errors(self, versions: np.ndarray) -> np.ndarray:
        """Standard errors that allow for a wrong link."""
        error = self.model_errors(versions)
        for change, own in self.corrected(versions)[1:]:
            error = np.maximum(error, own)
        return error

    def model_free(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of the estimate as corrected by every regressor, flat."""
        change, error = self.corrected(versions)[0]
        error = np.fmax(error, self.errors(versions))
        return {"model_free": (versions[0] + change).ravel(), "model_free_std_error": error.ravel()}

    def _moves(self, versions: np.ndarray) -> np.ndarray:
        own = versions[1 : 1 + self.replicates + 2 * self.probes] - versions[0]
        moves, probes = np.split(own, [self.replicates])
        return moves * np.sqrt(single_counted(*np.split(probes, 2))) if self.probes else moves

    def columns(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """The tidy columns, flat."""
        check_interval(self.level, self.interval)
        versions = versions.reshape(len(versions), -1)
        estimate, error = versions[0], self.errors(versions)
        low = high = error
        if self.replicates:
            narrow = self.model_errors(versions)
            moves = self._moves(versions) * error / np.where(narrow > 0, narrow, 1)
            low, high = estimate + offsets(
                np, moves, error, self.level, self.interval, self.clusters
            )
        return {
            "estimate": estimate,
            "std_error": error,
            "conf_low": low,
            "conf_high": high,
            "p_value": p_values(estimate, error, self.clusters),
        }
