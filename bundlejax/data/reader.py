"""The work behind `from_frame`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .assemble import MAX_LEVELS, Discrete, Rows, assemble, count_panel_pairs
from .checks import (
    check_constant_within,
    check_enough_rows,
    check_goods,
    check_rows,
    check_weights,
    sorted_bundles,
)
from .columns import Frame, labels, normalised, outcomes, regressor
from .container import Data
from .formulas import Formula
from .layout import Bundle, Layout
from .occasions import common_value, good_label, incomplete_rows, long_rows, stems, wide_columns


class Keys(NamedTuple):
    """Names of the columns that are not regressors, or None."""

    id: str | None
    time: str | None
    cluster: str | None
    weights: str | None
    good: str | None


def read_frame(
    df: Any, goods: Any, y: Any, x: Any, w: Any, s: Any, keys: Keys, discrete: Discrete, drop: bool
) -> Data:
    frame = Frame(df)
    keys = Keys(
        *(
            None if name is None else frame.require(name, role)
            for role, name in keys._asdict().items()
        )
    )
    check_enough_rows(frame.n_rows)
    goods = _goods(frame, goods, keys)
    known = frame.names + ([] if keys.good else stems(frame, goods))
    own = Formula(x, "x", known)
    bundles = {b: Formula(text, "w", known) for b, text in _bundles(w, goods).items()}
    others = [*bundles.values(), *([Formula(s, "s", known)] if s else [])]

    def per_good(name: str, role: str) -> list[str]:
        if keys.good is None:
            return wide_columns(frame, normalised(name), goods, role)
        return [frame.require(name, role)] * len(goods)

    y_names = per_good(y, "y") if isinstance(y, str) else [frame.require(name, "y") for name in y]
    if len(y_names) != len(goods):
        raise DataError(
            f"y lists {len(y_names)} columns for {len(goods)} goods. Give one for each."
        )
    x_names = {name: per_good(name, "x") for name in own.variables}
    common = [frame.require(name, formula.role) for formula in others for name in formula.variables]
    common += [name for name in keys[:4] if name is not None]
    used = dict.fromkeys(
        [*y_names, *(name for names in x_names.values() for name in names), *common]
    )
    columns = {name: frame.column(name) for name in used}

    grid, complete, dropped = _occasions(frame, columns, goods, keys, drop)
    kept = grid[complete]
    check_enough_rows(len(kept))
    shared = {name: common_value(columns[name], kept) for name in common}

    def by_good(names: list[str]) -> list[pd.Series]:
        return [columns[name].iloc[kept[:, good]] for good, name in enumerate(names)]

    stacked, terms = own.matrix({name: by_good(names) for name, names in x_names.items()})
    built = [
        formula.matrix({name: [shared[name]] for name in formula.variables}) for formula in others
    ]
    layout = Layout(
        goods=goods,
        x_names=terms,
        bundles=tuple(bundles),
        w_names=tuple(names for _, names in built[: len(bundles)]),
        s_names=built[-1][1] if s else (),
    )
    agent, period = _agents_and_periods(shared, keys, len(kept))
    rows = Rows(
        y=np.stack([outcomes(column) for column in by_good(y_names)], 1),
        values=np.hstack([*np.split(stacked, len(goods)), *(values for values, _ in built)]),
        weight=_weights(shared, keys, agent),
        agent=agent,
        period=period,
        cluster=_clusters(shared, keys, agent),
        position=np.flatnonzero(complete),
    )
    check_rows(rows, layout, is_panel=keys.time is not None)
    data = assemble(
        rows,
        layout,
        n_given=len(grid),
        n_agents=int(agent.max()) + 1,
        n_periods=None if keys.time is None else int(period.max()) + 1,
        max_panel_pairs=count_panel_pairs(agent),
        discrete=discrete,
        dropped=dropped,
    )
    _check_continuous_first(data, rows.values)
    if dropped:
        lacking = [name for name, column in columns.items() if column.isna().any()]
        cause = (
            f"missing values in {', '.join(map(repr, lacking))}"
            if lacking
            else "incomplete occasions"
        )
        warn(f"Dropped {dropped:,} of {frame.n_rows:,} rows, for {cause}.")
    return data


def _goods(frame: Frame, goods: Any, keys: Keys) -> tuple[str, ...]:
    if keys.id is None and (keys.time or keys.good):
        raise DataError(
            f"{'time' if keys.time else 'good'}= needs id=, the column of agents. Pass both."
        )
    if goods is None and keys.good is not None:
        goods = labels(frame.column(keys.good).dropna())[1]
    if goods is None or isinstance(goods, str):
        raise DataError('List the goods, as in goods=["1", "2"], or pass good= for a long frame.')
    names = tuple(good_label(good) for good in goods)
    if len(set(names)) < len(names):
        raise DataError(f"goods={list(names)} names a good twice. Keep one entry.")
    check_goods(len(names))
    return names


def _bundles(w: Any, goods: tuple[str, ...]) -> dict[Bundle, Any]:
    if not w:
        return {}
    if isinstance(w, Mapping):
        named = (
            (tuple(map(good_label, k)) if isinstance(k, tuple) else k, v) for k, v in w.items()
        )
        return sorted_bundles(named, goods)
    if len(goods) > 2:
        raise DataError(
            f"With {len(goods)} goods, w must say which bundle it belongs to. Pass a dict such as "
            f"{{{goods[:2]!r}: {w!r}}}."
        )
    return {(0, 1): w}


def _occasions(
    frame: Frame, columns: dict[str, pd.Series], goods: tuple[str, ...], keys: Keys, drop: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """`(occasions, goods)` rows of the frame, which occasions are complete, and the rows lost."""
    if keys.good is None:
        lacking = incomplete_rows(list(columns.values()), drop)
        grid = np.repeat(np.arange(frame.n_rows)[:, None], len(goods), 1)
        return grid, ~lacking, int(lacking.sum())
    good = frame.column(keys.good)
    listed = np.array([pd.isna(value) or good_label(value) in goods for value in good], bool)
    occasion = [columns[name] for name in (keys.id, keys.time) if name is not None]
    grid, unplaced = long_rows(good, occasion, goods, listed, drop)
    lacking = incomplete_rows(list(columns.values()), drop, listed)
    complete = ((grid >= 0) & ~lacking[grid]).all(1)
    return grid, complete, unplaced + int((grid[~complete] >= 0).sum())


def _agents_and_periods(
    shared: dict[str, pd.Series], keys: Keys, count: int
) -> tuple[np.ndarray, np.ndarray]:
    period = np.zeros(count, int) if keys.time is None else labels(shared[keys.time])[0]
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


def _clusters(shared: dict[str, pd.Series], keys: Keys, agent: np.ndarray) -> np.ndarray | None:
    if keys.cluster is None:
        return None
    codes = labels(shared[keys.cluster])[0]
    check_constant_within(codes, agent, f"The cluster column {keys.cluster!r}")
    return codes


def _check_continuous_first(data: Data, values: np.ndarray) -> None:
    layout, discrete = data.layout, np.asarray(data.discrete)
    for indices in layout.block_indices:
        first, *rest = layout.index_columns[indices[0]]
        smooth: Sequence[int] = [column for column in rest if not discrete[column]]
        if discrete[first] and smooth:
            levels = ", ".join(f"{value:g}" for value in np.unique(values[:, first])[:MAX_LEVELS])
            name = layout.column_names[first]
            raise DataError(
                f"The first regressor, {name!r}, is discrete (its values are {levels}), and the "
                "one whose coefficient is normalised must be continuous. Put "
                f"{layout.column_names[smooth[0]]!r} first, or pass discrete={{{name!r}: False}}."
            )
