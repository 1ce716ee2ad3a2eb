"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import matmul
from ..data.container import Data, with_padded_sizes
from ..data.source import Source
from ..estimators.base.fit import Fit
from ..estimators.sieve.features import Scaling, agent_means
from ..estimators.sieve.fitting import fitted_sieve
from ..estimators.sieve.parameters import Sieve
from ..inference.bootstrap import Draws
from .groups import Groups, Uncertainty

# Rows go through in chunks of one size, so that any frame and any group share compiled code.
_CHUNK = 1024
_PROBE = 1e-4


class Chunk(NamedTuple):
    features: Any  # (rows, features)
    direction: Any  # (rows, features) or None
    weight: Any  # (rows,) shares of the group


class Predictor:
    """A sieve fit with its draws. A panel's means stay at their values in the fitted data."""

    def __init__(self, fit: Fit, draws: Draws | None, data: Data) -> None:
        self.sieve, estimate = fitted_sieve(fit)
        self._estimate = jax.tree.map(np.asarray, estimate)
        self._parameters = (
            np.asarray(draws._parameters) if draws else np.zeros((0, self.sieve.size))
        )
        self._is_linear = draws is None or draws.refit == "linear"
        roots = [estimate.root, estimate.overlap_root] if data.two_way is not None else []
        self._probes = _PROBE * np.hstack([np.zeros((self.sieve.size, 0)), *roots]).T
        means = np.asarray(_agent_means(with_padded_sizes(data), estimate.scaling))
        agents = np.unique(np.asarray(data.origin)[np.asarray(data.weight) != 0, 1])
        # A new agent, numbered -1, gets the average of the fitted agents' means.
        self._means = np.vstack([means, means[agents].mean(0)]) if data.is_panel else None

    def spread(self, level: float, interval: str) -> Uncertainty:
        return Uncertainty(len(self._parameters), len(self._probes) // 2, level, interval)

    def probabilities(self, source: Source) -> np.ndarray:
        """`(occasions, choices)`."""
        rows, at = np.arange(len(source.weight)), self._estimate
        chunks = self._chunks(source, source.regressors(), None, rows)
        parts = [_probabilities(self.sieve, at.parameters, at.scaling, c.features) for c in chunks]
        return np.vstack(parts)[: len(rows)].astype(float)

    def shares(
        self,
        source: Source,
        groups: Groups,
        outcomes: np.ndarray,
        regressors: np.ndarray,
        direction: np.ndarray | None = None,
    ) -> np.ndarray:
        """`(versions, groups, m)` mean probabilities of `outcomes` `(m, choices)`.

        With a `direction` in which the `regressors` move, it is their derivative instead. Linear
        draws go through the linearised function, since they leave a curved likelihood's ridge.
        """
        at, found = self._estimate, []
        inputs = (at.scaling, outcomes.astype(at.parameters.dtype))
        for rows in groups.rows:
            value, slopes, refitted = np.zeros(len(outcomes)), 0.0, 0.0
            for chunk in self._chunks(source, regressors, direction, rows):
                part, its_slopes = _linearised(self.sieve, at.parameters, *inputs, chunk)
                value, slopes = value + np.asarray(part), slopes + np.asarray(its_slopes, float)
                if not self._is_linear:
                    refitted += np.asarray(
                        _at_draws(self.sieve, self._parameters, *inputs, chunk), float
                    )
            moves = np.vstack([self._parameters - at.parameters, self._probes])
            versions = np.vstack([value, value + moves @ np.transpose(slopes)])
            if not self._is_linear:
                versions[1 : 1 + len(self._parameters)] = refitted
            found.append(versions)
        return np.stack(found, 1)

    def of_parameters(self, function: Any) -> np.ndarray:
        """`(versions, ...)` of `function(sieve, parameters)`, linearised."""
        value, slopes = _with_slopes(function, self.sieve, self._estimate.parameters)
        moves = np.vstack([self._parameters - self._estimate.parameters, self._probes])
        moved = np.moveaxis(np.asarray(slopes, float) @ moves.T, -1, 0)
        return np.asarray(value, float) + np.concatenate([np.zeros((1, *value.shape)), moved])

    def _chunks(
        self, source: Source, regressors: np.ndarray, direction: np.ndarray | None, rows: np.ndarray
    ) -> Iterator[Chunk]:
        centre, scale, covariance = self._estimate.scaling
        total = source.weight[rows].sum()

        def padded(values: np.ndarray) -> np.ndarray:
            whole = np.zeros((_CHUNK, len(covariance))[: values.ndim], scale.dtype)
            whole[tuple(map(slice, values.shape))] = values
            return whole

        for start in range(0, len(rows), _CHUNK):
            part = rows[start : start + _CHUNK]
            features = (regressors[part] - centre) / scale
            if self._means is not None:
                features = np.hstack([features, self._means[source.agent[part]]])
            moving = None if direction is None else padded(direction[part] / scale)
            yield Chunk(padded(features), moving, padded(source.weight[part] / total))


_agent_means = jax.jit(agent_means)


@jax.jit(static_argnames="sieve")
def _probabilities(sieve: Sieve, parameters: Array, scaling: Scaling, features: Array) -> Array:
    return sieve.probabilities(sieve.local(parameters, scaling), features)


def _mean(
    sieve: Sieve, scaling: Scaling, outcomes: Array, chunk: Chunk, parameters: Array
) -> Array:
    predict = functools.partial(sieve.probabilities, sieve.local(parameters, scaling))
    if chunk.direction is None:
        values = predict(chunk.features)
    else:
        values = jax.jvp(predict, (chunk.features,), (chunk.direction,))[1]
    return matmul(outcomes, matmul(chunk.weight, values))


@jax.jit(static_argnames="sieve")
def _linearised(sieve: Sieve, parameters: Array, *inputs: Any) -> tuple[Array, Array]:
    value, back = jax.vjp(functools.partial(_mean, sieve, *inputs), parameters)
    return value, jax.lax.map(back, jnp.eye(len(value), dtype=value.dtype))[0]


@jax.jit(static_argnames="sieve")
def _at_draws(sieve: Sieve, draws: Array, *inputs: Any) -> Array:
    return jax.lax.map(functools.partial(_mean, sieve, *inputs), draws)


@jax.jit(static_argnames=("function", "sieve"))
def _with_slopes(function: Any, sieve: Sieve, parameters: Array) -> tuple[Array, Array]:
    return function(sieve, parameters), jax.jacrev(function, 1)(sieve, parameters)
