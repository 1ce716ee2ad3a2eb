"""The regressors as the sieve sees them: standardised, and in a panel with their agents' means."""

from typing import NamedTuple

import numpy as np

from ..._namespace import AnyArray, xp
from ..._numerics import matmul, sum_in_groups, take
from ..._pytree import is_tracing
from ...data.container import Data
from ...model.coefficients import Model

# Scales only condition the search and place the knots, so a few rows are enough to set them.
_SAMPLE, _TAIL = 512, 5
_GOLDEN = (5**0.5 - 1) / 2


class Scaling(NamedTuple):
    """Columns that share a coefficient share their scale."""

    centre: AnyArray  # (columns,)
    scale: AnyArray  # (columns,) a standard deviation without the tails; a dummy's is its step
    covariance: AnyArray  # (features, features), also without the tails


def find_scaling(data: Data, model: Model, money: tuple[int, ...]) -> Scaling:
    used = data.weight != 0
    spots = (np.arange(_SAMPLE) * _GOLDEN % 1).astype(data.high.dtype)
    rows = (spots * used.sum().astype(spots.dtype)).astype(xp.int32)
    sample = data.moments.tails.clipped(xp, take(data.high, rows))
    ordered = xp.sort(sample, 0)
    values = xp.where(used[:, None], data.high, data.high[:1]) if is_tracing() else data.high[used]
    least, most = values.min(0), values.max(0)
    sample = xp.clip(sample, ordered[_TAIL][None], ordered[-1 - _TAIL][None])
    centre, spread = sample.mean(0), (sample - sample[:1]).std(0)
    is_dummy = ((values == least[None]) | (values == most[None])).all(0)
    spread = xp.where(is_dummy | (spread == 0), most - least, spread)
    owners = {entry.column: entry.coefficient for entry in model.table}
    places = np.array([owners.get(column, -1) for column in range(len(spread))])
    scale = xp.where(places >= 0, model.largest_by_coefficient(spread)[places], spread)
    if money:
        # One coefficient serves all the prices, and with the other sign a discount.
        signs = np.zeros(len(spread), spread.dtype)
        signs[list(money)] = np.where(np.arange(len(money)) < data.layout.n_goods, 1, -1)
        scale = xp.where(signs != 0, signs * scale[np.array(money)].max(), scale)
    scaling = Scaling(centre, xp.where(scale != 0, scale, 1), xp.zeros(()))
    features = standardised(scaling, sample)
    if data.is_panel:
        means = agent_means(data, scaling)[take(data.origin[:, 1], rows)]
        features = xp.hstack([features, xp.clip(means, -4, 4)])
    if data.first_stage is not None:
        features = xp.hstack([features, take(data.first_stage.residuals, rows).clip(-4, 4)])
    return scaling._replace(covariance=matmul(features.T, features) / _SAMPLE)


def standardised(scaling: Scaling, high: AnyArray, low: AnyArray | float = 0) -> AnyArray:
    return ((high - scaling.centre[None]) + low) / scaling.scale[None]


def agent_means(data: Data, scaling: Scaling) -> AnyArray:
    """`(agents, columns)` means of the standardised regressors; no columns in a cross-section."""
    if not data.is_panel:
        return xp.zeros((1, 0), data.high.dtype)
    used = (data.weight != 0)[:, None]
    agent = xp.where(used[:, 0], data.origin[:, 1], 0)
    values = xp.where(used, standardised(scaling, data.high, data.low), 0)
    sums, counts = (
        sum_in_groups(agent, part, data.n_agents) for part in (values, used.astype(values.dtype))
    )
    return sums / xp.maximum(counts, 1)


def features_at(data: Data, scaling: Scaling, means: AnyArray, rows: AnyArray) -> AnyArray:
    """`(features, rows)`, with zeros in unused rows."""
    features = standardised(scaling, take(data.high, rows), take(data.low, rows))
    if data.is_panel:
        agent = xp.minimum(take(data.origin, rows)[:, 1], len(means) - 1)
        features = xp.hstack([features, take(means, agent)])
    if data.first_stage is not None:
        features = xp.hstack([features, take(data.first_stage.residuals, rows)])
    return xp.where(take(data.weight, rows)[:, None] != 0, features, 0).T
