"""From one row per occasion to `Data`: the step that arrays and frames share.

It runs in NumPy on concrete values, at full precision and without compiling, and in JAX
under a trace.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._namespace import AnyArray, on_device, xp
from .._numerics import padded, scramble
from .._pytree import is_tracing
from ..model.layout import Layout
from .checks import changes_within
from .container import MOST_PANEL_PAIRS, Data
from .discrete import Discrete, find_discrete, find_dummy_groups
from .moments import find_moments, sum_hashes
from .padding import padded_size
from .traced_checks import has_fault

NO_AGENT = 2**30


class Rows(NamedTuple):
    """Occasions in the input's order, as NumPy or JAX arrays."""

    y: AnyArray  # (rows, J)
    values: AnyArray  # (rows, columns)
    weight: AnyArray  # (rows,)
    agent: AnyArray  # (rows,) codes from 0
    period: AnyArray  # (rows,) codes from 0
    cluster: AnyArray  # (rows,) codes from 0, or None
    position: AnyArray  # (rows,) place in the input
    others: AnyArray = None  # (rows, k) whatever else tells rows apart, such as their menus


def other_columns(*parts: AnyArray | None) -> AnyArray | None:
    """`Rows.others`, from arrays `(rows, ...)`."""
    given = [part.reshape(len(part), -1).astype(float) for part in parts if part is not None]
    return xp.hstack(given) if given else None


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

    order, unit, history_start, fingerprint = _ordered(
        rows, values, choice, n_agents if n_periods is not None else None
    )
    two_way = None
    if rows.cluster is not None:
        unit, two_way = _clustered(rows, unit, fingerprint, n_agents)

    real = jax.dtypes.canonicalize_dtype(float)
    discrete_columns = find_discrete(values, used, layout, discrete)
    unit, history_start = xp.where(used, unit, 0)[order], history_start.astype(np.int32)
    values, choice, weight = values[order], choice[order], rows.weight[order]
    two_way = None if two_way is None else two_way[order]
    starts = None if n_periods is None else history_start
    moments = find_moments(layout, values, choice, weight, unit, starts, two_way)
    high = values.astype(real)
    groups, cells = (), xp.zeros((len(order), 0), np.int32)
    if not is_tracing():
        groups, cells = find_dummy_groups(values, discrete_columns, layout)
    origin = xp.stack([rows.position, rows.agent, rows.period], 1)[order].astype(np.int32)
    size = padded_size(len(order))
    spare_rows = xp.arange(len(order), size, dtype=np.int32)
    data = Data(
        choice=padded(choice, size),
        high=padded(high, size),
        low=padded((values - high).astype(real), size),
        discrete=discrete_columns,
        weight=padded(weight / moments.mean_weight, size),
        unit=padded(unit.astype(np.int32), size),
        two_way=None if two_way is None else padded(two_way, size),
        available=None,
        first_stage=None,
        cells=padded(cells, size),
        history_start=xp.concatenate([history_start, spare_rows]),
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
        max_panel_pairs=max_panel_pairs,
        clustered=rows.cluster is not None,
        max_two_way=0 if two_way is None else padded_size(int(two_way[:, 0].max()) + 1),
        dummy_groups=groups,
    )
    return on_device(data)


def count_panel_pairs(agent: np.ndarray) -> int:
    """The number of within-agent pairs among rows with these agent codes."""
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


def _ordered(rows: Rows, values: AnyArray, choice: AnyArray, n_agents: int | None) -> _Order:
    """An order that depends only on the rows' contents. `n_agents` is None in a cross-section."""
    used = rows.weight != 0
    table = xp.concatenate([values, xp.stack([choice, rows.weight], 1).astype(values.dtype)], 1)
    if rows.others is not None:
        table = xp.hstack([table, xp.where(used[:, None], rows.others, 0).astype(values.dtype)])
    order = xp.lexsort((*table.T[::-1], ~used))
    place, table = xp.argsort(order), table[order]
    is_new = xp.concatenate([xp.ones(1, bool), (table[1:] != table[:-1]).any(1)])
    rank = xp.cumsum(is_new)[place].astype(np.uint32)
    fingerprint = xp.where(used, scramble(scramble(rank) + rows.period.astype(np.uint32)), 0)
    if n_agents is None:
        return _Order(order, place, xp.arange(len(order)), fingerprint)
    unit = _relabel(rows.agent, fingerprint, used, n_agents)
    order = xp.lexsort((rows.period, unit, ~used))
    agent = xp.where(used, unit, n_agents)[order]
    history_start = xp.where(used[order], xp.searchsorted(agent, agent), xp.arange(len(order)))
    return _Order(order, unit, history_start, fingerprint)


def _clustered(
    rows: Rows, agent: AnyArray, fingerprint: AnyArray, n_agents: int
) -> tuple[AnyArray, np.ndarray | None]:
    """`Data.unit` and `Data.two_way`, in the input's order."""
    used = rows.weight != 0
    n_clusters = n_agents if is_tracing() else max(n_agents, int(rows.cluster.max()) + 1)
    clusters = _relabel(rows.cluster, fingerprint, used, n_clusters)
    if is_tracing() or not changes_within(clusters[used], rows.agent[used]):
        return clusters, None
    clusters = np.where(used, clusters, 0)
    both = np.where(used, clusters * n_agents + agent, -1)
    both = np.maximum(np.unique(both, return_inverse=True)[1] - (~used).any(), 0)
    return agent, np.stack([clusters, both], 1).astype(np.int32)
