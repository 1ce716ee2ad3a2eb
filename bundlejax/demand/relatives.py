"""Variables that belong together, though no formula says so."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np

from .._errors import warn
from ..data.instruments import is_monotone_in
from ..data.source import Source

# If two unrelated dummies would share this many rows, then sharing none is no accident.
_EXPECTED_OVERLAP = 5.0
_FEWEST_VALUES = 30


def _holders(source: Source, key: Hashable) -> set[int]:
    """Find the indices that hold a variable, with S as one more."""
    blocks = (*source.layout.index_columns, source.layout.s_columns)
    columns = set(source.columns_of[key])
    return {at for at, own in enumerate(blocks) if not columns.isdisjoint(own)}


def siblings_of(source: Source, key: Hashable) -> list[Hashable]:
    """Find the other dummies of a category: those of the index that are never 1 beside `key`."""
    is_used = source.weight != 0
    holders = _holders(source, key)
    own = source.numbers(key)[is_used]
    found = []
    expected = 0.0
    for other in source.columns_of:
        if other == key or _holders(source, other) != holders or source.observed(other) is None:
            continue
        values = source.numbers(other)[is_used]
        if np.isin(values, (0, 1)).all() and not values @ own:
            found.append(other)
            expected += own.mean() * values.sum()
    return found if expected >= _EXPECTED_OVERLAP else []


def warn_of_overlap(fitted: Source, scenario: Source, keys: Iterable[Hashable]) -> None:
    """Warn if a scenario that changes these variables puts a row in two levels of a category."""
    for key in keys:
        values = fitted.observed(key)
        if values is not None and np.isin(values, (0, 1)).all():
            for sibling in siblings_of(fitted, key):
                if count := np.count_nonzero(scenario.numbers(key) * scenario.numbers(sibling)):
                    warn(
                        f"In {count:,} rows both {fitted.name(key)!r} and {fitted.name(sibling)!r} "
                        "are 1, which they never are in the fitted data. If they are dummies of "
                        "one category, set the other to 0."
                    )
                    return


def warn_of_derived(source: Source, key: Hashable, moving: Collection[Hashable] = ()) -> None:
    """Name a regressor that was made of a variable by hand, and stays still when that moves.

    It is a function of the variable, or the variable times another one. The variables `moving`
    change too.
    """
    if source.observed(key) is None or not source.matters(key).any():
        return
    few = source.sample(key)
    layout = source.layout
    values = few.numbers(key)
    if len(np.unique(values)) < _FEWEST_VALUES:
        return
    table = few.regressors()[values != 0]
    values = values[values != 0]
    near = {
        *layout.s_columns,
        *(c for at in _holders(source, key) for c in (*layout.index_columns, ())[at]),
    }
    for column in sorted(near):
        keys = source.keys_of(column)
        own = table[:, column]
        if key in keys or not set(keys).isdisjoint(moving) or len(np.unique(own)) < 3:
            continue
        ratio = own / values
        is_product = (
            np.isclose(ratio[:, None], table, 1e-5, 0).all(0).any()
            or np.isin(ratio.round(5), (0, 1)).all()
        )
        if is_product or is_monotone_in(own, values):
            warn(
                f"The regressor {layout.column_label(column)!r} seems to be made of "
                f"{source.name(key)!r}, and is held fixed while that changes. Write it in the "
                "formula, as in price:income or log(price), so that it changes too."
            )
            return
