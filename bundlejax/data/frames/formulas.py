"""From a formula and its columns to a matrix of regressors."""

import graphlib
import itertools
import math
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from ..._errors import DataError, warn
from ...model.names import clean_name
from .columns import as_levels, is_yes_or_no, levels_of, outcomes, own_values, regressor
from .formula_text import (
    FormulaText,
    Use,
    as_written,
    lost_terms,
    operations,
    parsed_terms,
    slashes,
)
from .frame import is_name


def as_fitted(column: pd.Series, fitted: pd.Series, use: Use) -> pd.Series:
    """Return a new column in the type of the `fitted` values."""
    is_numeric = pd.api.types.is_numeric_dtype
    if use is not Use.VALUE and is_numeric(column) and is_yes_or_no(fitted):
        # An effect sets a column of yes and no to 1 and 0.
        column = column.map(dict(zip(outcomes(fitted), fitted, strict=True)))
    if use is Use.LEVELS or isinstance(fitted.dtype, pd.CategoricalDtype):
        return as_levels(column, pd.Index(fitted.to_numpy(object))).astype(fitted.dtype)
    if pd.api.types.is_datetime64_any_dtype(fitted):
        return pd.to_datetime(column)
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


def stacked_columns(given: list[pd.Series], use: Use) -> pd.Series:
    """Stack the goods' columns as one, so that they share levels and transforms."""
    if use is Use.RAW:
        has_levels = any(isinstance(column.dtype, pd.CategoricalDtype) for column in given)
        parts = list(map(levels_of if has_levels else own_values, given))
    else:
        parts = [regressor(column, as_category=use is not Use.VALUE) for column in given]
        is_text = all(isinstance(column.iloc[0], str) for column in given)
        if is_text and len({part.dtype == float for part in parts}) > 1:
            # One good holds only yes and no, and another has a third answer.
            parts = list(map(levels_of, given))
    categorical = [isinstance(part.dtype, pd.CategoricalDtype) for part in parts]
    if not any(categorical):
        return pd.concat(parts, ignore_index=True)
    if not all(categorical):
        text = parts[categorical.index(True)]
        number = parts[categorical.index(False)]
        raise DataError(
            f"The column {text.name!r} holds text such as {text.iloc[0]!r}, while {number.name!r} "
            "holds numbers. Give them one type."
        )
    values = np.concatenate([part.to_numpy(object) for part in parts])
    levels = _merged_order(given, {level for part in parts for level in part.cat.categories})
    joined = pd.Categorical(values, levels, ordered=all(part.cat.ordered for part in parts))
    labels = np.concatenate([part.index for part in parts])
    return levels_of(pd.Series(joined, labels, name=given[0].name)).reset_index(drop=True)


def _merged_order(given: list[pd.Series], in_use: set[Any]) -> list[Any]:
    """Return the levels in use, in the order that the categoricals declare and otherwise sorted."""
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


MOST_TERMS = 2000
_MOST_DUMMY_CELLS = 2**29
# Larger counts shrink in proportion, which moves a mean or a knot by next to nothing.
_MOST_REPEATED = 2**20
# Two threads that each restore the warning filters would leave one set of changes behind.
_filtering = threading.RLock()


class Formula:
    """A formula keeps what it has learned of the fitted data, and applies that to new rows.

    Attributes
    ----------
    variables
        The columns that it uses, in order of appearance.
    irregular
        Those in which a term may jump, or have no finite slope.
    names
        Those of its terms, once it is fitted.
    """

    def __init__(
        self, text: Any, role: str, known: Sequence[str], caller: Mapping[str, Any]
    ) -> None:
        parts = _as_parts(text, role, known)
        self.text = " + ".join(parts)
        self.role = role
        self.names: tuple[str, ...] = ()
        self._fitted: dict[str, pd.Series] = {}  # by alias: its levels, or else a few values
        self._state: Any = None
        self._is_fitted = False
        self._witness: tuple[pd.DataFrame, np.ndarray] | None = None  # some rows, and their terms
        self._by_other_rows: str | None = None  # a term that depends on them
        try:
            self._parsed = FormulaText(parts, known, caller)
            aliased = self._parsed.aliased
            is_sum = not any(operations(aliased, "~", "|"))
            terms = parsed_terms(aliased) if is_sum else []
            lost = list(map(self._parsed.restored, lost_terms(aliased)))
        except (SyntaxError, formulaic.errors.FormulaicError) as error:
            raise self._unreadable(str(error)) from error
        self.variables = self._variables_in(aliased)
        self.irregular = self._parsed.irregular
        if not terms or not self.variables:
            advice = " ".join(lost) or 'It must be a sum of columns, such as "price + display".'
            raise DataError(f"{role}={self.text!r} has no regressors. {advice}")
        for message in lost:
            warn(f"In {role}={self.text!r}, {message}")

    def _variables_in(self, aliased: str) -> list[str]:
        return list(dict.fromkeys(name for _, name in self._parsed.uses(aliased).values()))

    def fit(self, columns: dict[str, list[pd.Series]], counts: np.ndarray) -> np.ndarray:
        """Return the regressors, with each variable's columns stacked end to end.

        The formula keeps what it learns of them, such as means, knots and levels. It learns
        from each row as often as `counts` `(rows,)` says.
        """
        table = {}
        for alias, (use, name) in self._parsed.uses().items():
            column = stacked_columns(columns[name], use)
            if use is not Use.RAW and column.dtype == "category" and column.nunique() < 2:
                raise DataError(
                    f"The regressor {name!r} is constant at {column.iloc[0]!r}. Remove it."
                )
            has_levels = use is Use.LEVELS or not pd.api.types.is_numeric_dtype(column)
            self._fitted[alias] = column.drop_duplicates() if has_levels else column.iloc[:1]
            table[alias] = column
        frame = pd.DataFrame(table)
        self._refuse_many_levels(frame)
        values = self._defined(frame, columns)
        summarises = self._parsed.summaries or any(self._state.transform_state.values())
        if summarises and (counts != 1).any():
            values = self._learned_from_repeats(frame, np.resize(counts, len(frame)))
        self._is_fitted = True

        def is_number(factor: str) -> bool:
            uses = self._parsed.uses(factor).items()
            return all(
                use is Use.VALUE and frame[alias].dtype == float and frame[alias].nunique() > 2
                for alias, (use, _) in uses
            )

        for message in slashes(self._parsed.aliased, is_number):
            warn(f"In {self.role}={self.text!r}, {self._parsed.restored(message)}")
        if any(map(callable, self._parsed.context.values())):
            rows = np.unique([values.argmin(0), values.argmax(0)])
            self._witness = frame.iloc[rows], values[rows]
        if self._parsed.summaries:
            self._by_other_rows = self._parsed.summaries[0]
        elif self.irregular:
            self._by_other_rows = self._term_by_other_rows(frame, values)
        return values

    def _learned_from_repeats(self, table: pd.DataFrame, counts: np.ndarray) -> np.ndarray:
        """Return the regressors of the rows, as they are in a table that repeats each `counts`
        times.
        """
        share = min(1, max(_MOST_REPEATED, 8 * len(table)) / counts.sum())
        repeats = np.maximum(np.round(share * counts), counts > 0).astype(int)
        rows = np.repeat(np.arange(len(table)), repeats)
        self._state = None
        repeated = self._evaluated(table.iloc[rows]).to_numpy()
        if not self._parsed.summaries:
            return self._evaluated(table).to_numpy()
        # A row that counts nobody takes a neighbour's values, which nothing reads.
        return repeated[np.minimum(np.cumsum(repeats) - repeats, len(rows) - 1)]

    def _refuse_many_levels(self, table: pd.DataFrame) -> None:
        """Refuse a category with too many levels, before its dummies are made."""
        uses = self._parsed.uses()
        levels = {
            alias: len(self._fitted[alias]) if use is not Use.RAW else 1
            for alias, (use, _) in uses.items()
        }
        by_term = [
            math.prod(levels[alias] for alias in self._parsed.uses(str(term)))
            for term in parsed_terms(self._parsed.aliased)
        ]
        most = min(MOST_TERMS, max(_MOST_DUMMY_CELLS // len(table), 64))
        if sum(by_term) > most and max(levels.values()) > 1:
            alias = max(levels, key=levels.__getitem__)
            raise DataError(
                f"The column {uses[alias][1]!r} has {levels[alias]:,} levels, so {self.role}="
                f"{self.text!r} makes about {sum(by_term):,} dummies, and the limit for "
                f"{len(table):,} rows is {most:,}. Merge rare levels, or use the column as "
                "cluster=, or as a panel's id=."
            )

    def term_variables(self, term: int) -> list[str]:
        return self._variables_in(self._state.column_names[term + 1])

    def apply(self, columns: dict[str, list[pd.Series]]) -> np.ndarray:
        """Return the regressors of other rows, under the state that `fit` learned."""
        if self._by_other_rows is not None:
            raise DataError(
                f"The term {self._by_other_rows!r} depends on other rows than its own, so it "
                "cannot be carried to changed data. Use center() or scale(), which remember the "
                "fitted values, write the constant out, or make the term a column."
            )
        if self._witness is not None and not np.allclose(
            self._evaluated(self._witness[0]), self._witness[1]
        ):
            raise DataError(
                f"{self.role}={self.text!r} gives other values than when it was fitted: one of "
                f"{list(self._parsed.context)} has changed. Restore it, or build the data again."
            )
        table = {
            alias: pd.concat(
                [as_fitted(c, self._fitted[alias], use) for c in columns[name]], ignore_index=True
            )
            for alias, (use, name) in self._parsed.uses().items()
        }
        return self._defined(pd.DataFrame(table), columns)

    def _evaluated(self, table: pd.DataFrame, na_action: str = "ignore") -> pd.DataFrame:
        """Return the terms `(rows, terms)`. The first call learns the state of the transforms."""
        table = table.reset_index(drop=True)
        try:
            with _filtering, np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                if self._state is None:
                    # With an intercept, formulaic leaves out a reference level. It goes below.
                    terms = ["1", *parsed_terms(self._parsed.aliased)]
                    built = as_written(terms).get_model_matrix(
                        table, na_action="ignore", context=self._parsed.context
                    )
                    self._state = built.model_spec
                    self.names = tuple(self._parsed.restored(str(n)) for n in built.columns[1:])
                else:
                    built = self._state.get_model_matrix(
                        table, context=self._parsed.context, na_action=na_action
                    )
            return pd.DataFrame(np.asarray(built, float)[:, 1:], built.index)
        except MemoryError as error:
            raise DataError(
                f"{self.role}={self.text!r} makes more dummies than fit in memory for "
                f"{len(table):,} rows. Merge rare levels."
            ) from error
        except Exception as error:  # A formula runs the user's own expressions.
            raise self._unreadable(self._parsed.restored(str(error))) from error

    def _unreadable(self, reason: str) -> DataError:
        remedy = (
            "Keep new values to the levels and the range of the fitted data."
            if self._is_fitted
            else "Check its syntax, and put backticks around unusual names."
        )
        first_line = reason.partition("\n")[0]
        return DataError(f"{self.role}={self.text!r} cannot be evaluated: {first_line} {remedy}")

    def _term_by_other_rows(self, table: pd.DataFrame, values: np.ndarray) -> str | None:
        """Name a term whose values change among other rows.

        It is tried on each half of the table, split at each variable's median and read backwards,
        and alone on the rows where a term is least or greatest.
        """
        subsets = [np.array([row]) for row in np.unique([values.argmin(0), values.argmax(0)])]
        for alias, (_, name) in self._parsed.uses().items():
            if name in self.irregular:
                order = np.argsort(pd.factorize(table[alias], sort=True)[0])
                subsets += np.array_split(order[::-1], 2)
        for rows in subsets:
            try:
                apart = self._evaluated(table.iloc[rows]).to_numpy()
            except DataError:
                return self.text
            same = np.isclose(apart, values[rows], 1e-6, 1e-9 * np.abs(values).max(0)).all(0)
            if not same.all():
                return self.names[same.argmin()]
        return None

    def _defined(self, table: pd.DataFrame, columns: dict[str, list[pd.Series]]) -> np.ndarray:
        """Return the regressors, and refuse any that lacks a value."""
        values = self._evaluated(table).to_numpy()
        if not np.isfinite(values).all():
            row, term = np.argwhere(~np.isfinite(values))[0]
            example = ", such as np.log1p" if "log" in self.names[term] else ""
            raise DataError(
                f"{self.names[term]} is {values[row, term]} where "
                f"{_located(self.term_variables(term), row, columns)}. Correct or drop such rows, "
                f"or use a transform that is defined there{example}."
            )
        # Dummies would code a category with no value as the reference level.
        if self.irregular and len(
            absent := table.index.difference(self._evaluated(table, "drop").index)
        ):
            names = [name for name in self.variables if name in self.irregular]
            raise DataError(
                f"{self.role}={self.text!r} leaves a category missing in {len(absent):,} rows, "
                f"first where {_located(names, absent[0], columns)}. Let its bins or its mapping "
                'cover every value, or make it a column and pass missing="drop".'
            )
        return values


def _located(names: list[str], row: int, columns: dict[str, list[pd.Series]]) -> str:
    """Describe the values of these variables in a row of the stacked columns."""
    sources = []
    for name in names:
        part, place = divmod(row, len(columns[name][0]))
        column = columns[name][part]
        sources.append(f"{column.name!r} is {column.iloc[place]} in row {column.index[place]}")
    return " and ".join(sources)


def _as_parts(given: Any, role: str, known: Sequence[str]) -> list[str]:
    if not isinstance(given, str):
        is_listed = isinstance(given, Iterable) and not isinstance(given, Mapping | set | frozenset)
        parts = list(given) if is_listed else [None]
        if not all(isinstance(p, str) or (is_name(p) and clean_name(p) in known) for p in parts):
            raise DataError(
                f'{role} must be a formula such as "log(price) + display", or a list of column '
                f"names, and it is of type {type(given).__name__}. Put any values in the frame, "
                "and give their column's name."
            )
        return list(map(clean_name, parts))
    return [clean_name(given).removeprefix("~")]
