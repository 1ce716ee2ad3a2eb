"""A fitted sieve, as the demand tables ask for it."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from ..._errors import DataError
from ..._linalg import solve_positive
from ..._namespace import AnyArray, map_rows, on_host, stage, xp
from ...data.container import Data, with_padded_sizes
from ...execution.fold import map_spans
from ...execution.plan import uses_accelerator
from ...execution.runtime import on_host_cores, usable_cores
from ...model.choices import as_bits, good_pairs
from ...model.probabilities import DemandCurve, Situations
from ..base.fit import Fit
from .features import agent_means, standardised
from .fitting import fitted_sieve, likelihood_of, sieve_plan
from .logit_forms import Utilities
from .logits import shift_slopes
from .mixture import Mixture, chain_rule, expected_outcome, levels_at, mixture_at, sensed
from .parameters import Sieve
from .prediction import best_in_money, choice_probabilities, log_sum_in_money, with_money
from .symmetric_link import SymmetricLink
from .tastes import linearised, pair_summaries

_ROWS_AT_ONCE = 4096
# Of a difference in the parameters that set the utility of money.
_STEP = 0.01


@stage
def _outcome_slopes(
    outcomes: AnyArray, family: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray
) -> AnyArray:
    """`(m, size, rows)` derivatives of each outcome's mean."""
    levels = levels_at(family.link, mixture, features, is_open)

    def of_outcome(outcome: AnyArray) -> AnyArray:
        by_row = xp.broadcast_to(outcome[:, None], (len(outcome), features.shape[1]))
        return expected_outcome(family, mixture, levels, by_row)[1]

    return map_rows(of_outcome, xp.asarray(outcomes))


@stage
def _surplus_slopes(
    family: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray
) -> AnyArray:
    levels = levels_at(family.link, mixture, features, is_open)
    found, worth = log_sum_in_money(family, mixture, levels)
    return chain_rule(family, mixture, levels, found) / worth[None]


class SieveModel:
    """A `ChoiceModel`. A panel's means stay at their values in the fitted data."""

    def __init__(self, fit: Fit, data: Data) -> None:
        self._family, self._estimate = on_host(fitted_sieve(fit))
        self._real, self._data, self._hidden = self._estimate.parameters.dtype, data, fit._hidden
        self.parameters = self._estimate.parameters.astype(float)
        self.money_columns = self._family.link.money
        data = on_host(data)
        means = agent_means(data, self._estimate.scaling)
        if data.is_panel:
            # A new agent, numbered -1, gets the average of the fitted agents' means.
            agents, first = np.unique(data.origin[data.weight != 0, 1], return_index=True)
            counts = None if data.counts is None else data.counts[first]
            means = np.vstack([means, np.average(means[agents], 0, counts)])
        self._means = means

    def probabilities(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        return self._by_row(
            choice_probabilities, self._mixture(parameters, situations.rebates), situations
        )

    def slopes(self, situations: Situations, outcomes: np.ndarray, /) -> np.ndarray:
        def means(valued: np.ndarray) -> np.ndarray:
            mixture = self._mixture(self.parameters, situations.rebates, valued)
            return self._by_row(choice_probabilities, mixture, situations) @ outcomes.T

        function = functools.partial(_outcome_slopes, outcomes.astype(self._real))
        found = self._by_row(
            function, self._mixture(self.parameters, situations.rebates), situations
        )
        return found if situations.rebates is None else self._through_money(found, means)

    def surplus(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        mixture = self._mixture(parameters, situations.rebates, parameters)
        return self._by_row(best_in_money, mixture, situations)[:, 0]

    def surplus_slopes(self, situations: Situations, /) -> np.ndarray:
        def surplus(valued: np.ndarray) -> np.ndarray:
            mixture = self._mixture(self.parameters, situations.rebates, valued)
            return self._by_row(best_in_money, mixture, situations)[:, 0]

        mixture = self._mixture(self.parameters, situations.rebates, self.parameters)
        return self._through_money(self._by_row(_surplus_slopes, mixture, situations), surplus)

    def demand_curve(self, situations: Situations, weight: np.ndarray, /) -> DemandCurve:
        link, mixture = self._family.link, self._mixture(self.parameters, None, self.parameters)
        levels = levels_at(link, mixture, *self._inputs(situations))
        assert mixture.money is not None
        worth = mixture.money.by_row(link, levels.features)

        def respond(rebates: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shifts = np.outer(rebates.astype(self._real), worth)
            shifts += 0 if levels.shifts is None else levels.shifts
            by_row = np.broadcast_to(
                outcomes.astype(self._real)[..., None], (*outcomes.shape, len(worth))
            )
            shares, slopes = shift_slopes(
                link.form, mixture.nodes, Utilities(levels.values, shifts), by_row
            )
            return shares @ weight, slopes @ (weight * worth)

        return respond

    def likes_money(self) -> bool:
        return bool(self.parameters[self._family.money_place] < 0)

    def sensitivity(self, parameters: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        scaling, columns = self._estimate.scaling, list(self._family.link.sensitivity)
        slopes = np.zeros((*parameters.shape[:-1], len(scaling.scale)))
        slopes[..., columns] = parameters[..., self._family.size - len(columns) :]
        return slopes / scaling.scale, scaling.centre

    def probabilities_given_history(self, situations: Situations, /) -> np.ndarray:
        mixture, posterior = self._mixture(self.parameters, situations.rebates), self._posterior
        return self._by_row(
            choice_probabilities, mixture, situations, posterior[situations.agent].T
        )

    @functools.cached_property
    def _posterior(self) -> np.ndarray:
        family, data = self._family, with_padded_sizes(self._data)
        if not family.link.lasting:
            raise DataError("history=True needs tastes that last. Fit a panel with lasting=True.")
        likelihood = likelihood_of(
            data, family, sieve_plan(data, family, None, None), self._estimate.scaling
        )
        # A new agent, numbered -1, has no history.
        fitted: AnyArray = likelihood.at(self.parameters).posterior
        return np.vstack([fitted, family.link.lasting_grid.weights])

    def indices(self, situations: Situations, /) -> np.ndarray:
        features = sensed(self._family.link, self._at_estimate, self._features(situations).T)
        return (self._at_estimate.loadings @ features).T

    def design_effect(self) -> float:
        curvature, root = (
            np.asarray(part, float) for part in (self._estimate.curvature, self._estimate.root)
        )
        penalised = len(curvature) - self.effective_parameters()
        return float((np.sum(root * (curvature @ root)) - penalised) / self.effective_parameters())

    def unidentified_pairs(self) -> np.ndarray:
        layout = self._data.layout
        hidden = (
            layout.choices[:0]
            if self._hidden is None
            else layout.choices[np.asarray(self._hidden)[-layout.n_choices :]]
        )
        return np.isin(list(map(as_bits, good_pairs(layout.n_goods))), hidden)

    def effective_parameters(self) -> float:
        curvature = self._estimate.curvature.astype(float)
        penalty = np.diag(self._family.penalty[1])
        return float(len(penalty) - np.trace(solve_positive(curvature, penalty)))

    def pair_summaries(self) -> tuple[np.ndarray, np.ndarray]:
        return linearised(pair_summaries, self._family, self.parameters)

    def balanced(self, moves: np.ndarray, /) -> np.ndarray:
        root = self._estimate.root.astype(float)
        if isinstance(self._family.link, SymmetricLink) or len(moves) < 2 * len(root):
            return moves
        normals = moves @ np.linalg.pinv(root).T
        left, _, right = np.linalg.svd(normals, full_matrices=False)
        return len(moves) ** 0.5 * left @ right @ root.T

    def second_peak(self) -> tuple[np.ndarray, float] | None:
        rival, weight = self._estimate.rival, self._estimate.rival_weight
        return (np.asarray(rival, float), float(weight)) if weight else None

    def pair_summaries_at(self, parameters: np.ndarray, /) -> np.ndarray:
        return pair_summaries(self._family.link, parameters[self._family.shape_start :])

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        return self._estimate.root, self._estimate.overlap_root

    def _features(self, situations: Situations) -> np.ndarray:
        """`(occasions, features)`."""
        means = self._means[situations.agent * self._family.is_panel]
        own = standardised(self._estimate.scaling, situations.regressors)
        return np.hstack([own, means, situations.residuals])

    @functools.cached_property
    def _at_estimate(self) -> Mixture:
        return mixture_at(self._family, self.parameters.astype(self._real), self._estimate.scaling)

    def _mixture(
        self, parameters: np.ndarray, rebates: np.ndarray | None, valued: np.ndarray | None = None
    ) -> Mixture:
        """Rebates and surplus are `valued` under those parameters, by default the same."""
        family, scaling, real = self._family, self._estimate.scaling, self._real
        is_own = parameters is self.parameters
        mixture = (
            self._at_estimate if is_own else mixture_at(family, parameters.astype(real), scaling)
        )
        if rebates is None and valued is None:
            return mixture
        return with_money(
            family,
            mixture,
            (parameters if valued is None else valued).astype(real),
            scaling,
            rebates,
        )

    def _through_money(
        self, slopes: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`slopes` `(..., size)`, plus those of a function of the few parameters that
        value money.
        """
        family, at = self._family, self.parameters
        shape = family.shape(np.arange(family.size))
        for place in (family.money_place, *shape.scale.ravel(), *shape.sensitivity):
            size = _STEP * (abs(at[place]) if place == family.money_place else 1)
            step = size * (np.arange(family.size) == place)
            slopes[..., place] += (function(at + step) - function(at - step)) / (2 * size)
        return slopes

    def _inputs(self, situations: Situations) -> tuple[np.ndarray, np.ndarray | None]:
        """The features and the open choices, with the rows last."""
        is_open = None if situations.is_open is None else situations.is_open.T
        return np.ascontiguousarray(self._features(situations).T, self._real), is_open

    def _by_row(
        self, function: Callable, mixture: Mixture, situations: Situations, *more: np.ndarray
    ) -> np.ndarray:
        """`(occasions, ...)` from `function(sieve, mixture, features, is_open, *more)`."""
        on_device, count = uses_accelerator(), len(situations.agent)

        def placed(values: np.ndarray) -> AnyArray:
            # Chunks of one size share compiled code.
            widths = [(0, 0)] * (values.ndim - 1) + [(0, _ROWS_AT_ONCE - values.shape[-1])]
            return jax.device_put(np.pad(values, widths, "edge"))

        def of_rows(span: range) -> np.ndarray:
            rows = slice(span.start, span.stop)
            inputs = [
                *self._inputs(situations.take(rows)),
                *(one[..., rows].astype(self._real) for one in more),
            ]
            inputs = jax.tree.map(placed, inputs) if on_device else inputs
            return np.asarray(function(self._family, mixture, *inputs))[..., : len(span)]

        with on_host_cores():
            parts = list(
                map_spans(of_rows, count, _ROWS_AT_ONCE, 1 if on_device else usable_cores())
            )
        return np.moveaxis(np.concatenate(parts, -1, dtype=float), -1, 0)
