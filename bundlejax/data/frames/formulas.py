"""From a formula and its columns to a matrix of regressors."""

import graphlib
import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from ..._errors import DataError, warn
from .columns import as_levels, is_name, levels_of, normalised, own_values, regressor
from .formula_algebra import lost_terms
from .formula_parser import as_written, terms_of
from .formula_text import FormulaText, Use

_EXAMPLES = 4


class Formula:
    """A formula, with what it has learned of the fitted data.

    Attributes:
        variables: The columns that it uses, in order of appearance.
        names: Those of its terms, once it is fitted.
    """

    def __init__(
        self, text: Any, role: str, known: Sequence[str], caller: Mapping[str, Any]
    ) -> None:
        self.text, self.role = _as_text(text, role, known), role
        self.names: tuple[str, ...] = ()
        self._fitted: dict[str, pd.Series] = {}  # by alias: its levels, or else a few values
        self._state: Any = None
        self._is_by_row = False
        self._examples: tuple[pd.DataFrame, np.ndarray] | None = None
        try:
            self._parsed = FormulaText(self.text, known, caller)
            is_sum = not any(token in ("~", "|") for _, token in self._parsed.tokens)
            terms = terms_of(self._parsed.aliased) if is_sum else []
            lost = list(lost_terms(self._parsed)) if is_sum else []
        except (SyntaxError, formulaic.errors.FormulaicError) as error:
            raise self._unreadable(str(error)) from error
        self.variables = self._parsed.variables
        if not terms or not self.variables:
            advice = " ".join(lost) or 'It must be a sum of columns, such as "price + display".'
            raise DataError(f"{role}={self.text!r} has no regressors. {advice}")
        for message in lost:
            warn(f"In {role}={self.text!r}, {message}")

    def fit(self, columns: dict[str, list[pd.Series]]) -> np.ndarray:
        """The regressors, with each variable's columns stacked end to end.

        The formula keeps what it learns of them, such as means, knots and levels.
        """
        table = {}
        for alias, (use, name) in self._parsed.uses().items():
            given = columns[name]
            if use is Use.RAW:
                column = _stacked_as_given(given)
            else:
                column = _stacked(
                    [regressor(c, as_category=use is not Use.VALUE) for c in given], given
                )
                if isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() < 2:
                    raise DataError(
                        f"The regressor {name!r} is constant at {column.iloc[0]!r}. Remove it."
                    )
            has_levels = use is Use.LEVELS or not pd.api.types.is_numeric_dtype(column)
            self._fitted[alias] = column.drop_duplicates() if has_levels else column.iloc[:1]
            table[alias] = column
        frame = pd.DataFrame(table)
        values = self._evaluated(frame)
        rows = np.unique(np.linspace(0, len(frame) - 1, _EXAMPLES).astype(int))
        self._examples = frame.iloc[rows], values[rows]
        return self._defined(values, columns)

    def apply(self, columns: dict[str, list[pd.Series]]) -> np.ndarray:
        """The regressors of other rows, under the state that `fit` learned."""
        self._check_by_row()
        table = {
            alias: pd.concat(
                [_as_fitted(c, self._fitted[alias], use) for c in columns[name]], ignore_index=True
            )
            for alias, (use, name) in self._parsed.uses().items()
        }
        return self._defined(self._evaluated(pd.DataFrame(table)), columns)

    def _evaluated(self, table: pd.DataFrame) -> np.ndarray:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                if self._state is None:
                    # With an intercept, formulaic leaves out a reference level. It goes below.
                    terms = ["1", *terms_of(self._parsed.aliased)]
                    built = as_written(terms).get_model_matrix(
                        table, na_action="ignore", context=self._parsed.context
                    )
                    self._state = built.model_spec
                    self.names = tuple(self._parsed.restored(str(n)) for n in built.columns[1:])
                else:
                    built = self._state.get_model_matrix(table, context=self._parsed.context)
            return np.asarray(built, float)[:, 1:]
        except Exception as error:  # A formula runs the user's own expressions.
            raise self._unreadable(self._parsed.restored(str(error))) from error

    def _unreadable(self, reason: str) -> DataError:
        remedy = (
            "Keep new values to the levels and the range of the fitted data."
            if self._examples
            else "Check its syntax, and put backticks around unusual names."
        )
        first_line = reason.partition("\n")[0]
        return DataError(f"{self.role}={self.text!r} cannot be evaluated: {first_line} {remedy}")

    def _check_by_row(self) -> None:
        """Refuse a term such as `I(x - np.mean(x))`, which would take a new mean on new rows."""
        if self._is_by_row:
            return
        assert self._examples is not None
        table, values = self._examples
        alone = np.vstack([self._evaluated(table.iloc[[row]]) for row in range(len(table))])
        same = np.isclose(alone, values, 1e-6, 1e-9 * np.abs(values).max(0)).all(0)
        if not same.all():
            raise DataError(
                f"The term {self.names[same.argmin()]!r} depends on other rows than its own, so it "
                "cannot be carried to changed data. Use center() or scale(), which remember the "
                "fitted values, or write the constant out."
            )
        self._is_by_row = True

    def _defined(self, values: np.ndarray, columns: dict) -> np.ndarray:
        if len(offenders := np.argwhere(~np.isfinite(values))):
            row, term = offenders[0]
            raise DataError(self._undefined(term, values[row, term], row, columns))
        return values

    def _undefined(self, term: int, value: float, row: int, columns: dict) -> str:
        uses, sources = self._parsed.uses(self._state.column_names[term + 1]), []
        for name in dict.fromkeys(name for _, name in uses.values()):
            part, place = divmod(row, len(columns[name][0]))
            column = columns[name][part]
            sources.append(f"{column.name!r} is {column.iloc[place]} in row {column.index[place]}")
        example = ", such as np.log1p" if "log" in self.names[term] else ""
        return (
            f"{self.names[term]} is {value} where {' and '.join(sources)}. Correct or drop such "
            f"rows, or use a transform that is defined there{example}."
        )


def _as_text(given: Any, role: str, known: Sequence[str]) -> str:
    if not isinstance(given, str):
        is_listed = isinstance(given, Iterable) and not isinstance(given, Mapping | set | frozenset)
        parts = list(given) if is_listed else [None]
        if not all(isinstance(p, str) or (is_name(p) and normalised(p) in known) for p in parts):
            raise DataError(
                f'{role} must be a formula such as "log(price) + display", or a list of column '
                f"names, and it is of type {type(given).__name__}. Put any values in the frame, "
                "and give their column's name."
            )
        given = " + ".join(f"`{p}`" if p in known else p for p in map(normalised, parts))
    return normalised(given).removeprefix("~")


def _as_fitted(column: pd.Series, fitted: pd.Series, use: Use) -> pd.Series:
    """A new column in the type of the `fitted` values."""
    is_numeric = pd.api.types.is_numeric_dtype
    if use is Use.RAW and not is_numeric(fitted) and is_numeric(column):
        # An effect sets a column of yes and no to 1 and 0.
        column = column.map(dict(zip(regressor(fitted, as_category=False), fitted, strict=True)))
    if use is Use.LEVELS or isinstance(fitted.dtype, pd.CategoricalDtype):
        return as_levels(column, pd.Index(fitted.to_numpy(object))).astype(fitted.dtype)
    if not is_numeric(fitted):
        return own_values(column)
    numbers = regressor(column, as_category=False)
    if numbers.dtype != float:
        raise DataError(
            f"The column {column.name!r} holds {column.iloc[0]!r}, and held numbers in the "
            "fitted data. Convert it."
        )
    narrowed = numbers.astype(fitted.dtype)
    return narrowed if (narrowed == numbers).all() else numbers


def _stacked_as_given(given: list[pd.Series]) -> pd.Series:
    if any(isinstance(column.dtype, pd.CategoricalDtype) for column in given):
        return _stacked(list(map(levels_of, given)), given)
    return pd.concat(list(map(own_values, given)), ignore_index=True)


def _stacked(parts: list[pd.Series], given: list[pd.Series]) -> pd.Series:
    """The goods' columns as one, so that they share levels and transforms."""
    categorical = [isinstance(part.dtype, pd.CategoricalDtype) for part in parts]
    if not any(categorical):
        return pd.concat(parts, ignore_index=True)
    if not all(categorical):
        text, number = parts[categorical.index(True)], parts[categorical.index(False)]
        raise DataError(
            f"The column {text.name!r} holds text such as {text.iloc[0]!r}, while {number.name!r} "
            "holds numbers. Give them one type."
        )
    values = np.concatenate([part.to_numpy(object) for part in parts])
    levels = _merged_order(given, {level for part in parts for level in part.cat.categories})
    stacked = pd.Categorical(values, levels, ordered=all(part.cat.ordered for part in parts))
    return levels_of(
        pd.Series(stacked, np.concatenate([p.index for p in parts]), name=given[0].name)
    ).reset_index(drop=True)


def _merged_order(given: list[pd.Series], in_use: set[Any]) -> list[Any]:
    """The levels in use, in the order that the categoricals declare and otherwise sorted."""
    sorter: graphlib.TopologicalSorter = graphlib.TopologicalSorter(dict.fromkeys(in_use, ()))
    for column in given:
        if isinstance(column.dtype, pd.CategoricalDtype):
            for earlier, later in itertools.pairwise(column.cat.categories):
                sorter.add(later, earlier)

    def in_order(levels: Iterable[Any]) -> list[Any]:
        return sorted(levels, key=lambda level: (type(level).__name__, level))

    try:
        sorter.prepare()
    except graphlib.CycleError:
        names = " and ".join(repr(column.name) for column in given)
        warn(
            f"The columns {names} order their levels differently, so the levels are sorted instead."
        )
        return in_order(in_use)
    order: list[Any] = []
    ready: list[Any] = []
    while ready := in_order([*ready[1:], *sorter.get_ready()]):
        order.append(ready[0])
        sorter.done(ready[0])
    return [level for level in order if level in in_use]
