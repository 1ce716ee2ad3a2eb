"""From a formula and its columns to a matrix of regressors."""

import keyword
import re
import warnings
from collections.abc import Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from .._errors import DataError
from .columns import as_levels, normalised, regressor

_TOKENS = r"""`(?P<quoted>[^`]+)`|"[^"]*"|'[^']*'|{known}(?<![\w.])(?P<word>[^\W\d][\w.]*)"""
_EXAMPLES = 4
_NOT_COLUMNS = ("np.", "contr.")


class Formula:
    """A formula whose variables are replaced by plain aliases, so that any name will do.

    Attributes:
        variables: The names that it uses, in order of appearance.
        names: Those of its terms, once it is fitted.
    """

    def __init__(self, text: str | Sequence[str], role: str, known: Sequence[str]) -> None:
        if not isinstance(text, str):
            text = " + ".join(f"`{part}`" if part in known else str(part) for part in text)
        self.text, self.role = normalised(text).removeprefix("~"), role
        self.variables: list[str] = []
        self.names: tuple[str, ...] = ()
        self._levels: dict[str, pd.Series] = {}
        self._state: Any = None
        self._is_by_row = False
        self._examples: tuple[pd.DataFrame, np.ndarray] | None = None

        # Names with spaces or signs in them are recognised whole, without backticks.
        odd = [n for n in known if not n.isidentifier() and re.search(r"[^\W\d]", n)]
        choices = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
        whole = rf"(?<![\w.])(?P<known>{choices})(?![\w.])|" if odd else ""
        self._aliased = re.sub(_TOKENS.format(known=whole), self._alias, self.text)
        if "~" in self._aliased or not self.variables:
            raise DataError(f'{role}={text!r} must be a sum of columns, such as "price + display".')

    def _alias(self, match: re.Match) -> str:
        groups = match.groupdict()
        name = groups["quoted"] or groups.get("known") or groups["word"]
        rest = match.string[match.end() :]
        if name is None:
            return match[0]
        is_python = (keyword.iskeyword(name) and name != "class") or name.startswith(_NOT_COLUMNS)
        if groups["word"] and (is_python or re.match(r"\s*(\(|=(?!=))", rest)):
            return match[0]
        name = name.strip()
        if name not in self.variables:
            self.variables.append(name)
        return f"v{self.variables.index(name)}_"

    def _restored(self, text: str) -> str:
        """Put the names back, but leave alone the levels between square brackets."""

        def name(match: re.Match) -> str:
            return match[0] if match[1] is None else self.variables[int(match[1])]

        return re.sub(r"\[T\..*?\]|\bv(\d+)_\b", name, text)

    def fit(self, columns: dict[str, list[pd.Series]]) -> np.ndarray:
        """The regressors, with each variable's columns stacked end to end.

        The formula keeps what it learns of them, such as means, knots and levels.
        """
        table = {}
        for place, name in enumerate(self.variables):
            as_category = bool(re.search(rf"\bC\(\s*v{place}_", self._aliased))
            column = _stacked([regressor(c, as_category=as_category) for c in columns[name]])
            is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
            if is_categorical and column.nunique() < 2:
                raise DataError(
                    f"The regressor {name!r} is constant at {column.iloc[0]!r}. Remove it."
                )
            if is_categorical or re.search(rf"\bC\(\s*v{place}_\s*[,)]", self._aliased):
                self._levels[name] = column.drop_duplicates().sort_values()
            table[f"v{place}_"] = column
        frame = pd.DataFrame(table)
        values = self._evaluated(frame)
        rows = np.unique(np.linspace(0, len(frame) - 1, _EXAMPLES).astype(int))
        self._examples = frame.iloc[rows], values[rows]
        return self._defined(values, columns)

    def apply(self, columns: dict[str, list[pd.Series]]) -> np.ndarray:
        """The regressors of other rows, under the state that `fit` learned."""
        self._check_by_row()
        table = {}
        for place, name in enumerate(self.variables):
            parts = [self._as_fitted(name, column) for column in columns[name]]
            table[f"v{place}_"] = pd.concat(parts, ignore_index=True)
        return self._defined(self._evaluated(pd.DataFrame(table)), columns)

    def _as_fitted(self, name: str, column: pd.Series) -> pd.Series:
        if name in self._levels:
            fitted = self._levels[name]
            return as_levels(column, pd.Index(fitted.to_numpy(object))).astype(fitted.dtype)
        numbers = regressor(column, as_category=False)
        if numbers.dtype != float:
            raise DataError(
                f"The column {column.name!r} holds {column.iloc[0]!r}, and held numbers in the "
                "fitted data. Convert it."
            )
        return numbers

    def _evaluated(self, table: pd.DataFrame) -> np.ndarray:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                if self._state is None:
                    # With an intercept, formulaic leaves out a reference level. It goes below.
                    parsed = formulaic.Formula(self._aliased, _ordering="none")
                    terms = ["1", *(term for term in parsed if term.degree)]  # type: ignore[union-attr]
                    built = formulaic.Formula(terms, _ordering="none").get_model_matrix(
                        table, na_action="ignore", context={}
                    )
                    self._state = built.model_spec
                    self.names = tuple(self._restored(str(name)) for name in built.columns[1:])
                else:
                    built = self._state.get_model_matrix(table, context={})
            return np.asarray(built, float)[:, 1:]
        except Exception as error:  # A formula runs the user's own expressions.
            reason = self._restored(str(error).splitlines()[0])
            remedy = (
                "Keep new values to the levels and the range of the fitted data."
                if self._examples
                else "Check its syntax, and put backticks around unusual names."
            )
            raise DataError(
                f"{self.role}={self.text!r} cannot be evaluated: {reason} {remedy}"
            ) from error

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
        for row, term in np.argwhere(~np.isfinite(values))[:1]:
            raise DataError(self._undefined(self.names[term], values[row, term], row, columns))
        return values

    def _undefined(self, term: str, value: float, row: int, columns: dict) -> str:
        sources = []
        for name in self.variables:
            if name in term:
                part, place = divmod(row, len(columns[name][0]))
                column = columns[name][part]
                sources.append(
                    f"{column.name!r} is {column.iloc[place]} in row {column.index[place]}"
                )
        return (
            f"{term} is {value} where {' and '.join(sources)}. Correct or drop such rows, or use "
            "a transform that is defined there, such as np.log1p."
        )


def _stacked(parts: list[pd.Series]) -> pd.Series:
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
    orders = [list(part.cat.categories) for part in parts]
    levels = list(dict.fromkeys(level for order in orders for level in order))
    if all(order == sorted(order, key=str) for order in orders) and len(parts) > 1:
        levels.sort(key=str)
    return pd.Series(
        pd.Categorical(np.concatenate([part.to_numpy(object) for part in parts]), levels)
    )
