"""Which columns of a frame a model reads, and the formulas that turn them into regressors."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from ...model.choices import Bundle
from ...model.layout import Layout
from ..checks import check_goods, sorted_bundles
from .columns import labels
from .formula_parser import TRANSFORMS
from .formulas import Formula
from .frame import Frame, normalised
from .occasions import common_value, good_label, incomplete_rows, long_rows, stems, wide_columns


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
        fields = list(dict.fromkeys(fields))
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


def specify(
    frame: Frame,
    goods: Any,
    y: Any,
    x: Any,
    w: Any,
    s: Any,
    keys: Keys,
    drop: bool,
    caller: Mapping[str, Any],
) -> Specification:
    """Read the arguments of `from_frame`, whose `caller` has these variables."""
    roles = keys._asdict().items()
    keys = Keys(*(None if name is None else frame.require(name, role) for role, name in roles))
    goods = _goods(frame, goods, keys)
    known = frame.names + ([] if keys.good else stems(frame, goods))

    def formula_of(text: Any, role: str) -> Formula:
        # A caller's array with a value for each row is a column, so that rows are dropped alike.
        for name in _free_names(text) if isinstance(text, str) else ():
            shape = getattr(caller.get(name), "shape", None)
            is_array = isinstance(shape, tuple) and shape[:1] == (frame.n_rows,)
            if is_array and not any(name in re.findall(r"\w+", column) for column in known):
                frame.add(name, caller[name])
                known.append(name)
        return Formula(text, role, known, caller)

    def per_good(name: str, role: str, among: tuple[str, ...]) -> list[Field]:
        if keys.good is None:
            return list(map(Field, wide_columns(frame, normalised(name), among, role)))
        return [Field(frame.require(name, role), goods.index(good)) for good in among]

    def of_goods(text: Any, among: tuple[str, ...]) -> Part:
        formula = formula_of(text, "x")
        return Part(formula, {name: per_good(name, "x", among) for name in formula.variables})

    def of_occasions(text: Any, role: str) -> Part:
        formula = formula_of(text, role)
        return Part(formula, {v: [Field(frame.require(v, role))] for v in formula.variables})

    if isinstance(y, str):
        outcomes = per_good(y, "y", goods)
    elif (
        not isinstance(y, Iterable)
        or getattr(y, "dtype", np.dtype(object)).kind in "biuf"
        or getattr(y, "ndim", 1) > 1
    ):
        raise DataError(
            f"y must be a name, or a list of one column name for each good, and it is of type "
            f"{type(y).__name__}. Put the outcomes in the frame, or use from_arrays."
        )
    else:
        outcomes = [
            Field(frame.require(n, "y"), at if keys.good else None) for at, n in enumerate(y)
        ]
    if len(outcomes) != len(goods):
        raise DataError(
            f"y lists {len(outcomes)} columns for {len(goods)} goods. Give one for each."
        )
    shared, bundles = not isinstance(x, Mapping), _bundles(w, goods)
    if _is_empty(x):
        raise DataError(
            "x is empty, and the model needs a regressor that is specific to each good, such as "
            'its price: pass x="price". Variables of the agent alone belong in s.'
        )
    if shared:
        parts = [of_goods(x, goods)]
    else:
        parts = [of_goods(text, (good,)) for good, text in _by_good(x, goods).items()]
    parts += [of_occasions(text, "w") for text in bundles.values()]
    parts += [] if _is_empty(s) else [of_occasions(s, "s")]
    return Specification(goods, keys, outcomes, parts, shared, tuple(bundles), drop)


def _free_names(text: str) -> list[str]:
    """The names in a formula, but for keywords, attributes, functions and quoted words."""
    unquoted = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", " ", text)
    names = re.findall(r"(?<![\w.])[^\W\d]\w*(?!\w|\s*\(|\s*=(?!=))", unquoted)
    return [name for name in names if name not in TRANSFORMS]


def _is_empty(terms: Any) -> bool:
    return terms is None or (isinstance(terms, Sized) and len(terms) == 0)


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


def _by_good(x: Mapping, goods: tuple[str, ...]) -> dict[str, Any]:
    """Each good's formula, in the order of `goods`."""
    given = {good_label(good): text for good, text in x.items()}
    if strays := [name for name in given if name not in goods]:
        name = strays[0]
        raise DataError(
            f"x has the key {name!r}, which is not a good.{suggestion(name, goods)} "
            f"Use each of {list(goods)} once."
        )
    if len(given) < len(x):
        raise DataError("x lists a good twice. Keep one entry.")
    for good in goods:
        if _is_empty(given.get(good)):
            raise DataError(
                f"x has no regressors for the good {good!r}. Give each good at least one of its "
                "own, such as its price."
            )
    return {good: given[good] for good in goods}


def _bundles(w: Any, goods: tuple[str, ...]) -> dict[Bundle, Any]:
    if _is_empty(w):
        return {}
    if isinstance(w, Mapping):
        named = (
            (tuple(map(good_label, k)) if isinstance(k, tuple) else k, None if _is_empty(v) else v)
            for k, v in w.items()
        )
        return sorted_bundles(named, goods)
    if len(goods) > 2:
        raise DataError(
            f"With {len(goods)} goods, w must say which bundle it belongs to. Pass a dict such as "
            f"{{{goods[:2]!r}: {w!r}}}."
        )
    return {(0, 1): w}
