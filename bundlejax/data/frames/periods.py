"""The order of periods, which may be dates written as text."""

import calendar
import itertools
import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError
from .columns import labels

# With every separator as one space. A year of two digits may stand first or last.
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_MONTHS = ("%Y %m", "%m %Y")
_NAMED = (
    "%d %b %Y",
    "%b %d %Y",
    "%Y %b %d",
    "%d %b %y",
    "%b %d %y",
    "%b %Y",
    "%Y %b",
    "%b %y",
    "%d %b",
    "%b %d",
    "%b",
)
_TIMES = ("", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p")
_FORMATS = [day + time for day, time in itertools.product(_DAYS + _MONTHS + _NAMED, _TIMES)]
_MONTH_NAMES = {name.lower(): name[:3] for name in (*calendar.month_name[1:], "Sept")}
_WEEKDAYS = {name.lower() for name in (*calendar.day_name, *calendar.day_abbr)}
# Text that its digits, read from the left, would put in the wrong order.
_LIKE_A_DATE = re.compile(r"\d{1,2} \w+ (\d{2}|\d{4})\b.*|\D+ \d{1,2} \d{4}\b.*")
_YEAR_LAST = re.compile(r"((?:[^\W\d]+ )?\d{1,2}(?: [^\W\d])?) (\d{4})")


def period_codes(column: pd.Series) -> np.ndarray:
    """Codes from 0, in the order of time."""
    codes, values = labels(column)
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered or not all(isinstance(value, str) for value in values):
        return codes
    texts = list(map(_words, values))
    readings = {tuple(_ranks(dates)) for form in _FORMATS if (dates := _parsed(texts, form))}
    if not readings and all(found := list(map(_YEAR_LAST.fullmatch, texts))):  # as in Q3 2024
        readings = {tuple(_ranks([(m[2], int(re.sub(r"\D", "", m[1])), m[1]) for m in found if m]))}
    if len(readings) == 1:
        return np.array(readings.pop())[codes]
    odd = [value for value, text in zip(values, texts, strict=True) if _LIKE_A_DATE.fullmatch(text)]
    if readings or odd:
        cause = (
            "could be read day first or month first" if readings else "are in no one known format"
        )
        raise DataError(
            f"The column {column.name!r} holds dates as text, such as {(odd or values)[0]!r}, "
            f"which {cause}, so their order is ambiguous. Convert it with "
            "pd.to_datetime(..., format=...)."
        )
    return codes


def _words(text: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|T(?=\d))", " ", text))
    return " ".join(_MONTH_NAMES.get(w.lower(), w) for w in words if w.lower() not in _WEEKDAYS)


def _parsed(texts: list[str], form: str) -> list[datetime] | None:
    # Without a year, a leap year lets every day be read.
    year = ("", "") if "%y" in form.lower() else (" 2000", " %Y")
    try:
        return [datetime.strptime(text + year[0], form + year[1]) for text in texts]
    except ValueError:
        return None


def _ranks(keys: list[Any]) -> list[int]:
    places = {key: place for place, key in enumerate(sorted(set(keys)))}
    return [places[key] for key in keys]
