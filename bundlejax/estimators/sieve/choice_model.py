"""A fitted sieve, as the demand tables ask for it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._errors import DataError
from ..._linalg import solve_positive
from ..._namespace import AnyArray, map_rows, on_host, stage, xp
from ..._numerics import matmul
from ...data.container import Data, with_padded_sizes
from ...execution.fold import map_spans
from ...execution.plan import uses_accelerator
from ...execution.runtime import on_host_cores, usable_cores
from ...model.probabilities import Situations
from ..base.fit import Fit
from .features import agent_means, standardised
from .fitting import fitted_sieve, likelihood_of, sieve_plan
from .logits import log_sum
from .mixture import Mixture, chain_rule, expected_outcome, levels_at, mixture_at
from .parameters import Sieve
from .prediction import best_utility, choice_probabilities, with_money
from .symmetric_link import SymmetricLink
from .tastes import linearised, pair_summaries

_ROWS_AT_ONCE = 4096
# Of a difference in the parameters that set the utility of money.
_STEP = 0.01


@stage
def _outcome_slopes(
    family: Sieve,
    mixture: Mixture,
    features: AnyArray,
    available: AnyArray,
    weight: AnyArray,
    outcomes: AnyArray,
) -> AnyArray:
    """`(m, size)` derivatives of the weighted sum of each outcome's mean."""
    levels = levels_at(family.link, mixture, features, available)

    def of_outcome(outcome: AnyArray) -> AnyArray:
        by_row = xp.broadcast_to(outcome[:, None], (len(outcome), len(weight)))
        return matmul(expected_outcome(family, mixture, levels, by_row)[1], weight)

    return map_rows(of_outcome, xp.asarray(outcomes))


@stage
def _utility_slopes(
    family: Sieve, mixture: Mixture, features: AnyArray, available: AnyArray, weight: AnyArray
) -> AnyArray:
    levels = levels_at(family.link, mixture, features, available)
    found = log_sum(family.link.form, mixture.nodes, levels.values)
    return matmul(chain_rule(family, mixture, levels, found), weight)


class SieveModel:
    """A `ChoiceModel`. A panel's means stay at their values in the fitted data."""

    def __init__(self, fit: Fit, data: Data) -> None:
        self._family, self._estimate = on_host(fitted_sieve(fit))
        self._real, self._data = self._estimate.parameters.dtype, data
        self.parameters = self._estimate.parameters.astype(float)
        self.money_columns = self._family.link.money
        data = on_host(data)
        means = agent_means(data, self._estimate.scaling)
        if data.is_panel:
            # A new agent, numbered -1, gets the average of the fitted agents' means.
            agents = np.unique(data.origin[data.weight != 0, 1])
            means = np.vstack([means, means[agents].mean(0)])
        self._means = means

    def probabilities(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        return self._by_row(choice_probabilities, self._mixture(situations, parameters), situations)

    def jacobian(
        self, situations: Situations, weight: np.ndarray, outcomes: np.ndarray, /
    ) -> np.ndarray:
        def sums(money: np.ndarray) -> np.ndarray:
            mixture = self._mixture(situations, self.parameters, money)
            return outcomes @ (weight @ self._by_row(choice_probabilities, mixture, situations))

        def slopes(*inputs: Any) -> AnyArray:
            inputs += (outcomes.astype(self._real),)
            return _outcome_slopes(*inputs)

        found = self._total(slopes, self._mixture(situations, self.parameters), situations, weight)
        return found if situations.rebates is None else found + self._through_money(sums)

    def surplus(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        mixture = self._mixture(situations, parameters, in_money=True)
        return self._by_row(best_utility, mixture, situations)[:, 0]

    def surplus_jacobian(self, situations: Situations, weight: np.ndarray, /) -> np.ndarray:
        def total(money: np.ndarray) -> np.ndarray:
            mixture = self._mixture(situations, self.parameters, money, in_money=True)
            return weight @ self._by_row(best_utility, mixture, situations)[:, 0]

        mixture = self._mixture(situations, self.parameters, in_money=True)
        return self._total(_utility_slopes, mixture, situations, weight) + self._through_money(
            total
        )

    def probabilities_given_history(self, situations: Situations, /) -> np.ndarray:
        family, data = self._family, with_padded_sizes(self._data)
        if not family.link.lasting:
            raise DataError("history=True needs tastes that last. Fit a panel with lasting=True.")
        likelihood = likelihood_of(
            data, family, sieve_plan(data, family, None, None), self._estimate.scaling
        )
        # A new agent, numbered -1, has no history.
        fitted: AnyArray = likelihood.at(self.parameters).posterior
        posterior = np.vstack([fitted, family.link.lasting_grid.weights])
        mixture = self._mixture(situations, self.parameters)
        return self._by_row(
            choice_probabilities, mixture, situations, posterior[situations.agent].T
        )

    def indices(self, situations: Situations, /) -> np.ndarray:
        return self._features(situations) @ self._family.loadings(self.parameters).T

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

    def _mixture(
        self,
        situations: Situations,
        parameters: np.ndarray,
        money: np.ndarray | None = None,
        *,
        in_money: bool = False,
    ) -> Mixture:
        """Rebates and surplus are valued under the parameters `money`, by default the same."""
        family, scaling, real = self._family, self._estimate.scaling, self._real
        mixture = mixture_at(family, parameters.astype(real), scaling.covariance)
        valued = (parameters if money is None else money).astype(real)
        return with_money(family, mixture, valued, scaling, situations.rebates, in_money=in_money)

    def _through_money(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`(..., size)` the derivatives of a function of the few parameters that value money."""
        family, at = self._family, self.parameters
        places = [family.money_place, *family.shape(np.arange(family.size)).scale.ravel()]
        steps = _STEP * np.eye(family.size)[places]
        slopes = np.stack([function(at + step) - function(at - step) for step in steps], -1)
        return slopes @ steps / (2 * _STEP**2)

    def _by_row(
        self, function: Callable, mixture: Mixture, situations: Situations, *more: np.ndarray
    ) -> np.ndarray:
        """`(occasions, k)` from a function that gives `(k, rows)`."""
        parts = self._by_chunk(function, mixture, situations, *more)
        return np.hstack(parts, dtype=float)[:, : len(situations.agent)].T

    def _total(
        self, function: Callable, mixture: Mixture, situations: Situations, weight: np.ndarray
    ) -> np.ndarray:
        return np.sum(self._by_chunk(function, mixture, situations, weight), 0, dtype=float)

    def _by_chunk(
        self, function: Callable, mixture: Mixture, situations: Situations, *more: np.ndarray
    ) -> list[np.ndarray]:
        """`function(sieve, mixture, features, available, *more)` for each chunk of rows."""
        on_device = uses_accelerator()

        def placed(values: np.ndarray) -> AnyArray:
            if not on_device:
                return values
            # Chunks of one size share compiled code.
            widths = [(0, 0)] * (values.ndim - 1) + [(0, _ROWS_AT_ONCE - values.shape[-1])]
            return jax.device_put(np.pad(values, widths))

        def of_rows(span: range) -> np.ndarray:
            rows = slice(span.start, span.stop)
            part = situations.take(rows)
            inputs = [np.ascontiguousarray(self._features(part).T, self._real), part.available]
            inputs += [values[..., rows].astype(self._real) for values in more]
            return np.asarray(function(self._family, mixture, *map(placed, inputs)))

        with on_host_cores():
            threads = 1 if on_device else usable_cores()
            return list(map_spans(of_rows, len(situations.agent), _ROWS_AT_ONCE, threads))
