"""What a model must tell for its demand to be analysed."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np


class Situations(NamedTuple):
    """Choice occasions, fitted or imagined."""

    regressors: np.ndarray  # (occasions, columns)
    agent: np.ndarray  # (occasions,) in the fitted data's numbering, or -1 for a new one

    def take(self, rows: np.ndarray | slice) -> "Situations":
        return Situations(*(part[rows] for part in self))


class ChoiceModel(Protocol):
    """A fitted model of choice probabilities. A replicate is another value of its parameters."""

    @property
    def parameters(self) -> np.ndarray:
        """`(size,)`."""

    def probabilities(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        """`(occasions, choices)`."""

    def linearised(
        self, situations: Situations, weight: np.ndarray, outcomes: np.ndarray, /
    ) -> tuple[np.ndarray, np.ndarray]:
        """`(m,)` weighted sums of the expected `outcomes`, which have `(m, choices)` values; and
        `(m, size)` their derivatives in the parameters.
        """


@runtime_checkable
class HasIndices(Protocol):
    def indices(self, situations: Situations, /) -> np.ndarray:
        """`(occasions, indices)` through which alone the regressors move the probabilities."""


@runtime_checkable
class HasPenalty(Protocol):
    def effective_parameters(self) -> float:
        """The number of parameters, less the share of each that the penalty holds."""


@runtime_checkable
class HasTastes(Protocol):
    def pair_summaries(self) -> tuple[np.ndarray, np.ndarray]:
        """`(2, pairs)` the correlation of two goods' tastes, and their interaction in standard
        deviations of utility; and `(2, pairs, size)` the derivatives of those.
        """


@runtime_checkable
class HasTwoWayErrors(Protocol):
    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the replicates' covariance, and of the part that two-way clusters count twice."""
