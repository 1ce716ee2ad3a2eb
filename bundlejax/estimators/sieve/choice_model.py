"""A fitted sieve, as the demand tables ask for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DataError
from ..._tracing import AnyArray, on_host
from ...data.container import Data, with_padded_sizes
from ...data.design import n_observations
from ...execution.fold import map_spans
from ...execution.plan import uses_accelerator
from ...execution.runtime import on_host_cores, usable_cores
from ..base.fit import Fit
from .fitting import fitted_sieve, hidden_pairs, likelihood_of, sieve_plan
from .mixture import IndexedRows, Mixture, by_coordinate, mixture_at, occasions_at
from .parameters import agent_means, standardised
from .prediction import ROWS_AT_ONCE
from .probability import Row
from .reading import (
    Evaluate,
    Tables,
    at_points,
    best_with_gradient,
    checked_grid,
    choices_with_gradients,
    exact_probabilities,
    means_with_gradients,
)

# This many rows set the ends of a grid.
_SAMPLED_ROWS = 4096
# A scenario's indices may lie this far past them, in inverse hyperbolic sines.
_MARGIN = 0.6
# A table may move an average by this many standard errors.
_MOST_ERROR = 0.03
# Its error in a row is at most this too, so that tables agree with `predict` to six digits.
_MOST_ROW_ERROR = 3e-5


class Situations(NamedTuple):
    """These are choice occasions, fitted or imagined."""

    regressors: np.ndarray  # (occasions, columns)
    agent: np.ndarray  # (occasions,) in the fitted data's numbering, or -1 for a new one
    is_open: np.ndarray | None  # (choices, occasions) which can be made; None for all
    residuals: np.ndarray  # (occasions, instrumented variables)
    rebates: np.ndarray | None = None  # (choices,) money off each choice

    def take(self, rows: np.ndarray | slice) -> "Situations":
        is_open = None if self.is_open is None else self.is_open[:, rows]
        return Situations(
            self.regressors[rows], self.agent[rows], is_open, self.residuals[rows], self.rebates
        )


class SieveModel:
    """This is a fitted sieve on the host. A panel's means stay at their fitted values.

    Attributes
    ----------
    parameters
        `(size,)` the estimate, in double precision. A replicate is another value of them.
    money_columns
        Each good's price, and then any observed discount. It is empty without `money=`.
    is_hidden
        `(pairs,)` which pairs of goods have an interaction that the fitted menus cannot show.
    """

    def __init__(self, fit: Fit, data: Data) -> None:
        self.family, self.estimate = on_host(fitted_sieve(fit))
        self.data = data = on_host(data)
        self.parameters = self.estimate.parameters.astype(float)
        self.money_columns = self.family.link.money
        self._real = self.estimate.parameters.dtype
        self._at_estimate = mixture_at(self.family, self.estimate.parameters, self.estimate.scaling)
        self.is_hidden = hidden_pairs(fit)

        means = agent_means(data, self.estimate.scaling)
        if data.is_panel:
            # A new agent, numbered -1, gets the average of the fitted agents' means.
            agents, first = np.unique(data.origin[data.weight != 0, 1], return_index=True)
            counts = None if data.counts is None else data.counts[first]
            means = np.vstack([means, np.average(means[agents], 0, counts)])
        self._means = means

    def probabilities(self, situations: Situations, *, history: bool = False) -> np.ndarray:
        """Predict `(occasions, choices)` exactly, with `history` given each agent's choices."""
        mixture = self._mixture(situations.rebates)

        def predict(occasions: IndexedRows, agent: np.ndarray) -> np.ndarray:
            posterior = self._posterior[agent].T if history else None
            return exact_probabilities(mixture, occasions.rows._replace(posterior=posterior))

        return self._by_row(predict, mixture, situations)

    def shares(self, situations: Situations, parameters: np.ndarray | None = None) -> np.ndarray:
        """Predict `(occasions, choices)` well enough to average, by default at the estimate."""
        mixture = self._mixture(situations.rebates, parameters)
        rival: AnyArray = self.estimate.rival
        is_peak = parameters is None or np.array_equal(parameters, rival)
        if is_peak and self._is_tabulated(situations):
            # The gradients' table holds them too, which spares a program.
            read = self._reader(choices_with_gradients, mixture, situations, lambda t: t[:, 0])
        else:
            read = self._reader(exact_probabilities, mixture, situations)
        return self._by_row(lambda occasions, _: read(occasions.rows), mixture, situations)

    def outcome_gradient(self, situations: Situations, outcomes: np.ndarray) -> np.ndarray:
        """Differentiate the means of `outcomes` `(m, choices)`, to `(occasions, m, size)`."""
        mixture = self._mixture(situations.rebates)
        read: Callable = functools.partial(means_with_gradients, outcomes, mixture)
        if self._is_tabulated(situations):
            mixed = functools.partial(np.tensordot, outcomes.astype(self._real), axes=1)
            read = self._reader(choices_with_gradients, mixture, situations, mixed)

        def gradient(occasions: IndexedRows, _: np.ndarray) -> np.ndarray:
            each = read(occasions.rows)[:, 1:]
            by_outcome = [by_coordinate(self.family, mixture, occasions, one) for one in each]
            return np.stack([mixture.jacobian.T @ one for one in by_outcome])

        return self._by_row(gradient, mixture, situations)

    def surplus(self, situations: Situations, parameters: np.ndarray | None = None) -> np.ndarray:
        """Give the expected utility of the best choice in money, `(occasions, 1)`.

        Only its changes mean anything.
        """
        mixture = self._with_rebates(situations, parameters)
        read = self._reader(best_with_gradient, mixture, situations, lambda table: table[:1])

        def in_money(occasions: IndexedRows, _: np.ndarray) -> np.ndarray:
            return read(occasions.rows) / (mixture.worth * occasions.sensitivity)

        return self._by_row(in_money, mixture, situations)

    def surplus_gradient(self, situations: Situations) -> np.ndarray:
        """Differentiate the surplus, to `(occasions, 1, size)`."""
        mixture = self._with_rebates(situations)
        read = self._reader(best_with_gradient, mixture, situations)

        def gradient(occasions: IndexedRows, _: np.ndarray) -> np.ndarray:
            worth = mixture.worth * occasions.sensitivity
            found = read(occasions.rows) / worth
            own = by_coordinate(self.family, mixture, occasions, found[1:], -found[0] / worth)
            return (mixture.jacobian.T @ own)[None]

        return self._by_row(gradient, mixture, situations)

    def demand_curve(self, situations: Situations, weight: np.ndarray) -> Callable:
        """Make a quick function of `rebates` `(choices,)` and `outcomes` `(m, choices)`.

        It gives the weighted sums of the choices' probabilities, and the derivatives `(m, choices)`
        of the outcomes' sums in the rebates.
        """
        mixture = self._at_estimate
        occasions = self._occasions(mixture, situations)
        rows = occasions.rows
        worth = mixture.worth * occasions.sensitivity
        grid = None
        if self._differ_in_indices(situations):
            grid = checked_grid(
                mixture, rows.indices, len(weight) // 4, _MOST_ERROR / len(weight) ** 0.5, 0.01
            )
        if grid:
            # Rebates leave the indices alone, so the rows' weights move to the grid once for all.
            points, weight = grid.gathered(rows.indices, weight)
            rows = at_points(rows, points)
            worth = worth[0].repeat(len(weight))

        def respond(rebates: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            offered = rows._replace(rebates=np.outer(rebates.astype(self._real), worth))
            count = len(rebates)
            if grid:
                found = choices_with_gradients(mixture, offered) @ weight
                return found[:, 0], outcomes @ found[:, -count:] * worth[0]
            by_rebate = means_with_gradients(outcomes, mixture, offered)[:, -count:]
            return exact_probabilities(mixture, offered) @ weight, by_rebate @ (weight * worth)

        return respond

    def sensitivity(self, parameters: np.ndarray) -> np.ndarray:
        """Give the regressors' effects `(..., columns)` on the log of the price's coefficient."""
        columns = list(self.family.link.sensitivity)
        slopes = np.zeros((*parameters.shape[:-1], self.family.n_columns))
        slopes[..., columns] = parameters[..., self.family.size - len(columns) :]
        return slopes / self.estimate.scaling.scale

    @functools.cached_property
    def _posterior(self) -> np.ndarray:
        """Give the weights `(agents + 1, runs)` of the lasting tastes. A new agent comes last."""
        family = self.family
        if not family.link.lasting:
            raise DataError("history=True needs tastes that last. Fit a panel with lasting=True.")
        data = with_padded_sizes(self.data)
        plan = sieve_plan(data, family, None, None)
        likelihood = likelihood_of(data, family, plan, self.estimate.scaling)
        fitted: AnyArray = likelihood.at(self.parameters).posterior
        return np.vstack([fitted, family.link.lasting_grid.weights], dtype=self._real)

    def indices(self, situations: Situations) -> np.ndarray:
        """Give the indices `(occasions, indices)`, through which alone the regressors act."""
        return self._occasions(self._at_estimate, situations).rows.indices.T

    def _occasions(self, mixture: Mixture, situations: Situations) -> IndexedRows:
        own = standardised(self.estimate.scaling, situations.regressors)
        means = self._means[situations.agent * self.family.is_panel]
        features = np.concatenate([own.T, means.T, situations.residuals.T], dtype=self._real)
        return occasions_at(self.family, mixture, features, situations.is_open)

    def _mixture(self, rebates: np.ndarray | None, parameters: np.ndarray | None = None) -> Mixture:
        mixture = self._at_estimate
        if parameters is not None:
            mixture = mixture_at(self.family, parameters.astype(self._real), self.estimate.scaling)
        return mixture._replace(rebates=None if rebates is None else rebates.astype(self._real))

    def _with_rebates(
        self, situations: Situations, parameters: np.ndarray | None = None
    ) -> Mixture:
        """Zeros stand for no rebates, so that both ends of a change share a program."""
        none = np.zeros(self.data.layout.n_choices)
        return self._mixture(none if situations.rebates is None else situations.rebates, parameters)

    def _by_row(self, function: Callable, mixture: Mixture, situations: Situations) -> np.ndarray:
        """Run `function(occasions, agents)` in chunks, from `(..., rows)` to `(occasions, ...)`."""

        def of_rows(span: range) -> np.ndarray:
            part = situations.take(slice(span.start, span.stop))
            return function(self._occasions(mixture, part), part.agent)

        threads = 1 if uses_accelerator() else usable_cores()
        with on_host_cores():
            parts = list(map_spans(of_rows, len(situations.agent), ROWS_AT_ONCE, threads))
        return np.moveaxis(np.concatenate(parts, -1, dtype=float), -1, 0)

    def _differ_in_indices(self, situations: Situations) -> bool:
        """Tell whether the rows differ only in their indices, as a table needs."""
        is_open = situations.is_open
        is_one_menu = is_open is None or bool((is_open == is_open[:, :1]).all())
        return is_one_menu and not self.family.link.sensitivity

    def _is_tabulated(self, situations: Situations) -> bool:
        return self._differ_in_indices(situations) and self._tables is not None

    def _reader(
        self,
        evaluate: Evaluate,
        mixture: Mixture,
        situations: Situations,
        part_of: Callable[[np.ndarray], np.ndarray] = lambda whole: whole,
    ) -> Callable[[Row], np.ndarray]:
        """Make the function that gives `part_of(evaluate(mixture, rows))`, by a table if it can."""
        if not self._differ_in_indices(situations) or self._tables is None:
            return lambda rows: part_of(evaluate(mixture, rows))
        like = self._occasions(mixture, situations.take(slice(1))).rows
        return self._tables.reader(evaluate, mixture, like, part_of)

    @functools.cached_property
    def _tables(self) -> Tables | None:
        data: Any = self.data
        if self.family.link.points == 1:  # A plain logit costs less than reading a table.
            return None
        used = np.flatnonzero(data.weight)
        few = used[:: -(-len(used) // _SAMPLED_ROWS)]
        stage = data.first_stage
        residuals = np.zeros((len(few), 0)) if stage is None else stage.residuals[few]
        indices = self.indices(
            Situations(data.regressors[few], data.origin[few, 1], None, residuals)
        )
        tolerance = min(_MOST_ERROR / n_observations(data) ** 0.5, _MOST_ROW_ERROR)
        grid = checked_grid(self._at_estimate, indices.T, len(used), tolerance, _MARGIN)
        return Tables(grid) if grid else None
