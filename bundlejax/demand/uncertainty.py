"""From the versions of a quantity to its standard error, its interval and its check."""

import itertools
from typing import NamedTuple

import numpy as np

from ..data.resampling import single_counted
from ..inference.intervals import check_interval, offsets, p_values
from ..inference.variance import mean_deviation_error
from .corrections import PROBE

# Of a corrected estimate's error, the least share that is put down to the correction.
_LEAST_NOISE = 0.5
# In the model's standard errors, the most noise that a correction may add to an interval.
_MOST_NOISE = 2.0


class Corrected(NamedTuple):
    """A quantity under a `Correction`."""

    change: np.ndarray  # from the model's estimate
    error: np.ndarray  # the standard error of the corrected estimate
    noise: np.ndarray  # that of the change


def _most_share(error: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """With many goods even the indices' correction can be too noisy to count in full."""
    return np.minimum(_MOST_NOISE * error / np.where(noise > 0, noise, 1), 1)


class Uncertainty(NamedTuple):
    """How to read an array whose first axis holds versions of a quantity.

    The versions are the estimate; the replicates; with two-way clusters, `probes` small moves
    along each of two roots, of the replicates' covariance and of the part of that which they count
    twice; `resamples` small moves, one toward any second peak and the rest of the occasions' own
    weights; and then the
    `Correction.moves` for the regressors and for the indices.
    """

    replicates: int
    probes: int
    level: float
    interval: str
    clusters: int | None = None
    resamples: int = 0
    corrections: tuple[int, ...] = ()  # how many moves each has

    def model_errors(self, versions: np.ndarray) -> np.ndarray:
        """Standard errors that take the model's form for granted."""
        if not self.replicates:
            return np.full(versions.shape[1:], np.nan)
        return mean_deviation_error(self._moves(versions), axis=0)

    def corrected(self, versions: np.ndarray) -> list[Corrected]:
        ends = np.cumsum(
            [1 + self.replicates + 2 * self.probes + self.resamples, *self.corrections]
        )
        blocks = [versions[start:end] - versions[0] for start, end in itertools.pairwise(ends)]
        model = np.nan_to_num(self.model_errors(versions))
        errors = [np.linalg.norm(block[1:], axis=0) / PROBE for block in blocks]
        # As in Hausman's test, the change has the difference of the two estimates' variances.
        noises = [np.sqrt(np.maximum(e**2 - model**2, (_LEAST_NOISE * e) ** 2)) for e in errors]
        return list(map(Corrected, (block[0] for block in blocks), errors, noises))

    def errors(self, versions: np.ndarray) -> np.ndarray:
        """Root mean squared errors for a population's value, which allow for the model's bias."""
        model, start = self.model_errors(versions), 1 + self.replicates + 2 * self.probes
        if not self.corrections:
            return model
        by_occasions = (versions[start : start + self.resamples] - versions[0]) / PROBE
        by_regressors, *by_indices = self.corrected(versions)
        # The first correction can be mostly noise, so it is shrunk as if the bias were about as
        # large as the model's error.
        total = model**2 + by_regressors.noise**2
        biases = [
            by_regressors.change * model**2 / np.where(total > 0, total, 1),
            *(one.change * _most_share(model, one.noise) for one in by_indices),
        ]
        return np.sqrt(model**2 + (by_occasions**2).sum(0) + np.square(biases).sum(0))

    def model_free(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of the estimate as corrected by every regressor, flat."""
        change, error, _ = self.corrected(versions)[0]
        error = np.fmax(error, self.errors(versions))
        return {"model_free": (versions[0] + change).ravel(), "model_free_std_error": error.ravel()}

    def _moves(self, versions: np.ndarray) -> np.ndarray:
        own = versions[1 : 1 + self.replicates + 2 * self.probes] - versions[0]
        moves, probes = np.split(own, [self.replicates])
        return moves * np.sqrt(single_counted(*np.split(probes, 2))) if self.probes else moves

    def columns(
        self, versions: np.ndarray, bias: np.ndarray | float = 0.0
    ) -> dict[str, np.ndarray]:
        """The tidy columns, flat. `bias` is one more that the errors allow for."""
        check_interval(self.level, self.interval)
        versions = versions.reshape(len(versions), -1)
        estimate, error = versions[0], np.hypot(self.errors(versions), np.ravel(bias))
        low, high = error.copy(), error.copy()
        if self.replicates:
            narrow = self.model_errors(versions)
            moves = self._moves(versions) * error / np.where(narrow > 0, narrow, 1)
            low, high = estimate + offsets(
                np, moves, error, self.level, self.interval, self.clusters
            )
        return {
            "estimate": estimate.copy(),
            "std_error": error,
            "conf_low": low,
            "conf_high": high,
            "p_value": p_values(estimate, error, self.clusters),
        }
