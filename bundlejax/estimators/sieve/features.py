"""The regressors as the sieve sees them: standardised, and in a panel with their agents' means."""

from typing import NamedTuple

import numpy as np

from ..._namespace import AnyArray, stop_gradient, xp
from ..._numerics import matmul, safe_sqrt, sum_in_groups, take
from ..._pytree import is_tracing
from ...data.container import Data, traits_of
from ...data.whitening import Basis
from .link import Link

# Scales place the knots, so they must not depend on the rows' order. With more rows than this, a
# sample of them is near enough.
SAMPLED_ROWS = 2**16
_TAIL = 0.01


class Scaling(NamedTuple):
    """Columns that share a coefficient share their scale."""

    centre: AnyArray  # (columns,)
    scale: AnyArray  # (columns,) a standard deviation without the tails; a dummy's is its step
    covariance: AnyArray  # (features, features), also without the tails
    basis: Basis | None = None  # files before version 5 have none
    traits: AnyArray | None = None  # (columns,) in a panel, which never change within an agent


def find_scaling(data: Data, link: Link) -> Scaling:
    model, money = link.model, link.money
    used = data.weight != 0
    count, real = used.sum(dtype=np.int32), data.high.dtype
    spots = xp.arange(min(data.n_rows, SAMPLED_ROWS), dtype=np.int32)
    rows = (spots.astype(real) * xp.maximum(count.astype(real) / len(spots), 1)).astype(np.int32)
    is_real, rows = rows < count, xp.minimum(rows, count - 1)
    repeats = xp.where(is_real, 1 if data.counts is None else take(data.counts, rows), 0).astype(
        real
    )
    share, unclipped = repeats / repeats.sum(), take(data.high, rows)
    sample = data.moments.tails.clipped(xp, unclipped)
    lowest, median, highest = _quantiles(sample, repeats, is_counted=data.counts is not None)
    values = xp.where(used[:, None], data.high, data.high[:1]) if is_tracing() else data.high[used]
    least, most = values.min(0), values.max(0)
    sample = xp.clip(sample, lowest[None], highest[None])
    around = sample - median[None]
    centre = median + matmul(share, around)
    # In units of its range, a column's squares neither overflow nor vanish.
    extent = stop_gradient(xp.where(most > least, most - least, 1))
    spread = extent * safe_sqrt(
        matmul(share, ((around - matmul(share, around)[None]) / extent[None]) ** 2)
    )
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
    basis = data.moments.whitening.basis(centre, scaling.scale, kept=money + link.sensitivity)
    # Cutting one column's tail would undo what it shares with the others.
    stretched = basis.added(standardised(scaling, unclipped)).clip(-1, 1)
    features, scaling = standardised(scaling, sample) + stretched, scaling._replace(basis=basis)
    if data.is_panel:
        scaling = scaling._replace(traits=(places >= 0) & traits_of(data, model)[places])
        means = agent_means(data, scaling)[take(data.origin[:, 1], rows)]
        features = xp.hstack([features, xp.clip(means, -4, 4)])
    if data.first_stage is not None:
        features = xp.hstack([features, take(data.first_stage.residuals, rows).clip(-4, 4)])
    return scaling._replace(covariance=matmul(features.T * share[None], features))


def _quantiles(sample: AnyArray, repeats: AnyArray, *, is_counted: bool) -> AnyArray:
    """`(3, columns)` the lower tail's end, the median and the upper tail's, of rows repeated so."""
    size, sample = repeats.sum(), xp.where(repeats[:, None] > 0, sample, np.inf)
    tail = xp.floor(_TAIL * size)
    ranks = xp.stack([tail, size // 2, size - 1 - tail])
    if not is_counted:
        return xp.sort(sample, 0)[ranks.astype(np.int32)]
    order = xp.argsort(sample, 0)
    places = (xp.cumsum(repeats[order], 0)[None] <= ranks[:, None, None]).sum(1)
    return xp.take_along_axis(sample, xp.take_along_axis(order, places, 0), 0)


def standardised(scaling: Scaling, high: AnyArray, low: AnyArray | float = 0) -> AnyArray:
    """`(rows, columns)`, in the scaling's basis."""
    plain = ((high - scaling.centre[None]) + low) / scaling.scale[None]
    if scaling.basis is None or not (is_tracing() or scaling.basis.stretch.any()):
        return plain
    return plain + scaling.basis.added(plain)


def n_stage_means(data: Data) -> int:
    return 0 if data.first_stage is None else data.first_stage.averaged.shape[1]


def agent_means(data: Data, scaling: Scaling) -> AnyArray:
    """`(agents, means)` of the standardised regressors, and then of a first stage's columns.

    A cross-section has none.
    """
    if not data.is_panel:
        return xp.zeros((1, 0), data.high.dtype)
    used = (data.weight != 0)[:, None]
    agent = xp.where(used[:, 0], data.origin[:, 1], 0)
    values = standardised(scaling, data.high, data.low)
    if data.first_stage is not None:
        values = xp.hstack([values, data.first_stage.averaged])
    values = xp.where(used, values, 0)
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
