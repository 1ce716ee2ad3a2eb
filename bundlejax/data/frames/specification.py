"""Which columns of a frame a model reads, and the formulas that turn them into regressors."""

import contextlib
import dataclasses
import enum
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from ...model.layout import Layout
from ...model.names import good_label
from ..checks import checked_counts, checked_weights
from ..choice_sets import as_codes
from .columns import as_truth, offender, outcomes, regressor
from .formulas import Formula
from .frame import Frame, common_value, incomplete_rows, long_rows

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


class Keys(NamedTuple):
    """These name the columns that are not regressors, or are None."""

    id: str | None
    time: str | None
    cluster: str | None
    weights: str | None
    counts: str | None
    good: str | None


class Field(NamedTuple):
    """A field has a value for each occasion.

    It names a column, and in a long frame the good whose row holds it.
    """

    name: str
    good: int | None = None


Values = Mapping[Field, pd.Series]


class Part(NamedTuple):
    """A part is a formula, with each variable's field for each good that it is applied to."""

    formula: Formula
    fields: dict[str, list[Field]]

    @property
    def all_fields(self) -> list[Field]:
        return [field for fields in self.fields.values() for field in fields]

    def fit(self, values: Values, counts: np.ndarray) -> np.ndarray:
        """`(occasions, goods * terms)` regressors, with which the formula learns its state."""
        return self._side_by_side(lambda columns: self.formula.fit(columns, counts), values)

    def apply(self, values: Values) -> np.ndarray:
        return self._side_by_side(self.formula.apply, values)

    def _side_by_side(self, evaluate: Callable, values: Values) -> np.ndarray:
        columns = {name: [values[f] for f in fields] for name, fields in self.fields.items()}
        return np.hstack(np.split(evaluate(columns), len(next(iter(columns.values())))))


class Reading(NamedTuple):
    """These are a frame's choice occasions. `values` holds the complete ones."""

    values: dict[Field, pd.Series]
    grid: np.ndarray  # (occasions, goods) rows of the frame, or -1
    complete: np.ndarray  # (occasions,)
    dropped: int  # rows of the frame
    lacking: list[str]  # the columns with missing values


@dataclasses.dataclass(frozen=True)
class Specification:
    """This is a model on a frame. `parts` follow the table's columns: X, each W, then S."""

    outline: Layout  # with no terms yet
    keys: Keys
    outcomes: list[Field]  # for each good, or one of labels
    form: OutcomeForm
    parts: list[Part]
    drop: bool
    available: list[Field]  # for each good, or none
    offered: list[Field | None]  # for each choice of the menu; None for one that never is
    instruments: dict[str, Part]
    # A typical value of each field that is not always on offer, from the fitted frame.
    fillers: dict[Field, pd.Series] = dataclasses.field(default_factory=dict)

    @property
    def goods(self) -> tuple[str, ...]:
        return self.outline.goods

    @property
    def shared(self) -> bool:
        return self.outline.shared

    @property
    def offer_fields(self) -> list[Field]:
        return [*self.available, *filter(None, self.offered)]

    @property
    def instrument_fields(self) -> list[Field]:
        return [field for part in self.instruments.values() for field in part.all_fields]

    @property
    def regressor_fields(self) -> list[Field]:
        return [field for part in self.parts for field in part.all_fields]

    @property
    def key_fields(self) -> list[Field]:
        return [Field(name) for name in self.keys[:-1] if name is not None]

    @property
    def good_parts(self) -> list[Part]:
        return self.parts[: 1 if self.shared else len(self.goods)]

    def layout(self) -> Layout:
        """Add the names of the terms to the outline, once the formulas are fitted."""
        names = [part.formula.names for part in self.parts]
        n_own = len(self.good_parts)
        end = len(self.good_parts) + len(self.outline.bundles)
        return dataclasses.replace(
            self.outline,
            good_names=tuple(names[:n_own]) * (len(self.goods) // n_own),
            w_names=tuple(names[n_own:end]),
            s_names=sum(names[end:], ()),
        )

    def read(self, frame: Frame, fields: Iterable[Field]) -> Reading:
        """Return the values of `fields` on each occasion that has them all."""
        fields = list(dict.fromkeys([*fields, *self.offer_fields]))
        columns = {name: frame.column(name) for name in dict.fromkeys(f.name for f in fields)}
        filled = ~frame.blank_rows(next(iter(columns.values())).isna().to_numpy())
        if self.keys.good is None:
            grid = np.broadcast_to(
                np.arange(frame.n_rows)[:, None], (frame.n_rows, len(self.goods))
            )
            needed: dict[str, Any] = dict.fromkeys(columns, filled)
            unplaced = 0
        else:
            grid, needed, unplaced = self._long_rows(frame, fields, filled)
        if self.form is OutcomeForm.TICKS:
            for field in set(self.outcomes) & set(fields):
                columns[field.name] = from_ticks(columns[field.name])
        if self.available or self.offered:
            self._fill_unoffered(columns, fields, grid)
        if self.keys.counts in columns:
            filled &= ~_empty_cells(columns, self.keys.counts)
        absent = {
            name: incomplete_rows([columns[name]], self.drop, needed[name] & filled)
            for name in columns
        }
        lacking = np.any(list(absent.values()), 0)
        complete = ((grid >= 0) & (filled & ~lacking)[grid]).all(1)
        kept = grid[complete]
        is_wide = self.keys.good is None
        values = {
            field: columns[field.name].iloc[kept[:, field.good or 0]]
            if is_wide or field.good is not None
            else common_value(columns[field.name], kept)
            for field in fields
        }
        dropped = int(lacking.sum()) if is_wide else unplaced + int((grid[~complete] >= 0).sum())
        return Reading(values, grid, complete, dropped, [n for n in absent if absent[n].any()])

    def _fill_unoffered(
        self, columns: dict[str, pd.Series], fields: list[Field], grid: np.ndarray
    ) -> None:
        """Give typical values to what is not on offer and lacks them. An unavailable good gets them
        in any case, so that whatever it holds cannot matter.
        """

        def flags(field: Field) -> pd.Series:
            rows = grid.max(1) if field.good is None else grid[:, field.good]
            return columns[field.name].iloc[rows].astype(object).fillna(1)

        available, offered = self.offers({one: flags(one) for one in self.offer_fields}, len(grid))
        is_on = self.outline.on_offer(as_codes(available), offered)
        assert is_on is not None
        for index, is_off in enumerate(~is_on.T):
            is_good = index < len(self.goods)
            rows = grid[:, [index]] if is_good else grid
            hidden, shown = (part[part >= 0] for part in (rows[is_off], rows[~is_off]))
            lacking = rows[~available[:, index]] if is_good and available is not None else rows[:0]
            for field in self._own_fields(index) & set(fields):
                column = columns[field.name]
                if field not in self.fillers:
                    known = column.iloc[shown if len(shown) else hidden].dropna().sort_values()
                    self.fillers[field] = _median(known, columns.get(str(self.keys.counts)))
                blank = np.union1d(hidden[column.iloc[hidden].isna()], lacking[lacking >= 0])
                columns[field.name] = _filled(column, blank, self.fillers[field])
            if (
                is_good
                and self.form is OutcomeForm.TRUTHS
                and (outcome := self.outcomes[index]) in fields
            ):
                column = columns[outcome.name].astype(object)
                blank = hidden[column.iloc[hidden].isna()]
                columns[outcome.name] = _filled(column, blank, pd.Series([0], dtype=object))

    def _own_fields(self, index: int) -> set[Field]:
        """Return the fields of one index's regressors and instruments that nothing else uses."""
        own = set[Field]()
        others = set[Field]()
        for at, part in enumerate([*self.parts, *self.instruments.values()]):
            is_stacked = at >= len(self.parts) or (self.shared and at == 0)
            for fields in part.fields.values():
                for place, field in enumerate(fields):
                    owner = place if is_stacked else at + len(self.goods) - len(self.good_parts)
                    (own if owner == index else others).add(field)
        return {field for field in own - others if Field(field.name) not in others}

    def bought(self, values: Values) -> np.ndarray:
        """Return zeros and ones `(occasions, goods)`."""
        if self.form is OutcomeForm.LABELS:
            return from_labels(values[self.outcomes[0]], self.goods)
        return np.stack([outcomes(values[field]) for field in self.outcomes], 1)

    def offers(self, values: Values, count: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Tell which goods are available `(occasions, goods)`, and which choices are offered
        `(occasions, menu)`.
        """

        def table(fields: Sequence[Field | None]) -> np.ndarray | None:
            flags = [np.zeros(count) if one is None else outcomes(values[one]) for one in fields]
            return np.stack(flags, 1) == 1 if flags else None

        return table(self.available), table(self.offered)

    def _long_rows(
        self, frame: Frame, fields: list[Field], filled: np.ndarray
    ) -> tuple[np.ndarray, dict, int]:
        """Return the grid, the rows in which each column is needed, and the rows of no occasion."""
        good = frame.column(str(self.keys.good))
        names = good.astype(object).map(good_label, na_action="ignore")
        listed = (names.isin(self.goods) | names.isna()).to_numpy() & filled
        occasion = [frame.column(name) for name in (self.keys.id, self.keys.time) if name]
        grid, unplaced = long_rows(names, occasion, self.goods, listed, self.drop)
        needed: dict[str, Any] = {}
        for name, place in fields:
            rows = listed if place is None else (names == self.goods[place]).to_numpy()
            needed[name] = rows | needed.get(name, False)
        return grid, needed, unplaced


def _empty_cells(columns: dict[str, pd.Series], counts: str) -> np.ndarray:
    """Mark the rows that count nobody, and that lack a value or hold a level that nobody has."""
    is_nobody = (columns[counts] == 0).fillna(False).to_numpy(bool)
    is_odd = np.zeros(len(is_nobody), bool)
    for column in columns.values() if is_nobody.any() else ():
        is_number = pd.api.types.is_numeric_dtype(column)
        is_known = column.notna() if is_number else column.isin(column[~is_nobody].dropna())
        is_odd |= ~is_known.to_numpy()
    return is_nobody & is_odd


def _median(ordered: pd.Series, counts: pd.Series | None) -> pd.Series:
    """Return the middle one of some rows' values as a series, which is empty if they are."""
    each = 1 if counts is None else pd.to_numeric(counts[ordered.index], errors="coerce").fillna(0)
    through = np.cumsum(np.broadcast_to(each, len(ordered)))
    return ordered[through > through.max(initial=0) / 2][:1]


def _filled(column: pd.Series, rows: np.ndarray, filler: pd.Series) -> pd.Series:
    if not (len(rows) and len(filler)):
        return column
    if column.dtype != filler.dtype:
        are_numbers = all(map(pd.api.types.is_numeric_dtype, (column, filler)))
        column = column.astype(float if are_numbers else object)
        filler = filler.astype(float if are_numbers else object)
    column = column.copy()
    column.iloc[rows] = filler.iloc[0]
    return column


def weights_and_counts(values: Values, keys: Keys, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Read the weights and the counts, which are ones where there is no such column."""

    def numbers(role: str, checked: Callable[[np.ndarray, str], np.ndarray]) -> np.ndarray:
        if (name := getattr(keys, role)) is None or Field(name) not in values:
            return np.ones(count)
        column = regressor(values[Field(name)], as_category=False)
        subject = f"The {role} column {name!r}"
        if column.dtype != float:
            raise DataError(f"{subject} holds {column.iloc[0]!r}. Convert it to numbers.")
        return checked(column.to_numpy(), subject)

    return numbers("weights", checked_weights), numbers("counts", checked_counts)
