"""From one row per occasion to `Data`: the step that arrays and frames share.

It runs in NumPy on concrete values, at full precision and without compiling, and in JAX
under a trace.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import DataError
from .._numerics import padded, padded_size, scramble
from .._tracing import AnyArray, is_tracing, on_device, xp
from ..model.layout import Layout
from .checks import changes_within, check_values
from .choice_sets import as_codes, check_feasible, require_each_on_offer
from .container import MOST_PANEL_PAIRS, Data, with_more
from .discrete import Discrete, find_discrete, find_dummy_groups
from .moments import find_moments, sum_hashes
from .traced_checks import has_fault

NO_AGENT = 2**30


class Rows(NamedTuple):
    """These are the occasions in the input's order, as NumPy or JAX arrays."""

    y: AnyArray  # (rows, J)
    values: AnyArray  # (rows, columns)
    weight: AnyArray  # (rows,)
    agent: AnyArray  # (rows,) codes from 0
    period: AnyArray  # (rows,) codes from 0
    cluster: AnyArray  # (rows,) codes from 0, or None
    position: AnyArray  # (rows,) place in the input
    available: AnyArray = None  # (rows, J) which goods are on offer
    offered: AnyArray = None  # (rows, menu) which of the layout's menu are
    counts: AnyArray = None  # (rows,) the agents that a row stands for, which `weight` includes
    shifters: AnyArray = None  # (rows, instruments)

    def take(self, rows: np.ndarray) -> "Rows":
        return jax.tree.map(lambda field: field[rows], self)


def check_rows(rows: Rows, layout: Layout, label: Callable[[int], Any] = int) -> None:
    """Refuse rows that are no choice occasions. `label` names a position of the input."""
    check_values(rows, layout)
    require_each_on_offer(layout, rows.available, rows.offered)
    check_feasible(
        layout, rows.y, rows.available, rows.offered, lambda at: label(rows.position[at])
    )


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
    used = rows.weight != 0
    values = xp.where(used[:, None], rows.values, 0)
    y = xp.where(used[:, None], rows.y, 0)
    choice = sum((y[:, good] == 1).astype(np.int32) << good for good in range(layout.n_goods))
    choice = xp.where(((y == 0) | (y == 1)).all(1), choice, -1).astype(np.int32)

    is_panel = n_periods is not None
    order, unit, history_start, fingerprint = _ordered(rows, values, choice, n_agents, is_panel)
    two_way = None
    if rows.cluster is not None:
        unit, two_way = _clustered(rows, unit, fingerprint, n_agents)
    size = padded_size(len(order))

    def stored(field: AnyArray, filler: int) -> AnyArray:
        """Order and pad a field of the rows, with `filler` in those that are unused."""
        if field is None:
            return None
        return padded(xp.where(used, field.T, field.dtype.type(filler)).T[order], size, filler)

    real = jax.dtypes.canonicalize_dtype(float)
    discrete_columns = find_discrete(values, used, layout, discrete)
    unit = xp.where(used, unit, 0)[order].astype(np.int32)
    history_start = history_start.astype(np.int32)
    values = values[order]
    choice = choice[order]
    weight = rows.weight[order]
    two_way = None if two_way is None else two_way[order]
    starts = history_start if is_panel else None
    moments = find_moments(layout, values, choice, weight, unit, starts, two_way)
    n_counted = 0
    if rows.counts is not None:
        moments = moments._replace(mean_weight=moments.mean_weight / rows.counts[used].mean())
        n_counted = padded_size(int(rows.counts[used].sum()))
    rounded = values.astype(real)
    groups, cells = find_dummy_groups(values, discrete_columns, layout)
    origin = xp.stack([rows.position, rows.agent, rows.period], 1)[order].astype(np.int32)
    data = Data(
        choice=padded(choice, size),
        regressors=padded(rounded, size),
        rounding=padded((values - rounded).astype(real), size),
        discrete=discrete_columns,
        weight=padded(weight / moments.mean_weight, size),
        unit=padded(unit, size),
        two_way=padded(two_way, size),
        available=stored(as_codes(rows.available), 2**layout.n_goods - 1),
        offered=stored(rows.offered, True),
        counts=stored(rows.counts, 1),
        first_stage=None,
        cells=padded(cells, size),
        history_start=xp.concatenate([history_start, xp.arange(len(order), size, dtype=np.int32)]),
        origin=padded(origin, size, NO_AGENT),
        dropped=xp.asarray(dropped, np.int32),
        faulty=has_fault(layout, choice, weight, moments) if is_tracing() else xp.asarray(False),
        unpadded_rows=xp.asarray(len(order), np.int32),
        unpadded_pairs=xp.asarray(min(max_panel_pairs, MOST_PANEL_PAIRS), np.int32),
        moments=moments,
        layout=layout,
        n_given=n_given,
        n_agents=n_agents,
        n_periods=n_periods,
        n_counted=n_counted,
        max_panel_pairs=max_panel_pairs,
        clustered=rows.cluster is not None,
        max_two_way=0 if two_way is None else padded_size(int(two_way[:, 0].max()) + 1),
        dummy_groups=groups,
    )
    return _with_whole_fingerprint(data)


def _with_whole_fingerprint(data: Data) -> Data:
    """Bring the counts and what is on offer into the fingerprint, and move to the device."""
    marks: list[AnyArray] = []
    if data.counts is not None:
        marks.append(data.counts % 2**32)
    if data.available is not None:
        marks.append(data.available)
    if data.offered is not None:
        words = scramble(np.arange(1, len(data.layout.menu) + 1, dtype=np.uint32))[None]
        marks.append(xp.where(data.offered, words, 0).sum(1, dtype=np.uint32))
    return functools.reduce(with_more, marks, on_device(data))


def count_panel_pairs(agent: np.ndarray) -> int:
    """Return the number of within-agent pairs among rows with these agent codes."""
    lengths = np.bincount(agent).astype(np.int64)
    return int((lengths * (lengths - 1) // 2).sum())


def _relabel(group: AnyArray, fingerprint: AnyArray, used: AnyArray, size: int) -> AnyArray:
    """Number the groups by their contents, whatever their labels; empty ones come last."""
    is_empty = sum_hashes(group, used.astype(np.uint32), size) == 0
    return xp.argsort(xp.lexsort((sum_hashes(group, fingerprint, size), is_empty)))[group]


class _Order(NamedTuple):
    order: AnyArray  # the input's rows, as they will stand
    unit: AnyArray  # of each input row: its agent, numbered by its contents
    history_start: AnyArray  # of each ordered row
    fingerprint: AnyArray  # of each input row


def _ordered(
    rows: Rows, values: AnyArray, choice: AnyArray, n_agents: int, is_panel: bool
) -> _Order:
    """Find an order that depends only on the rows' contents."""
    used = rows.weight != 0
    others = (rows.available, rows.offered, rows.counts, rows.shifters)
    fields = [field for field in (values, choice, rows.weight, *others) if field is not None]
    table = xp.column_stack([field.astype(values.dtype) for field in fields])
    table = xp.where(used[:, None], table, 0)
    order = xp.lexsort((*table.T[::-1], ~used))
    place = xp.argsort(order)
    table = table[order]
    is_new = xp.concatenate([xp.ones(1, bool), (table[1:] != table[:-1]).any(1)])
    rank = xp.cumsum(is_new)[place].astype(np.uint32)
    fingerprint = xp.where(used, scramble(scramble(rank) + rows.period.astype(np.uint32)), 0)
    if not is_panel:
        return _Order(order, place, xp.arange(len(order)), fingerprint)
    unit = _relabel(rows.agent, fingerprint, used, n_agents)
    order = xp.lexsort((rows.period, unit, ~used))
    agent = xp.where(used, unit, n_agents)[order]
    history_start = xp.where(used[order], xp.searchsorted(agent, agent), xp.arange(len(order)))
    return _Order(order, unit, history_start, fingerprint)


def _clustered(
    rows: Rows, agent: AnyArray, fingerprint: AnyArray, n_agents: int
) -> tuple[AnyArray, np.ndarray | None]:
    """Return `Data.unit` and `Data.two_way`, in the input's order."""
    used = rows.weight != 0
    n_clusters = n_agents if is_tracing() else max(n_agents, int(rows.cluster.max()) + 1)
    clusters = _relabel(rows.cluster, fingerprint, used, n_clusters)
    if is_tracing() or not changes_within(clusters[used], rows.agent[used]):
        return clusters, None
    if rows.counts is not None:
        raise DataError(
            "counts= cannot go with a cluster that changes within an agent. Give each agent one "
            "cluster, or repeat the rows."
        )
    clusters = np.where(used, clusters, 0)
    both = np.where(used, clusters * n_agents + agent, -1)
    both = np.maximum(np.unique(both, return_inverse=True)[1] - (~used).any(), 0)
    return agent, np.stack([clusters, both], 1).astype(np.int32)
