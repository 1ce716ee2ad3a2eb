"""Wide and long frames, reduced to the same thing: for each choice occasion, a row per good."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from .columns import labels
from .frame import Frame

_SEPARATORS = ("", "_", ".")


def stems(frame: Frame, goods: Sequence[str]) -> list[str]:
    """List the names that could stand for a column per good."""
    ends = "|".join(map(re.escape, goods))
    found = (re.fullmatch(rf"(.+?)[_.]?(?:{ends})", name) for name in frame.names)
    return list(dict.fromkeys(match[1] for match in found if match))


def own_columns(frame: Frame, name: str, good: str) -> list[str]:
    return [c for c in (name + s + good for s in _SEPARATORS) if c in frame.names]


def wide_columns(frame: Frame, name: str, goods: Sequence[str], role: str) -> list[str]:
    """Return each good's column for `name`. A name without any is one column that they share."""
    found = [own_columns(frame, name, good) for good in goods]
    for matches in found:
        if len(matches) > 1:
            raise DataError(
                f"{role} uses {name!r}, which could be any of {matches}. Rename or drop one."
            )
    if all(found):
        return [matches[0] for matches in found]
    if name in frame.names and not any(found) and role != "y":
        return [name] * len(goods)
    good = goods[[bool(matches) for matches in found].index(False)]
    if any(found):
        hint = suggestion(name + good, [other for other in frame.names if [other] not in found])
    else:
        hint = suggestion(name, [one for one in stems(frame, goods) + frame.names if one != name])
    if cause := frame.misread([name + separator + good for separator in _SEPARATORS] + [name]):
        raise DataError(
            f"{role} uses {name!r}, and the frame has no such column for the good {good!r}.{cause}"
        )
    raise DataError(
        f"{role} uses {name!r}, and the frame has no column {name + good!r}, "
        f"{name + '_' + good!r} or {name + '.' + good!r} for the good {good!r}.{hint} "
        "Check goods=, or pass good= if the frame is long."
    )


def incomplete_rows(columns: Sequence[pd.Series], drop: bool, among: Any = True) -> np.ndarray:
    """Tell which rows lack a value. Unless they are to be dropped, any is an error."""
    lacking = np.zeros(len(columns[0]), bool)
    for column in columns:
        absent = column.isna().to_numpy() & among
        if absent.any() and not drop:
            raise DataError(
                f"The column {column.name!r} is missing (NaN) in {absent.sum():,} of "
                f"{len(absent):,} rows, first in row {absent.argmax()}. Fill them in, or pass "
                'missing="drop".'
            )
        lacking |= absent
    return lacking


def long_rows(
    names: pd.Series,
    keys: Sequence[pd.Series],
    goods: Sequence[str],
    usable: np.ndarray,
    drop: bool,
) -> tuple[np.ndarray, int]:
    """Return a long frame's rows `(occasions, goods)`, or -1, and how many have no occasion.

    `names` is the column of goods, and the `keys` tell the occasions apart.
    """
    for name in goods:
        if not (names == name).any():
            raise DataError(
                f"The column {names.name!r} never holds the good {name!r}."
                f"{suggestion(name, names.dropna().unique())} Check goods=."
            )
    unplaced = incomplete_rows([names, *keys], drop, usable)
    rows = np.flatnonzero(usable & ~unplaced)
    codes = pd.MultiIndex.from_arrays([labels(key.iloc[rows])[0] for key in keys])
    occasion = pd.factorize(codes)[0]
    slot = pd.Index(goods).get_indexer(names.iloc[rows])

    def where(row: int) -> str:
        return ", ".join(f"{key.name} = {key.iloc[row]}" for key in keys)

    if len(offenders := rows[pd.Series(occasion * len(goods) + slot).duplicated()]):
        row = offenders[0]
        raise DataError(
            f"The good {names.iloc[row]!r} has several rows for {where(row)}. Keep one row for "
            "each good and occasion, or pass time= if these are different periods."
        )
    grid = np.full((occasion.max(initial=-1) + 1, len(goods)), -1)
    grid[occasion, slot] = rows
    if not drop and (grid < 0).any():
        place, absent = np.argwhere(grid < 0)[0]
        raise DataError(
            f"The column {names.name!r} has no row for the good {goods[absent]!r} at "
            f'{where(grid[place].max())}. Add a row, bought or not, or pass missing="drop".'
        )
    return grid, int(unplaced.sum())


def common_value(column: pd.Series, grid: np.ndarray) -> pd.Series:
    """Return an occasion's value, which all its rows must share."""
    codes = pd.factorize(column)[0][grid]
    if len(offenders := np.argwhere(codes != codes[:, :1])):
        occasion, good = offenders[0]
        one, other = grid[occasion, [0, good]]
        raise DataError(
            f"The column {column.name!r} differs between the goods of one occasion: "
            f"{column.iloc[one]} in row {one}, and {column.iloc[other]} in row {other}. Only y and "
            "x may; give it one value, or move it to x."
        )
    return column.iloc[grid[:, 0]]
