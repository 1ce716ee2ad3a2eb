"""From one row per occasion to `Data`: the step that arrays and frames share.

It runs in NumPy on concrete values, at full precision and without compiling, and in JAX
under a trace.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError
from .._numerics import scramble
from .._pytree import is_traced
from .checks import suggestion
from .container import Data
from .layout import Layout
from .moments import find_moments, sum_by
from .traced_checks import has_fault

MAX_LEVELS = 10

Discrete = Collection[str] | Mapping[str, bool] | None


class Rows(NamedTuple):
    """Occasions in the input's order, as NumPy or JAX arrays."""

    y: Any  # (rows, J)
    values: Any  # (rows, columns)
    weight: Any  # (rows,)
    agent: Any  # (rows,) codes from 0
    period: Any  # (rows,) codes from 0
    cluster: Any  # (rows,) codes below the number of agents, or None
    position: Any  # (rows,) place in the input


def assemble(
    rows: Rows,
    layout: Layout,
    *,
    n_given: int,
    n_agents: int,
    n_periods: int | None,
    max_panel_pairs: int,
    discrete: Discrete,
    dropped: int = 0,
) -> Data:
    """Order the rows by their values and pack them."""
    if max_panel_pairs >= 2**30:
        raise DataError(
            f"The panel has {max_panel_pairs:,} pairs of periods, and the limit is 2^30. "
            "Split the longest histories into several agents, and cluster by the original id."
        )
    xp: Any = jnp if is_traced(rows) else np
    used = rows.weight != 0
    values = xp.where(used[:, None], rows.values, 0)
    y = xp.where(used[:, None], rows.y, 0)
    choice = sum((y[:, good] == 1).astype(np.int32) << good for good in range(layout.n_goods))
    choice = xp.where(((y == 0) | (y == 1)).all(1), choice, -1).astype(np.int32)

    table = xp.concatenate([values, xp.stack([choice, rows.weight], 1).astype(values.dtype)], 1)
    order = xp.lexsort((*table.T[::-1], ~used))
    place = xp.argsort(order)
    changes = (table[order][1:] != table[order][:-1]).any(1)
    rank = xp.cumsum(xp.concatenate([xp.ones(1, bool), changes]))[place].astype(np.uint32)
    fingerprint = xp.where(used, scramble(scramble(rank) + rows.period.astype(np.uint32)), 0)

    if n_periods is None:
        unit, history_start = place, xp.arange(len(order))
    else:
        unit = _relabel(xp, rows.agent, fingerprint, used, n_agents)
        order = xp.lexsort((rows.period, unit, ~used))
        agent = xp.where(used, unit, n_agents)[order]
        history_start = xp.where(used[order], xp.searchsorted(agent, agent), xp.arange(len(order)))
    if rows.cluster is not None:
        unit = _relabel(xp, rows.cluster, fingerprint, used, n_agents)

    real = jax.dtypes.canonicalize_dtype(float)
    discrete_columns = _discrete_columns(xp, values, used, layout, discrete)
    unit, history_start = xp.where(used, unit, 0)[order], history_start.astype(np.int32)
    values, choice, weight = values[order], choice[order], rows.weight[order]
    starts = None if n_periods is None else history_start
    moments = find_moments(xp, layout, values, choice, weight, unit, starts)
    high = values.astype(real)
    data = Data(
        choice=choice,
        high=high,
        low=values - high,
        discrete=discrete_columns,
        weight=weight / moments.mean_weight,
        unit=unit.astype(np.int32),
        history_start=history_start,
        origin=xp.stack([rows.position, rows.agent, rows.period], 1)[order].astype(np.int32),
        dropped=xp.asarray(dropped, np.int32),
        faulty=xp.asarray(False) if xp is np else has_fault(layout, choice, weight, moments),
        moments=moments,
        layout=layout,
        n_given=n_given,
        n_agents=n_agents,
        n_periods=n_periods,
        max_panel_pairs=max_panel_pairs,
        clustered=rows.cluster is not None,
    )
    return jax.device_put(data)


def count_panel_pairs(agent: np.ndarray) -> int:
    """The number of within-agent pairs among rows with these agent codes."""
    lengths = np.bincount(agent).astype(np.int64)
    return int((lengths * (lengths - 1) // 2).sum())


def _relabel(xp: Any, group: Any, fingerprint: Any, used: Any, size: int) -> Any:
    """Number the groups by their contents, whatever their labels; empty ones come last."""
    marks = xp.stack([fingerprint, used], 1).astype(np.uint32)
    sums = sum_by(xp, group, marks, size)
    return xp.argsort(xp.lexsort((sums[:, 0], sums[:, 1] == 0)))[group]


def _discrete_columns(xp: Any, values: Any, used: Any, layout: Layout, discrete: Discrete) -> Any:
    names = layout.column_names
    if isinstance(discrete, str):
        discrete = [discrete]
    for name in discrete or ():
        if name not in names:
            raise DataError(
                f"discrete= names {name!r}, which is not a regressor.{suggestion(name, names)} "
                f"Choose among {sorted(set(names))}."
            )
    if discrete is not None and not isinstance(discrete, Mapping):
        return xp.asarray([name in discrete for name in names])

    # Peel off the smallest value of each column until it has too many to be discrete.
    remaining = xp.where(used[:, None], values, np.inf)
    levels = xp.zeros(len(names), np.int32)
    for _ in range(MAX_LEVELS + 1):
        smallest = remaining.min(0, keepdims=True)
        levels = levels + (smallest[0] < np.inf)
        remaining = xp.where(remaining > smallest, remaining, np.inf)
    few = levels <= xp.clip(used.sum() // 3, 2, MAX_LEVELS)
    shared = layout.n_goods * len(layout.x_names)
    in_all_goods = few[:shared].reshape(layout.n_goods, -1).all(0)
    found = xp.concatenate([xp.tile(in_all_goods, layout.n_goods), few[shared:]])
    stated = discrete or {}
    return xp.stack(
        [xp.asarray(stated.get(name, found[at]), bool) for at, name in enumerate(names)]
    )
