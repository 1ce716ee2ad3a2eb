"""A fitted sieve's choice probabilities."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import DataError
from ..._linalg import solve_positive
from ..._namespace import AnyArray, map_rows, namespace, numpy_or_jit, on_host
from ..._numerics import matmul
from ..._pytree import is_eager
from ...data.container import Data, require_data, with_padded_sizes
from ...execution.chunks import map_spans
from ...execution.contexts import entry_point
from ...execution.plan import default_device, is_accelerator
from ...execution.threads import on_host_cores, usable_cores
from ...model.probabilities import Situations
from ..base.fit import Fit, as_fit
from .estimate import Estimate
from .features import agent_means, features_at, standardised
from .fitting import fitted_sieve
from .logits import probabilities
from .mixture import Mixture, expected_outcome, levels_at, mixture_at
from .parameters import Sieve
from .tastes import linearised, pair_summaries

_ROWS_AT_ONCE = 4096


@entry_point
def predict(fit: Fit, data: Data) -> Array:
    """Choice probabilities from a `sieve` fit: `(N, 2^J)`, or `(N, T, 2^J)` for a panel.

    Column `sum_j y_j 2^j` is that choice, and an occasion that is not observed gets NaN. `data`
    may be new, with the same regressors; a panel's means are then its own. The function is pure.
    For a new frame use `Results.predict`, which applies the fitted formulas and means.

    >>> import bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> predict(bj.sieve(data, link="logit"), data).shape
    (1000, 4)
    """
    require_data(data)
    fit = as_fit(fit)
    family, estimate = fitted_sieve(fit, "predict")
    require_same_regressors(fit, data)
    inputs = (estimate, with_padded_sizes(data))
    is_on_cpu = is_eager(inputs) and not is_accelerator(default_device())
    predicted = _predictions(family, *(on_host(inputs) if is_on_cpu else inputs))
    return data.as_given(jnp.asarray(predicted), jnp.nan)


def require_same_regressors(fit: Fit, data: Data) -> None:
    if data.layout != fit.layout or data.is_panel != fitted_sieve(fit)[0].is_panel:
        raise DataError(
            f"The fit is for the goods {fit.layout.goods} and the regressors "
            f"{fit.layout.column_names}, and these are {data!r}. Build them like the fitted data."
        )


@numpy_or_jit
def _predictions(family: Sieve, estimate: Estimate, data: Data) -> AnyArray:
    xp, scaling = namespace(estimate.parameters, data.high), estimate.scaling
    mixture = mixture_at(family, estimate.parameters, scaling.covariance)
    means = agent_means(data, scaling)

    def of_rows(rows: AnyArray) -> AnyArray:
        return _probabilities(family, mixture, features_at(data, scaling, means, rows))

    chunks = xp.arange(data.n_rows, dtype=np.int32).reshape(
        -1, math.gcd(data.n_rows, _ROWS_AT_ONCE)
    )
    predicted = map_rows(of_rows, chunks).reshape(data.n_rows, -1)
    return xp.where(data.weight[:, None] != 0, predicted, np.nan)


@numpy_or_jit
def _probabilities(family: Sieve, mixture: Mixture, features: AnyArray) -> AnyArray:
    """`(rows, choices)`."""
    levels = levels_at(family.link, mixture, features).values
    return probabilities(family.link.members, mixture.nodes, levels).T


@numpy_or_jit
def _linearised(
    family: Sieve, mixture: Mixture, features: AnyArray, weight: AnyArray, outcomes: AnyArray
) -> AnyArray:
    """`(m, 1 + size)` the weighted sum of each outcome's mean, and then its derivatives."""
    xp, levels = namespace(features), levels_at(family.link, mixture, features)

    def of_outcome(outcome: AnyArray) -> AnyArray:
        by_row = xp.broadcast_to(outcome[:, None], (len(outcome), len(weight)))
        return matmul(xp.vstack(expected_outcome(family, mixture, levels, by_row)), weight)

    return map_rows(of_outcome, xp.asarray(outcomes))


class SieveModel:
    """A fit as a `ChoiceModel`. A panel's means stay at their values in the fitted data."""

    def __init__(self, fit: Fit, data: Data) -> None:
        self._family, self._estimate = on_host(fitted_sieve(fit))
        self._real = self._estimate.parameters.dtype
        self.parameters = self._estimate.parameters.astype(float)
        data = on_host(data)
        means = agent_means(data, self._estimate.scaling)
        if data.is_panel:
            # A new agent, numbered -1, gets the average of the fitted agents' means.
            agents = np.unique(data.origin[data.weight != 0, 1])
            means = np.vstack([means, means[agents].mean(0)])
        self._means = means

    def probabilities(self, situations: Situations, parameters: np.ndarray, /) -> np.ndarray:
        mixture, weight = self._mixture(parameters), np.zeros(len(situations.agent))

        def of_chunk(features: AnyArray, _: AnyArray, count: int) -> AnyArray:
            return np.asarray(_probabilities(self._family, mixture, features))[:count]

        return np.vstack(self._by_chunk(of_chunk, situations, weight), dtype=float)

    def linearised(
        self, situations: Situations, weight: np.ndarray, outcomes: np.ndarray, /
    ) -> tuple[np.ndarray, np.ndarray]:
        mixture, values = self._mixture(self.parameters), outcomes.astype(self._real)

        def of_chunk(features: AnyArray, weight: AnyArray, _: int) -> AnyArray:
            return _linearised(self._family, mixture, features, weight, values)

        sums = np.sum(self._by_chunk(of_chunk, situations, weight), 0, dtype=float)
        return sums[:, 0], sums[:, 1:]

    def indices(self, situations: Situations, /) -> np.ndarray:
        return self._features(situations) @ self._family.loadings(self.parameters).T

    def effective_parameters(self) -> float:
        curvature, penalty = (
            self._estimate.curvature.astype(float),
            np.diag(self._family.penalty[1]),
        )
        return float(len(penalty) - np.trace(solve_positive(curvature, penalty)))

    def pair_summaries(self) -> tuple[np.ndarray, np.ndarray]:
        return linearised(pair_summaries, self._family, self.parameters)

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        return self._estimate.root, self._estimate.overlap_root

    def _features(self, situations: Situations) -> np.ndarray:
        features = standardised(self._estimate.scaling, situations.regressors)
        if self._family.is_panel:
            return np.hstack([features, self._means[situations.agent]])
        return features

    def _mixture(self, parameters: np.ndarray) -> Mixture:
        return mixture_at(
            self._family, parameters.astype(self._real), self._estimate.scaling.covariance
        )

    def _by_chunk(self, function: Callable, situations: Situations, weight: np.ndarray) -> list:
        """`function(features, weight, count)` for each chunk of `count` rows, padding aside."""
        on_device = is_accelerator(default_device())
        size = _ROWS_AT_ONCE * (4 if on_device else 1)

        def of_rows(rows: slice) -> AnyArray:
            table = np.vstack(
                [self._features(situations.take(rows)).T, weight[rows]], dtype=self._real
            )
            if on_device:  # Chunks of one size share compiled code.
                table = jax.device_put(np.pad(table, ((0, 0), (0, size - table.shape[1]))))
            return function(table[:-1], table[-1], rows.stop - rows.start)

        with on_host_cores():
            return list(map_spans(of_rows, len(weight), size, 1 if on_device else usable_cores()))
