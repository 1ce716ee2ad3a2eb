"""From the versions of a quantity to its standard error, its interval and its check."""

from typing import NamedTuple

import numpy as np

from ..data.design import two_way_variance_share
from ..inference.intervals import offsets, tidy_columns
from ..inference.variance import mean_deviation_error
from .corrections import PROBE

# At least this share of a corrected estimate's error is put down to the correction.
_LEAST_NOISE = 0.5
# A correction may add this much noise to an interval, in the model's standard errors.
_MOST_NOISE = 2.0


class Places(NamedTuple):
    """A quantity's first axis holds its versions: the estimate, and then these.

    A small move is `PROBE` times a column of a factor of some covariance. So the squares of the
    changes that such moves make add up to `PROBE**2` times a variance, for any function of them.
    """

    draws: slice  # the bootstrap's replicates
    probes: slice  # under two-way clusters, small moves for the draws and for what they count twice
    rival: slice  # a small move toward any second peak
    resamples: slice  # small moves in the occasions' weights
    by_regressors: slice  # the `Correction.moves` with a dictionary of the regressors
    by_indices: slice  # those with a dictionary of the indices

    @property
    def corrections(self) -> tuple[slice, slice]:
        return self.by_regressors, self.by_indices


class Corrected(NamedTuple):
    """This is what a `Correction` does to a quantity."""

    change: np.ndarray  # from the model's estimate
    error: np.ndarray  # the standard error of the corrected estimate
    noise: np.ndarray  # that of the change


class Uncertainty(NamedTuple):
    """It turns an array of versions into the columns of a table."""

    places: Places
    level: float
    interval: str
    clusters: int | None

    @property
    def has_draws(self) -> bool:
        return self.places.draws.stop > 1

    def model_errors(self, versions: np.ndarray) -> np.ndarray:
        """Give standard errors that take the model's form for granted."""
        if not self.has_draws:
            return np.full(versions.shape[1:], np.nan)
        return mean_deviation_error(self._deviations(versions), axis=0)

    def corrected(self, versions: np.ndarray) -> list[Corrected]:
        """Give the correction by the regressors, and then that by the indices."""
        model = np.nan_to_num(self.model_errors(versions))
        found = []
        for place in self.places.corrections:
            changes = versions[place] - versions[0]
            error = np.linalg.norm(changes[1:], axis=0) / PROBE
            # As in Hausman's test, the change has the difference of the two estimates' variances.
            noise = np.sqrt(np.maximum(error**2 - model**2, (_LEAST_NOISE * error) ** 2))
            found.append(Corrected(changes[0], error, noise))
        return found

    def errors(self, versions: np.ndarray) -> np.ndarray:
        """Give root mean squared errors for a population's value, which allow for a wrong model.

        The formula is that of docs/demand.md, s^2 + r^2 + (k1 c1)^2 + (k2 c2)^2.
        """
        s = self.model_errors(versions)
        # A second peak counts with the sampling of the occasions.
        moves = versions[self.places.rival.start : self.places.resamples.stop] - versions[0]
        r = np.linalg.norm(moves, axis=0) / PROBE
        (c2, _, n2), (c1, _, n1) = self.corrected(versions)
        # With many goods even the indices' correction can be too noisy to count in full.
        k1 = np.minimum(_MOST_NOISE * s / np.where(n1 > 0, n1, 1), 1)
        # The regressors' can be mostly noise, so it is shrunk as if the bias were about s.
        total = s**2 + n2**2
        k2 = s**2 / np.where(total > 0, total, 1)
        return np.sqrt(s**2 + r**2 + (k1 * c1) ** 2 + (k2 * c2) ** 2)

    def model_free(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """Give the flat columns of the estimate as corrected by every regressor."""
        change, error, _ = self.corrected(versions)[0]
        error = np.fmax(error, self.errors(versions))
        return {"model_free": (versions[0] + change).ravel(), "model_free_std_error": error.ravel()}

    def _deviations(self, versions: np.ndarray) -> np.ndarray:
        """Give the draws less the estimate, without what two-way clusters count twice."""
        deviations = versions[self.places.draws] - versions[0]
        probes = versions[self.places.probes] - versions[0]
        if not len(probes):
            return deviations
        return deviations * np.sqrt(two_way_variance_share(*np.split(probes, 2)))

    def columns(
        self, versions: np.ndarray, bias: np.ndarray | float = 0.0
    ) -> dict[str, np.ndarray]:
        """Give the flat columns of a table. The errors also allow for this further `bias`."""
        versions = versions.reshape(len(versions), -1)
        error = np.hypot(self.errors(versions), np.ravel(bias))
        columns = tidy_columns(versions[0].copy(), error, self.level, self.clusters)
        if self.has_draws:
            narrow = self.model_errors(versions)
            moves = self._deviations(versions) * error / np.where(narrow > 0, narrow, 1)
            ends = versions[0] + offsets(moves, error, self.level, self.interval, self.clusters)
            columns["conf_low"], columns["conf_high"] = ends
        return columns
