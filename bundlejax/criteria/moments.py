"""Deviations and spreads of regressors: across agents, or within them in a panel."""

import jax.numpy as jnp
from jax import Array

from .._numerics import add_at, take
from ..data.container import Data


def deviations(data: Data) -> Array:
    """`(rows, columns)` regressors less those of a row that they are compared with.

    Differences between rows are kept, and large common shifts are gone.
    """
    if data.is_panel:
        anchor = data.history_start
    else:
        # Rows are sorted, so this one is typical at least of the first regressor.
        anchor = ((data.weight != 0).sum(dtype=jnp.int32) // 2)[None]
    moved = (data.high - take(data.high, anchor)) + (data.low - take(data.low, anchor))
    return jnp.where(data.weight[:, None] != 0, moved, 0)


def n_used_agents(data: Data) -> Array:
    starts = data.history_start == jnp.arange(data.n_rows, dtype=jnp.int32)
    return (starts & (data.weight != 0)).sum().astype(data.high.dtype)


def n_comparisons(data: Data) -> Array:
    """Independent comparisons: the agents of a cross-section, a panel's rows less its agents."""
    rows = (data.weight != 0).sum().astype(data.high.dtype)
    return rows - n_used_agents(data) if data.is_panel else rows


def relative_weights(data: Data) -> tuple[Array, Array]:
    """`(rows,)` weights with a mean of 1 over the used rows, and the mean that they had."""
    used = jnp.maximum((data.weight != 0).sum(), 1).astype(data.weight.dtype)
    mean = jnp.where(data.weight.sum() > 0, data.weight.sum() / used, 1)
    return data.weight / mean, mean


def centred(data: Data, values: Array) -> Array:
    """`values` `(rows, n)` less their weighted mean, or their agent's mean in a panel."""
    weight = relative_weights(data)[0][:, None]
    if data.is_panel:
        return values - _agent_sums(data, values) / _agent_sums(data, jnp.ones_like(weight))
    return values - (weight * values).sum(0, keepdims=True) / weight.sum()


def spreads(data: Data, values: Array, *, about_zero: bool = False) -> Array:
    """`(n,)` standard deviations of `values` `(rows, n)`; in a panel, of their changes.

    `about_zero` takes the changes' root mean square, which the order of periods cannot affect.
    """
    size = jnp.abs(values).max(0, keepdims=True)
    size = jnp.where(size > 0, size, 1)  # Squares of raw values could overflow.
    around = centred(data, values / size)
    weight = relative_weights(data)[0][:, None]
    if data.is_panel:
        # Sums over an agent's pairs of periods reduce to sums over its rows.
        length = _agent_sums(data, jnp.ones_like(weight))
        earlier = (jnp.arange(data.n_rows) - data.history_start)[:, None].astype(weight.dtype)
        count, mass = earlier.sum(), (weight * earlier).sum()
        variance = (weight * length * around**2).sum(0) / mass
        if not about_zero:
            drift = (weight * (2 * earlier - length + 1) * around).sum(0) / mass
            # A pure trend has equal changes, and they would give it no bandwidth.
            variance = jnp.where(drift**2 < (1 - 1e-5) * variance, variance - drift**2, variance)
    else:
        count = (weight != 0).sum().astype(weight.dtype)
        variance = (weight * around**2).sum(0) / weight.sum()
    return size[0] * jnp.sqrt(variance * count / jnp.maximum(count - 1, 1))


def difference_spreads(data: Data) -> Array:
    """`(columns,)` root mean squares of the regressors' differences over pairs."""
    spread = spreads(data, deviations(data), about_zero=True)
    return spread if data.is_panel else spread * 2**0.5


def block_spreads(data: Data, spread: Array, block: int) -> Array:
    """The `spread` of a block's regressors, averaged over the indices that share them."""
    layout = data.layout
    columns = jnp.array([layout.index_columns[index] for index in layout.block_indices[block]])
    return spread[columns].mean(0)


def _agent_sums(data: Data, values: Array) -> Array:
    return take(add_at(jnp.zeros_like(values), data.history_start, values), data.history_start)
