"""The sieve's standardised regressors, and where each parameter stands.

One vector holds the coefficients on the whitened regressors, with none normalised; then, in
a panel, each index's coefficients on the agents' means; then those on a first stage's residuals;
and then the link's `Shape`.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ..._numerics import matmul, sum_in_groups, take
from ..._tracing import AnyArray, is_tracing, xp
from ...data.basis import Basis, centre_and_scale
from ...data.container import Data
from ...model.coefficients import Entry
from ..base.scales import ratios_of
from .link import PENALTIES, Link, Shape

# Scales place the knots, so they must not depend on the rows' order. With more rows than this, a
# sample of them is near enough.
SAMPLED_ROWS = 2**16


class Scaling(NamedTuple):
    """Columns that share a coefficient share their scale."""

    centre: AnyArray  # (columns,)
    scale: AnyArray  # (columns,) a standard deviation without the tails; a dummy's is its step
    covariance: AnyArray  # (features, features), also without the tails
    basis: Basis | None = None  # files before version 5 have none
    traits: AnyArray | None = None  # (columns,) in a panel, which never change within an agent


def find_scaling(data: Data, link: Link) -> Scaling:
    """Standardise the regressors of an evenly spaced sample of the rows."""
    model = link.model
    money = link.money
    real = data.dtype
    used = data.weight != 0
    count = used.sum(dtype=np.int32)
    spots = xp.arange(min(data.n_rows, SAMPLED_ROWS), dtype=real)
    rows = (spots * xp.maximum(count.astype(real) / len(spots), 1)).astype(np.int32)
    repeats = (rows < count).astype(real)
    rows = xp.minimum(rows, count - 1)
    if data.counts is not None:
        repeats = repeats * take(data.counts, rows)
    share = repeats / repeats.sum()
    unclipped = take(data.regressors, rows)
    sample = data.moments.tails.clipped(unclipped)
    centre, spread = centre_and_scale(sample, share)
    values = xp.where(used[:, None], data.regressors, data.regressors[:1])
    least = values.min(0)
    most = values.max(0)
    is_dummy = ((values == least[None]) | (values == most[None])).all(0)
    scale = data.layout.largest_in_block(xp.where(is_dummy | (spread == 0), most - least, spread))
    if money:
        # One coefficient serves all the prices, and with the other sign a discount.
        signs = np.zeros(len(spread), spread.dtype)
        signs[list(money)] = np.where(np.arange(len(money)) < data.layout.n_goods, 1, -1)
        scale = xp.where(signs != 0, signs * scale[np.array(money)].max(), scale)
    scaling = Scaling(centre, xp.where(scale != 0, scale, 1), xp.zeros(()))
    basis = data.moments.whitening.basis(centre, scaling.scale, kept=money + link.sensitivity)
    # Cutting one column's tail would undo what it shares with the others.
    stretched = basis.added(standardised(scaling, unclipped)).clip(-1, 1)
    features = standardised(scaling, sample) + stretched
    scaling = scaling._replace(basis=basis)
    if data.is_panel:
        is_in_model = np.isin(range(len(scale)), [entry.column for entry in model.table])
        never_changes = data.layout.largest_in_block(data.moments.unclipped.size) == 0
        scaling = scaling._replace(traits=is_in_model & never_changes)
        means = agent_means(data, scaling)[take(data.origin[:, 1], rows)]
        features = xp.hstack([features, xp.clip(means, -4, 4)])
    if data.first_stage is not None:
        features = xp.hstack([features, take(data.first_stage.residuals, rows).clip(-4, 4)])
    return scaling._replace(covariance=matmul(features.T * share[None], features))


def standardised(scaling: Scaling, values: AnyArray, rounding: AnyArray | float = 0) -> AnyArray:
    """Return regressors `(rows, columns)` in the scaling's basis."""
    plain = ((values - scaling.centre[None]) + rounding) / scaling.scale[None]
    if scaling.basis is None or not (is_tracing() or scaling.basis.stretch.any()):
        return plain
    return plain + scaling.basis.added(plain)


def n_stage_means(data: Data) -> int:
    return 0 if data.first_stage is None else data.first_stage.averaged.shape[1]


def agent_means(data: Data, scaling: Scaling) -> AnyArray:
    """Return the agents' means `(agents, means)` of the standardised regressors, and then of a
    first stage's columns.

    A cross-section has none.
    """
    if not data.is_panel:
        return xp.zeros((1, 0), data.dtype)
    used = (data.weight != 0)[:, None]
    agent = xp.where(used[:, 0], data.origin[:, 1], 0)
    values = standardised(scaling, data.regressors, data.rounding)
    if data.first_stage is not None:
        values = xp.hstack([values, data.first_stage.averaged])
    values = xp.where(used, values, 0)
    sums = sum_in_groups(agent, values, data.n_agents)
    counts = sum_in_groups(agent, used.astype(values.dtype), data.n_agents)
    return sums / xp.maximum(counts, 1)


def features_of(data: Data, scaling: Scaling) -> AnyArray:
    """Return the features `(rows, features)`, with zeros in unused rows."""
    parts = [standardised(scaling, data.regressors, data.rounding)]
    if data.is_panel:
        agent = xp.minimum(data.origin[:, 1], data.n_agents - 1)
        parts.append(take(agent_means(data, scaling), agent))
    if data.first_stage is not None:
        parts.append(data.first_stage.residuals)
    return xp.where(data.weight[:, None] != 0, xp.hstack(parts), 0)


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

    @functools.cached_property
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
