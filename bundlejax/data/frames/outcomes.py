"""The ways in which a table records what was bought."""

import contextlib
import enum
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from ...model.names import good_label
from .columns import as_truth, offender

_NOTHING = ("none", "neither", "nothing", "no choice", "none of these", "none of the above")
_SEPARATOR = r"[+,;|/&\s]|and(?=\s)"
# An unticked box is blank, so these cannot be ticks.
_NOT_TICKS = (".", "-", "?", "na", "n/a")


class OutcomeForm(enum.Enum):
    TRUTHS = enum.auto()  # a column for each good, of yes and no
    TICKS = enum.auto()  # a column for each good, of one mark and blanks
    LABELS = enum.auto()  # one column that names the goods


def are_ticked_boxes(columns: Sequence[pd.Series]) -> bool:
    """Tell whether no column says no. Were its blanks unknown, everyone would buy everything."""
    marks = list(map(_marks, columns))
    return any(column.isna().any() for column in columns) and (
        all(len(own) <= 1 for own in marks)
        and any(len(own) for own in marks)
        and not any(_is_no_tick(mark) for own in marks for mark in own)
    )


def require_some_no(columns: Sequence[pd.Series]) -> None:
    """Refuse blanks that may be the only way to say no. Dropping them would leave only buyers."""
    with_blanks = [(_marks(column), column) for column in columns if column.isna().any()]
    # A stray mark may be all that keeps the columns from being read as ticked boxes.
    for marks, column in sorted(with_blanks, key=lambda pair: -len(pair[0])):
        if not marks or any(as_truth(mark) == 0 for mark in marks):
            continue
        raise DataError(
            f"The column {column.name!r} is blank in {column.isna().sum():,} rows, and otherwise "
            f"holds {marks[:5]}, so a blank may mean no or unknown. Write 1 for yes and 0 for no, "
            "and leave blank only what is unknown."
        )


def _marks(column: pd.Series) -> list[str]:
    return list(dict.fromkeys(_as_text(mark).casefold() for mark in column.dropna().unique()))


def _is_no_tick(mark: str) -> bool:
    return as_truth(mark) == 0 or mark in _NOT_TICKS or bool(re.fullmatch(r"-\d+", mark))


def from_ticks(column: pd.Series) -> pd.Series:
    truths = column.astype(object).map(as_truth)
    return (column.notna() & (truths != 0)).astype(int)


def names_goods(column: pd.Series, goods: Sequence[str]) -> bool:
    """Tell whether a long frame's outcome is text that names goods, not each row's yes or no."""
    texts = [value for value in column.iloc[:1000] if isinstance(value, str | tuple)]
    for text in texts:
        with contextlib.suppress(DataError):
            if np.isnan(as_truth(text)) and any(_goods_in(text, goods)):
                return True
    return False


def require_known_blanks(column: pd.Series, goods: Sequence[str]) -> None:
    """Refuse blanks where no label says "none". Dropping those rows would bias every result."""
    if column.isna().any() and from_labels(column.dropna(), goods).any(1).all():
        raise DataError(
            f"The column {column.name!r} is blank in {column.isna().sum():,} rows, and never says "
            "'none', so a blank may mean that nothing was bought or that the choice is unknown. "
            f"Use df[{column.name!r}].fillna('none').replace('', 'none'), or drop those rows."
        )


def from_labels(column: pd.Series, goods: Sequence[str]) -> np.ndarray:
    """Read zeros and ones `(rows, goods)` from labels such as "tv", "tv+net" and "none"."""
    codes, labels = pd.factorize(column.map(_as_text))
    bought = np.zeros((len(labels), len(goods)))
    for code, label in enumerate(labels):
        try:
            bought[code] = _goods_in(label, goods)
        except DataError as error:
            raise DataError(f"{offender(column, codes == code)}, {error}") from None
    return bought[codes]


def _as_text(value: Any) -> str:
    is_listed = isinstance(value, tuple)
    return ("+".join(map(good_label, value)) or "none") if is_listed else good_label(value)


def _goods_in(label: Any, goods: Sequence[str]) -> list[bool]:
    # Letter case counts only where it tells two goods apart.
    fold = str.casefold if len({good.casefold() for good in goods}) == len(goods) else str
    text = fold(_as_text(label))
    names = list(map(fold, goods))
    # A good's own name may hold a separator, so the longest names are found first.
    name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    if re.fullmatch(rf"(?:(?:{name})(?:(?:{_SEPARATOR})+|$))+", text):
        found = re.findall(rf"({name})(?:(?:{_SEPARATOR})+|$)", text)
        return [one in found for one in names]
    if text.casefold() in _NOTHING or (text == "0" and all(map(str.isdigit, goods))):
        return [False] * len(goods)
    if text.casefold() == "both" and len(goods) == 2:
        return [True, True]
    raise DataError(
        f"which is no choice among the goods {list(goods)}.{suggestion(text, goods)} Write a "
        f"choice as {goods[0]!r}, '{goods[0]}+{goods[1]}' or 'none'; or give y a column for each "
        "good."
    )
