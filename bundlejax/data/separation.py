"""Regressors that alone order the buyers and the others, so that no coefficient is too large."""

import numpy as np

from .._tracing import AnyArray, is_tracing, put, xp
from ..model.layout import Layout


def find_contradictions(
    layout: Layout,
    values: AnyArray,
    bought: AnyArray,
    used: AnyArray,
    history_start: AnyArray | None,
) -> AnyArray:
    """Tell `(2, columns, indices)` whether any pair contradicts a positive effect, and whether any
    contradicts a negative one.

    A pair is a buyer and a non-buyer, of one agent in a panel. `bought` is `(rows, indices)`.
    """
    found = xp.ones((2, values.shape[1], bought.shape[1]), bool)
    for index, own in enumerate(layout.index_columns):
        columns = np.array(own + layout.s_columns)
        part = values[:, columns]
        buys = (used & bought[:, index])[:, None]
        abstains = (used & ~bought[:, index])[:, None]
        for at, signed in enumerate((part, -part)):
            least = _least(xp.where(buys, signed, np.inf), history_start)
            others_most = -_least(xp.where(abstains, -signed, np.inf), history_start)
            found = put(found, (at, columns, index), (least < others_most).any(0))
    return found


def _least(values: AnyArray, history_start: AnyArray | None) -> AnyArray:
    """Return the minima `(groups, columns)` over each agent's rows, or over all the rows."""
    if history_start is None:
        return values.min(0, keepdims=True)
    if not is_tracing():
        return np.minimum.reduceat(values, np.flatnonzero(np.diff(history_start, prepend=-1)))
    return xp.full_like(values, np.inf).at[history_start].min(values)
