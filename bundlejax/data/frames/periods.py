"""The order of periods, which may be dates written as text."""

import calendar
import re

import numpy as np
import pandas as pd

from ..._errors import DataError
from .columns import labels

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
