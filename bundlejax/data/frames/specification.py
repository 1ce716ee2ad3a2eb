"""Which columns of a frame a model reads, and the formulas that turn them into regressors."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError
from ...model.layout import Layout
from ...model.names import good_label
from ..checks import checked_counts, checked_weights
from ..choice_sets import as_codes
from .columns import outcomes, regressor
from .formulas import Formula
from .frame import Frame
from .occasions import common_value, incomplete_rows, long_rows
from .outcomes import OutcomeForm, from_labels, from_ticks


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
