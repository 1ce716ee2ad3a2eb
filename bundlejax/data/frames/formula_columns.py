"""The columns that a formula is given: the goods' stacked, and new ones in the fitted types."""

import graphlib
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, warn
from .columns import as_levels, is_yes_or_no, levels_of, outcomes, own_values, regressor
from .formula_text import Use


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
