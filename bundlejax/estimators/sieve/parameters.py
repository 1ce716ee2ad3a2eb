"""The sieve's one vector of parameters, and what it means for a row.

It holds the model's coefficients on the standardised regressors, with none normalised; then, in
a panel, each index's coefficients on the agents' means; and then the link's `Shape`.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul, pick
from . import link as links
from . import mixture
from .features import Scaling
from .link import Link, Shape

# Standard deviation of the penalty on a mean's coefficient.
_MEANS = 3.0
# Added to an index's variance, so that f is close to linear over a nearly constant index.
_LEAST_VARIANCE = 0.25


class Local(NamedTuple):
    """What a row's probabilities depend on, besides its features."""

    slopes: tuple[Array, ...]  # for each index, on its `Sieve.features`
    shape: Shape
    spreads: tuple[Array, ...]  # standard deviations of the curved indices


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sieve:
    link: Link
    is_panel: bool

    @property
    def n_coefficients(self) -> int:
        return len(self.link.model.names)

    @property
    def _n_means(self) -> int:
        return len(self.link.model.layout.column_names) * self.is_panel

    @property
    def shape_start(self) -> int:
        return self.n_coefficients + self._n_means * len(self.link.model.indices)

    @property
    def size(self) -> int:
        return self.shape_start + self.link.size

    @functools.cached_property
    def features(self) -> tuple[np.ndarray, ...]:
        """For each index, its columns. Any mean may say something of any fixed effect."""
        means = self._n_means + np.arange(self._n_means)
        return tuple(np.r_[[e.column for e in index], means] for index in self.link.model.indices)

    @functools.cached_property
    def penalty(self) -> tuple[np.ndarray, np.ndarray]:
        """`(size,)` centres and precisions."""
        centre, spread = (np.concatenate([p.ravel() for p in shape]) for shape in self.link.penalty)
        linear = np.where(np.arange(self.shape_start) < self.n_coefficients, links.VAGUE, _MEANS)
        return np.r_[0 * linear, centre], np.r_[linear, spread] ** -2.0

    def shape(self, parameters: Array) -> Shape:
        return self.link.unflatten(parameters[self.shape_start :])

    def local(self, parameters: Array, scaling: Scaling) -> Local:
        slopes, spreads = [], []
        for number, index in enumerate(self.link.model.indices):
            means = self.n_coefficients + number * self._n_means + np.arange(self._n_means)
            slopes.append(pick(parameters, np.r_[[e.coefficient for e in index], means]))
        for slope, columns in zip(slopes[: self.link.n_curved], self.features, strict=False):
            variance = matmul(slope, matmul(scaling.covariance[np.ix_(columns, columns)], slope))
            spreads.append(jnp.sqrt(variance + _LEAST_VARIANCE))
        return Local(tuple(slopes), self.shape(parameters), tuple(spreads))

    def indices(self, local: Local, features: Array) -> Array:
        """`(rows, indices)` from `features` `(rows, features)`."""
        parts = zip(self.features, local.slopes, strict=True)
        return jnp.stack([matmul(features[:, columns], slope) for columns, slope in parts], 1)

    def log_probability(self, indices: Array, shape: Shape, spreads: tuple, choice: Array) -> Array:
        """Of one row's choice."""
        utilities = links.utilities(self.link, shape, spreads, indices)
        return mixture.log_probability(self.link, utilities, choice)

    def probabilities(self, local: Local, features: Array) -> Array:
        """`(rows, choices)`."""

        def of_row(indices: Array) -> Array:
            utilities = links.utilities(self.link, local.shape, local.spreads, indices)
            return mixture.probabilities(self.link, utilities)

        return jax.vmap(of_row)(self.indices(local, features))

    def coefficients(self, parameters: Array, scaling: Scaling) -> Array:
        """`(n,)` in the regressors' own units, each relative to the size of its normaliser."""
        model = self.link.model
        raw = parameters[: self.n_coefficients] / model.largest_by_coefficient(scaling.scale)
        return raw / jnp.abs(raw[np.array(model.normalisers)])
