"""A frame's columns as numbers, labels and periods."""

import calendar
import contextlib
import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError

_TRUTHS = {
    **dict.fromkeys(("yes", "y", "true", "t", "checked", "selected"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "unchecked", "not selected"), 0.0),
}
_SIGN = r"[-+\N{MINUS SIGN}(]?"
_UNIT = r"([$€£¥%)]|USD|EUR|GBP)?"
_DIGITS = r"[.,]?\d[\d.,'\s]*(e[-+]?\d+)?"
_NUMBER_AS_TEXT = re.compile(rf"{_SIGN}\s*{_UNIT}\s*{_SIGN}{_DIGITS}\s*{_UNIT}-?|\.", re.I)
_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)


def offender(column: pd.Series, bad: Any) -> str:
    place = int(np.argmax(bad))
    value = column.iloc[place]
    value = value.item() if isinstance(value, np.generic) else value
    return f"The column {column.name!r} holds {value!r} in row {column.index[place]}"


def as_truth(value: Any) -> float:
    if isinstance(value, str):
        text = value.strip().lower()
        return _TRUTHS.get(text, float(text) if re.fullmatch(r"[01](\.0*)?", text) else np.nan)
    return float(value) if isinstance(value, _NUMBER_TYPES) and value in (0, 1) else np.nan  # type: ignore[arg-type]


def outcomes(column: pd.Series) -> np.ndarray:
    """Read zeros and ones from numbers, booleans, or yes and no in any case."""
    codes, values = pd.factorize(column)
    truths = np.array([as_truth(value) for value in values], float)[codes]
    if np.isnan(truths).any():
        raise DataError(
            f"{offender(column, np.isnan(truths))}, and an outcome must be 0 or 1, true or false, "
            "or yes or no. Recode it; for quantities, use quantity > 0."
        )
    return truths


def regressor(column: pd.Series, *, as_category: bool) -> pd.Series:
    """Read floats, or a categorical. `as_category` says that the formula asks for one by `C()`."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return _finite(column, as_category)
    codes, values = pd.factorize(column)
    is_text = np.array([isinstance(value, str) for value in values])
    is_number = np.array([isinstance(value, _NUMBER_TYPES) for value in values])
    if as_category and (is_categorical or is_text.all() or not (is_text | is_number).any()):
        return levels_of(column)
    if is_number.all():
        if is_categorical and not set(values) <= {0, 1}:
            raise DataError(
                f"{offender(column, codes >= 0)} as a category. Convert the column to float for "
                f"a number, or write C({column.name}) for a dummy for each value."
            )
        return _finite(column.astype(object), as_category)
    if not (is_text | is_number).all() and not is_categorical:
        raise DataError(
            f"{offender(column, ~(is_text | is_number)[codes])}, which is neither a number nor "
            f"text. Convert it to a number, or write C({column.name}) for a dummy for each value."
        )
    numeric = [isinstance(v, str) and bool(_NUMBER_AS_TEXT.fullmatch(v.strip())) for v in values]
    if is_number.any() or any(numeric):
        # Point at the value that kept the column from being read as numbers.
        odd = (
            is_text
            & pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").isna().to_numpy()
        )
        raise DataError(
            f"{offender(column, (odd if odd.any() else is_text)[codes])}, and seems to be numbers "
            "stored as text. Convert it to numbers, for example by reading the file with decimal= "
            f"or na_values=; or write C({column.name}) if these are categories."
        )
    if is_yes_or_no(values):
        return pd.Series(outcomes(column), index=column.index, name=column.name)
    if len(values) > max(20, len(column) // 10):
        raise DataError(
            f"{offender(column, codes >= 0)}, one of {len(values)} different texts. Convert it "
            f"to numbers, or write C({column.name}) if these are categories."
        )
    return levels_of(column)


def is_yes_or_no(values: Iterable[Any]) -> bool:
    words = {value.lower() if isinstance(value, str) else None for value in values}
    return words <= {"yes", "no", "true", "false"}


def own_values(column: pd.Series) -> pd.Series:
    """Return the column as it is, in NumPy's widest type of its kind."""
    kinds = pd.api.types
    column = (
        column.infer_objects()
        if column.dtype == object and not isinstance(column.iloc[0], str)
        else column
    )
    for is_kind, kind in ((kinds.is_bool_dtype, bool), (kinds.is_integer_dtype, np.int64)):
        if is_kind(column):
            return column.astype(kind)
    is_decimal = isinstance(column.iloc[0], decimal.Decimal)
    return _finite(column, False) if kinds.is_float_dtype(column) or is_decimal else column


def as_levels(column: pd.Series, levels: pd.Index) -> pd.Series:
    """Return the column as a categorical with a fitted model's `levels`."""
    codes = places_among(levels, column)
    if (codes < 0).any():
        raise DataError(
            f"{offender(column, codes < 0)}, a level that the fitted data lack. Use one of "
            f"{list(levels)[:20]}. A category has no slope, so it cannot move by a little."
        )
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=column.name)


def places_among(known: Any, column: pd.Series) -> np.ndarray:
    """Return each value's place among the distinct `known` ones, or -1.

    A number is the same held as text, and a day held as a date, a timestamp or text.
    """
    codes, distinct = pd.factorize(
        column.astype(float) if pd.api.types.is_bool_dtype(column) else column
    )
    old, new = (pd.Index(one.to_numpy(object), dtype=object) for one in (known, distinct))
    places = old.get_indexer(new)
    if (places < 0).any() and len(old) and type(old[0]) is not type(new[0]):
        is_date = any(isinstance(one[0], datetime.date | pd.Period) for one in (old, new))
        old, new = (
            pd.Index(list(map(_as_date if is_date else _as_number, one)), dtype=object)
            for one in (old, new)
        )
        places = np.where(places < 0, old.get_indexer(new), places) if old.is_unique else places
    return np.append(places, -1)[codes]


def _as_date(value: Any) -> Any:
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(value, str):
            return pd.to_datetime(value, format="ISO8601").tz_localize(None)
        if isinstance(value, datetime.date | pd.Period):
            stamp = value.to_timestamp() if isinstance(value, pd.Period) else pd.Timestamp(value)
            return stamp.tz_localize(None)
    return value


def _as_number(value: Any) -> Any:
    if isinstance(value, str | bool | np.bool_):
        # An id may have more digits than a float holds.
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(value)
    return value


def are_unequal(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether two columns differ in more than their types and their rounding."""
    with contextlib.suppress(TypeError, ValueError):
        if any(map(pd.api.types.is_numeric_dtype, (one, other))):
            before = one.to_numpy(float, na_value=np.nan)
            after = other.to_numpy(float, na_value=np.nan)
            return not np.allclose(before, after, 1e-6, 0, equal_nan=True)
    with contextlib.suppress(TypeError):  # Lists and dicts cannot be told apart by a hash.
        codes, known = pd.factorize(one)
        return not np.array_equal(codes, places_among(known, other))
    return False


def _finite(column: pd.Series, keep_whole: bool) -> pd.Series:
    floats = column.astype(float)
    if np.isinf(floats).any():
        raise DataError(f"{offender(floats, np.isinf(floats))}. Replace it, or drop that row.")
    # Levels are named after their values, and 3 reads better than 3.0.
    whole = keep_whole and (floats % 1 == 0).all() and floats.abs().max() < 2**53
    return floats.astype(np.int64) if whole else floats


def levels_of(column: pd.Series) -> pd.Series:
    """Make a categorical, whose first level is the reference.

    A declared order stands, and text is sorted.
    """
    levels = column.astype("category").cat.remove_unused_categories()
    spelling: dict[str, Any] = {}
    for level in levels.cat.categories:
        other = spelling.setdefault(
            unicodedata.normalize("NFKC", str(level)).strip().casefold(), level
        )
        if other != level:
            raise DataError(
                f"{offender(column, column == level)}, and elsewhere {other!r}. Use one spelling."
            )
    return levels


def labels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Number ids, periods or clusters from 0 in the order of their values, and list those."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        column = column.astype(column.cat.categories.dtype)
    codes, distinct = pd.factorize(column)
    values = list(distinct)
    is_text = np.array([isinstance(value, str) for value in values])
    if is_text.any() and not is_text.all():
        raise DataError(
            f"{offender(column, is_text[codes])}, as text among values that are not. Give the "
            "whole column one type."
        )
    if "." in values:
        raise DataError(
            f"{offender(column, column == '.')}, which marks a missing value. Read the file "
            "with na_values='.', or fill it in."
        )
    keys: Any = pd.Series(values, dtype=column.dtype)
    if is_text.all() and not isinstance(column.dtype, pd.CategoricalDtype):
        # Week 10 comes after week 9.
        keys = keys.astype(object).map(
            lambda text: re.sub(r"\d+", lambda run: run[0].zfill(20), text)
        )
    order = np.asarray(keys.argsort())
    return np.argsort(order)[codes], [values[place] for place in order]


_MONTHS = "|".join([*calendar.month_name[1:], *calendar.month_abbr[1:], "Sept"])
_MONTH = re.compile(rf"(?<![a-z])({_MONTHS})(?![a-z])", re.IGNORECASE)
_THREE_NUMBERS = re.compile(r"(\d+)\W\d+\W\d")
# The digits of such text, read from the left, would put it in the wrong order.
_ENDS_IN_A_YEAR = re.compile(r"\d{1,2}\W+\w+\W+(\d{2}|\d{4})\b|\D+\d{1,2}\D+\d{4}\b")
_PART_OF_A_YEAR = re.compile(r"^([^\W\d]*\W*\d{1,2}[^\W\d]?)\W+(\d{4})$")


def period_codes(column: pd.Series) -> np.ndarray:
    """Number the periods from 0, in the order of time."""
    codes, values = labels(column)
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered or not all(isinstance(value, str) for value in values):
        return codes
    texts = pd.Series(values, dtype=object).str.replace("_", "-")
    names_months = all(map(_MONTH.search, texts))
    readings = []
    if names_months:
        readings = _named_readings(texts)
    elif all(map(_THREE_NUMBERS.search, texts)):
        readings = _numeric_readings(texts)
    elif all(map(_PART_OF_A_YEAR.match, texts)):
        # "Q3 2024" is sorted as "2024 Q3".
        return labels(texts.str.replace(_PART_OF_A_YEAR, r"\2 \1", regex=True))[0][codes]
    orders = {tuple(pd.factorize(dates, sort=True)[0]) for dates in readings if dates.notna().all()}
    if len(orders) == 1:
        return np.array(orders.pop())[codes]
    if orders or names_months or any(map(_ENDS_IN_A_YEAR.match, texts)):
        cause = "could be read day first or month first" if orders else "are in no one known format"
        raise DataError(
            f"The column {column.name!r} holds dates as text, such as {values[0]!r}, which "
            f"{cause}, so their order is ambiguous. Convert it with "
            "pd.to_datetime(..., format=...)."
        )
    return codes


def _dates(texts: pd.Series, format: str = "mixed", **order: bool) -> pd.Series:
    return pd.to_datetime(texts, format=format, errors="coerce", utc=True, **order)


def _named_readings(texts: pd.Series) -> list[pd.Series]:
    """Read dates that name their month. "Nov 23" may be a day, or else a month of 2023."""
    short = texts.str.replace(r"^([A-Za-z]{3})[A-Za-z]*\W*", r"\1 ", regex=True)
    # In a leap year every day exists.
    return [_dates(texts), _dates(short, "%b %y"), _dates("2000 " + short, "%Y %b %d")]


def _numeric_readings(texts: pd.Series) -> list[pd.Series]:
    """Read the first number as the month, the day and the year, with NaT where it is not one."""
    first = texts.str.extract(_THREE_NUMBERS)[0].astype(float)
    month_first = _dates(texts)
    day_first = _dates(texts, dayfirst=True)
    year_first = _dates(texts, yearfirst=True)
    # pandas turns to another order for a date that does not fit the one asked for.
    return [
        month_first.where(month_first.dt.month == first),
        day_first.where(day_first.dt.day == first),
        year_first.where(year_first.dt.year % 100 == first % 100),
    ]
