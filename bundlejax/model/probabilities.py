"""What a model must tell for its demand to be analysed."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._errors import DataError


class Situations(NamedTuple):
    """Choice occasions, fitted or imagined."""

    regressors: np.ndarray  # (occasions, columns)
    agent: np.ndarray  # (occasions,) in the fitted data's numbering, or -1 for a new one
    is_open: np.ndarray | None  # (occasions, choices) which can be made; None for all
    residuals: np.ndarray  # (occasions, instrumented variables)
    rebates: np.ndarray | None = None  # (choices,) money off each choice; see `HasMoney`

    def take(self, rows: np.ndarray | slice) -> "Situations":
        is_open = None if self.is_open is None else self.is_open[rows]
        return Situations(
            self.regressors[rows], self.agent[rows], is_open, self.residuals[rows], self.rebates
        )


# From `rebates` `(choices,)` and `outcomes` `(m, choices)`: the weighted sums of the choices'
# probabilities, and `(m, choices)` the derivatives of those of the outcomes in the rebates.
DemandCurve = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class ChoiceModel(Protocol):
    """A fitted model of choice probabilities. A replicate is another value of its parameters."""

    @property
    def parameters(self) -> np.ndarray:
        """`(size,)`."""

    def probabilities(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        """`(occasions, choices)`."""

    def slopes(self, situations: Situations, outcomes: np.ndarray, /) -> np.ndarray:
        """`(occasions, m, size)` derivatives in the parameters of the expected `outcomes`, which
        have `(m, choices)` values.
        """


@runtime_checkable
class HasIndices(Protocol):
    def indices(self, situations: Situations, /) -> np.ndarray:
        """`(occasions, indices)` through which alone the regressors move the probabilities."""


@runtime_checkable
class HasPenalty(Protocol):
    def effective_parameters(self) -> float:
        """The number of parameters, less the share of each that the penalty holds."""

    def design_effect(self) -> float:
        """The mean ratio of their variance to what independent, unweighted rows would give."""


@runtime_checkable
class HasTastes(Protocol):
    def pair_summaries(self) -> tuple[np.ndarray, np.ndarray]:
        """`(2, pairs)` the correlation of two goods' tastes, and their interaction in standard
        deviations of utility; and `(2, pairs, size)` the derivatives of those.
        """

    def unidentified_pairs(self) -> np.ndarray:
        """`(pairs,)` whose interaction the fitted menus cannot show."""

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

    def surplus_slopes(self, situations: Situations, /) -> np.ndarray:
        """`(occasions, size)` its derivatives."""

    def demand_curve(self, situations: Situations, weight: np.ndarray, /) -> DemandCurve: ...

    def likes_money(self) -> bool:
        """Whether demand falls as the price rises."""

    def sensitivity(self, parameters: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the factor on the price's coefficient, as a function of the regressors:
        its `(..., columns)` slopes for `parameters` `(..., size)`, and where it is 0, `(columns,)`.
        """


@runtime_checkable
class HasHistory(Protocol):
    def probabilities_given_history(self, situations: Situations, /) -> np.ndarray:
        """`(occasions, choices)` given each agent's fitted choices."""


def demand_rises(price: str) -> DataError:
    return DataError(
        f"In this fit demand rises with {price!r}, whose coefficient is positive, so money has no "
        "worth: there is no surplus, discount or best price. Check the column's sign; and if "
        "sellers raise prices when demand is high, pass instruments=."
    )
