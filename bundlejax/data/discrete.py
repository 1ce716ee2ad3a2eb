"""Which regressors are matched exactly."""

from collections.abc import Collection, Mapping

import numpy as np

from .._errors import DataError, suggestion
from .._tracing import AnyArray, is_tracing, xp
from ..model.layout import Columns, Layout

MAX_LEVELS = 10


# From this many dummies in one index or in S, comparing one number for them all is quicker.
_MANY_DUMMIES = 8


Discrete = Collection[str] | Mapping[str, bool] | None


def find_discrete(values: AnyArray, used: AnyArray, layout: Layout, discrete: Discrete) -> AnyArray:
    # With own coefficients, "promo" names every good's column and "promo[net]" one of them.
    names = [
        (name,) if layout.shared else (layout.column_label(column), name)
        for column, name in enumerate(layout.column_names)
    ]
    known = {name for aliases in names for name in aliases}
    if isinstance(discrete, str):
        discrete = [discrete]
    for name in () if discrete is None else discrete:
        if name not in known:
            raise DataError(
                f"discrete= names {name!r}, which is not a regressor.{suggestion(name, known)} "
                f"Choose among {sorted(known)}."
            )
    if discrete is not None and not isinstance(discrete, Mapping):
        return xp.asarray([bool(set(aliases) & set(discrete)) for aliases in names])

    # Peel off the smallest value of each column until it has too many to be discrete.
    remaining = xp.where(used[:, None], values, np.inf)
    levels = xp.zeros(len(names), np.int32)
    for _ in range(MAX_LEVELS + 1):
        smallest = remaining.min(0, keepdims=True)
        levels = levels + (smallest[0] < np.inf)
        remaining = xp.where(remaining > smallest, remaining, np.inf)
    few = levels <= xp.clip(used.sum() // 3, 2, MAX_LEVELS)
    # Columns that share a coefficient are discrete only if they all are.
    found = ~layout.largest_in_block(~few)
    stated = discrete or {}
    flags = [
        next((stated[name] for name in aliases if name in stated), found[column])
        for column, aliases in enumerate(names)
    ]
    return xp.stack([xp.asarray(flag, bool) for flag in flags])


def find_dummy_groups(
    values: AnyArray, discrete: AnyArray, layout: Layout
) -> tuple[AnyArray, AnyArray]:
    """Find large groups of dummies that are matched together, and their cells `(rows, groups)`."""
    groups: list[Columns] = []
    cells = [np.zeros((len(values), 0), np.int32)]
    if is_tracing():  # The groups are static, and so cannot depend on traced values.
        return (), cells[0]
    is_dummy = discrete & ((values == 0) | (values == 1)).all(0)
    for columns in (*layout.index_columns, layout.s_columns):
        dummies = [column for column in columns if is_dummy[column]]
        if len(dummies) >= _MANY_DUMMIES:
            bits = np.ascontiguousarray(np.packbits(values[:, dummies] == 1, axis=1))
            cell = np.unique(bits.view(f"V{bits.shape[1]}")[:, 0], return_inverse=True)[1]
            groups.append(tuple(dummies))
            cells.append(cell[:, None].astype(np.int32))
    return tuple(groups), np.hstack(cells)
