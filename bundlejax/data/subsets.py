"""Some of a data set's rows, as a data set of their own."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._errors import DataError
from .._numerics import padded, padded_size
from .._tracing import AnyArray, Tree, on_device, on_host
from ..model.layout import Layout
from .assemble import Rows, assemble, count_panel_pairs, find_discrete
from .checks import check_identified, deviations_within, first_dependent, partners_of
from .choice_sets import require_each_on_offer
from .container import Data, Instruments
from .instruments import instrumented
from .source import source_of

# A formula's name for the dummy of a category's level holds this.
_LEVEL = "[T."


class Subset(NamedTuple):
    data: Data
    rebased: set[str]  # terms of a category whose reference level is not among the rows


def subset(data: Data, rows: np.ndarray, *, allow_traits: bool) -> Subset:
    """Build the data of these used, stored `rows` alone, without the terms that they cannot
    identify.

    Those are terms that are constant or collinear in them. Unless the estimator will
    `allow_traits`, so are those that never change within the agents of a panel.
    """
    source = source_of(data)
    data = on_host(data)
    every_value = np.add(data.regressors, data.rounding, dtype=float)
    position, agent, period = np.asarray(data.origin)[rows].T
    agent = _renumbered(agent)
    within = agent if data.is_panel and not allow_traits else 0 * agent
    columns, rebased = _identified(data.layout, deviations_within(every_value[rows], within))
    layout = _with_columns(data.layout, columns)
    values = every_value[rows][:, columns]
    check_identified(values, agent, layout, data.is_panel)

    available, offered, counts, given = jax.tree.map(
        lambda table: table[rows], (data.available, data.offered, data.counts, data.instruments)
    )
    available = None if available is None else _bits(available, layout)
    require_each_on_offer(layout, available, offered)
    cluster = (data.unit if data.two_way is None else data.two_way[:, 0])[rows]
    period = _renumbered(period)
    weight = np.zeros(data.n_rows)
    weight[source.occasions.fitted] = source.given_weight()
    part = assemble(
        Rows(
            y=_bits(data.choice[rows], layout),
            values=values,
            weight=weight[rows],
            agent=agent,
            period=period,
            cluster=_renumbered(cluster) if data.clustered else None,
            position=position,
            available=available,
            offered=offered,
            counts=None if counts is None else counts.astype(float),
            shifters=given and given.shifters,
        ),
        layout,
        n_given=data.n_given,
        n_agents=int(agent.max()) + 1,
        n_periods=int(period.max()) + 1 if data.is_panel else None,
        max_panel_pairs=count_panel_pairs(agent),
        discrete=_stated_discrete(data, every_value, columns),
    )
    if data.instruments is not None:
        stored = _in_order_of(part, data, rows)
        part = instrumented(part, _instruments_of(data.instruments, stored, columns))
    return Subset(dataclasses.replace(part, has_named_goods=data.has_named_goods), rebased)


def with_units_of(whole: Data, part: Data, rows: np.ndarray) -> Data:
    """Return the `part` made of these `rows`, in which a key resamples the `whole` data's units."""
    rows = _in_order_of(part, whole, rows)
    unit, two_way = _padded_rows(on_host((whole.unit, whole.two_way)), rows)
    return on_device(
        dataclasses.replace(
            part,
            unit=unit,
            two_way=two_way,
            max_two_way=whole.max_two_way,
            n_agents=whole.n_agents,
            moments=part.moments._replace(n_units=whole.moments.n_units),
        )
    )


def _in_order_of(part: Data, whole: Data, rows: np.ndarray) -> np.ndarray:
    """Return the `rows` of the whole, as the part stores them. Both keep the order of the input."""
    ranks = _renumbered(np.asarray(part.origin)[: len(rows), 0])
    return rows[np.argsort(np.asarray(whole.origin)[rows, 0])][ranks]


def _renumbered(labels: AnyArray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


def _bits(codes: AnyArray, layout: Layout) -> np.ndarray:
    """Decode choices into flags `(rows, goods)`."""
    return np.asarray(codes)[:, None] >> np.arange(layout.n_goods) & 1 == 1


def _stated_discrete(data: Data, values: np.ndarray, columns: list[int]) -> dict[str, bool]:
    """Return the user's `discrete=`, as far as it overrode the default."""
    layout = data.layout
    flags = np.asarray(data.discrete)
    default = find_discrete(values, np.asarray(data.weight) != 0, layout, None)
    name = layout.column_names.__getitem__ if layout.shared else layout.column_label
    return {name(column): flags[column] for column in columns if flags[column] != default[column]}


def _instruments_of(given: Instruments, rows: np.ndarray, columns: list[int]) -> Instruments:
    def kept(groups: tuple) -> tuple:
        return tuple(tuple(columns.index(c) for c in own if c in columns) for own in groups)

    return dataclasses.replace(
        _padded_rows(given, rows), columns=kept(given.columns), own_columns=kept(given.own_columns)
    )


def _padded_rows(tree: Tree, rows: np.ndarray) -> Tree:
    return padded(jax.tree.map(lambda array: array[rows], tree), padded_size(len(rows)))


def _identified(layout: Layout, deviations: np.ndarray) -> tuple[list[int], set[str]]:
    """Return the columns to keep, and `Subset.rebased`."""
    kept = []
    rebased: set[str] = set()
    for block in layout.block_columns:
        names = [layout.column_names[column] for column in block[0]]
        # Goods that share coefficients are stacked.
        stacked = np.vstack([deviations[:, columns] for columns in block])
        places = list(np.flatnonzero(stacked.any(0)))
        scaled = stacked[:, places] / abs(stacked[:, places]).max(0)
        gram = scaled.T @ scaled
        while (last := first_dependent(gram, np.diag(gram))) is not None:
            tied = [*partners_of(gram, last), last]
            levels = [at for at in tied if _LEVEL in names[places[at]]]
            # As in a formula, the first level that is there becomes the reference.
            dropped = levels[0] if levels else last
            rebased |= {names[places[at]] for at in levels[1:]}
            gram = np.delete(np.delete(gram, dropped, 0), dropped, 1)
            del places[dropped]
        kept += block[:, places].ravel().tolist()
    for first, *_ in layout.index_columns:
        if first not in kept:
            raise DataError(
                f"The regressor {layout.column_label(first)!r}, which sets the scale, is constant."
            )
    return sorted(kept), rebased


def _with_columns(layout: Layout, kept: list[int]) -> Layout:
    def names(columns: Sequence[int]) -> tuple[str, ...]:
        return tuple(layout.column_names[column] for column in columns if column in kept)

    by_index = tuple(map(names, layout.index_columns))
    return dataclasses.replace(
        layout,
        good_names=by_index[: layout.n_goods],
        w_names=by_index[layout.n_goods :],
        s_names=names(layout.s_columns),
    )
