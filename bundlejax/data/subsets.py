"""Some of a data set's rows, as a data set of their own."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError
from .._namespace import AnyArray, on_host, put
from ..model.coefficients import Model
from ..model.layout import Layout
from .assemble import NO_AGENT, count_panel_pairs
from .checks import check_identified
from .container import MOST_PANEL_PAIRS, Data
from .design import with_counts
from .discrete import find_dummy_groups
from .instruments import refitted_stage
from .moments import find_moments
from .padding import pad_rows, padded_size


def subset(data: Data, rows: np.ndarray, *, keeps_units: bool) -> Data:
    """These used, stored `rows`, in order, without the regressors that are constant in them.

    If it `keeps_units`, a key resamples the same agents or clusters as in the whole data.
    """
    data, real = on_host(data), data.high.dtype
    values = np.add(data.high[rows], data.low[rows], dtype=float)
    origin, choice = np.asarray(data.origin[rows]), np.asarray(data.choice[rows])
    layout, columns = data.layout, np.arange(values.shape[1])
    if data.user_terms is None:
        layout, columns = _varying(layout, values)
        values = values[:, columns]
        check_identified(values, origin[:, 1], layout, data.is_panel)

    def numbered(labels: AnyArray) -> AnyArray:
        return labels if keeps_units else np.unique(labels, return_inverse=True)[1].astype(np.int32)

    unit, discrete = numbered(data.unit[rows]), np.asarray(data.discrete)[columns]
    two_way = (
        None if data.two_way is None else np.stack(list(map(numbered, data.two_way[rows].T)), 1)
    )
    starts = np.maximum.accumulate(
        np.where(np.diff(origin[:, 1], prepend=-1), np.arange(len(rows)), 0)
    )
    weight = np.asarray(data.weight[rows], float) * float(data.moments.mean_weight)
    moments = find_moments(
        np, layout, values, choice, weight, unit, starts if data.is_panel else None, two_way
    )
    moments = moments._replace(n_units=data.moments.n_units if keeps_units else moments.n_units)
    if (
        data.user_terms is not None
    ):  # The searches take these from the terms, and not from the rows.
        moments = moments._replace(
            size=data.moments.size,
            contradictions=data.moments.contradictions,
            switchers=moments.n_agents[None].astype(np.int32),
        )
    groups, cells = find_dummy_groups(values, discrete & (data.user_terms is None), layout)

    def stored(table: AnyArray | None, filler: int = 0) -> Any:
        return None if table is None else pad_rows(np, np.asarray(table), filler)

    weight, pairs = weight / moments.mean_weight, count_panel_pairs(origin[:, 1])
    part = dataclasses.replace(
        data,
        choice=stored(choice),
        high=stored(data.high[rows][:, columns]),
        low=stored(data.low[rows][:, columns]),
        discrete=jnp.asarray(discrete),
        weight=stored(weight.astype(real)),
        unit=stored(unit),
        two_way=stored(two_way),
        available=None if data.available is None else stored(data.available[rows], -1),
        offered=None if data.offered is None else stored(data.offered[rows], True),
        cells=stored(cells),
        history_start=jnp.asarray(np.r_[starts, len(rows) : padded_size(len(rows))], np.int32),
        origin=stored(origin, NO_AGENT),
        unpadded_rows=jnp.int32(len(rows)),
        unpadded_pairs=jnp.int32(min(pairs, MOST_PANEL_PAIRS)),
        moments=moments,
        layout=layout,
        max_panel_pairs=pairs,
        dummy_groups=groups,
        former_stage=None,
    )
    if data.counts is not None:
        part = with_counts(part, put(np.ones(data.n_given), origin[:, 0], data.counts[rows]))
    if data.first_stage is not None:
        stage = refitted_stage(data.first_stage, rows, np.asarray(part.weight, float)[: len(rows)])
        by_row = {
            name: stored(getattr(stage, name).astype(real))
            for name in ("design", "residuals", "counted")
        }
        part = dataclasses.replace(part, first_stage=stage._replace(**by_row))
    return jax.device_put(part)


def _varying(layout: Layout, values: np.ndarray) -> tuple[Layout, np.ndarray]:
    """The layout without its constant regressors, and the columns that are left."""
    model = Model(layout, (0,) if layout.s_names else ())
    varies = model.largest_by_coefficient(np.ptp(values, axis=0) > 0)
    kept = {entry.column for entry in model.table if varies[entry.coefficient]}

    def names(columns: Sequence[int]) -> tuple[str, ...]:
        return tuple(layout.column_names[column] for column in columns if column in kept)

    for first, *_ in layout.index_columns:
        if first not in kept:
            raise DataError(
                f"The regressor {layout.column_label(first)!r}, which sets the scale, is constant."
            )
    by_index = tuple(map(names, layout.index_columns))
    layout = dataclasses.replace(
        layout,
        good_names=by_index[: layout.n_goods],
        w_names=by_index[layout.n_goods :],
        s_names=names(layout.s_columns),
    )
    return layout, np.array(sorted(kept))
