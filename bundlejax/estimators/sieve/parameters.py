"""The sieve's one vector of parameters.

It holds the model's coefficients on the whitened regressors, with none normalised; then, in
a panel, each index's coefficients on the agents' means; then those on a first stage's residuals;
and then the link's `Shape`.
"""

import functools
import itertools
from dataclasses import dataclass

import jax
import numpy as np

from ..._numerics import matmul
from ..._tracing import AnyArray, xp
from ...model.coefficients import Entry
from ..base.ratios import ratios_of
from .constants import PENALTIES
from .features import Scaling
from .link import Link, Shape

# The penalty on a mean's coefficient has this standard deviation.
_MEANS = 3.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sieve:
    link: Link
    is_panel: bool
    n_stage_means: int = 0  # of a first stage's columns, which follow those of the regressors

    @property
    def n_columns(self) -> int:
        return len(self.link.model.layout.column_names)

    @property
    def n_coefficients(self) -> int:
        return len(self.link.model.names)

    @property
    def n_means(self) -> int:
        return self.n_columns + self.n_stage_means if self.is_panel else 0

    @property
    def n_residuals(self) -> int:
        return len(self.link.model.layout.instrumented)

    @property
    def residual_places(self) -> np.ndarray:
        """Give the places `(indices, residuals)` of the residuals' coefficients."""
        count = len(self.link.model.indices)
        return np.arange(self.shape_start - count * self.n_residuals, self.shape_start).reshape(
            count, -1
        )

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Give each coefficient's parameter, `(n,)`. All of money's share the first price's."""
        tied = [e.coefficient for e in self.link.model.table if e.column in self.link.money]
        places = np.arange(self.n_coefficients)
        places[tied] = min(tied, default=0)
        return places

    @property
    def money_place(self) -> int:
        return next(e.coefficient for e in self.link.model.table if e.column == self.link.money[0])

    @property
    def n_features(self) -> int:
        return self.n_columns + self.n_means + self.n_residuals

    @property
    def shape_start(self) -> int:
        return self.n_coefficients + (self.n_means + self.n_residuals) * len(
            self.link.model.indices
        )

    @property
    def size(self) -> int:
        return self.shape_start + self.link.size

    @functools.cached_property
    def entries(self) -> Entry:
        """Give the model's table as arrays, then each mean and each residual in every index."""
        model = self.link.model
        means = itertools.product(range(len(model.indices)), range(self.n_means))
        extra = [
            Entry(place, self.n_columns + column, index)
            for place, (index, column) in enumerate(means, self.n_coefficients)
        ]
        first = self.n_features - self.n_residuals
        extra += [
            Entry(place, first + at, index)
            for (index, at), place in np.ndenumerate(self.residual_places)
        ]
        own = [entry._replace(coefficient=self.places[entry.coefficient]) for entry in model.table]
        return Entry(*np.transpose([*own, *extra]))

    @functools.cached_property
    def penalty(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the centres and the precisions, each `(size,)`."""
        centre, spread = (np.concatenate([p.ravel() for p in shape]) for shape in self.link.penalty)
        linear = np.where(
            np.arange(self.shape_start) < self.n_coefficients, PENALTIES.vague, _MEANS
        )
        linear[self.residual_places] = PENALTIES.vague
        return np.r_[0 * linear, centre], np.r_[linear, spread] ** -2.0

    def shape(self, parameters: AnyArray) -> Shape:
        return self.link.unflatten(parameters[self.shape_start :])

    def loadings(self, parameters: AnyArray) -> AnyArray:
        """Give the matrix `(indices, features)` that turns the features into the indices."""
        entries = self.entries
        places = np.full((len(self.link.model.indices), self.n_features), -1)
        places[entries.index_number, entries.column] = entries.coefficient
        return xp.where(places >= 0, parameters[places], 0)

    def is_loaded(self, scaling: Scaling) -> AnyArray:
        """Mask the loadings. A trait is its own mean, which its index cannot hold twice."""
        model = self.link.model
        is_own = np.zeros((len(model.indices), self.n_features), bool)
        if scaling.traits is None:
            return ~is_own
        _, column, index = np.transpose(model.table)
        is_own[index, self.n_columns + column] = True
        others = self.n_columns, self.n_stage_means + self.n_residuals
        return ~(is_own & xp.pad(scaling.traits, others)[None])

    def to_standardised(self, scaling: Scaling) -> AnyArray:
        """Map `(n, size)` the parameters to the coefficients on the standardised regressors."""
        picked = np.eye(self.size, dtype=scaling.scale.dtype)[self.places]
        if scaling.basis is None:
            return picked
        return matmul(scaling.basis.to_standardised(self.link.model), picked)

    def coefficients(self, parameters: AnyArray, scaling: Scaling) -> AnyArray:
        standardised = matmul(self.to_standardised(scaling), parameters)
        return ratios_of(self.link.model, standardised, scaling.scale)

    def with_coefficients(self, parameters: AnyArray, scaling: Scaling, coef: AnyArray) -> AnyArray:
        """Move the parameters so that the free coefficients are `coef`, and all else stays."""
        model = self.link.model
        mapping = self.to_standardised(scaling)
        below = np.array(model.normalisers)
        sizes = model.largest_by_coefficient(scaling.scale)
        own = np.arange(len(below))
        units = abs(matmul(mapping, parameters) / sizes)[below] * sizes
        change = (coef - self.coefficients(parameters, scaling)) * units
        change = xp.where((below != own) & (self.places == own) & xp.isfinite(change), change, 0)
        if scaling.basis is not None:
            change = xp.linalg.solve(scaling.basis.to_standardised(model), change)
        return parameters + xp.pad(change, (0, self.size - len(own))).astype(parameters.dtype)
