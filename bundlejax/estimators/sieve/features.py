"""The regressors as the sieve sees them: standardised, and in a panel with their agents' means."""

from typing import NamedTuple

import numpy as np

from ..._numerics import matmul, sum_in_groups, take
from ..._tracing import AnyArray, is_tracing, xp
from ...data.basis import Basis, centre_and_scale
from ...data.container import Data
from .link import Link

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


def features_at(data: Data, scaling: Scaling, means: AnyArray, rows: AnyArray) -> AnyArray:
    """Return the features `(features, rows)`, with zeros in unused rows."""
    features = standardised(scaling, take(data.regressors, rows), take(data.rounding, rows))
    if data.is_panel:
        agent = xp.minimum(take(data.origin, rows)[:, 1], len(means) - 1)
        features = xp.hstack([features, take(means, agent)])
    if data.first_stage is not None:
        features = xp.hstack([features, take(data.first_stage.residuals, rows)])
    return xp.where(take(data.weight, rows)[:, None] != 0, features, 0).T
