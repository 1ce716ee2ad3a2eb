"""The work behind `from_frame`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, warn
from ..assemble import Rows, assemble, count_panel_pairs
from ..checks import (
    check_constant_within,
    check_enough_rows,
    check_identified,
    check_values,
    check_weights,
)
from ..choice_sets import check_feasible, require_each_available, with_availability, with_rules
from ..codes import warn_of_codes
from ..container import Data
from ..discrete import Discrete
from ..instruments import with_first_stage
from ..source import fitted_extras
from .arguments import Rules, specify
from .columns import labels, outcomes, regressor
from .frame import Frame
from .occasions import good_label
from .periods import period_codes
from .source import FrameSource
from .specification import Keys, Occasions, Specification


def read_frame(
    df: Any,
    goods: Any,
    y: Any,
    x: Any,
    w: Any,
    s: Any,
    keys: Keys,
    discrete: Discrete,
    drop: bool,
    caller: Mapping[str, Any],
    rules: Rules,
) -> Data:
    frame = Frame(df)
    check_enough_rows(frame.n_rows)
    spec = specify(frame, goods, y, x, w, s, keys, drop, caller, rules)
    keys = spec.keys
    shifters = [field for part in spec.instruments.values() for field in part.all_fields]
    found = spec.read(frame, spec.outcomes + spec.regressor_fields + spec.key_fields + shifters)
    count = int(found.complete.sum())
    check_enough_rows(count)
    for field in dict.fromkeys(spec.regressor_fields):
        if pd.api.types.is_numeric_dtype(column := found.values[field]):
            warn_of_codes(f"The column {field.name!r}", column.to_numpy(float))
    blocks = [part.fit(found.values) for part in spec.parts]
    offered = spec.offered(found)
    layout = with_rules(
        spec.layout(), _named(rules.exclusive), rules.most, has_availability=offered is not None
    )
    shared = {field.name: found.values[field] for field in spec.key_fields}
    agent, period = _agents_and_periods(shared, keys, count)
    rows = Rows(
        y=np.stack([outcomes(found.values[field]) for field in spec.outcomes], 1),
        values=np.hstack(blocks),
        weight=_weights(shared, keys, agent),
        agent=agent,
        period=period,
        cluster=None if keys.cluster is None else labels(shared[keys.cluster])[0],
        position=np.flatnonzero(found.complete),
    )
    del blocks
    first_rows = found.grid[found.complete].max(1)
    check_feasible(layout, rows.y, offered, lambda row: frame.label(first_rows[row]))
    check_values(rows, layout)
    used = rows.weight != 0
    check_identified(rows.values[used], agent[used], layout, keys.time is not None)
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
    _check_continuous_first(data, rows.values)
    source = FrameSource(layout, rows.weight, agent, rows.position, spec, frame, found)
    if offered is not None:
        require_each_available(layout, offered)
        by_occasion = np.ones((len(found.grid), layout.n_goods), bool)
        by_occasion[rows.position] = offered
        data = with_availability(data, by_occasion)
    if spec.instruments:
        data = with_first_stage(data, source, list(spec.instruments), _excluded(spec, found))
    source = dataclasses.replace(source, layout=data.layout, **fitted_extras(data, rows.position))
    object.__setattr__(data, "source", source)
    if found.dropped:
        lacking = ", ".join(map(repr, found.lacking))
        cause = f"missing values in {lacking}" if lacking else "incomplete occasions"
        warn(f"Dropped {found.dropped:,} of {frame.n_rows:,} rows, for {cause}.")
    return data


def _named(exclusive: Any) -> Any:
    """In a frame a number names a good, and is not its position."""
    if exclusive is None:
        return None
    return [
        list(map(good_label, group)) if isinstance(group, list | tuple) else group
        for group in exclusive
    ]


def _excluded(spec: Specification, found: Occasions) -> dict[str, np.ndarray]:
    """The instruments by name. One that the goods share counts once."""
    excluded: dict[str, np.ndarray] = {}
    for part in spec.instruments.values():
        by_good = np.split(part.fit(found.values), len(spec.goods), 1)
        for at, name in enumerate(part.formula.names):
            own = {
                f"{name}[{good}]": block[:, at]
                for good, block in zip(spec.goods, by_good, strict=True)
            }
            is_shared = all(np.array_equal(column, by_good[0][:, at]) for column in own.values())
            excluded |= {name: by_good[0][:, at]} if is_shared else own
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


def _weights(shared: dict[str, pd.Series], keys: Keys, agent: np.ndarray) -> np.ndarray:
    if keys.weights is None:
        return np.ones(len(agent))
    column = regressor(shared[keys.weights], as_category=False)
    name = f"The weights column {keys.weights!r}"
    if column.dtype != float:
        raise DataError(f"{name} holds {column.iloc[0]!r}. Convert it to numbers.")
    check_weights(column.to_numpy(), name)
    check_constant_within(column.to_numpy(), agent, name)
    return column.to_numpy()


def _check_continuous_first(data: Data, values: np.ndarray) -> None:
    """Refuse a dummy in first place. A price with a few values is left to the estimators."""
    layout, discrete = data.layout, np.asarray(data.discrete)
    for indices in layout.block_indices:
        first, *rest = layout.index_columns[indices[0]]
        smooth = [column for column in rest if not discrete[column]]
        if discrete[first] and smooth and len(levels := np.unique(values[:, first])) <= 2:
            name, listed = layout.column_names[first], ", ".join(f"{value:g}" for value in levels)
            raise DataError(
                f"The first regressor, {name!r}, is discrete (its values are {listed}), and the "
                "one whose coefficient is normalised must be continuous. Put "
                f"{layout.column_names[smooth[0]]!r} first, or pass discrete={{{name!r}: False}}."
            )
