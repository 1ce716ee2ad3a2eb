"""From one row per occasion to `Data`: the step that arrays and frames share.

It runs in NumPy on concrete values, at full precision and without compiling, and in JAX
under a trace.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import DataError, suggestion
from .._numerics import padded, padded_size, scramble
from .._tracing import AnyArray, is_tracing, on_device, put, xp
from ..model.layout import Columns, Layout
from .checks import changes_within, check_values, pooled_products
from .choice_sets import as_codes, check_feasible, require_each_on_offer
from .container import MOST_PANEL_PAIRS, Data, with_more
from .moments import Moments, find_moments, sum_hashes

MAX_LEVELS = 10


# From this many dummies in one index or in S, comparing one number for them all is quicker.
_MANY_DUMMIES = 8


Discrete = Collection[str] | Mapping[str, bool] | None


def find_discrete(values: AnyArray, used: AnyArray, layout: Layout, discrete: Discrete) -> AnyArray:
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
    found = ~layout.largest_in_block(~few)
    stated = discrete or {}
    flags = [
        next((stated[name] for name in aliases if name in stated), found[column])
        for column, aliases in enumerate(names)
    ]
    return xp.stack([xp.asarray(flag, bool) for flag in flags])


def find_dummy_groups(
    values: AnyArray, discrete: AnyArray, layout: Layout
) -> tuple[AnyArray, AnyArray]:
    """Find large groups of dummies that are matched together, and their cells `(rows, groups)`."""
    groups: list[Columns] = []
    cells = [np.zeros((len(values), 0), np.int32)]
    if is_tracing():  # The groups are static, and so cannot depend on traced values.
        return (), cells[0]
    is_dummy = discrete & ((values == 0) | (values == 1)).all(0)
    for columns in (*layout.index_columns, layout.s_columns):
        dummies = [column for column in columns if is_dummy[column]]
        if len(dummies) >= _MANY_DUMMIES:
            bits = np.ascontiguousarray(np.packbits(values[:, dummies] == 1, axis=1))
            cell = np.unique(bits.view(f"V{bits.shape[1]}")[:, 0], return_inverse=True)[1]
            groups.append(tuple(dummies))
            cells.append(cell[:, None].astype(np.int32))
    return tuple(groups), np.hstack(cells)


# This share of a regressor's variance must be its own, as far as single precision can tell.
_OWN_VARIANCE = 1e-5


def has_fault(layout: Layout, choice: Array, weight: Array, moments: Moments) -> Array:
    """Tell whether the rows hold bad values, or a constant or collinear regressor."""
    # A panel's trait varies between agents alone, and the estimators judge it.
    is_trait = (moments.unclipped.size == 0) & moments.whitening.varies
    sizes = jnp.where(is_trait, moments.whitening.size, moments.unclipped.size)
    gram = moments.unclipped.products + jnp.diag(is_trait.astype(sizes.dtype))
    is_faulty = ((choice < 0) | ~(weight >= 0)).any() | ~jnp.isfinite(sizes).all()
    for at, block in enumerate(layout.block_columns):
        given_rest = len(choice) > 3 * len(gram) and at < len(layout.block_indices)
        left = pooled_products(gram, sizes, block, given_rest=given_rest)
        totals = jnp.diag(pooled_products(gram, sizes, block))
        # A failed factorisation is NaN, which fails the comparison too.
        is_faulty |= ~(jnp.diag(jnp.linalg.cholesky(left)) ** 2 > _OWN_VARIANCE * totals).all()
    return is_faulty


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


def _lexical_order(columns: list[AnyArray]) -> AnyArray:
    """Sort the rows by the first of these columns, its ties by the second, and so on."""
    if is_tracing():
        return xp.lexsort(columns[::-1])
    # Each column takes a sort, and two often leave few ties.
    flag, first, *others = columns
    order = np.lexsort((first, flag))
    is_same = first[order[1:]] == first[order[:-1]]
    is_tied = np.r_[is_same, False] | np.r_[False, is_same]
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort([column[tied] for column in (*others[::-1], first, flag)])]
    return order


def _ordered(
    rows: Rows, values: AnyArray, choice: AnyArray, n_agents: int, is_panel: bool
) -> _Order:
    """Find an order that depends only on the rows' contents."""
    used = rows.weight != 0
    others = (rows.available, rows.offered, rows.counts, rows.shifters)
    fields = [field for field in (values, choice, rows.weight, *others) if field is not None]
    table = xp.column_stack([field.astype(values.dtype) for field in fields])
    table = xp.where(used[:, None], table, 0)
    order = _lexical_order([~used, *table.T])
    place = put(xp.empty_like(order), order, xp.arange(len(order)))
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
