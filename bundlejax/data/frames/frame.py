"""A user's frame, whatever its library."""

import collections
import copy
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from ...model.names import clean_name
from .columns import labels

# `astype(str)` makes these of a missing value.
_MISSING_AS_TEXT = ("", "nan", "NaN", "<NA>", "NaT")
# pandas and polars give such names to a column with no header.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|")


class Frame:
    """This gives any frame that pandas or narwhals reads as pandas columns, indexed by position."""

    def __init__(self, frame: Any, least_columns: int = 2) -> None:
        if isinstance(frame, pd.Series):  # one row, as `iloc` gives it
            frame = pd.DataFrame([frame.to_dict()], [frame.name])
        if isinstance(frame, Mapping):
            frame = pd.DataFrame([frame] if all(map(np.isscalar, frame.values())) else frame)
        self.index = frame.index if isinstance(frame, pd.DataFrame) else None
        if isinstance(frame, pd.DataFrame):
            # An id or a period is often in the index.
            levels = [name for name in frame.index.names if name is not None and name not in frame]
            frame = frame.reset_index(level=levels) if levels else frame.copy(deep=False)
        else:
            try:
                frame = nw.from_native(frame)
            except TypeError as error:
                raise DataError(
                    f"from_frame takes a pandas or polars frame, not {type(frame).__name__}. "
                    "Read a file first, or use from_arrays."
                ) from error
            frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame.clone()
        self._frame = frame
        self._added: dict[str, pd.Series] = {}
        self.names = [clean_name(name) for name in frame.columns]
        self.n_rows = len(frame)
        if 0 < len(self.names) < least_columns:
            raise DataError(
                f"The frame has a single column, {self.names[0]!r}. If it comes from a file, read "
                "that with the right separator, such as sep=';', and skip any title rows."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_frame": nw.to_native(self._frame, pass_through=True)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        frame = state["_frame"]
        vars(self).update(
            state, _frame=frame if isinstance(frame, pd.DataFrame) else nw.from_native(frame)
        )

    def require(self, name: Any, role: str) -> str:
        if not is_name(name):
            is_listed = isinstance(name, list | tuple) and all(isinstance(n, str) for n in name)
            remedy = (
                f"Combine them first, as in df['key'] = df.groupby({list(name)}).ngroup()."
                if is_listed
                else "Put the values in the frame, and give their column's name."
            )
            raise DataError(
                f"{role} must be the name of one column, and it is of type "
                f"{type(name).__name__}. {remedy}"
            )
        name = clean_name(name)
        if name not in self.names:
            hint = (
                self.misread([name])
                or suggestion(name, self.names)
                or f" Its columns are {self.names[:20]}."
            )
            raise DataError(f"{role} names the column {name!r}, which the frame lacks.{hint}")
        return name

    def label(self, row: int) -> Any:
        """Name a row as the user's frame does."""
        return int(row) if self.index is None else self.index[row : row + 1].tolist()[0]

    def misread(self, wanted: Sequence[str]) -> str:
        """Return a sentence on why none of these names is a column, if the headers show why."""
        for name in self.names:
            if name not in wanted and name.casefold() in map(str.casefold, wanted):
                return (
                    f" It has {name!r}, in another letter case. Spell it so, or rename the "
                    "columns, as in df.rename(columns=str.lower)."
                )
        for name in self.names:
            if name not in wanted and _letters(name) and _letters(name) in map(_letters, wanted):
                return (
                    f" It has {name!r}, with other spaces or signs. Rename the columns, as in "
                    'df.rename(columns=lambda name: name.lower().replace(" ", "_")).'
                )
        if 2 * sum(bool(_UNNAMED.fullmatch(name)) for name in self.names) >= len(self.names) > 0:
            return (
                " Most of its columns have no name, so a title may stand above the header. Read "
                "the file with skiprows=."
            )
        return ""

    def blank_rows(self, candidates: np.ndarray) -> np.ndarray:
        """Tell which of the rows `candidates` hold nothing at all, as at the end of a sheet."""
        blank = candidates.copy()
        for place in range(len(self._frame.columns)):
            if blank.any():
                blank &= self._column_at(place).isna().to_numpy()
        return blank

    def column(self, name: str) -> pd.Series:
        """Return the column in a plain type. Nulls, NaNs and blank text are all missing."""
        if self.names.count(name) > 1:
            raise DataError(f"The frame has several columns named {name!r}. Rename or drop one.")
        return self._column_at(self.names.index(name))

    def _column_at(self, place: int) -> pd.Series:
        name = self.names[place]
        if name in self._added:
            series = self._added[name]
        elif isinstance(self._frame, pd.DataFrame):
            series = self._frame.iloc[:, place].reset_index(drop=True)
        else:
            series = _from_narwhals(self._frame[:, place])
        if (
            isinstance(series.dtype, pd.ArrowDtype)
            and series.dtype.type is pd.CategoricalDtype.type
        ):
            series = series.array.__arrow_array__().to_pandas()
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        if isinstance(series.dtype, pd.CategoricalDtype):
            tidied = list(map(_tidied, series.cat.categories))
            levels = pd.Index(list(dict.fromkeys(level for level in tidied if level is not None)))
            codes = np.append(levels.get_indexer(tidied), -1)[series.cat.codes]
            return pd.Series(
                pd.Categorical.from_codes(codes, levels, series.cat.ordered), name=name
            )
        if pd.api.types.is_numeric_dtype(series) or pd.api.types.is_datetime64_any_dtype(series):
            return series.rename(name)
        return pd.Series(list(map(_tidied, series)), dtype=object, name=name)

    @property
    def numeric_names(self) -> list[str]:
        """List the columns of real numbers or truth values that have a name of their own."""
        if isinstance(self._frame, pd.DataFrame):
            kinds = [getattr(dtype, "kind", "O") in "biuf" for dtype in self._frame.dtypes]
        else:
            kinds = [
                one.is_float() or one.is_integer() or one == nw.Boolean
                for one in self._frame.schema.values()
            ]
        uses = collections.Counter(self.names)
        both = zip(self.names, kinds, strict=False)
        return [name for name, is_numeric in both if is_numeric and uses[name] == 1]

    def units_row(self) -> list[str]:
        """Return the first row's text, if it has no number and stands above two columns of them."""
        units = []
        for column in map(self._column_at, range(len(self.names))):
            numbers = pd.to_numeric(column.iloc[:100].dropna().astype(str), errors="coerce")
            if pd.notna(numbers.get(0)):
                return []
            if 0 in numbers.index and len(numbers) > 1 and numbers.iloc[1:].notna().all():
                units.append(column.iloc[0])
        return units if len(units) > 1 else []

    def with_columns(self, columns: Mapping[str, pd.Series]) -> "Frame":
        frame = copy.copy(self)
        frame._added = self._added | dict(columns)
        frame.names = self.names + [name for name in columns if name not in self.names]
        return frame

    def add(self, name: str, values: Any) -> None:
        """Take a caller's array as a further column."""
        index = getattr(values, "index", None)
        if np.ndim(values) != 1 or not (
            index is None or self.index is None or index.equals(self.index)
        ):
            raise DataError(
                f"A formula uses {name!r}, which is not a column of the frame and may not line up "
                "with its rows. Put the values in the frame, and use that column's name."
            )
        self._added[name] = pd.Series(values).reset_index(drop=True)
        self.names.append(name)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def is_name(name: Any) -> bool:
    return isinstance(name, str | numbers.Integral) and not isinstance(name, bool)


def _tidied(value: Any) -> Any:
    if isinstance(value, list | np.ndarray):  # A cell may list the goods that were bought.
        return tuple(value)
    if not isinstance(value, str):
        return value
    return None if (text := clean_name(value)) in _MISSING_AS_TEXT else text


def _from_narwhals(series: Any) -> pd.Series:
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return series.to_native().to_pandas()
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), categories=series.dtype.categories))
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)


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
