"""Which columns of a frame a model reads, and the formulas that turn them into regressors."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...model.choices import Bundle
from ...model.layout import Layout
from .columns import outcomes
from .formulas import Formula
from .frame import Frame
from .occasions import common_value, good_label, incomplete_rows, long_rows


class Keys(NamedTuple):
    """Names of the columns that are not regressors, or None."""

    id: str | None
    time: str | None
    cluster: str | None
    weights: str | None
    good: str | None


class Field(NamedTuple):
    """A value for each occasion: a column, and in a long frame the good whose row holds it."""

    name: str
    good: int | None = None


Values = Mapping[Field, pd.Series]


class Part(NamedTuple):
    """A formula, and for each of its variables a field for each good that it is applied to."""

    formula: Formula
    fields: dict[str, list[Field]]

    @property
    def all_fields(self) -> list[Field]:
        return [field for fields in self.fields.values() for field in fields]

    def fit(self, values: Values) -> np.ndarray:
        """`(occasions, goods * terms)` regressors, with which the formula learns its state."""
        return self._side_by_side(self.formula.fit, values)

    def apply(self, values: Values) -> np.ndarray:
        return self._side_by_side(self.formula.apply, values)

    def _side_by_side(self, evaluate: Callable, values: Values) -> np.ndarray:
        columns = {name: [values[f] for f in fields] for name, fields in self.fields.items()}
        return np.hstack(np.split(evaluate(columns), len(next(iter(columns.values())))))


class Occasions(NamedTuple):
    """A frame's choice occasions. `values` holds the complete ones."""

    values: dict[Field, pd.Series]
    grid: np.ndarray  # (occasions, goods) rows of the frame, or -1
    complete: np.ndarray  # (occasions,)
    dropped: int  # rows of the frame
    lacking: list[str]  # the columns with missing values


@dataclasses.dataclass(frozen=True)
class Specification:
    """A model on a frame. `parts` are in the order of the table's columns: X, each W, then S."""

    goods: tuple[str, ...]
    keys: Keys
    outcomes: list[Field]
    parts: list[Part]
    shared: bool
    bundles: tuple[Bundle, ...]
    drop: bool
    available: list[Field]  # for each good, or none
    instruments: dict[str, Part]

    @property
    def regressor_fields(self) -> list[Field]:
        return [field for part in self.parts for field in part.all_fields]

    @property
    def key_fields(self) -> list[Field]:
        return [Field(name) for name in self.keys[:4] if name is not None]

    @property
    def good_parts(self) -> list[Part]:
        return self.parts[: 1 if self.shared else len(self.goods)]

    def layout(self) -> Layout:
        """The names of the terms, once the formulas are fitted."""
        names = [part.formula.names for part in self.parts]
        n_own, end = len(self.good_parts), len(self.good_parts) + len(self.bundles)
        return Layout(
            goods=self.goods,
            good_names=tuple(names[:n_own]) * (len(self.goods) // n_own),
            shared=self.shared,
            bundles=self.bundles,
            w_names=tuple(names[n_own:end]),
            s_names=sum(names[end:], ()),
        )

    def read(self, frame: Frame, fields: Iterable[Field]) -> Occasions:
        """The values of `fields` on each occasion that has them all."""
        fields = list(dict.fromkeys([*fields, *self.available]))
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
        self._fill_unavailable(columns, fields, grid)
        absent = {
            name: incomplete_rows([columns[name]], self.drop, needed[name]) for name in columns
        }
        lacking = np.any(list(absent.values()), 0)
        complete = ((grid >= 0) & (filled & ~lacking)[grid]).all(1)
        kept, is_wide = grid[complete], self.keys.good is None
        values = {
            field: columns[field.name].iloc[kept[:, field.good or 0]]
            if is_wide or field.good is not None
            else common_value(columns[field.name], kept)
            for field in fields
        }
        dropped = int(lacking.sum()) if is_wide else unplaced + int((grid[~complete] >= 0).sum())
        return Occasions(values, grid, complete, dropped, [n for n in absent if absent[n].any()])

    def _fill_unavailable(
        self, columns: dict[str, pd.Series], fields: list[Field], grid: np.ndarray
    ) -> None:
        """Where a good is not on offer, give its own columns typical values, so that whatever
        they hold there cannot matter.
        """
        for good, offered in enumerate(self.available):
            rows = grid[:, good][grid[:, good] >= 0]
            rows = rows[columns[offered.name].iloc[rows].notna()]
            is_on = outcomes(columns[offered.name].iloc[rows]) == 1
            for field in self._own_fields(good) & set(fields):
                column = columns[field.name] = columns[field.name].copy()
                known = column.iloc[rows[is_on] if is_on.any() else rows].dropna().sort_values()
                if len(known):
                    column.iloc[rows[~is_on]] = known.iloc[len(known) // 2]
            if (outcome := self.outcomes[good]) in fields:
                column = columns[outcome.name] = columns[outcome.name].astype(object)
                column.iloc[rows[~is_on & column.iloc[rows].isna().to_numpy()]] = 0

    def _own_fields(self, good: int) -> set[Field]:
        """Those of one good's regressors and instruments that nothing else uses."""
        own, others = set[Field](), set[Field]()
        for at, part in enumerate([*self.parts, *self.instruments.values()]):
            for place, field in (
                pair for fields in part.fields.values() for pair in enumerate(fields)
            ):
                is_stacked = at >= len(self.parts) or (self.shared and at == 0)
                owner = place if is_stacked else at if at < len(self.good_parts) else None
                (own if owner == good else others).add(field)
        return {field for field in own - others if Field(field.name) not in others}

    def offered(self, found: Occasions) -> np.ndarray | None:
        """`(occasions, goods)`."""
        if not self.available:
            return None
        return np.stack([outcomes(found.values[field]) for field in self.available], 1) == 1

    def _long_rows(
        self, frame: Frame, fields: list[Field], filled: np.ndarray
    ) -> tuple[np.ndarray, dict, int]:
        """The grid, the rows in which each column is needed, and the rows of no occasion."""
        good = frame.column(str(self.keys.good))
        names = good.astype(object).map(good_label, na_action="ignore")
        listed = (names.isin(self.goods) | names.isna()).to_numpy() & filled
        occasion = [frame.column(name) for name in (self.keys.id, self.keys.time) if name]
        grid, unplaced = long_rows(good, occasion, self.goods, listed, self.drop)
        needed: dict[str, Any] = {}
        for name, place in fields:
            rows = listed if place is None else (names == self.goods[place]).to_numpy()
            needed[name] = rows | needed.get(name, False)
        return grid, needed, unplaced
