"""From one row per occasion to `Data`: the step that arrays and frames share.

It runs in NumPy on concrete values, at full precision and without compiling, and in JAX
under a trace.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, suggestion
from .._numerics import scramble
from .._pytree import is_traced
from ..model.coefficients import Model
from ..model.layout import Columns, Layout
from .checks import changes_within
from .container import Data
from .moments import find_moments, sum_by
from .padding import pad_rows, padded_size
from .traced_checks import has_fault

MAX_LEVELS = 10
# From this many dummies in one index or in S, comparing one number for them all is quicker.
_MANY_DUMMIES = 8
_NO_AGENT = 2**30

Discrete = Collection[str] | Mapping[str, bool] | None


class Rows(NamedTuple):
    """Occasions in the input's order, as NumPy or JAX arrays."""

    y: Any  # (rows, J)
    values: Any  # (rows, columns)
    weight: Any  # (rows,)
    agent: Any  # (rows,) codes from 0
    period: Any  # (rows,) codes from 0
    cluster: Any  # (rows,) codes from 0, or None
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
    two_way, max_two_way = None, 0
    if rows.cluster is not None:
        n_clusters = n_agents if xp is jnp else max(n_agents, int(rows.cluster.max()) + 1)
        clusters = _relabel(xp, rows.cluster, fingerprint, used, n_clusters)
        if xp is np and changes_within(clusters[used], rows.agent[used]):
            clusters = np.where(used, clusters, 0)
            both = np.where(used, clusters * n_agents + unit, -1)
            both = np.maximum(np.unique(both, return_inverse=True)[1] - (~used).any(), 0)
            two_way = pad_rows(np, np.stack([clusters, both], 1)[order].astype(np.int32))
            max_two_way = padded_size(int(clusters.max()) + 1)
        else:
            unit = clusters

    real = jax.dtypes.canonicalize_dtype(float)
    discrete_columns = _discrete_columns(xp, values, used, layout, discrete)
    unit, history_start = xp.where(used, unit, 0)[order], history_start.astype(np.int32)
    values, choice, weight = values[order], choice[order], rows.weight[order]
    starts = None if n_periods is None else history_start
    moments = find_moments(xp, layout, values, choice, weight, unit, starts)
    high = values.astype(real)
    groups, cells = (), xp.zeros((len(order), 0), np.int32)
    if xp is np:
        groups, cells = _dummy_groups(values, discrete_columns, layout)
    origin = xp.stack([rows.position, rows.agent, rows.period], 1)[order].astype(np.int32)
    spare_rows = xp.arange(len(order), padded_size(len(order)), dtype=np.int32)
    data = Data(
        choice=pad_rows(xp, choice),
        high=pad_rows(xp, high),
        low=pad_rows(xp, (values - high).astype(real)),
        discrete=discrete_columns,
        weight=pad_rows(xp, weight / moments.mean_weight),
        unit=pad_rows(xp, unit.astype(np.int32)),
        two_way=two_way,
        cells=pad_rows(xp, cells),
        history_start=xp.concatenate([history_start, spare_rows]),
        origin=pad_rows(xp, origin, _NO_AGENT),
        dropped=xp.asarray(dropped, np.int32),
        faulty=xp.asarray(False) if xp is np else has_fault(layout, choice, weight, moments),
        unpadded_rows=xp.asarray(len(order), np.int32),
        unpadded_pairs=xp.asarray(max_panel_pairs, np.int32),
        moments=moments,
        layout=layout,
        n_given=n_given,
        n_agents=n_agents,
        n_periods=n_periods,
        max_panel_pairs=max_panel_pairs,
        clustered=rows.cluster is not None,
        max_two_way=max_two_way,
        dummy_groups=groups,
    )
    return jax.device_put(data) if xp is np else jax.tree.map(jnp.asarray, data)


def _dummy_groups(values: np.ndarray, discrete: np.ndarray, layout: Layout) -> tuple[Any, Any]:
    """Large groups of dummies that are matched together, and `(rows, groups)` their cells."""
    is_dummy = discrete & ((values == 0) | (values == 1)).all(0)
    groups: list[Columns] = []
    cells = [np.zeros((len(values), 0), np.int32)]
    for columns in (*layout.index_columns, layout.s_columns):
        dummies = [column for column in columns if is_dummy[column]]
        if len(dummies) >= _MANY_DUMMIES:
            bits = np.ascontiguousarray(np.packbits(values[:, dummies] == 1, axis=1))
            cell = np.unique(bits.view(f"V{bits.shape[1]}")[:, 0], return_inverse=True)[1]
            groups.append(tuple(dummies))
            cells.append(cell[:, None].astype(np.int32))
    return tuple(groups), np.hstack(cells)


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
    # With own coefficients, "promo" names every good's column and "promo[net]" one of them.
    names = [
        (name,) if layout.shared else (layout.column_label(column), name)
        for column, name in enumerate(layout.column_names)
    ]
    known = {name for aliases in names for name in aliases}
    if isinstance(discrete, str):
        discrete = [discrete]
    for name in () if discrete is None else discrete:
        if name not in known:
            raise DataError(
                f"discrete= names {name!r}, which is not a regressor.{suggestion(name, known)} "
                f"Choose among {sorted(known)}."
            )
    if discrete is not None and not isinstance(discrete, Mapping):
        return xp.asarray([bool(set(aliases) & set(discrete)) for aliases in names])

    # Peel off the smallest value of each column until it has too many to be discrete.
    remaining = xp.where(used[:, None], values, np.inf)
    levels = xp.zeros(len(names), np.int32)
    for _ in range(MAX_LEVELS + 1):
        smallest = remaining.min(0, keepdims=True)
        levels = levels + (smallest[0] < np.inf)
        remaining = xp.where(remaining > smallest, remaining, np.inf)
    few = levels <= xp.clip(used.sum() // 3, 2, MAX_LEVELS)
    # Columns that share a coefficient are discrete only if they all are.
    model = Model(layout, (0,) if layout.s_names else ())
    places = {entry.column: entry.coefficient for entry in model.table}
    found = ~model.largest_by_coefficient(~few)
    stated = discrete or {}
    flags = [
        next((stated[name] for name in aliases if name in stated), found[places[column]])
        for column, aliases in enumerate(names)
    ]
    return xp.stack([xp.asarray(flag, bool) for flag in flags])
