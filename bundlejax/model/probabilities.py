"""What a model must tell for its demand to be analysed."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np


class Situations(NamedTuple):
    """Choice occasions, fitted or imagined."""

    regressors: np.ndarray  # (occasions, columns)
    agent: np.ndarray  # (occasions,) in the fitted data's numbering, or -1 for a new one
    available: np.ndarray  # (occasions,) the code of the goods on offer
    residuals: np.ndarray  # (occasions, instrumented terms)
    rebates: np.ndarray | None = None  # (choices,) money off each choice; see `HasMoney`

    def take(self, rows: np.ndarray | slice) -> "Situations":
        own = (self.regressors, self.agent, self.available, self.residuals)
        return self._replace(
            **{name: part[rows] for name, part in zip(self._fields, own, strict=False)}
        )


class ChoiceModel(Protocol):
    """A fitted model of choice probabilities. A replicate is another value of its parameters."""

    @property
    def parameters(self) -> np.ndarray:
        """`(size,)`."""

    def probabilities(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        """`(occasions, choices)`."""

    def jacobian(
        self, situations: Situations, weight: np.ndarray, outcomes: np.ndarray, /
    ) -> np.ndarray:
        """`(m, size)` derivatives in the parameters of the weighted sums of expected `outcomes`,
        which have `(m, choices)` values.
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

    def pair_summaries_at(self, parameters: np.ndarray, /) -> np.ndarray: ...


@runtime_checkable
class HasCovariance(Protocol):
    def balanced(self, moves: np.ndarray, /) -> np.ndarray:
        """The nearest to these linear draws' `moves` `(replicates, size)` that have exactly the
        model's covariance, and so little simulation noise.
        """


@runtime_checkable
class HasPeaks(Protocol):
    def second_peak(self) -> tuple[np.ndarray, float] | None:
        """Parameters that fit nearly as well and disagree, with their relative likelihood."""


@runtime_checkable
class HasTwoWayErrors(Protocol):
    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the replicates' covariance, and of the part that two-way clusters count twice."""


@runtime_checkable
class HasMoney(Protocol):
    """A model in which a unit of money may be worth the same wherever it is saved."""

    @property
    def money_columns(self) -> tuple[int, ...]:
        """Each good's price, and then any observed discount. With none, there are no rebates."""

    def surplus(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        """`(occasions,)` the expected utility of the best choice, in money, up to a constant."""

    def surplus_jacobian(self, situations: Situations, weight: np.ndarray, /) -> np.ndarray:
        """`(size,)` derivatives of its weighted sum."""


@runtime_checkable
class HasHistory(Protocol):
    def probabilities_given_history(self, situations: Situations, /) -> np.ndarray:
        """`(occasions, choices)` given each agent's fitted choices."""
