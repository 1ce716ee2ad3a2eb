"""A fitted sieve, as the demand tables ask for it."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..._errors import DataError
from ..._tracing import AnyArray, jit_or_numpy, map_rows, on_host, xp
from ...data.container import Data, with_padded_sizes
from ...execution.fold import map_spans
from ...execution.plan import uses_accelerator
from ...execution.runtime import on_host_cores, usable_cores
from ...model.layout import as_bits, good_pairs
from ..base.fit import Fit
from .fitting import fitted_sieve, likelihood_of, sieve_plan
from .logits import Utilities, shift_derivatives
from .mixture import Mixture, chain_rule, expected_outcome, levels_at, mixture_at, with_sensitivity
from .parameters import Sieve, agent_means, standardised
from .prediction import (
    ROWS_AT_ONCE,
    best_in_money,
    choice_probabilities,
    log_sum_in_money,
    with_money,
)

# The step of a central difference in the parameters that set the worth of money.
_STEP = 0.01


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


@jit_or_numpy
def _outcome_gradient(
    outcomes: AnyArray, family: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray
) -> AnyArray:
    """Differentiate each outcome's mean in the parameters, `(m, size, rows)`."""
    levels = levels_at(family.link, mixture, features, is_open)

    def of_outcome(outcome: AnyArray) -> AnyArray:
        by_row = xp.broadcast_to(outcome[:, None], (len(outcome), features.shape[1]))
        return expected_outcome(family, mixture, levels, by_row)[1]

    return map_rows(of_outcome, xp.asarray(outcomes))


@jit_or_numpy
def _surplus_gradient(
    family: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray
) -> AnyArray:
    """Differentiate the surplus in the parameters at a fixed worth of money, `(1, size, rows)`."""
    levels = levels_at(family.link, mixture, features, is_open)
    log_sum, worth = log_sum_in_money(family, mixture, levels)
    return (chain_rule(family, mixture, levels, log_sum) / worth[None])[None]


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

        choices = data.layout.choices
        hidden = [] if fit._hidden is None else choices[np.asarray(fit._hidden)[len(fit.names) :]]
        self.is_hidden = np.isin(list(map(as_bits, good_pairs(data.layout.n_goods))), hidden)

        means = agent_means(data, self.estimate.scaling)
        if data.is_panel:
            # A new agent, numbered -1, gets the average of the fitted agents' means.
            agents, first = np.unique(data.origin[data.weight != 0, 1], return_index=True)
            counts = None if data.counts is None else data.counts[first]
            means = np.vstack([means, np.average(means[agents], 0, counts)])
        self._means = means

    def probabilities(
        self, situations: Situations, parameters: np.ndarray | None = None
    ) -> np.ndarray:
        """Predict `(occasions, choices)`, by default at the estimate."""
        return self._by_row(choice_probabilities, situations, parameters)

    def surplus(self, situations: Situations, parameters: np.ndarray | None = None) -> np.ndarray:
        """Give the expected utility of the best choice in money, `(occasions, 1)`.

        Only its changes mean anything.
        """
        return self._by_row(best_in_money, situations, parameters)

    def outcome_gradient(self, situations: Situations, outcomes: np.ndarray) -> np.ndarray:
        """Differentiate the means of `outcomes` `(m, choices)`, to `(occasions, m, size)`."""
        function = functools.partial(_outcome_gradient, outcomes.astype(self._real))
        gradient = self._by_row(function, situations)
        if situations.rebates is not None:
            for place, derivative in self._through_money(choice_probabilities, situations):
                gradient[..., place] += derivative @ outcomes.T
        return gradient

    def surplus_gradient(self, situations: Situations) -> np.ndarray:
        """Differentiate the surplus, to `(occasions, 1, size)`."""
        gradient = self._by_row(_surplus_gradient, situations)
        for place, derivative in self._through_money(best_in_money, situations):
            gradient[..., place] += derivative
        return gradient

    def demand_curve(self, situations: Situations, weight: np.ndarray) -> Callable:
        """Make a quick function of `rebates` `(choices,)` and `outcomes` `(m, choices)`.

        It gives the weighted sums of the choices' probabilities, and the derivatives `(m, choices)`
        of the outcomes' sums in the rebates.
        """
        link = self.family.link
        mixture = self._mixture(None, None, None)
        levels = levels_at(link, mixture, self._features(situations), situations.is_open)
        assert mixture.money is not None
        worth = mixture.money.by_row(link, levels.features)

        def respond(rebates: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shifts = np.outer(rebates.astype(self._real), worth)
            shifts += 0 if levels.shifts is None else levels.shifts
            by_row = outcomes.astype(self._real)[..., None].repeat(len(worth), -1)
            shares, derivatives = shift_derivatives(
                link.form, mixture.nodes, Utilities(levels.values, shifts), by_row
            )
            return shares @ weight, derivatives @ (weight * worth)

        return respond

    def sensitivity(self, parameters: np.ndarray) -> np.ndarray:
        """Give the regressors' effects `(..., columns)` on the log of the price's coefficient."""
        columns = list(self.family.link.sensitivity)
        slopes = np.zeros((*parameters.shape[:-1], self.family.n_columns))
        slopes[..., columns] = parameters[..., self.family.size - len(columns) :]
        return slopes / self.estimate.scaling.scale

    def probabilities_given_history(self, situations: Situations) -> np.ndarray:
        """Predict `(occasions, choices)`, given each agent's fitted choices."""
        return self._by_row(choice_probabilities, situations, posterior=self._posterior)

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
        features = with_sensitivity(self.family.link, self._at_estimate, self._features(situations))
        return (self._at_estimate.loadings @ features).T

    def _features(self, situations: Situations) -> np.ndarray:
        """Standardise the regressors and add the means and residuals, `(features, occasions)`."""
        means = self._means[situations.agent * self.family.is_panel]
        own = standardised(self.estimate.scaling, situations.regressors)
        return np.ascontiguousarray(np.hstack([own, means, situations.residuals]).T, self._real)

    def _mixture(
        self, rebates: np.ndarray | None, parameters: np.ndarray | None, valued: np.ndarray | None
    ) -> Mixture:
        """Money is worth what the parameters `valued` say, which by default are the same ones."""
        scaling = self.estimate.scaling
        if parameters is None:
            parameters = self.parameters
            mixture = self._at_estimate
        else:
            mixture = mixture_at(self.family, parameters.astype(self._real), scaling)
        if not self.money_columns:
            return mixture
        valued = parameters if valued is None else valued
        return with_money(self.family, mixture, valued.astype(self._real), scaling, rebates)

    def _through_money(
        self, function: Callable, situations: Situations
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each parameter that sets the worth of money, with `function`'s derivative in it.

        The chain rule holds that worth fixed, so this part comes from central differences.
        """
        family = self.family
        at = self.parameters
        places = family.shape(np.arange(family.size))
        for place in (family.money_place, *places.scale.ravel(), *places.sensitivity):
            size = _STEP * (abs(at[place]) if place == family.money_place else 1)
            step = size * (np.arange(family.size) == place)
            up = self._by_row(function, situations, valued=at + step)
            down = self._by_row(function, situations, valued=at - step)
            yield place, (up - down) / (2 * size)

    def _by_row(
        self,
        function: Callable,
        situations: Situations,
        parameters: np.ndarray | None = None,
        valued: np.ndarray | None = None,
        posterior: np.ndarray | None = None,
    ) -> np.ndarray:
        """Run `function(sieve, mixture, features, is_open)` in chunks, to `(occasions, ...)`."""
        mixture = self._mixture(situations.rebates, parameters, valued)
        on_device = uses_accelerator()

        def placed(values: np.ndarray) -> AnyArray:
            # Chunks of one size share compiled code.
            widths = [(0, 0), (0, ROWS_AT_ONCE - values.shape[1])]
            return jax.device_put(np.pad(values, widths, "edge"))

        def of_rows(span: range) -> np.ndarray:
            part = situations.take(slice(span.start, span.stop))
            inputs = [self._features(part), part.is_open]
            if posterior is not None:
                inputs.append(posterior[part.agent].T)
            inputs = jax.tree.map(placed, inputs) if on_device else inputs
            return np.asarray(function(self.family, mixture, *inputs))[..., : len(span)]

        threads = 1 if on_device else usable_cores()
        with on_host_cores():
            parts = list(map_spans(of_rows, len(situations.agent), ROWS_AT_ONCE, threads))
        return np.moveaxis(np.concatenate(parts, -1, dtype=float), -1, 0)
