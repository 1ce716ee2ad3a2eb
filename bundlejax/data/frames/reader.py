"""The work behind `from_frame`."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._errors import DataError, warn
from ..assemble import Rows, assemble, check_rows, count_panel_pairs
from ..checks import (
    check_constant_within,
    check_enough_rows,
    check_identified,
)
from ..codes import warn_of_codes
from ..container import Data, stored_rows
from ..discrete import Discrete
from ..instruments import with_first_stage
from ..source import Occasions
from .columns import labels
from .frame import Frame
from .periods import period_codes
from .source import FrameSource
from .specification import Keys, Reading, Specification, weights_and_counts
from .variables import Variables


@contextlib.contextmanager
def naming_a_row_of_units(frame: Frame) -> Iterator[None]:
    """Blame an error on a row of units under the header, if the frame has one."""
    try:
        yield
    except DataError as error:
        if not frame.misread([]) and (units := frame.units_row()):
            raise DataError(
                f"The frame's first row holds {units}, above columns of numbers, and so seems to "
                "be a row of units under the header. Read the file with skiprows=[1]."
            ) from error
        raise


def read_frame(frame: Frame, spec: Specification, discrete: Discrete) -> Data:
    """Apply the formulas, check the rows, and pack them."""
    keys = spec.keys
    fields = spec.outcomes + spec.regressor_fields + spec.key_fields + spec.instrument_fields
    found = spec.read(frame, fields)
    count = int(found.complete.sum())
    check_enough_rows(count)
    for field in dict.fromkeys(spec.regressor_fields):
        if pd.api.types.is_numeric_dtype(column := found.values[field]):
            warn_of_codes(f"The column {field.name!r}", column.to_numpy(float))
    weight, counts = weights_and_counts(found.values, keys, count)
    values = np.hstack([part.fit(found.values, counts) for part in spec.parts])
    excluded = _excluded(spec, found, counts)
    layout = spec.layout()
    available, offered = spec.offers(found.values, count)
    shared = {field.name: found.values[field] for field in spec.key_fields}
    agent, period = _agents_and_periods(shared, keys, count)
    for role, numbers in (("weights", weight), ("counts", counts)):
        if name := getattr(keys, role):
            check_constant_within(numbers, agent, f"The {role} column {name!r}")
    rows = Rows(
        y=spec.bought(found.values),
        values=values,
        weight=weight * counts,
        agent=agent,
        period=period,
        cluster=None if keys.cluster is None else labels(shared[keys.cluster])[0],
        position=np.flatnonzero(found.complete),
        available=available,
        offered=offered,
        counts=counts if keys.counts else None,
        shifters=np.column_stack(list(excluded.values())) if excluded else None,
    )
    # A table of counts may list a choice that nobody could make.
    used = rows.take(rows.weight != 0)
    check_rows(used, layout, lambda position: frame.label(found.grid[position].max()))
    check_identified(used.values, used.agent, layout, keys.time is not None)
    del used  # Packing needs the memory.
    data = assemble(
        rows,
        layout,
        n_given=len(found.grid),
        n_agents=int(agent.max()) + 1,
        n_periods=None if keys.time is None else int(period.max()) + 1,
        max_panel_pairs=count_panel_pairs(agent),
        discrete=discrete,
        dropped=found.dropped,
    )
    _check_continuous_first(data, values)

    occasions = Occasions.of(data, stored_rows(data, rows.position))
    source = FrameSource(layout, occasions, Variables(spec, frame, found, available), frame, found)
    if spec.instruments:
        data = with_first_stage(data, source, list(spec.instruments), excluded)
    data = dataclasses.replace(data, has_named_goods=True)
    object.__setattr__(data, "source", dataclasses.replace(source, layout=data.layout))
    if found.dropped:
        lacking = ", ".join(map(repr, found.lacking))
        cause = f"missing values in {lacking}" if lacking else "incomplete occasions"
        warn(f"Dropped {found.dropped:,} of {frame.n_rows:,} rows, for {cause}.")
    return data


def _excluded(spec: Specification, found: Reading, counts: np.ndarray) -> dict[str, np.ndarray]:
    """Return the instruments by name. One that the goods share counts once."""
    excluded: dict[str, np.ndarray] = {}
    for part in spec.instruments.values():
        table = part.fit(found.values, counts).reshape(len(counts), len(spec.goods), -1)
        for name, by_good in zip(part.formula.names, table.T, strict=True):
            if (by_good == by_good[0]).all():
                excluded[name] = by_good[0]
            else:
                for good, column in zip(spec.goods, by_good, strict=True):
                    excluded[f"{name}[{good}]"] = column
    return excluded


def _agents_and_periods(
    shared: dict[str, pd.Series], keys: Keys, count: int
) -> tuple[np.ndarray, np.ndarray]:
    period = np.zeros(count, int) if keys.time is None else period_codes(shared[keys.time])
    if keys.id is None:
        return np.arange(count), period
    agent = labels(shared[keys.id])[0]
    repeated = pd.MultiIndex.from_arrays([agent, period]).duplicated()
    if repeated.any():
        name = shared[keys.id].iloc[repeated.argmax()]
        if keys.time is None:
            raise DataError(
                f"The id column {keys.id!r} repeats the value {name}. Pass time= for a panel; or "
                f"for a pooled cross-section, leave out id and pass cluster={keys.id!r}."
            )
        raise DataError(
            f"({keys.id}, {keys.time}) = ({name}, {shared[keys.time].iloc[repeated.argmax()]}) is "
            "repeated. Keep one row for each id and time, or pass good= if the frame is long."
        )
    return np.arange(count) if keys.time is None else agent, period


def _check_continuous_first(data: Data, values: np.ndarray) -> None:
    """Refuse a dummy in first place. A price with a few values is left to the estimators."""
    layout = data.layout
    discrete = np.asarray(data.discrete)
    for indices in layout.block_indices:
        first, *rest = layout.index_columns[indices[0]]
        smooth = [column for column in rest if not discrete[column]]
        if discrete[first] and smooth and len(levels := np.unique(values[:, first])) <= 2:
            name = layout.column_names[first]
            listed = ", ".join(f"{value:g}" for value in levels)
            raise DataError(
                f"The first regressor, {name!r}, is discrete (its values are {listed}), and the "
                "one whose coefficient is normalised must be continuous. Put "
                f"{layout.column_names[smooth[0]]!r} first, or pass discrete={{{name!r}: False}}."
            )
