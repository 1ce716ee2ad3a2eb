"""Regressors that alone order the buyers and the others, so that no coefficient is too large."""

from types import ModuleType

import numpy as np

from .._namespace import AnyArray
from ..model.layout import Layout


def find_contradictions(
    xp: ModuleType,
    layout: Layout,
    values: AnyArray,
    bought: AnyArray,
    used: AnyArray,
    history_start: AnyArray | None,
) -> AnyArray:
    """`(2, columns, indices)` whether any pair contradicts a positive effect, and a negative one.

    A pair is a buyer and a non-buyer, of one agent in a panel. `bought` is `(rows, indices)`.
    """
    found = []
    for index, own in enumerate(layout.index_columns):
        columns = np.array(own + layout.s_columns)
        part, sides = values[:, columns], (used & bought[:, index], used & ~bought[:, index])
        (least, most), (others_least, others_most) = (
            [
                sign * _least(xp, xp.where(side[:, None], sign * part, np.inf), history_start)
                for sign in (1, -1)
            ]
            for side in sides
        )
        both = xp.stack([(least < others_most).any(0), (most > others_least).any(0)])
        places = np.full(values.shape[1], len(columns))
        places[columns] = range(len(columns))
        found.append(xp.pad(both, ((0, 0), (0, 1)), constant_values=True)[:, places])
    return xp.stack(found, -1)


def _least(xp: ModuleType, values: AnyArray, history_start: AnyArray | None) -> AnyArray:
    """`(groups, columns)` minima over each agent's rows, or over all the rows."""
    if history_start is None:
        return values.min(0, keepdims=True)
    if xp is np:
        return np.minimum.reduceat(values, np.flatnonzero(np.diff(history_start, prepend=-1)))
    return xp.full_like(values, np.inf).at[history_start].min(values)
