"""The regressors as the sieve sees them: standardised, and in a panel with their agents' means."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import add_in_any_order, matmul, take
from ...data.container import Data
from ...model.coefficients import Model

# Scales only condition the search and place the knots, so a few rows are enough to set them.
_SAMPLE, _TAIL = 512, 5
_GOLDEN = (5**0.5 - 1) / 2


class Scaling(NamedTuple):
    """Columns that share a coefficient share their scale."""

    centre: Array  # (columns,)
    scale: Array  # (columns,) a standard deviation without the tails; a dummy's is its step
    covariance: Array  # (features, features), also without the tails


def find_scaling(data: Data, model: Model) -> Scaling:
    used = data.weight != 0
    spots = (np.arange(_SAMPLE) * _GOLDEN % 1).astype(data.high.dtype)
    rows = (spots * used.sum().astype(spots.dtype)).astype(jnp.int32)
    sample = data.moments.tails.clipped(jnp, take(data.high, rows))
    ordered = jnp.sort(sample, 0)
    least = jnp.where(used[:, None], data.high, jnp.inf).min(0)
    most = jnp.where(used[:, None], data.high, -jnp.inf).max(0)
    sample = jnp.clip(sample, ordered[_TAIL][None], ordered[-1 - _TAIL][None])
    centre, spread = sample.mean(0), (sample - sample[:1]).std(0)
    at_an_end = (data.high == least[None]) | (data.high == most[None])
    is_dummy = (at_an_end | ~used[:, None]).all(0)
    spread = jnp.where(is_dummy | (spread == 0), most - least, spread)
    columns = np.array([entry.column for entry in model.table])
    shared = model.largest_by_coefficient(spread)[np.array([e.coefficient for e in model.table])]
    scale = spread.at[columns].set(shared)
    scaling = Scaling(centre, jnp.where(scale > 0, scale, 1), jnp.zeros(()))
    features = standardised(scaling, sample)
    if data.is_panel:
        means = agent_means(data, scaling)[take(data.origin[:, 1], rows)]
        features = jnp.hstack([features, jnp.clip(means, -4, 4)])
    return scaling._replace(covariance=matmul(features.T, features) / _SAMPLE)


def standardised(scaling: Scaling, high: Array, low: Array | float = 0) -> Array:
    return ((high - scaling.centre[None]) + low) / scaling.scale[None]


def agent_means(data: Data, scaling: Scaling) -> Array:
    """`(agents, columns)` means of the standardised regressors; no columns in a cross-section."""
    if not data.is_panel:
        return jnp.zeros((1, 0), data.high.dtype)
    used = (data.weight != 0)[:, None]
    agent = jnp.where(used[:, 0], data.origin[:, 1], 0)
    values = jnp.where(used, standardised(scaling, data.high, data.low), 0)
    sums, counts = (
        add_in_any_order(jnp.zeros((data.n_agents, part.shape[1]), values.dtype), agent, part)
        for part in (values, used.astype(values.dtype))
    )
    return sums / jnp.maximum(counts, 1)


def features_at(data: Data, scaling: Scaling, means: Array, rows: Array) -> Array:
    """`(rows, features)`, with zeros in unused rows."""
    features = standardised(scaling, take(data.high, rows), take(data.low, rows))
    if data.is_panel:
        agent = jnp.minimum(take(data.origin, rows)[:, 1], len(means) - 1)
        features = jnp.hstack([features, take(means, agent)])
    return jnp.where(take(data.weight, rows)[:, None] != 0, features, 0)
